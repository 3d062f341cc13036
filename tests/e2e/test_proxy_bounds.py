"""What a client can hold of the proxy's time, memory and descriptors is bounded."""

import os
import resource
import signal
import socket
import time
from pathlib import Path

import pytest

from lab.network import CLIENTS_V4
from lab.waiting import wait_until
from proxy_rig import TLS_PORT
from wire import CHUNKED, request, response

pytest_plugins = ["proxy_rig"]

MEBIBYTE = 1 << 20
GIBIBYTE = 1 << 30


def cpu_seconds(daemon):
    fields = Path(f"/proc/{daemon.pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def test_header_size_and_count(rig):
    rig.start_answering("--max-header-size", "4KiB")
    room = 4096 - len(request("A: "))

    assert rig.connect().ask(request("A: " + "b" * room)).status == 200
    assert rig.connect().ask(request("A: " + "b" * (room + 1))).status == 431
    assert rig.connect().ask(request(*["A: b"] * 256)).status == 431
    assert rig.connect().ask(request(target="/" + "a" * 5000)).status == 414


def test_header_timeout_is_not_put_off_by_a_trickle(rig):
    rig.start("--header-timeout", "1500ms")
    silent, no_handshake = rig.connect(), rig.connect(port=TLS_PORT)
    slow = rig.connect().send(b"GET / HTTP/1.1\r\nA: ")

    wait_until(lambda: slow.send(b"b").is_ready_within(0.05), "the slow client is answered")

    assert slow.message().status == 408
    assert silent.ends()
    assert no_handshake.ends()


def test_stalled_request_body_gets_408(rig):
    rig.start("--body-timeout", "200ms")
    client = rig.connect()

    answer = client.ask(request("Content-Length: 9", method="POST", body=b"a"))
    assert (answer.status, answer["connection"]) == (408, ["close"])
    assert client.ends()


def test_client_that_stops_reading_is_dropped(rig):
    rig.start("--body-timeout", "200ms")
    rig.connect().send(request())

    with pytest.raises(ConnectionError):
        rig.origin.accept().answer(response(body=bytes(64 * MEBIBYTE)))


def test_idle_connection_is_closed(rig):
    rig.start_answering("--idle-timeout", "200ms")
    client = rig.connect()

    assert client.ask().status == 200
    assert client.ends()


def test_connections_of_one_client(rig):
    rig.start_answering("--max-client-connections", "2")
    held = [rig.connect(), rig.connect()]

    assert rig.connect().ends()
    assert rig.connect(CLIENTS_V4[1]).ask().status == 200
    assert held[0].ask(request("Connection: close")).status == 200
    assert held[0].ends()
    assert rig.connect().ask().status == 200


def test_running_out_of_descriptors_neither_spins_nor_lasts(rig):
    daemon = rig.start_answering()
    most = len(list(Path(f"/proc/{daemon.pid}/fd").iterdir())) + 10
    resource.prlimit(daemon.pid, resource.RLIMIT_NOFILE, (most, most))
    held = [rig.connect() for _ in range(30)]
    daemon.wait_for_log("cannot accept connections")

    before = cpu_seconds(daemon)
    assert not held[-1].send(request()).is_ready_within(0.5)
    assert cpu_seconds(daemon) - before < 0.1
    assert held[0].ask().status == 503

    for client in held[:-1]:
        client.close()
    assert held[-1].message().status in (200, 503)
    wait_until(lambda: rig.connect().ask().status == 200, "requests are served again")


def transfer_gibibyte(rig, sender, receiver):
    block = bytes(MEBIBYTE)
    sending = rig.in_background(lambda: [sender.send(block) for _ in range(GIBIBYTE // MEBIBYTE)])
    for count in range(GIBIBYTE // MEBIBYTE):
        if count % 256 == 0:
            time.sleep(0.1)  # The reader's slowness, in which every buffer on the way fills.
        assert len(receiver.read(MEBIBYTE)) == MEBIBYTE
    sending.result()


def test_gibibyte_each_way_to_a_slow_reader_keeps_memory_flat(rig):
    daemon = rig.start()
    rig.relay()
    before = daemon.peak_memory()
    length = f"Content-Length: {GIBIBYTE}"

    client = rig.connect().send(request(length, method="PUT"))
    backend = rig.origin.accept()
    backend.head()
    transfer_gibibyte(rig, client, backend)
    backend.send(response(length))
    client.head()
    transfer_gibibyte(rig, backend, client)

    if os.environ.get("LAB_SANITIZED") != "1":
        assert daemon.peak_memory() - before < 4 * MEBIBYTE


def test_sigterm_finishes_requests_and_closes_the_rest(rig):
    daemon = rig.start()
    idle = rig.connect()
    rig.relay(client=idle)
    busy = rig.connect().send(request())
    backend = rig.origin.accept()

    daemon.send_signal(signal.SIGTERM)

    assert idle.ends()
    with pytest.raises(ConnectionRefusedError):
        rig.connect()
    backend.answer()
    answer = busy.message()
    assert (answer.body, answer["connection"]) == (b"ok", ["close"])
    assert daemon.wait() == 0


def test_drain_has_a_time_limit(rig):
    daemon = rig.start("--drain-timeout", "200ms")
    client = rig.connect().send(request())
    rig.origin.accept()

    assert daemon.stop() == 0
    assert client.ends()


def test_slow_steady_reader_is_not_dropped(rig):
    rig.start("--body-timeout", "1s")
    client = rig.connect().send(request())
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32 << 10)
    size = 16 * MEBIBYTE
    backend = rig.origin.accept()
    rig.in_background(backend.answer, response(f"Content-Length: {size}", body=bytes(size)))
    client.head()
    size -= len(client.read(8 * MEBIBYTE))  # Fast at first, so that the kernel's buffer grows.
    for _ in range(50):
        time.sleep(0.05)  # The reader's slowness.
        size -= len(client.read(16 << 10))
    assert len(client.read(size)) == size


@pytest.mark.parametrize("stops", [False, True])
def test_response_in_the_kernel_outlasts_a_late_byte_from_the_client(rig, stops):
    daemon = rig.start()
    client = rig.connect().send(request("Connection: close"))
    size = 150 << 10
    rig.origin.accept().answer(response(f"Content-Length: {size}", body=bytes(size)))
    wait_until(lambda: daemon.metric("rlbpf_http_responses_total") > 0, "it is sent")
    if stops:
        daemon.send_signal(signal.SIGTERM)
        time.sleep(0.6)  # The reader's slowness, past the grace that idle connections get.
    assert len(client.send(b"\r\n").message().body) == size


def test_response_cut_by_a_stop_is_not_taken_for_whole(rig):
    daemon = rig.start("--drain-timeout", "200ms")
    client = rig.connect().send(b"GET / HTTP/1.0\r\n\r\n")
    rig.origin.accept().answer(response(body=b"part"))
    client.head()
    assert daemon.stop() == 0
    with pytest.raises(ConnectionResetError):
        client.read()


def test_silent_event_stream_ends_soon_after_its_client_left(rig):
    rig.start("--body-timeout", "200ms")
    client = rig.connect().send(request())
    backend = rig.origin.accept()
    backend.answer(response("Content-Type: text/event-stream", CHUNKED))
    client.head()
    client.close()
    assert backend.ends()
