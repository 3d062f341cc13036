"""Who gives way when `--max-connections` is reached."""

import time
from socket import IPPROTO_TCP, TCP_INFO

import pytest

import http2_frames as h2
from checks import assert_metric, assert_unless_late
from lab.backend import FIRST_PART, LAST_PART
from lab.network import CLIENTS_V4
from lab.waiting import wait_for_value
from proxy_rig import TLS_PORT
from wire import post, request

pytest_plugins = ["proxy_rig"]

HEAVY, LIGHT = CLIENTS_V4[:2]
TCP_ESTABLISHED = 1


def silent(rig, source):
    return rig.connect(source)


def before_handshake(rig, source):
    return rig.connect(source, TLS_PORT)


def in_head(rig, source):
    return rig.connect(source).send(b"GET / HTTP/1.1\r\nA: ")


def idle(rig, source):
    client = rig.connect(source)
    assert client.ask().status == 200
    return client


def idle_http2(rig, source):
    client = h2.connect(rig, source).send(h2.headers(1))
    h2.next_frame(client, h2.DATA)
    return client


def uploading(rig, source):
    client = rig.connect(source)
    assert client.ask(post(9, "Expect: 100-continue")).status == 100
    return client


def busy(rig, source):
    client = rig.connect(source).send(request(target="/held"))
    client.head()
    assert client.chunk() == FIRST_PART
    return client


def busy_http2(rig, source):
    client = h2.connect(rig, source).send(h2.headers(1, path="/held"))
    h2.next_frame(client, h2.DATA)
    return client


def count_closed(clients):
    states = (client.socket.getsockopt(IPPROTO_TCP, TCP_INFO, 1)[0] for client in clients)
    return sum(state != TCP_ESTABLISHED for state in states)


def fill(rig, *holders):
    """Starts the daemon with room for just these, each a kind of connection and its source."""
    daemon = rig.start_answering("--max-connections", str(len(holders)))
    held = [hold(rig, source) for hold, source in holders]
    assert_metric(daemon, "rlbpf_http_connections", len(held))
    return held


@pytest.mark.parametrize(
    "hold", [silent, before_handshake, in_head, idle, idle_http2, uploading, busy, busy_http2]
)
def test_client_that_holds_most_gives_way(rig, hold):
    held = fill(rig, *[(hold, HEAVY)] * 4)

    admitted = [busy(rig, LIGHT), busy(rig, LIGHT)]

    wait_for_value(lambda: count_closed(held), 2)
    assert count_closed(admitted) == 0


def test_several_addresses_cannot_fill_it_together(rig):
    *crowd, polite = CLIENTS_V4
    held = fill(rig, *[(silent, source) for source in crowd * 2])

    assert rig.connect(polite).ask().status == 200
    wait_for_value(lambda: count_closed(held), 1)


def test_only_the_heaviest_loses_a_connection(rig):
    held = fill(rig, *[(idle, LIGHT)] * 2, *[(busy, HEAVY)] * 3)

    assert rig.connect(CLIENTS_V4[2]).ask().status == 200

    wait_for_value(lambda: count_closed(held[2:]), 1)
    assert [client.ask().status for client in held[:2]] == [200] * 2


@pytest.mark.parametrize("hold", [silent, idle, idle_http2])
def test_connection_with_no_request_goes_before_a_busy_one(rig, hold):
    older, spare, newer = fill(rig, (busy, HEAVY), (hold, HEAVY), (busy, HEAVY))

    assert rig.connect(LIGHT).ask().status == 200

    wait_for_value(lambda: count_closed([spare]), 1)
    rig.testbed.backend.release.set()
    assert [older.chunk(), newer.chunk()] == [LAST_PART] * 2


@pytest.mark.parametrize("hold", [silent, idle, busy])
def test_heavy_client_never_pushes_out_a_lighter_one(rig, hold):
    held = fill(rig, (hold, LIGHT), *[(busy, HEAVY)] * 2)
    assert not held[0].is_ready_within(0.3)  # Past the grace of a silent connection.

    assert all(rig.connect(HEAVY).ends() for _ in range(5))
    assert count_closed(held) == 0


def test_busy_connection_stays_for_a_client_that_holds_only_one_fewer(rig):
    held = fill(rig, (busy, LIGHT), *[(busy, HEAVY)] * 2)

    assert rig.connect(LIGHT).ends()
    assert count_closed(held) == 0
    assert rig.daemon.metric("rlbpf_http_connections_refused_total") == 1
    assert rig.daemon.probe("/healthz").status == 200


def test_idle_connections_of_many_light_clients_keep_nobody_out(rig):
    *crowd, polite = CLIENTS_V4
    held = fill(rig, *[(idle, source) for source in crowd])

    assert rig.connect(polite).ask().status == 200
    wait_for_value(lambda: count_closed(held), 1)


def test_own_idle_connection_gives_way(rig):
    working, spare = fill(rig, (busy, HEAVY), (idle, HEAVY))

    assert rig.connect(HEAVY).ask().status == 200
    assert spare.ends()
    assert count_closed([working]) == 0


def test_own_silent_connection_gives_way_after_a_grace(rig):
    rig.start_answering("--max-connections", "1")
    started = time.monotonic()
    held = silent(rig, HEAVY)
    second = rig.connect(HEAVY)

    refused = second.is_ready_within(0.25) and second.ends()
    took = time.monotonic() - started
    assert_unless_late(refused, "the second was let in", took=took, within=0.25)

    assert not held.is_ready_within(0.4)
    assert rig.connect(HEAVY).ask().status == 200
    assert held.ends()


@pytest.mark.parametrize("hold", [silent, busy])
def test_connection_of_another_worker_gives_way(rig, hold):
    """The kernel picks the worker: in about half the rounds, one that holds neither connection."""
    daemon = rig.start_answering("--max-connections", "2", workers=4)

    for _ in range(8):
        held = [hold(rig, HEAVY), hold(rig, HEAVY)]
        assert_metric(daemon, "rlbpf_http_connections", 2)

        light = idle(rig, LIGHT)

        wait_for_value(lambda held=held: count_closed(held), 1)
        for client in (*held, light):
            client.abort()
        assert_metric(daemon, "rlbpf_http_connections", 0)
