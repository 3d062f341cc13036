"""HTTP/2 towards clients, with curl, nghttp, h2load and single frames."""

import random
import re
import signal
from contextlib import suppress

import pytest

import http2_frames as h2
from lab.network import GATEWAY_V4
from lab.waiting import wait_until
from policies import http_policy
from proxy_rig import CURL
from wire import CHUNKED, OK, response

pytest_plugins = ["proxy_rig"]

URL = f"https://{GATEWAY_V4}"


@pytest.fixture
def upload(tmp_path):
    file = tmp_path / "upload"
    file.write_bytes(random.Random(1).randbytes(5 << 20))
    return file


def statuses(nghttp):
    return sorted(int(status) for status in re.findall(rb":status: (\d+)", nghttp.result()))


def test_each_stream_counts_as_a_request(rig):
    rig.start_answering(policy=http_policy(3))

    assert statuses(rig.launch("nghttp", "-nv", "-m", "8", URL)) == [200] * 3 + [429] * 5


def test_many_streams_on_several_connections_all_succeed(rig):
    rig.start_answering()

    assert b"300 2xx" in rig.launch("h2load", "-n", "300", "-c", "2", "-m", "2", URL).result()


@pytest.mark.parametrize("tool", ["curl", "nghttp"])
def test_large_body_is_intact_both_ways(rig, upload, tool):
    rig.start_answering()
    command = (*CURL, "--data-binary", f"@{upload}") if tool == "curl" else (tool, "-d", upload)

    intact = rig.launch(*command, f"{URL}/echo").result() == upload.read_bytes()
    assert intact


def test_trailers_and_1xx_pass(rig, upload):
    rig.start()
    options = ("--no-content-length", "--trailer", "x-sum: 1", "--expect-continue")
    nghttp = rig.launch("nghttp", "-nv", "-d", upload, *options, URL)

    seen = rig.origin.accept().answer(
        response(status="103 Early Hints")
        + response(CHUNKED, body=b"1\r\na\r\n0\r\nX-Answer-Sum: 2\r\n\r\n")
    )

    assert (len(seen.body), seen.trailers) == (upload.stat().st_size, [("x-sum", "1")])
    assert statuses(nghttp) == [100, 103, 200]
    assert b"x-answer-sum: 2" in nghttp.result()


def test_cookies_are_joined_for_the_backend(rig):
    rig.start()
    h2.connect(rig).send(h2.headers(1, ("cookie", "a=1"), ("cookie", "b=2")))

    seen = rig.origin.accept().message()

    assert (seen["cookie"], seen["host"]) == (["a=1; b=2"], ["a.test"])


def test_429_arrives_during_an_upload(rig, upload):
    rig.start_answering(policy=http_policy(1))
    assert rig.connect().ask().status == 200

    assert statuses(rig.launch("nghttp", "-nv", "-m", "6", "-d", upload, URL)) == [429] * 6
    for _ in range(10):
        curl = rig.launch(*CURL, "--data-binary", f"@{upload}", "-w", "%{http_code}", URL)
        assert curl.result().endswith(b"429")


def test_refused_upload_is_told_to_stop_after_its_answer(rig):
    rig.start_answering(policy=http_policy(1))
    assert rig.connect().ask().status == 200
    client = h2.connect(rig).send(h2.headers(1, method="POST", flags=h2.END_HEADERS))

    assert h2.next_frame(client, h2.DATA).flags == h2.END_STREAM
    assert h2.next_frame(client, h2.RST_STREAM).error == h2.NO_ERROR


def test_closed_window_holds_the_backend_back_until_the_stream_times_out(rig):
    rig.start("--body-timeout", "300ms")
    client = h2.connect(rig).send(h2.headers(1))

    with pytest.raises(ConnectionError):
        rig.origin.accept().answer(response(body=bytes(64 << 20)))
    assert h2.next_frame(client, h2.RST_STREAM).error == h2.CANCEL


def test_large_headers_get_431(rig):
    rig.start("--max-header-size", "4KiB")

    assert statuses(rig.launch("nghttp", "-nv", "-H", f"a: {'b' * 5000}", URL)) == [431]


def test_fields_that_would_split_a_request_reset_its_stream(rig):
    rig.start()

    for field in [("a", "b\r\nc: d"), ("transfer-encoding", "chunked"), ("content-length", "5")]:
        client = h2.connect(rig).send(h2.headers(1, field))
        assert h2.next_frame(client, h2.RST_STREAM).error == h2.PROTOCOL_ERROR
    assert not rig.origin.has_caller


def test_stream_beyond_the_bound_is_refused(rig):
    rig.start("--max-streams", "2")
    client = h2.connect(rig).send(b"".join(h2.headers(stream) for stream in (1, 3, 5)))

    refusal = h2.next_frame(client, h2.RST_STREAM)

    assert (refusal.stream, refusal.error) == (5, h2.REFUSED_STREAM)
    client.send(bytes(h2.Frame(h2.SETTINGS, h2.ACK)) + h2.headers(7))
    assert h2.next_frame(client, h2.GOAWAY).error == h2.PROTOCOL_ERROR


def test_reset_stream_frees_its_backend_and_too_many_end_the_connection(rig):
    rig.start()
    client = h2.connect(rig).send(h2.headers(1))
    backend = rig.origin.accept()
    backend.message()
    client.send(h2.reset(1))
    assert backend.ends()

    client.send(b"".join(h2.headers(stream) + h2.reset(stream) for stream in range(3, 1200, 2)))

    assert h2.next_frame(client, h2.GOAWAY).error != h2.NO_ERROR


def test_response_cut_off_resets_its_stream(rig):
    rig.start()
    client = h2.connect(rig).send(h2.headers(1))
    backend = rig.origin.accept()
    backend.answer(response(CHUNKED, body=b"1\r\na\r\n"))
    backend.close()

    assert h2.next_frame(client, h2.RST_STREAM).error == h2.INTERNAL_ERROR


def test_idle_connection_and_unfinished_headers_get_goaway(rig):
    rig.start_answering("--idle-timeout", "200ms", "--header-timeout", "2s")
    idle = h2.connect(rig).send(h2.headers(1))
    unfinished = h2.connect(rig).send(h2.headers(1, flags=0))

    assert h2.next_frame(idle, h2.GOAWAY).error == h2.NO_ERROR
    assert h2.next_frame(unfinished, h2.GOAWAY).error != h2.NO_ERROR


def test_sigterm_sends_goaway_and_finishes_open_streams(rig):
    daemon = rig.start()
    client = h2.connect(rig).send(h2.headers(1))
    backend = rig.origin.accept()

    daemon.send_signal(signal.SIGTERM)

    assert h2.next_frame(client, h2.GOAWAY).error == h2.NO_ERROR
    backend.answer(OK)
    assert h2.next_frame(client, h2.DATA).payload == b"ok"
    client.close()
    assert daemon.wait() == 0


def test_request_that_crosses_the_goaway_is_served(rig):
    daemon = rig.start()
    client = h2.connect(rig).send(h2.headers(1))
    rig.origin.accept()
    daemon.send_signal(signal.SIGTERM)
    ping = h2.next_frame(client, h2.PING)

    client.send(h2.headers(3) + bytes(ping._replace(flags=h2.ACK)))

    assert int.from_bytes(h2.next_frame(client, h2.GOAWAY).payload[:4]) == 3
    rig.origin.accept().answer(OK)
    assert h2.next_frame(client, h2.DATA).stream == 3


def test_pings_do_not_keep_an_idle_connection(rig):
    daemon = rig.start_answering("--idle-timeout", "500ms", "--body-timeout", "200ms")
    client = h2.connect(rig).send(h2.headers(1))
    h2.next_frame(client, h2.DATA)

    def is_closed():
        with suppress(OSError):
            client.send(bytes(h2.Frame(h2.PING, payload=bytes(8))))
        return daemon.metric("rlbpf_http_connections") == 0

    wait_until(is_closed, "the connection is closed")
