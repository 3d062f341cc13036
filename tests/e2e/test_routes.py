"""Which limits and which backend a request gets."""

import pytest

from checks import assert_requests_pass
from policies import bucket


def policy(*routes, **limits):
    return {"version": 1, "limits": limits, "routes": list(routes)}


def on_host(name):
    return {"headers": {"Host": name}}


@pytest.mark.parametrize(
    ("match", "matching", "other"),
    [
        ({"hosts": ["api.example.com"]}, on_host("api.example.com"), on_host("www.example.com")),
        ({"hosts": ["*.example.com"]}, on_host("api.example.com"), on_host("api.example.org")),
        ({"methods": ["POST"]}, {"method": "POST"}, {"method": "GET"}),
        ({"path": "/login"}, {"target": "/login?next=home"}, {"target": "/login/help"}),
        ({"path_prefix": "/api/"}, {"target": "/api/users"}, {"target": "/apiary"}),
        (
            {"methods": ["POST"], "path": "/login"},
            {"method": "POST", "target": "/login"},
            {"method": "GET", "target": "/login"},
        ),
    ],
    ids=["host", "wildcard-host", "method", "path", "path-prefix", "method-and-path"],
)
def test_only_matching_requests_are_limited(testbed, match, matching, other):
    daemon = testbed.start_daemon(policy({"match": match, "limits": ["api"]}, api=bucket(2)))
    client = testbed.client(daemon)

    assert_requests_pass(client, sent=4, passed=2, **matching)
    assert_requests_pass(client, sent=4, passed=4, **other)


def test_first_matching_route_applies(testbed):
    routes = [{"match": {"path": "/login"}, "limits": ["login"]}, {"limits": ["rest"]}]
    client = testbed.client(testbed.start_daemon(policy(*routes, login=bucket(3), rest=bucket(1))))

    assert_requests_pass(client, sent=4, passed=3, target="/login")
    assert_requests_pass(client, sent=4, passed=1, target="/home")


def test_routes_that_name_one_limit_share_it(testbed):
    routes = [{"match": {"path": path}, "limits": ["api"]} for path in ("/a", "/b")]
    client = testbed.client(testbed.start_daemon(policy(*routes, api=bucket(3))))

    assert_requests_pass(client, sent=2, passed=2, target="/a")
    assert_requests_pass(client, sent=2, passed=1, target="/b")


def test_refused_request_costs_nothing_in_the_other_limits(testbed):
    routes = [{"match": {"path": "/login"}, "limits": ["site", "login"]}, {"limits": ["site"]}]
    client = testbed.client(testbed.start_daemon(policy(*routes, site=bucket(5), login=bucket(1))))

    assert_requests_pass(client, sent=10, passed=1, target="/login")
    assert_requests_pass(client, sent=10, passed=4, target="/home")


def test_route_may_have_its_own_backend(testbed):
    partner = testbed.start_backend()
    route = {"match": {"path_prefix": "/partner/"}, "limits": ["api"], "upstream": [partner.url]}
    client = testbed.client(testbed.start_daemon(policy(route, api=bucket(5))))

    assert client.fetch("/partner/orders").headers["X-Backend"] == partner.url
    assert client.fetch("/home").headers["X-Backend"] == testbed.backend.url
