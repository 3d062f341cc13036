"""A trickle puts off no timeout, while slow and honest peers are left alone."""

import itertools
import socket
import time
from contextlib import suppress

import pytest

import http2_frames as h2
from checks import assert_unless_late
from lab.waiting import wait_until
from wire import CHUNKED, post, request, response

pytest_plugins = ["proxy_rig"]

MEBIBYTE = 1 << 20
PACE = 0.04
BODY_TIMEOUT = 0.4
IMPATIENT = ("--body-timeout", "400ms")
# The last bounds how long a closing connection lingers.
BRIEF = ("--idle-timeout", "500ms", "--header-timeout", "500ms", "--body-timeout", "100ms")


def trickle_until(condition, *feeds):
    """Each feed is a connection and its pieces, of which one is sent at every step."""

    def step():
        for wire, pieces in feeds:
            with suppress(OSError):
                wire.send(next(pieces))
        time.sleep(PACE)
        return condition()

    wait_until(step, "the trickle is cut off")


def assert_survives(steps, outcome):
    """Runs `steps` at the trickle's pace. A pause as long as the timeout proves nothing."""
    moments = [time.monotonic()]
    try:
        for _ in steps:
            time.sleep(PACE)
            moments.append(time.monotonic())
        survived = outcome()
    except ConnectionError:
        survived = False
    moments.append(time.monotonic())
    longest = max(later - earlier for earlier, later in itertools.pairwise(moments))
    assert_unless_late(survived, "it was cut off", took=longest, within=BODY_TIMEOUT / 2)


def test_empty_lines_keep_no_connection(rig):
    daemon = rig.start_answering(*BRIEF)
    feeds = []
    for pieces in ([b"\r", b"\n"], [b"\r\n"], [b"\n"], [b"\r", b"\n\r", b"\n"]):
        used = rig.connect()
        assert used.ask().status == 200
        feeds += [(client, itertools.cycle(pieces)) for client in (used, rig.connect())]

    trickle_until(lambda: daemon.metric("rlbpf_http_connections") == 0, *feeds)

    assert len(rig.testbed.backend.requests) == 4


def test_malformed_headers_keep_no_connection(rig):
    daemon = rig.start(*BRIEF)
    feeds = [
        (h2.connect(rig), map(frame, itertools.count(1, 2)))
        for frame in (
            lambda stream: h2.headers(stream, ("A", "b")),
            lambda stream: h2.headers(stream, ("connection", "close")),
            lambda stream: h2.headers(stream, ("content-length", "5")),
            lambda stream: h2.fields(stream, (":method", "GET")),
            lambda stream: h2.fields(stream),
        )
    ]

    trickle_until(lambda: daemon.metric("rlbpf_http_connections") == 0, *feeds)

    assert not rig.origin.has_caller


def test_trickled_uploads_get_408(rig):
    rig.start_answering(*IMPATIENT)
    feeds = [
        (rig.connect().send(head), itertools.repeat(piece))
        for head, piece in [
            (post(1000), b"a"),
            (post(MEBIBYTE), b"a"),
            (post(MEBIBYTE, body=bytes(MEBIBYTE // 2)), b"a"),  # A fast start earns no credit.
            (post(MEBIBYTE, "Content-Type: application/grpc"), b"a"),
            (post(MEBIBYTE, "Connection: Upgrade", "Upgrade: websocket"), b"a"),
            (request(CHUNKED, method="POST"), b"1\r\na\r\n"),
        ]
    ]

    trickle_until(lambda: all(client.is_ready_within(0) for client, _ in feeds), *feeds)

    assert [client.head().status for client, _ in feeds] == [408] * len(feeds)


def test_trickled_uploads_get_408_over_http2(rig):
    daemon = rig.start_answering(*IMPATIENT)
    feeds = [
        (h2.connect(rig).send(h2.post(1, length)), itertools.repeat(h2.data(1, piece)))
        for length, piece in [(1000, b"a"), (MEBIBYTE, b"a"), (None, b"a"), (None, b"")]
    ]

    trickle_until(lambda: daemon.metric("rlbpf_http_responses_total") == len(feeds), *feeds)

    assert [h2.next_frame(client, h2.HEADERS).status for client, _ in feeds] == [408] * len(feeds)


def test_min_rate_sets_the_rate(rig):
    rig.start(*IMPATIENT, "--min-rate", "100KiB")
    client = rig.connect().send(post(MEBIBYTE))

    trickle_until(lambda: client.is_ready_within(0), (client, itertools.repeat(bytes(1000))))

    assert client.head().status == 408


@pytest.mark.parametrize(("options", "piece"), [((), 100), (("--min-rate", "0"), 1)])
def test_upload_that_keeps_the_rate_passes(rig, options, piece):
    rig.start_answering(*IMPATIENT, *options)
    count = 25
    client = rig.connect().send(post(count * piece))

    assert_survives(
        (client.send(bytes(piece)) for _ in range(count)), lambda: client.message().status == 200
    )


def test_slow_websocket_is_left_alone(rig):
    rig.start(*IMPATIENT)
    upgrade = ("Connection: Upgrade", "Upgrade: websocket")
    client = rig.connect().send(request(*upgrade))
    backend = rig.origin.accept()
    backend.answer(response(*upgrade, status="101 Switching Protocols"))
    assert client.head().status == 101

    for sender, receiver in [(client, backend), (backend, client)]:
        assert not receiver.is_ready_within(1.5 * BODY_TIMEOUT)
        sender.send(b"a")
        assert receiver.read(1) == b"a"


def test_time_spent_waiting_on_the_backend_is_not_the_clients(rig):
    rig.start(*IMPATIENT, "--min-rate", "100KiB")
    size = 16 * MEBIBYTE
    client = rig.connect()
    sending = rig.in_background(client.send, post(size, body=bytes(size)))
    backend = rig.origin.accept()

    assert not client.is_ready_within(2 * BODY_TIMEOUT)
    assert len(backend.answer(response("Content-Length: 2", body=b"a")).body) == size
    sending.result()
    assert (client.head().status, client.read(1)) == (200, b"a")
    assert not client.is_ready_within(2 * BODY_TIMEOUT)
    backend.send(b"b")
    assert client.read(1) == b"b"


def test_download_below_the_rate_is_cut(rig):
    rig.start(*IMPATIENT, "--min-rate", "16MiB")
    client = rig.connect().send(request())
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32 << 10)
    sending = rig.in_background(rig.origin.accept().answer, response(body=bytes(128 * MEBIBYTE)))

    def is_cut():
        with suppress(ConnectionResetError):
            client.read(32 << 10)
        return sending.done()

    wait_until(is_cut, "the backend is freed")
    assert isinstance(sending.exception(), ConnectionError)


@pytest.mark.parametrize("scope", ["stream", "connection"])
def test_download_by_tiny_window_updates_is_cut(rig, scope):
    rig.start(*IMPATIENT)
    window, stream = (0, 1) if scope == "stream" else (h2.LARGEST_WINDOW, 0)
    client = h2.connect(rig).send(h2.initial_window(window) + h2.headers(1))
    sending = rig.in_background(rig.origin.accept().answer, response(body=bytes(64 * MEBIBYTE)))

    trickle_until(sending.done, (client, itertools.repeat(h2.window_update(stream, 1))))

    assert isinstance(sending.exception(), ConnectionError)


@pytest.mark.parametrize("size", [10, MEBIBYTE], ids=["backend done", "backend waiting"])
def test_stream_with_no_window_times_out_beside_a_flowing_one(rig, size):
    rig.start_answering(*IMPATIENT)
    client = h2.connect(rig).send(h2.initial_window(0) + h2.window_update(0, 8 * MEBIBYTE))
    client.send(h2.headers(1, path=f"/bytes/{size}") + h2.headers(3, path=f"/bytes/{MEBIBYTE}"))
    resets = []

    def feed_the_sibling():
        received = h2.exchange(client, h2.window_update(3, 500))
        resets.extend(frame.stream for frame in h2.of_kind(received, h2.RST_STREAM))
        return resets

    wait_until(feed_the_sibling, "a stream is reset")

    assert 1 in resets
    assert_survives((feed_the_sibling() for _ in range(5)), lambda: resets == [1])
