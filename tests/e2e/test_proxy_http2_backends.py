"""HTTP/2 without TLS from clients, and HTTP/2 to backends."""

import ssl
import time

import pytest

import http2_frames as h2
from lab.backend import GREETING
from lab.cli import policy_text, rlbpf
from lab.network import CLIENTS_V4, GATEWAY_V4, LOOPBACK
from policies import http_policy
from proxy_rig import CURL
from wire import CHUNKED, post, request

pytest_plugins = ["proxy_rig"]


def ok(stream):
    head = h2.fields(stream, (":status", "200"), flags=h2.END_HEADERS)
    return head + h2.data(stream, b"ok", h2.END_STREAM)


def begin(rig, *options, sent=None):
    """An HTTP/1 client, the h2c backend, and the head of the request that is between them."""
    rig.start(*options, upstreams=[rig.origin.url_with("h2c")])
    client = rig.connect().send(sent or request())
    backend = h2.accept(rig.origin)
    return client, backend, h2.next_frame(backend, h2.HEADERS)


def test_plain_listener_takes_http2_by_prior_knowledge(rig):
    rig.start_answering(policy=http_policy(2))
    curl = (*CURL, "--http2-prior-knowledge", "-w", "%{http_version}", f"http://{GATEWAY_V4}")

    assert rig.launch(*curl).result() == GREETING + b"2"
    assert [rig.connect().ask().status for _ in range(2)] == [200, 429]


def test_preface_may_come_a_byte_at_a_time(rig):
    rig.start()
    client = rig.connect()
    for byte in h2.PREFACE:
        client.send(bytes([byte]))
        time.sleep(0.003)  # The sender's slowness.

    client.send(bytes(h2.Frame(h2.SETTINGS)) + h2.headers(1))

    assert rig.origin.accept().message()["x-forwarded-proto"] == ["http"]


def test_preface_after_a_request_is_malformed(rig):
    rig.start_answering()
    client = rig.connect()
    assert client.ask().status == 200

    assert client.ask(h2.PREFACE).status in (400, 505)


def test_http1_request_and_its_response_are_translated(rig):
    lines = [CHUNKED, "X-Custom: kept", "Connection: X-Hop", "X-Hop: 1", "Keep-Alive: timeout=5"]
    body = b"2\r\nab\r\n0\r\nX-Sum: 1\r\n\r\n"
    client, backend, head = begin(rig, sent=request(*lines, method="PUT", target="/a?b", body=body))

    wanted = {":method": "PUT", ":scheme": "http", ":authority": "a.test", ":path": "/a?b"}
    wanted |= {"x-custom": "kept", "x-forwarded-for": CLIENTS_V4[0]}
    assert wanted.items() <= head.fields.items()
    assert {"connection", "x-hop", "keep-alive", "transfer-encoding"}.isdisjoint(head.fields)
    assert h2.next_frame(backend, h2.DATA).payload == b"ab"
    assert h2.next_frame(backend, h2.HEADERS).fields == {"x-sum": "1"}

    cookies = [("set-cookie", "a=1"), ("set-cookie", "b=2")]
    backend.send(h2.fields(head.stream, (":status", "103"), flags=h2.END_HEADERS))
    backend.send(h2.fields(head.stream, (":status", "201"), *cookies, flags=h2.END_HEADERS))
    backend.send(h2.data(head.stream, b"cd") + h2.fields(head.stream, ("x-sum", "2")))
    assert client.head().status == 103
    answer = client.message()
    assert (answer.status, answer["set-cookie"]) == (201, ["a=1", "b=2"])
    assert (answer.body, answer.trailers) == (b"cd", [("x-sum", "2")])


def test_responses_without_a_body_keep_the_http1_connection(rig):
    client, backend, head = begin(rig, sent=request(method="HEAD"))
    backend.send(h2.fields(head.stream, (":status", "200"), ("content-length", "9")))
    assert client.head()["content-length"] == ["9"]

    for status in (204, 200, 304):
        client.send(request())
        stream = h2.next_frame(backend, h2.HEADERS).stream
        backend.send(h2.fields(stream, (":status", str(status))))
        answer = client.message()
        assert (answer.status, answer.body) == (status, b"")
        assert status != 200 or answer["content-length"] or answer["transfer-encoding"]


def test_clients_share_a_connection_and_get_their_own_answers(rig):
    first, backend, first_head = begin(rig)
    second = rig.connect(CLIENTS_V4[1]).send(request())
    second_head = h2.next_frame(backend, h2.HEADERS)

    backend.send(ok(second_head.stream))
    assert second.message().body == b"ok"
    backend.send(h2.fields(first_head.stream, (":status", "404")))
    assert first.message().status == 404
    assert not rig.origin.has_caller


def test_goaway_finishes_what_is_under_way_and_moves_the_rest(rig):
    first, backend, head = begin(rig)
    h2.exchange(backend, h2.goaway(head.stream))

    second = rig.connect().send(post(0))
    fresh = h2.accept(rig.origin)
    fresh.send(ok(h2.next_frame(fresh, h2.HEADERS).stream))
    backend.send(ok(head.stream))

    assert [first.message().body, second.message().body] == [b"ok"] * 2


def test_request_that_crosses_a_goaway_is_sent_again(rig):
    first, backend, head = begin(rig)
    second = rig.connect().send(post(2, body=b"ab"))
    h2.next_frame(backend, h2.DATA)

    backend.send(h2.goaway(head.stream) + ok(head.stream))

    fresh = h2.accept(rig.origin)
    body = h2.next_frame(fresh, h2.DATA)
    fresh.send(ok(body.stream))
    assert (body.payload, first.message().status, second.message().status) == (b"ab", 200, 200)


@pytest.mark.parametrize(
    "fail",
    [
        pytest.param(lambda wire, n: wire.send(h2.reset(n, h2.INTERNAL_ERROR)), id="reset"),
        pytest.param(lambda wire, n: wire.close(), id="close"),
        pytest.param(lambda wire, n: wire.send(h2.fields(n, ("a", "b"))), id="no status"),
        pytest.param(
            lambda wire, n: wire.send(h2.fields(n, (":status", "200"), ("a", "b\r\nc: d"))),
            id="line break",
        ),
    ],
)
def test_failure_before_the_response_gives_502(rig, fail):
    client, backend, head = begin(rig, sent=post(0))

    fail(backend, head.stream)

    assert client.message().status == 502


@pytest.mark.parametrize("error", [h2.INTERNAL_ERROR, h2.NO_ERROR])
def test_response_cut_off_is_not_passed_as_whole(rig, error):
    client, backend, head = begin(rig)
    backend.send(h2.fields(head.stream, (":status", "200"), flags=h2.END_HEADERS))
    backend.send(h2.data(head.stream, b"a"))
    client.head()
    assert client.chunk() == b"a"

    backend.send(h2.reset(head.stream, error))

    with pytest.raises(ConnectionResetError):
        client.read()


def test_silent_backend_gives_504_and_gets_a_reset(rig):
    client, backend, head = begin(rig, "--upstream-timeout", "300ms")

    assert client.message().status == 504
    assert h2.next_frame(backend, h2.RST_STREAM).stream == head.stream


def test_tls_backend_must_be_verified_and_speak_http2(rig):
    certificate = rig.new_certificate(LOOPBACK)
    rig.start("--upstream-ca", certificate.file, upstreams=[rig.origin.url_with("h2")])
    client = rig.connect().send(request())
    with pytest.raises((ssl.SSLError, ConnectionError)):
        h2.accept(rig.origin, rig.certificate)
    assert client.message().status == 502

    client = rig.connect().send(request())
    rig.origin.accept(certificate, protocol="http/1.1")
    assert client.message().status == 502

    client = rig.connect().send(request())
    backend = h2.accept(rig.origin, certificate)
    backend.send(ok(h2.next_frame(backend, h2.HEADERS).stream))
    assert client.message().body == b"ok"


@pytest.mark.parametrize(
    ("other", "valid"),
    [("h2://127.0.0.1:2", True), ("http://127.0.0.1:2", False), ("unix:/run/app.sock", False)],
)
def test_backends_of_a_route_speak_one_version(other, valid):
    policy = {"version": 1, "routes": [{"upstream": ["h2c://127.0.0.1:1", other]}]}

    result = rlbpf("policy", "check", "-f", "-", stdin=policy_text(policy), check=False)

    assert (result.returncode == 0, "versions of HTTP" in result.stderr) == (valid, not valid)
