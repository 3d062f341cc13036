"""Django with its default routing."""

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse, JsonResponse
from django.urls import path
from django.views import View

settings.configure(
    ROOT_URLCONF=__name__,
    ALLOWED_HOSTS=["*"],
    MIDDLEWARE=["django.middleware.common.CommonMiddleware"],
)


def named(name, *methods):
    def handle(*_, **__):
        return HttpResponse(headers={"X-Handler": name})

    return type(name, (View,), dict.fromkeys(methods, handle)).as_view()


def echo(request):
    keys = {
        "query": request.GET.get("api_key"),
        "header": request.headers.get("X-Api-Key"),
        "cookie": request.COOKIES.get("session_id"),
    }
    return JsonResponse(keys, headers={"X-Handler": "echo"})


def user(request):
    return JsonResponse({"user": request.POST.get("user")}, headers={"X-Handler": "echo"})


urlpatterns = [
    path("login", named("login", "post")),
    path("report", named("report", "get")),
    path("items/<id>", named("item", "put")),
    path("admin/", named("admin", "get")),
    path("admin/users", named("admin", "get")),
    path("admin/<path:rest>", named("admin", "get")),
    path("logins", named("neighbour", "get", "post")),
    path("login/help", named("neighbour", "get", "post")),
    path("login.css", named("neighbour", "get")),
    path("echo", echo),
    path("user", user),
]
application = get_wsgi_application()
