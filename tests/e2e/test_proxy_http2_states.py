"""Frames that a stream's state forbids, by RFC 9113 section 5.1."""

import pytest

import http2_frames as h2
from policies import http_policy
from wire import request

pytest_plugins = ["proxy_rig"]

DATA = h2.data(1, b"a", h2.END_STREAM)
TRAILERS = h2.fields(1, ("a", "b"))
CONTINUATION = bytes(h2.Frame(h2.CONTINUATION, h2.END_HEADERS, 1))
PRIORITY = bytes(h2.Frame(h2.PRIORITY, 0, 1, bytes(5)))


def ended(client):
    client.send(h2.headers(1, path="/silent"))


def ended_by_data(client):
    client.send(h2.post(1, path="/silent") + DATA)


def ended_by_trailers(client):
    client.send(h2.post(1, path="/silent") + TRAILERS)


def reset_by_client(client):
    client.send(h2.post(1, path="/silent") + h2.reset(1))


def answered(client, stream=1):
    client.send(h2.headers(stream))
    while not h2.next_frame(client, h2.DATA).flags & h2.END_STREAM:
        pass


def answered_long_ago(client):
    for stream in range(1, 41, 2):
        answered(client, stream)


def error_for(client, sent):
    return [frame.error for frame in h2.of_kind(h2.exchange(client, sent), h2.GOAWAY)]


def assert_still_serves(client, sent):
    assert error_for(client, sent) == []
    client.send(h2.headers(101))
    assert h2.next_frame(client, h2.HEADERS).stream == 101


@pytest.mark.parametrize(
    "close", [ended, ended_by_data, ended_by_trailers, reset_by_client, answered, answered_long_ago]
)
def test_data_or_headers_after_the_clients_end(rig, close):
    rig.start_answering()

    for sent in (DATA, h2.data(1, b""), h2.headers(1), TRAILERS):
        client = h2.connect(rig)
        close(client)
        assert error_for(client, sent) == [h2.STREAM_CLOSED], sent


@pytest.mark.parametrize("close", [ended, reset_by_client, answered])
def test_other_frames_after_the_clients_end(rig, close):
    rig.start_answering()
    client, other = h2.connect(rig), h2.connect(rig)
    close(client)
    close(other)

    assert_still_serves(client, PRIORITY + h2.window_update(1, 1) + h2.reset(1))
    assert error_for(other, CONTINUATION) in ([h2.PROTOCOL_ERROR], [h2.STREAM_CLOSED])


def test_frames_on_a_stream_that_was_never_opened(rig):
    rig.start()

    for sent in (DATA, h2.reset(1), h2.window_update(1, 1), CONTINUATION, h2.headers(2)):
        assert error_for(h2.connect(rig), sent) == [h2.PROTOCOL_ERROR], sent


@pytest.mark.parametrize("secure", [True, False], ids=["TLS", "plain"])
def test_new_stream_with_a_lower_id(rig, secure):
    rig.start_answering()

    for used, lower in [([5], 3), ([5], 1), ([1, 7], 3), ([1, 5, 9, 13], 7)]:
        client = h2.connect(rig, secure=secure)
        client.send(b"".join(h2.headers(stream, path="/silent") for stream in used))
        assert error_for(client, h2.headers(lower, path="/lower")) == [h2.PROTOCOL_ERROR], used
    assert "/lower" not in [seen.target for seen in rig.testbed.backend.requests]


def test_priority_opens_no_stream(rig):
    rig.start_answering()

    assert_still_serves(h2.connect(rig), bytes(h2.Frame(h2.PRIORITY, 0, 201, bytes(5))))


@pytest.mark.parametrize(
    "provocation",
    [
        pytest.param(h2.headers(1, ("A", "b"), flags=h2.END_HEADERS), id="malformed"),
        pytest.param(h2.post(1, length=1) + h2.data(1, b"ab"), id="long body"),
        pytest.param(h2.post(1, path="/limited"), id="refused upload"),
    ],
)
def test_frames_in_flight_for_a_stream_that_the_proxy_reset_are_ignored(rig, provocation):
    policy = http_policy(1)
    policy["routes"][0]["match"] = {"path": "/limited"}
    rig.start_answering(policy=policy)
    assert rig.connect().ask(request(target="/limited")).status == 200
    client = h2.connect(rig).send(provocation)
    assert h2.next_frame(client, h2.RST_STREAM).stream == 1

    assert_still_serves(client, h2.data(1, b"a") * 3 + TRAILERS)


def test_frames_in_flight_for_a_refused_stream_are_ignored(rig):
    rig.start_answering("--max-streams", "1")
    client = h2.connect(rig).send(h2.headers(1, path="/silent") + h2.post(3))
    assert h2.next_frame(client, h2.RST_STREAM).error == h2.REFUSED_STREAM

    assert_still_serves(client, h2.data(3, b"a") + h2.fields(3, ("a", "b")) + h2.reset(1))


@pytest.mark.parametrize("payload", [b"", b"\0\1a\1b"], ids=["empty", "with fields"])
def test_continuation_flood_ends_the_connection(rig, payload):
    rig.start("--header-timeout", "1m")
    client = h2.connect(rig).send(h2.headers(1, flags=h2.END_STREAM))

    client.send(bytes(h2.Frame(h2.CONTINUATION, 0, 1, payload)) * 1000)

    assert h2.next_frame(client, h2.GOAWAY).error != h2.NO_ERROR
    assert client.ends()
    assert not rig.origin.has_caller


def test_headers_may_be_continued(rig):
    rig.start()
    more = bytes(h2.Frame(h2.CONTINUATION, 0, 1, b"\0\1a\1b"))
    h2.connect(rig).send(h2.headers(1, flags=h2.END_STREAM) + more * 2 + CONTINUATION)

    assert rig.origin.accept().message()["a"] == ["b", "b"]
