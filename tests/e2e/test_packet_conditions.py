"""Rules by destination, by source port, and for what is no reply."""

import socket

import pytest

from checks import assert_datagrams_pass, assert_metric
from lab.network import CLIENTS_V4, CLIENTS_V6, gateway_for
from policies import UDP_PORT, packet_policy, udp_rule

FAMILIES = pytest.mark.parametrize("peer", [CLIENTS_V4[0], CLIENTS_V6[0]], ids=["ipv4", "ipv6"])
TWO_FRAGMENTS = 2000  # bytes


def start(testbed, hook, *rules):
    return testbed.start_daemon(packet_policy(*rules), attach=hook, proxy=False)


def send(testbed, peer, from_port, to_port, count, size=1):
    with testbed.clients.bind(peer, from_port, socket.SOCK_DGRAM) as sender:
        for _ in range(count):
            sender.sendto(b"x" * size, (gateway_for(peer), to_port))


def test_destinations(testbed, hook):
    sink = testbed.udp_sink(UDP_PORT)
    others = {"destinations": ["198.51.100.2/31", "2001:db8::2/127"], "ports": [UDP_PORT]}
    start(
        testbed,
        hook,
        udp_rule(1, name="others", match=others),
        udp_rule(7, name="ipv6", match={"destinations": ["::/0"], "ports": [UDP_PORT]}),
        udp_rule(5, name="own", match={"destinations": ["198.51.100.0/31"], "ports": [UDP_PORT]}),
    )

    assert_datagrams_pass(testbed, sink, CLIENTS_V4[0], sent=20, passed=5)
    assert_datagrams_pass(testbed, sink, CLIENTS_V6[0], sent=20, passed=7)


@FAMILIES
def test_source_ports_hold_for_every_fragment(testbed, hook, peer):
    rule = udp_rule(6, match={"protocol": "udp", "source_ports": [123, "1900-1901"]})
    daemon = start(testbed, hook, rule)

    for port in (122, 124, 1899, 1902, 123, 1900, 1901):
        send(testbed, peer, port, UDP_PORT, 4, TWO_FRAGMENTS)

    assert_metric(daemon, "rlbpf_packets_total", 18, rule="udp", action="dropped")
    assert_metric(daemon, "rlbpf_packets_total", 6, rule="udp", action="passed")


@pytest.mark.vm
def test_the_most_conditions_load(testbed, hook):
    sink = testbed.udp_sink(UDP_PORT)
    match = {
        "destinations": [f"198.51.100.{host}" for host in range(256)],
        "source_ports": [f"{256 * block + 1}-{256 * block + 255}" for block in range(255)],
        "reply": False,
    }
    match["source_ports"][-1] = "1-65535"
    start(testbed, hook, udp_rule(5, match=match))

    assert_datagrams_pass(testbed, sink, CLIENTS_V4[0], sent=20, passed=5)


@FAMILIES
def test_a_catch_all_spares_the_answers_to_the_hosts_own_sockets(testbed, hook, peer):
    catch_all = udp_rule(2, name="all", match={"protocol": ["tcp", "udp"], "reply": False})
    daemon = start(testbed, hook, catch_all)
    own = gateway_for(peer)

    with (
        testbed.gateway.bind(own, 40_001, socket.SOCK_DGRAM) as unconnected,
        testbed.gateway.bind(own, 40_002, socket.SOCK_DGRAM) as connected,
        testbed.gateway.bind(own, 5000, socket.SOCK_DGRAM),
        testbed.clients.bind(peer, 443) as web_server,
    ):
        connected.connect((peer, 5353))
        for from_port, to_port in ((53, 40_001), (5353, 40_002)):
            send(testbed, peer, from_port, to_port, 10, TWO_FRAGMENTS)
        for _ in range(10):
            assert len(unconnected.recv(4000)) == len(connected.recv(4000)) == TWO_FRAGMENTS
        web_server.listen()
        with testbed.gateway.connect(peer, 443, own) as caller, web_server.accept()[0] as answerer:
            for _ in range(10):
                answerer.sendall(b"x")
                assert caller.recv(1) == b"x"
            assert_metric(daemon, "rlbpf_packets_total", 0, rule="all", action="passed")

            for from_port, to_port in ((5353, 40_001), (53, 40_002), (53, 40_003), (53, 5000)):
                send(testbed, peer, from_port, to_port, 5)
            assert_metric(daemon, "rlbpf_packets_total", 18, rule="all", action="dropped")
