"""`wait`: requests leave at the rate as under nginx, hold no backend, and go with their clients."""

import select
import time
from contextlib import ExitStack, closing

import pytest

from lab.network import CLIENTS_V4, GATEWAY_V4
from lab.nginx import Nginx
from lab.waiting import TIMEOUT, wait_for_value
from policies import one_limit
from proxy_rig import HTTP_PORT
from wire import Wire, post, request

pytest_plugins = ["proxy_rig"]

NGINX_PORT = 81
INTERVAL = 0.25


def turns(rig, port, count):
    """Each answer's status, and the interval in which it came, of requests sent at once."""
    with ExitStack() as cleanup:
        connect = rig.testbed.clients.connect
        wires = [
            cleanup.enter_context(closing(Wire(connect(GATEWAY_V4, port, CLIENTS_V4[0]))))
            for _ in range(count)
        ]
        started = time.monotonic()
        pending = {wire.send(request()).socket: wire for wire in wires}
        answers = []
        while pending:
            ready = select.select(pending, [], [], TIMEOUT)[0]
            assert ready
            turn = round((time.monotonic() - started) / INTERVAL)
            answers += [(pending.pop(each).message().status, turn) for each in ready]
        return sorted(answers)


@pytest.mark.parametrize(
    ("theirs", "ours", "expected"),
    [
        ("burst=4", {"burst": 1, "wait": "1s"}, [0, 1, 2, 3, 4]),
        ("burst=4 delay=2", {"burst": 3, "wait": "500ms"}, [0, 0, 0, 1, 2]),
    ],
)
def test_requests_leave_when_they_do_under_nginx(rig, theirs, ours, expected):
    nginx = Nginx(rig.testbed.gateway, rig.testbed.folder / "nginx")
    rig.testbed.own(nginx)
    nginx.start(
        f"""limit_req_zone $binary_remote_addr zone=a:1m rate=4r/s; limit_req_status 429;
        server {{ listen {NGINX_PORT}; location / {{
            limit_req zone=a {theirs}; proxy_pass {rig.testbed.backend.url}; }} }}""",
        NGINX_PORT,
    )
    rig.start_answering(policy=one_limit(rate="4/s", **ours), workers=2)
    answers = [(200, turn) for turn in expected] + [(429, 0)] * 2
    assert turns(rig, NGINX_PORT, 7) == answers
    assert turns(rig, HTTP_PORT, 7) == answers


@pytest.mark.parametrize("sync", ["exact", "leased", "async"])
@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ({"rate": "4/s", "burst": 1}, [0, 1, 2]),
        ({"algorithm": "sliding_window", "rate": "1/250ms"}, [0, 1, 2]),
    ],
)
def test_waiting_works_through_redis(rig, redis, sync, terms, expected):
    redis.start()
    policy = one_limit(wait="700ms", sync=sync, **terms)
    daemon = rig.start_answering("--redis", redis.url, "--redis-timeout", "2s", policy=policy)
    wait_for_value(lambda: daemon.metric("rlbpf_redis_up"), 1)
    assert turns(rig, HTTP_PORT, 3) == [(200, turn) for turn in expected]


def test_a_waiter_holds_no_backend_and_goes_with_its_client(rig):
    daemon = rig.start(policy=one_limit(rate="1/m", burst=1, wait="10m"))
    rig.relay()
    clients = [rig.connect().send(sent) for sent in (request(), request(), post(2, body=b"hi"))]
    wait_for_value(lambda: daemon.metric("rlbpf_waiting_requests"), 3)
    clients[0].abort()
    clients[1].close()
    clients[2].close()
    wait_for_value(lambda: daemon.metric("rlbpf_waiting_requests"), 0)
    assert not rig.origin.has_caller
    assert daemon.metric("rlbpf_limit_delayed_total", limit="a") == 3
    assert daemon.metric("rlbpf_http_responses_total", code="499") == 3


def test_waiters_are_bounded_and_status_says_so(rig):
    policy = one_limit(rate="1/m", burst=1, wait="10m")
    daemon = rig.start_answering("--max-client-waiting", "1", policy=policy)
    assert rig.connect().ask().status == 200
    rig.connect().send(request())
    wait_for_value(lambda: daemon.metric("rlbpf_waiting_requests"), 1)
    assert rig.connect().ask().status == 429
    assert daemon.metric("rlbpf_waiting_refused_total") == 1
    assert "--max-client-waiting" in daemon.control("status").stdout
    daemon.wait_for_log("that would wait")


def test_a_body_outlasts_the_wait_for_a_place(rig):
    daemon = rig.start(policy=one_limit(algorithm="concurrency", max=1, wait="1m"), workers=2)
    first = rig.connect().send(request())
    backend = rig.origin.accept()
    second = rig.connect().send(post(5, body=b"hello"))
    wait_for_value(lambda: daemon.metric("rlbpf_waiting_requests"), 1)
    backend.answer(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")
    assert first.message().status == 204
    assert rig.origin.accept().answer().body == b"hello"
    assert second.message().status == 200
