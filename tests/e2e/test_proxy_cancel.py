"""A client that gives up is told from one that only half-closes, and frees no place early."""

import socket
import ssl
import time
from contextlib import suppress

import pytest

import http2_frames as h2
from checks import assert_timely
from lab.waiting import TIMEOUT, wait_for_value
from policies import concurrency_policy
from wire import CHUNKED, OK, post, request, response

pytest_plugins = ["proxy_rig"]

HTTP_1_0 = b"GET / HTTP/1.0\r\n\r\n"
FIRST_CHUNK = response(CHUNKED, body=b"1\r\na\r\n")


def assert_closing_ends_the_backend(client, backend):
    started = time.monotonic()
    client.close()
    assert backend.ends()
    took = time.monotonic() - started
    assert_timely(took < 1, f"the backend was told after {took:.2f} s")


@pytest.mark.parametrize(
    ("sent", "secure"),
    [
        pytest.param(request(), False, id="GET"),
        pytest.param(request(), True, id="TLS"),
        pytest.param(HTTP_1_0, False, id="HTTP/1.0"),
        pytest.param(post(2, body=b"ab"), False, id="POST"),
        pytest.param(request() * 2, False, id="pipelined"),
    ],
)
def test_backend_learns_within_a_second_that_the_client_left(rig, sent, secure):
    rig.start(*rig.access_log.options)
    client = (rig.connect_tls() if secure else rig.connect()).send(sent)
    backend = rig.origin.accept()
    backend.message()

    assert_closing_ends_the_backend(client, backend)

    assert rig.access_log.statuses(1) == [499]
    assert not rig.origin.has_caller


def test_client_may_leave_in_a_pause_of_a_chunked_response(rig):
    rig.start()
    client = rig.connect().send(request())
    backend = rig.origin.accept()
    backend.answer(FIRST_CHUNK)
    client.head()
    assert client.chunk() == b"a"

    assert_closing_ends_the_backend(client, backend)


def send_fin(client):
    socket.socket.shutdown(client.socket, socket.SHUT_WR)  # An SSLSocket's own would end its TLS.


def send_close_notify(client):
    client.socket.setblocking(False)
    with suppress(ssl.SSLWantReadError):
        client.socket.unwrap()
    client.socket.settimeout(TIMEOUT)
    send_fin(client)


def test_half_closed_clients_get_their_answers_after_a_wait(rig):
    rig.start(*rig.access_log.options)
    hints = response(status="103 Early Hints")
    waiting = []
    for client, sent, half_close, interim in [
        (rig.connect(), request(), send_fin, b""),
        (rig.connect(), request(), send_fin, hints),
        (rig.connect(), HTTP_1_0, send_fin, b""),
        (rig.connect_tls(), request(), send_fin, b""),
        (rig.connect_tls(), request(), send_close_notify, b""),
    ]:
        client.send(sent)
        backend = rig.origin.accept()
        backend.message()
        half_close(client)
        waiting.append((client, backend, interim))

    for client, backend, interim in waiting:
        assert client.peek().startswith(b"H")
        backend.send(interim + OK)
        if interim:
            assert client.head().start == "HTTP/1.1 103 Early Hints"
        answer = client.message()
        assert (answer.start, answer.body) == ("HTTP/1.1 200 OK", b"ok")
    assert rig.access_log.statuses(5) == [200] * 5


def test_half_closed_client_may_wait_longer_than_the_probes_last(rig):
    rig.start("--upstream-timeout", "4500ms")
    client = rig.connect().send(request())
    send_fin(client)

    assert client.message().start == "HTTP/1.1 504 Gateway Timeout"


def test_half_closed_client_gets_its_chunks_and_its_next_answer_after_pauses(rig):
    rig.start()
    client = rig.connect().send(request() * 2)
    send_fin(client)
    backend = rig.origin.accept()
    backend.answer(FIRST_CHUNK)
    client.head()
    assert client.chunk() == b"a"

    assert client.peek().startswith(b"0")
    backend.send(b"2\r\nbc\r\n")
    assert client.chunk() == b"bc"
    assert client.peek().startswith(b"0")
    backend.send(b"0\r\n\r\n")
    assert (client.chunk(), client.read(2)) == (b"", b"\r\n")
    assert client.peek().startswith(b"H")
    backend.answer()
    assert client.message().start == "HTTP/1.1 200 OK"


def by_close(rig):
    return rig.connect().send(request()).close


def by_tcp_reset(rig):
    return rig.connect().send(request()).abort


def by_bad_chunk(rig):
    client = rig.connect().send(request(CHUNKED, method="POST", body=b"1\r\na\r\n"))
    return lambda: client.send(b"zz\r\n")


def by_short_body(rig):
    return rig.connect().send(post(1 << 20, body=b"a")).close


def by_stream_reset(rig):
    client = h2.connect(rig).send(h2.headers(1))
    return lambda: client.send(h2.reset(1))


def by_provoked_reset(rig):
    client = h2.connect(rig).send(h2.headers(1))
    return lambda: client.send(h2.window_update(1, h2.LARGEST_WINDOW))


def by_http2_close(rig):
    return h2.connect(rig).send(h2.headers(1)).close


def start_with_one_place(rig, *options, upstreams=None):
    """Returns a function that tries for the place, by way of a backend that answers."""
    policy = concurrency_policy(1)
    other = {"match": {"path": "/other"}, "upstream": [rig.testbed.backend.url]}
    policy["routes"].insert(0, other | {"limits": ["places"]})
    rig.start(*options, policy=policy, upstreams=upstreams)
    client = rig.connect()
    return lambda: client.ask(request(target="/other")).status


def cancelled_backend(rig, begin):
    """`begin` sends a request, and returns what cancels it."""
    cancel = begin(rig)
    backend = rig.origin.accept()
    backend.head()
    cancel()
    backend.read()
    return backend


@pytest.mark.parametrize(
    "begin",
    [
        by_close,
        by_tcp_reset,
        by_bad_chunk,
        by_short_body,
        by_stream_reset,
        by_provoked_reset,
        by_http2_close,
    ],
)
def test_cancelled_request_keeps_its_place_until_the_backend_is_done(rig, begin):
    try_for_place = start_with_one_place(rig)

    for finish in (lambda backend: backend.send(OK), lambda backend: backend.close()):
        backend = cancelled_backend(rig, begin)
        assert [try_for_place() for _ in range(5)] == [429] * 5
        finish(backend)
        wait_for_value(try_for_place, 200)
    assert rig.daemon.metric("rlbpf_upstream_failures_total") == 0


def test_cancelled_request_gives_up_its_place_at_the_upstream_timeout(rig):
    try_for_place = start_with_one_place(rig, "--upstream-timeout", "500ms")
    started = time.monotonic()
    cancelled_backend(rig, by_stream_reset)

    wait_for_value(try_for_place, 200)

    assert time.monotonic() - started > 0.4


def test_request_cancelled_before_it_used_a_backend_frees_its_place(rig):
    try_for_place = start_with_one_place(rig)
    client = rig.connect()
    assert client.ask(post(2, "Expect: 100-continue")).status == 100
    assert try_for_place() == 429

    client.close()

    wait_for_value(try_for_place, 200)
    assert not rig.origin.has_caller


@pytest.mark.parametrize("begin", [by_close, by_stream_reset, by_http2_close])
def test_http2_backend_gets_a_reset(rig, begin):
    rig.start(upstreams=[rig.origin.url_with("h2c")])
    cancel = begin(rig)
    backend = h2.accept(rig.origin)
    stream = h2.next_frame(backend, h2.HEADERS).stream

    cancel()

    reset = h2.next_frame(backend, h2.RST_STREAM)
    assert (reset.stream, reset.error) == (stream, h2.CANCEL)


def test_http2_backend_may_finish_a_whole_request_that_holds_a_place(rig):
    try_for_place = start_with_one_place(rig, upstreams=[rig.origin.url_with("h2c")])
    client = h2.connect(rig).send(h2.headers(1))
    backend = h2.accept(rig.origin)
    stream = h2.next_frame(backend, h2.HEADERS).stream

    h2.exchange(client, h2.reset(1))

    assert h2.of_kind(h2.exchange(backend), h2.RST_STREAM) == []
    assert try_for_place() == 429
    backend.send(h2.fields(stream, (":status", "204")))
    wait_for_value(try_for_place, 200)


@pytest.mark.parametrize("phase", ["uploading", "answered"])
def test_http2_backend_gets_a_reset_in_other_phases_despite_the_place(rig, phase):
    try_for_place = start_with_one_place(rig, upstreams=[rig.origin.url_with("h2c")])
    sent = h2.post(1) + h2.data(1, b"a") if phase == "uploading" else h2.headers(1)
    client = h2.connect(rig).send(sent)
    backend = h2.accept(rig.origin)
    stream = h2.next_frame(backend, h2.HEADERS).stream
    if phase == "answered":
        backend.send(h2.fields(stream, (":status", "200"), flags=h2.END_HEADERS))
        h2.next_frame(client, h2.HEADERS)

    client.send(h2.reset(1))

    assert h2.next_frame(backend, h2.RST_STREAM).stream == stream
    wait_for_value(try_for_place, 200)
