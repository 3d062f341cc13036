"""Flask with its default routing."""

from flask import Flask, request

application = Flask(__name__)


def route(methods, rule, name):
    application.add_url_rule(rule, rule, lambda **_: ("", {"X-Handler": name}), methods=methods)


route(["POST"], "/login", "login")
route(["GET"], "/report", "report")
route(["PUT"], "/items/<id>", "item")
route(["GET"], "/admin/", "admin")
route(["GET"], "/admin/users", "admin")
route(["GET"], "/admin/<path:rest>", "admin")
route(["GET", "POST"], "/logins", "neighbour")
route(["GET", "POST"], "/login/help", "neighbour")
route(["GET"], "/login.css", "neighbour")


@application.get("/echo")
def echo():
    keys = {
        "query": request.args.get("api_key"),
        "header": request.headers.get("X-Api-Key"),
        "cookie": request.cookies.get("session_id"),
    }
    return keys, {"X-Handler": "echo"}


@application.post("/user")
def user():
    fields = request.get_json(silent=True) or request.values
    return {"user": fields.get("user")}, {"X-Handler": "echo"}
