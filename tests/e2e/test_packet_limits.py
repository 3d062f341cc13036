"""What the kernel programs let through, on each hook."""

import pytest

from checks import assert_datagrams_pass, assert_metric
from lab.network import CLIENTS_V4, CLIENTS_V6
from lab.packets import duration, send_syns, send_udp
from lab.stalls import watch_stalls
from lab.udp_sender import Stream
from lab.waiting import wait_for_value
from policies import UDP_PORT, bucket, packet_policy, udp_rule


def test_each_source_gets_its_burst_on_ipv4_and_ipv6(testbed, hook):
    sink = testbed.udp_sink(UDP_PORT)
    daemon = testbed.start_daemon(packet_policy(udp_rule(20)), attach=hook, proxy=False)

    for source in (*CLIENTS_V4[:2], *CLIENTS_V6[:2]):
        assert_datagrams_pass(testbed, sink, source, sent=50, passed=20)

    assert_metric(daemon, "rlbpf_packets_total", 4 * 20, rule="udp", action="passed")
    assert_metric(daemon, "rlbpf_packets_total", 4 * 30, rule="udp", action="dropped")


@pytest.mark.parametrize("clients", [CLIENTS_V4, CLIENTS_V6], ids=["ipv4", "ipv6"])
def test_flood_from_two_cpus_gets_one_allowance_and_spares_a_polite_source(
    testbed, hook, two_cpus, clients
):
    rate, burst, seconds = 1000, 1000, 3
    flooder, polite = clients[:2]
    sink = testbed.udp_sink(UDP_PORT)
    testbed.start_daemon(packet_policy(udp_rule(burst, rate=f"{rate}/s")), attach=hook, proxy=False)

    with watch_stalls() as stalls:
        *floods, polite_stream = send_udp(
            testbed.clients,
            *(Stream(flooder, UDP_PORT, seconds=seconds, cpu=cpu) for cpu in two_cpus),
            Stream(polite, UDP_PORT, seconds=seconds, per_second=rate / 2),
        )

    allowance = burst + rate * duration(*floods)
    assert all(flood.sent > 2 * allowance for flood in floods), "each CPU must saturate the bucket"
    assert polite_stream.sent > burst, "the polite source must depend on the refill"
    wait_for_value(lambda: sink.received(polite), polite_stream.sent)
    # A flood that is held up leaves tokens uncollected.
    assert 0.95 * (allowance - rate * stalls.seconds) <= sink.received(flooder) <= 1.02 * allowance


def test_rule_touches_only_its_ports(testbed, hook):
    inside = [testbed.udp_sink(port) for port in (53, 8000, 8099)]
    outside = [testbed.udp_sink(port) for port in (7999, 8100)]
    rule = udp_rule(5, match={"protocol": "udp", "ports": [53, "8000-8099"]})
    testbed.start_daemon(packet_policy(rule), attach=hook, proxy=False)

    for sink, source in zip(inside, CLIENTS_V4, strict=False):
        assert_datagrams_pass(testbed, sink, source, sent=20, passed=5)
    for sink in outside:
        assert_datagrams_pass(testbed, sink, CLIENTS_V4[0], sent=20, passed=20)


def test_rule_touches_only_its_protocol(testbed, hook):
    sink = testbed.udp_sink(UDP_PORT)
    rule = {"name": "tcp", "match": {"protocol": "tcp", "ports": [UDP_PORT]}, **bucket(5)}
    daemon = testbed.start_daemon(packet_policy(rule), attach=hook, proxy=False)

    send_syns(testbed.clients, CLIENTS_V4[0], UDP_PORT, 20)
    assert_datagrams_pass(testbed, sink, CLIENTS_V4[0], sent=20, passed=20)

    assert_metric(daemon, "rlbpf_packets_total", 5, rule="tcp", action="passed")
    assert_metric(daemon, "rlbpf_packets_total", 15, rule="tcp", action="dropped")


def test_first_matching_rule_applies_with_a_bucket_of_its_own(testbed, hook):
    narrow, other = testbed.udp_sink(UDP_PORT), testbed.udp_sink(UDP_PORT + 1)
    policy = packet_policy(udp_rule(10), udp_rule(3, name="any-udp", match={"protocol": "udp"}))
    testbed.start_daemon(policy, attach=hook, proxy=False)

    assert_datagrams_pass(testbed, narrow, CLIENTS_V4[0], sent=20, passed=10)
    assert_datagrams_pass(testbed, other, CLIENTS_V4[0], sent=20, passed=3)


def test_detect_counts_packets_and_drops_none(testbed, hook):
    sink = testbed.udp_sink(UDP_PORT)
    policy = packet_policy(udp_rule(5, mode="detect"))
    daemon = testbed.start_daemon(policy, attach=hook, proxy=False)

    assert_datagrams_pass(testbed, sink, CLIENTS_V4[0], sent=20, passed=20)
    assert_metric(daemon, "rlbpf_detections_total", 15, limit="udp", mode="detect")
