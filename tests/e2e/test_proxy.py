"""Messages cross the proxy whole, on connections that are kept, and without being held back."""

import random

import pytest

from lab.backend import FIRST_PART, GREETING, LAST_PART
from lab.network import CLIENTS_V4, CLIENTS_V6, GATEWAY_V4, gateway_for
from lab.waiting import wait_until
from policies import UNLIMITED, http_policy

MEBIBYTE = 1 << 20


@pytest.fixture
def daemon(testbed):
    return testbed.start_daemon(UNLIMITED)


@pytest.fixture
def client(testbed, daemon):
    return testbed.client(daemon)


@pytest.mark.parametrize("source", [CLIENTS_V4[0], CLIENTS_V6[0]])
def test_request_and_response_arrive_unchanged(testbed, daemon, source):
    target = "/a%20b/../c?x=1&y=%2F"
    headers = {"Host": "shop.example.com", "X-Custom": "kept"}

    client = testbed.client(daemon, source)
    response = client.fetch(target, method="PUT", headers=headers, body=b"payload")

    (request,) = testbed.backend.requests
    assert (request.method, request.target, request.body) == ("PUT", target, b"payload")
    assert {name: request.headers[name] for name in headers} == headers
    assert (response.status, response.body) == (200, GREETING)
    assert response.headers["X-Backend"] == testbed.backend.url


def test_backend_status_is_passed_on(client):
    assert [client.fetch(f"/status/{code}").status for code in (201, 404, 500)] == [201, 404, 500]


def test_head_has_a_length_and_no_body(client):
    response = client.fetch(method="HEAD")

    assert response.headers["Content-Length"] == str(len(GREETING))
    assert client.fetch().body == GREETING
    assert client.connections_opened == 1


def test_one_connection_on_each_side_carries_many_requests(testbed, client):
    assert client.statuses(50) == [200] * 50

    assert client.connections_opened == 1
    assert len({request.peer_port for request in testbed.backend.requests}) == 1


def test_refusal_keeps_the_connection(testbed):
    client = testbed.client(testbed.start_daemon(http_policy(1)))

    assert client.statuses(4) == [200, 429, 429, 429]
    assert client.connections_opened == 1


def test_connection_close_is_honoured(testbed, daemon):
    with testbed.clients.connect(gateway_for(CLIENTS_V4[0]), daemon.ports.http) as connection:
        connection.sendall(b"GET / HTTP/1.1\r\nHost: example.com\r\nConnection: close\r\n\r\n")
        with connection.makefile("rb") as answer:
            assert answer.read().endswith(GREETING)


@pytest.mark.parametrize("chunked", [False, True], ids=["content-length", "chunked"])
def test_large_body_is_intact_both_ways(client, chunked):
    body = random.Random(1).randbytes(3 * MEBIBYTE + 1)
    pieces = [body[start : start + 50_000] for start in range(0, len(body), 50_000)]

    response = client.fetch("/echo", method="POST", body=pieces if chunked else body)

    intact = response.body == body
    assert intact, f"status {response.status}, {len(response.body)} of {len(body)} bytes"


def test_response_reaches_the_client_before_the_backend_ends_it(testbed, client):
    client.request("GET", "/held")
    response = client.getresponse()
    assert response.read(len(FIRST_PART)) == FIRST_PART

    testbed.backend.release.set()
    assert response.read() == LAST_PART


@pytest.mark.parametrize("chunked", [False, True], ids=["content-length", "chunked"])
def test_request_reaches_the_backend_before_the_client_ends_it(testbed, client, chunked):
    last_part = LAST_PART if chunked else bytes(MEBIBYTE)  # A short one would be taken whole.
    whole = FIRST_PART + last_part

    def body():
        yield FIRST_PART
        wait_until(
            lambda: [request.body for request in testbed.backend.requests] == [FIRST_PART],
            "the backend has the first part",
        )
        yield last_part

    headers = {} if chunked else {"Content-Length": str(len(whole))}
    assert client.fetch("/echo", method="POST", headers=headers, body=body()).body == whole


def test_large_bodies_are_not_held_in_memory(daemon, client):
    size = 64 * MEBIBYTE
    client.fetch()
    before = daemon.peak_memory()

    response = client.fetch("/echo", method="POST", body=bytes(size))

    assert len(response.body) == size
    assert daemon.peak_memory() - before < size / 4


def test_dead_backend_gives_502(testbed, client):
    testbed.backend.close()

    assert client.fetch().status == 502


def test_malformed_request_gives_400_and_never_reaches_the_backend(testbed, daemon):
    with testbed.clients.connect(GATEWAY_V4, daemon.ports.http) as connection:
        connection.sendall(b"this is not HTTP\r\n\r\n")
        assert connection.recv(4096).startswith(b"HTTP/1.1 400 ")

    assert testbed.backend.requests == []
