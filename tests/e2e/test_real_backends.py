"""No spelling of a request gets around its limit or token check. Real backends are the oracle."""

import http.client
import json
import os
import random
from contextlib import closing
from dataclasses import dataclass

import pytest

import body_spellings
import real_backends
import spellings
from conftest import cannot_run
from lab.network import LOOPBACK, endpoint
from lab.testbed import Testbed
from spellings import Spelling
from tokens import SECRET, bearer

COMBINATIONS = 250  # For each plain request.
AMPLE = 10_000
KEY = "k1"

LOGIN = Spelling("POST", "/login")
ADMIN = Spelling("GET", "/admin/users")
# By handler: the match of its route, and its plain requests.
GUARDED = {
    "login": ({"methods": ["POST"], "path": "/login"}, [LOGIN]),
    "report": ({"methods": ["GET"], "path": "/report"}, [Spelling("GET", "/report")]),
    "item": ({"methods": ["PUT"], "path": "/items/:id"}, [Spelling("PUT", "/items/1")]),
    "admin": ({"path_prefix": "/admin/"}, [ADMIN, Spelling("GET", "/admin/")]),
    "script": ({"path": "/wp-login.php"}, [Spelling("POST", "/wp-login.php")]),
    "folder": ({"path": "/shop/"}, [Spelling("GET", "/shop/")]),
}
PHP_ONLY = ("script", "folder")
NEIGHBOURS = [
    *(Spelling(method, path) for method in ("GET", "POST") for path in ("/logins", "/login/help")),
    Spelling("GET", "/login.css"),
]
KEYS = {
    "query": ("api_key", spellings.of_query),
    "header": ("X-Api-Key", spellings.of_header),
    "cookie": ("session_id", spellings.of_cookie),
}

HEAD = (Spelling("HEAD", "/report"), "report")
GUNICORN = [
    (Spelling("GET", "/x/admin/users", headers=("SCRIPT_NAME: /x",)), "admin"),
    (Spelling("GET", "/admin%2F..%2Fx"), "admin"),
]
# Spellings known to reach a handler, lest a backend that serves none of them pass every test.
KNOWN = {
    "express": [
        (Spelling("POST", "/Login"), "login"),
        (Spelling("POST", "/login/"), "login"),
        (Spelling("GET", "/ADMIN/users"), "admin"),
        HEAD,
    ],
    "rails": [
        (Spelling("POST", "/login.json"), "login"),
        (Spelling("GET", "/report.css/"), "report"),
        (Spelling("POST", "/items/1", headers=("X-HTTP-Method-Override: PUT",)), "item"),
        HEAD,
    ],
    "tomcat": [
        (Spelling("POST", "/login;jsessionid=1"), "login"),
        (Spelling("GET", "/admin;x/users"), "admin"),
        (Spelling("GET", "/x/..;/admin/users"), "admin"),
        HEAD,
    ],
    "php": [
        (Spelling("POST", "/wp-login.php/x"), "script"),
        (Spelling("POST", "/index.php/login"), "login"),
        (Spelling("GET", "/shop/index.php"), "folder"),
        HEAD,
    ],
    "flask": [*GUNICORN, HEAD],
    "django": [*GUNICORN, HEAD],
}
KNOWN_KEYS = {
    ("express", "query"): Spelling("GET", "/echo", f"api_key[]={KEY}"),
    ("rails", "query"): Spelling("GET", "/echo", f"api_key[]={KEY}"),
    ("php", "query"): Spelling("GET", "/echo", f"api.key={KEY}"),
    ("php", "header"): Spelling("GET", "/echo", headers=(f"X.Api.Key: {KEY}",)),
    ("php", "cookie"): Spelling("GET", "/echo", headers=(f"Cookie: session.id={KEY}",)),
}


@dataclass
class Answer:
    status: int | None = None
    handler: str | None = None
    remaining: str | None = None
    body: bytes = b""

    def has_key(self, source):
        return self.handler == "echo" and json.loads(self.body).get(source) in (KEY, [KEY])


@dataclass
class Door:
    """A port of the backend or of a daemon before it."""

    testbed: Testbed
    port: int

    def ask(self, spelling):
        with self.testbed.gateway.connect(LOOPBACK, self.port) as connection:
            connection.sendall(bytes(spelling))
            with closing(http.client.HTTPResponse(connection)) as response:
                try:
                    response.begin()
                except ConnectionError:  # How PHP refuses what it cannot parse.
                    return Answer()
                handler = response.getheader("X-Handler")
                body = response.read() if handler == "echo" else b""
                remaining = response.getheader("X-RateLimit-Remaining")
                return Answer(response.status, handler, remaining, body)


class Site:
    """A running backend, and the spellings to try on it."""

    def __init__(self, testbed, backend):
        self.name = backend.name
        self.direct = Door(testbed, real_backends.PORT)
        self.plain = [
            (request, handler)
            for handler, (_, requests) in GUARDED.items()
            for request in requests
            if self.name == "php" or handler not in PHP_ONLY
        ]
        found = [spelling for spelling, _ in KNOWN[self.name]]
        for request, _ in self.plain:
            found += self._spell(request)
        self.spellings = list(dict.fromkeys(found))

    def _spell(self, request):
        """Every change alone, then combinations, mostly of changes that this backend accepts."""
        accepted = {}
        for change in spellings.CHANGES:
            spelling = change(request)
            yield spelling
            if spelling != request and self.direct.ask(spelling).handler in GUARDED:
                accepted[spelling] = change
        chance = random.Random(f"{self.name} {request}")
        for _ in range(COMBINATIONS):
            changes = chance.choices(list(accepted.values()), k=chance.randint(2, 3))
            changes += chance.choices(spellings.CHANGES, k=chance.randint(0, 1))
            chance.shuffle(changes)
            yield spellings.changed(request, changes)


@pytest.fixture(scope="module", params=real_backends.COMMANDS)
def site(request):
    if os.geteuid() != 0:
        cannot_run("network namespaces need root")
    if not real_backends.is_installed(request.param):
        cannot_run(f"{request.param} is missing; run scripts/setup")
    with Testbed() as testbed:
        backend = real_backends.RealBackend(testbed.gateway, testbed.folder, request.param)
        testbed.own(backend)
        backend.start()
        yield Site(testbed, backend)
        assert not backend.crashed, backend.log


@pytest.fixture
def guard(site):
    """Starts a daemon before the backend."""
    testbed = site.direct.testbed
    daemon = testbed.new_daemon()

    def start(limits, routes):
        daemon.policy_file.write_text(
            json.dumps({"version": 1, "limits": limits, "routes": routes})
        )
        daemon.options += ["--policy", daemon.policy_file, "--workers", "1"]
        daemon.options += ["--listen", endpoint(LOOPBACK, daemon.ports.http)]
        daemon.options += ["--upstream", f"http://{endpoint(LOOPBACK, site.direct.port)}"]
        daemon.start()
        return Door(testbed, daemon.ports.http)

    yield start
    crashed = daemon.crashed
    daemon.kill()
    assert not crashed, daemon.log


def budget(burst, **fields):
    return {"rate": "1/h", "burst": burst, **fields}


def fetches_stylesheet(spelling):
    """Rails runs /report for GET /report.css, which no proxy can tell from GET /login.css."""
    path, _, _ = spelling.path.partition("?")
    return spelling.method in ("GET", "HEAD") and path.endswith(".css")


def assert_none(faults, description):
    lines = sorted(map(str, faults), key=len)
    if lines:
        pytest.fail("\n".join([f"{len(lines)} spellings {description}:", *lines]), pytrace=False)


def test_known_spellings_reach_their_handlers_directly(site):
    expected = site.plain + KNOWN[site.name]
    assert [(spelling, site.direct.ask(spelling).handler) for spelling, _ in expected] == expected


def test_no_spelling_gets_around_a_spent_limit_or_a_token_check(site, guard):
    limits = {name: budget(1) for name in GUARDED if name != "admin"}
    routes = [{"match": GUARDED[name][0], "limits": [name]} for name in limits]
    check = {"algorithms": ["HS256"], "hmac_secret": SECRET}
    routes += [{"match": GUARDED["admin"][0], "jwt": check}, {"limits": ["rest"]}]
    proxy = guard(limits | {"rest": budget(AMPLE)}, routes)

    assert proxy.ask(Spelling("GET", ADMIN.path, headers=(bearer(),))).handler == "admin"
    for request, handler in site.plain:
        if handler == "admin":
            assert proxy.ask(request).status == 403
        else:
            assert proxy.ask(request).handler == handler
            assert proxy.ask(request).status == 429

    tried = [s for s in site.spellings if not (site.name == "rails" and fetches_stylesheet(s))]
    assert_none([s for s in tried if proxy.ask(s).handler in GUARDED], "got through")


@pytest.mark.parametrize("source", KEYS)
def test_no_spelling_of_a_spent_key_reaches_the_backend_as_that_key(site, guard, source):
    name, spell = KEYS[source]
    plain, *others = spell("/echo", name, KEY)
    if known := KNOWN_KEYS.get((site.name, source)):
        assert known in others
        assert site.direct.ask(known).has_key(source)

    proxy = guard({"key": budget(1, key=f"{source}:{name}")}, [{"limits": ["key"]}])
    assert proxy.ask(plain).has_key(source)
    assert proxy.ask(plain).status == 429
    assert_none([s for s in dict.fromkeys(others) if proxy.ask(s).has_key(source)], "got through")


@pytest.mark.parametrize("methods", [{"methods": ["POST"]}, {}], ids=["post", "any-method"])
def test_neighbours_are_neither_charged_nor_limited(site, guard, methods):
    route = {"match": {"path": "/login", **methods}, "limits": ["login"]}
    proxy = guard({"login": budget(1)}, [route])
    served = [(200, None)] * len(NEIGHBOURS)

    def visit():
        return [(answer.status, answer.remaining) for answer in map(proxy.ask, NEIGHBOURS)]

    assert visit() == served
    assert proxy.ask(LOGIN).handler == "login"
    assert proxy.ask(LOGIN).status == 429
    assert visit() == served


def test_a_request_is_charged_once_however_many_routes_its_readings_meet(site, guard):
    routes = [{"match": match, "limits": ["shared"]} for match, _ in GUARDED.values()]
    proxy = guard({"shared": budget(AMPLE)}, [*routes, {"limits": ["shared"]}])

    left, faults = AMPLE, []
    for spelling in site.spellings[::4]:  # A sample, since all of these go on to the backend.
        answer = proxy.ask(spelling)
        before, left = left, int(answer.remaining or left)
        if before - left > 1 or (answer.handler and before == left):
            faults.append(f"{spelling} cost {before - left}")
    assert left < AMPLE
    assert_none(faults, "were not charged once")


def test_every_body_that_gives_the_backend_a_user_is_charged_or_refused(site, guard):
    def gives_user(sent):
        answer = site.direct.ask(sent)
        user = json.loads(answer.body).get("user") if answer.handler == "echo" else None
        return user in (body_spellings.USER, [body_spellings.USER])

    accepted = list(filter(gives_user, body_spellings.OTHERS))
    assert len(accepted) >= 10
    door = guard({"user": budget(1, key="form:user")}, [{"limits": ["user"]}])

    assert door.ask(body_spellings.PLAIN).status == 200
    assert [sent for sent in accepted if door.ask(sent).status not in (400, 429)] == []
