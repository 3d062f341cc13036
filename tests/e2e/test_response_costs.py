"""Each source of a cost in the response, through the proxy."""

import gzip
from contextlib import closing

import pytest

from lab.waiting import wait_for_value
from policies import http_policy
from wire import CHUNKED, request, response

pytest_plugins = ["proxy_rig"]

RESERVE = 20
JSON = "Content-Type: application/json"


def start(rig, source):
    rig.start(policy=http_policy(1000, cost={"reserve": RESERVE, "from": source}))


def assert_charged(rig, cost):
    wait_for_value(lambda: rig.daemon.metric("rlbpf_limit_cost_total"), cost)


@pytest.mark.parametrize(
    ("source", "answer", "cost"),
    [
        ("response_header:X-Cost", response("X-Cost: 7", "Content-Length: 0"), 7),
        ("response_header:X-Cost", response(CHUNKED, body=b"0\r\nX-Cost: 70\r\n\r\n"), 70),
        ("response_bytes", response(CHUNKED, body=b"3\r\nabc\r\n0\r\n\r\n"), 3),
    ],
    ids=["header", "trailer", "bytes"],
)
def test_response_gives_the_cost(rig, source, answer, cost):
    start(rig, source)
    rig.relay(answer=answer)

    assert_charged(rig, cost)


def test_backend_that_compresses_unasked_costs_the_reserve(rig):
    start(rig, "response_json:cost")
    body = gzip.compress(b'{"cost": 1}')
    answer = response(JSON, "Content-Encoding: gzip", f"Content-Length: {len(body)}", body=body)

    asked, received = rig.relay(request("Accept-Encoding: gzip"), answer)

    assert (asked["accept-encoding"], received.body) == (["identity"], body)
    assert_charged(rig, RESERVE)


@pytest.mark.parametrize(
    ("source", "header", "rest"),
    [
        ("response_json:cost", JSON, b'a\r\n"cost":70}\r\n0\r\n\r\n'),
        ("response_header:X-Cost", "Trailer: X-Cost", b"0\r\nX-Cost: 70\r\n\r\n"),
    ],
    ids=["json", "trailer"],
)
def test_leaving_before_the_figure_saves_nothing(rig, source, header, rest):
    start(rig, source)
    client = rig.connect().send(request())
    with closing(rig.origin.accept()) as backend:
        backend.answer(response(CHUNKED, header, body=b"1\r\n{\r\n"))
        client.head()
        client.abort()
        wait_for_value(lambda: rig.daemon.metric("rlbpf_http_responses_total"), 1)
        backend.send(rest)

        assert_charged(rig, 70)
