"""--check-listen, asked directly and by real proxies that run the shipped recipes."""

import json
from contextlib import closing

import pytest

from conftest import cannot_run
from lab.backend import GREETING
from lab.front_proxy import CHECK_PORT, FRONT_PORT, RECIPES, find_program
from lab.http_client import HttpClient
from lab.network import CLIENTS_V4, GATEWAY_V4, LOOPBACK, endpoint
from policies import bucket

CLIENT, OTHER, BALANCER, DENIED = CLIENTS_V4
HOST = "shop.example"
REFUSAL = b'{"error":"rate limit exceeded"}'
POLICY = {
    "version": 1,
    "deny": [DENIED],
    "client_ip": {"trusted_proxies": [BALANCER]},
    "response": {"headers": ["x-ratelimit", "ietf-draft-10"]},
    "limits": {
        "login": bucket(2),
        "keyed": bucket(5, key="header:X-Api-Key", missing_key="reject"),
        "search": bucket(1, key="query:q"),
        "busy": bucket(1),
    },
    "routes": [
        {
            "match": {"hosts": [HOST], "methods": ["POST"], "path": "/echo", "scheme": "http"},
            "limits": ["login"],
        },
        {"match": {"path": "/keyed"}, "limits": ["keyed"]},
        {"match": {"path": "/search"}, "limits": ["search"]},
        {
            "match": {"path": "/busy"},
            "limits": ["busy"],
            "response": {"status": 503, "content_type": "text/plain", "body": "come back\n"},
        },
    ],
}
LOGIN = {"X-Forwarded-Method": "POST", "X-Forwarded-Uri": "/echo?a=b", "X-Forwarded-Host": HOST}


@pytest.fixture
def daemon(testbed):
    listen = ["--check-listen", endpoint(LOOPBACK, CHECK_PORT)]
    listen += ["--check-listen", endpoint(GATEWAY_V4, CHECK_PORT)]
    return testbed.start_daemon(POLICY, proxy=False, options=listen)


@pytest.fixture
def asker(testbed, daemon):
    with closing(HttpClient(testbed.gateway, LOOPBACK, CHECK_PORT)) as client:
        yield client


def ask_about_login(asker, chain, **headers):
    return asker.fetch(headers=LOGIN | {"X-Forwarded-For": chain} | headers)


def test_a_pass_is_200_and_a_refusal_is_the_usual_answer(asker):
    passed, _, refused = (ask_about_login(asker, CLIENT) for _ in range(3))

    assert (passed.status, passed.body, passed.headers["X-RateLimit-Remaining"]) == (200, b"", "1")
    assert (refused.status, refused.body) == (429, REFUSAL)
    assert int(refused.headers["Retry-After"]) >= 1
    assert ask_about_login(asker, OTHER).status == 200
    assert asker.connections_opened == 1


def test_a_refusal_can_travel_in_a_403(asker):
    wrapping = {"X-Rlbpf-Refuse-With-403": "1"}
    assert asker.fetch("/busy", headers=wrapping).status == 200

    refused = asker.fetch("/busy", headers=wrapping)

    assert (refused.status, refused.body) == (403, b"")
    assert refused.headers["X-Rlbpf-Status"] == "503"
    assert refused.headers["X-Rlbpf-Body"] == "come back"
    assert refused.headers["X-Rlbpf-Content-Type"] == "text/plain"
    assert asker.fetch("/busy").status == 503


def test_the_check_stands_in_for_missing_headers(asker):
    assert asker.statuses(3, "/echo", method="POST", headers={"Host": HOST}) == [200, 200, 429]
    assert ask_about_login(asker, LOOPBACK).status == 429


def test_only_a_trusted_last_entry_vouches_for_those_before_it(asker):
    assert ask_about_login(asker, f"{CLIENT}, {DENIED}").status == 403
    assert ask_about_login(asker, f"{DENIED}, {CLIENT}").status == 200
    assert ask_about_login(asker, f"{DENIED}, {BALANCER}").status == 403
    assert ask_about_login(asker, f"{DENIED}, {OTHER}, {BALANCER}").status == 200
    assert ask_about_login(asker, BALANCER).status == 200


def test_a_repeated_header_is_refused(asker):
    for name, value in LOGIN.items():
        assert asker.fetch(headers={name: value, name.lower(): value}).status == 400


def test_only_loopback_and_trusted_proxies_may_ask(testbed, daemon):
    for source, expected in [(OTHER, [403] * 3), (BALANCER, [200, 200, 429])]:
        with closing(HttpClient(testbed.clients, GATEWAY_V4, CHECK_PORT, source)) as asker:
            assert [ask_about_login(asker, CLIENT).status for _ in expected] == expected


def visit(testbed, target, source=CLIENT, **request):
    with closing(HttpClient(testbed.clients, GATEWAY_V4, FRONT_PORT, source)) as client:
        return client.fetch(target, **request)


def log_in(testbed, source=CLIENT, headers=None):
    headers = {"Host": HOST} | (headers or {})
    return visit(testbed, "/echo", source, method="POST", headers=headers, body=b"form")


def assert_passes_carry_the_budget(testbed, name):
    for remaining in ("1", "0"):
        passed = log_in(testbed)
        assert (passed.status, passed.body) == (200, b"form")
        if name != "traefik":
            assert passed.headers.get_all("X-RateLimit-Remaining") == [remaining]
            assert passed.headers["RateLimit-Policy"] == '"login";q=2;w=120'

    unlimited = visit(testbed, "/status/403")
    assert (unlimited.status, unlimited.body) == (403, GREETING)
    assert "X-RateLimit-Limit" not in unlimited.headers
    assert visit(testbed, "/echo", method="PUT", body=[b"in ", b"chunks"]).body == b"in chunks"
    assert visit(testbed, "/keyed", headers={"X-Api-Key": "k"}).status == 200
    assert [visit(testbed, f"/search?q={q}").status for q in "aba"] == [200, 200, 429]
    assert testbed.backend.requests[-1].target == "/search?q=b"


def assert_refusals_arrive_whole(testbed):
    limited = log_in(testbed)
    assert (limited.status, limited.body) == (429, REFUSAL)
    assert limited.headers.get_all("Content-Type") == ["application/json"]
    assert limited.headers.get_all("X-RateLimit-Remaining") == ["0"]
    assert int(limited.headers["Retry-After"]) >= 1
    assert "X-Rlbpf-Status" not in limited.headers

    keyless = visit(testbed, "/keyed")
    assert (keyless.status, keyless.headers.get_all("WWW-Authenticate")) == (401, ["ApiKey"])
    assert json.loads(keyless.body) == {"error": "missing or unknown key"}
    assert visit(testbed, "/keyed", method="HEAD").status == 401
    denied = visit(testbed, "/", DENIED)
    assert (denied.status, json.loads(denied.body)) == (403, {"error": "address denied"})
    _, busy = (visit(testbed, "/busy") for _ in range(2))
    assert (busy.status, busy.body.strip()) == (503, b"come back")
    assert busy.headers.get_all("Content-Type") == ["text/plain"]


def assert_headers_do_not_lift_the_limit(testbed):
    reached = len(testbed.backend.requests)
    for name, value in {
        "X-Forwarded-For": f"{OTHER}, {BALANCER}",
        "X-Forwarded-Method": "GET",
        "X-Forwarded-Uri": "/",
        "X-Forwarded-Host": "other.example",
        "X-Forwarded-Proto": "https",
    }.items():
        assert log_in(testbed, headers={name: value}).status == 429, name
        assert log_in(testbed, headers={name: value, name.lower(): value}).status in (400, 429)
    as_hop_by_hop = {"Connection": ", ".join(["X-Forwarded-For", *LOGIN])}
    assert log_in(testbed, headers=as_hop_by_hop).status in (400, 429)
    assert log_in(testbed, headers={"Connection": "upgrade", "Upgrade": "websocket"}).status >= 400
    assert log_in(testbed, headers={"Expect": "100-continue"}).status == 429
    assert log_in(testbed, headers={"X-Padding": "x" * 40_000}).status >= 400
    assert len(testbed.backend.requests) == reached
    assert log_in(testbed, OTHER).status == 200


@pytest.mark.parametrize("name", RECIPES)
def test_recipe(testbed, daemon, name):
    """One test for each proxy, as they are slow to start."""
    if find_program(name) is None:
        cannot_run(f"{name} is missing; run scripts/setup")
    testbed.start_front_proxy(name)

    assert_passes_carry_the_budget(testbed, name)
    assert_refusals_arrive_whole(testbed)
    assert_headers_do_not_lift_the_limit(testbed)

    daemon.stop()
    unchecked = log_in(testbed)
    if name == "traefik":
        assert unchecked.status == 500
    else:
        assert (unchecked.status, unchecked.body) == (200, b"form")
        assert testbed.backend.requests[-1].method == "POST"
