"""Small bodies are taken whole before a backend is used, and waiting uploads block no others."""

import random
import re
from contextlib import closing

import pytest

import http2_frames as h2
from checks import assert_metric
from lab.network import GATEWAY_V4
from lab.waiting import wait_until
from proxy_rig import CURL
from wire import CHUNKED, post, request, response

pytest_plugins = ["proxy_rig"]

KIBIBYTE = 1 << 10
MEBIBYTE = 1 << 20
URL = f"https://{GATEWAY_V4}/"
UNBUFFERED = "rlbpf_http_unbuffered_bodies_total"
CLOSING = response("Content-Length: 0", "Connection: close")


def assert_backend_is_free(rig):
    """A backend that takes one connection at a time serves another client."""
    seen, answer = rig.relay(request(target="/polite"), CLOSING)
    assert (seen.start, answer.status) == ("GET /polite HTTP/1.1", 200)
    assert not rig.origin.has_caller


@pytest.mark.parametrize(
    ("options", "size"),
    [((), 2), ((), 256 * KIBIBYTE), (("--body-buffer", "1MiB"), MEBIBYTE)],
    ids=["tiny", "default", "option"],
)
def test_unfinished_small_body_uses_no_backend(rig, options, size):
    rig.start(*options)
    body = random.Random(1).randbytes(size)
    client = rig.connect().send(post(size, body=body[:-1]))

    assert_backend_is_free(rig)

    seen, answer = rig.relay(body[-1:], client=client)
    assert (seen.body == body, answer.status) == (True, 200)


def test_unfinished_small_body_uses_no_backend_over_http2(rig):
    rig.start()
    client = h2.connect(rig)
    h2.exchange(client, h2.post(1, length=2) + h2.data(1, b"a"))

    assert_backend_is_free(rig)

    client.send(h2.data(1, b"b", h2.END_STREAM))
    assert rig.origin.accept().answer().body == b"ab"
    assert h2.next_frame(client, h2.HEADERS).status == 200


def test_small_body_that_never_ends_never_reaches_the_backend(rig):
    rig.start("--body-timeout", "200ms")

    rig.connect().send(post(2, body=b"a")).abort()
    assert rig.connect().ask(post(2, body=b"a")).status == 408
    assert rig.connect().ask(post(2, "Content-Type: application/grpc", body=b"a")).status == 408

    assert_backend_is_free(rig)


@pytest.mark.parametrize(
    ("options", "sent"),
    [
        pytest.param((), post(256 * KIBIBYTE + 1, body=b"a"), id="default"),
        pytest.param(("--body-buffer", "1KiB"), post(KIBIBYTE + 1, body=b"a"), id="option"),
        pytest.param(("--body-buffer", "0"), post(2, body=b"a"), id="none"),
        pytest.param((), request(CHUNKED, method="POST", body=b"1\r\na\r\n"), id="chunked"),
    ],
)
def test_other_bodies_flow(rig, options, sent):
    daemon = rig.start(*options)
    rig.connect().send(sent)
    backend = rig.origin.accept()

    assert (backend.chunk() if backend.head()["transfer-encoding"] else backend.read(1)) == b"a"
    assert daemon.metric(UNBUFFERED) == 0


def test_bodies_beyond_the_memory_bound_flow_and_are_reported(rig):
    daemon = rig.start_answering("--body-buffer", "1MiB")
    reached = rig.testbed.backend.requests
    clients = [rig.connect().send(post(MEBIBYTE, body=bytes(MEBIBYTE - 1))) for _ in range(40)]

    wait_until(lambda: len(reached) >= 8, "those beyond 32 MiB reach the backend")
    wait_until(lambda: daemon.metric(UNBUFFERED) == len(reached), "each is counted")
    daemon.wait_for_log("32 MiB of request bodies")
    assert any("before they were whole" in notice for notice in daemon.status()["notices"])

    assert [client.ask(b"\0").status for client in clients[::2]] == [200] * 20
    for client in clients:
        client.abort()
    assert_metric(daemon, "rlbpf_http_connections", 0)
    unbuffered = daemon.metric(UNBUFFERED)

    again = [rig.connect().send(post(MEBIBYTE, body=bytes(MEBIBYTE - 1))) for _ in range(32)]
    assert [client.ask(b"\0").status for client in again] == [200] * 32
    assert daemon.metric(UNBUFFERED) == unbuffered


def serve_one_at_a_time(rig, count, body):
    for _ in range(count):
        with closing(rig.origin.accept()) as backend:
            intact = backend.answer(CLOSING).body == body
            assert intact


@pytest.mark.parametrize(
    ("options", "count", "size"),
    [
        pytest.param((), 5, 20_000_000, id="large"),
        pytest.param((), 30, 250_000, id="small, together beyond the window"),
        pytest.param(("--body-buffer", "4MiB"), 3, 3_000_000, id="buffered, each beyond it"),
    ],
)
def test_uploads_on_one_connection_reach_a_backend_that_reads_one_at_a_time(
    rig, tmp_path, options, count, size
):
    rig.start(*options)
    body = random.Random(1).randbytes(size)
    (tmp_path / "upload").write_bytes(body)
    each = ["--upload-file", tmp_path / "upload", URL]
    curl = rig.launch(*CURL, "--parallel", "-w", "%{http_code} %{num_connects}\n", *each * count)

    serve_one_at_a_time(rig, count, body)

    assert sorted(curl.result().splitlines()) == [b"200 0"] * (count - 1) + [b"200 1"]


def test_uploads_of_unknown_length_may_be_read_last_first(rig, tmp_path):
    rig.start()
    body = random.Random(1).randbytes(8 * MEBIBYTE)
    (tmp_path / "upload").write_bytes(body)
    options = ("--no-content-length", "-m", "8", "-d", tmp_path / "upload")
    nghttp = rig.launch("nghttp", "-ns", *options, URL)
    backends = [rig.origin.accept() for _ in range(8)]

    assert [backend.answer().body == body for backend in reversed(backends)] == [True] * 8
    assert len(re.findall(rb" 200 +2 /", nghttp.result())) == 8
