"""Metrics, health checks, `status` and logs."""

import json

from checks import assert_datagrams_pass, assert_metric, assert_requests_pass
from lab.network import CLIENTS_V4, GATEWAY_V4, LOOPBACK
from lab.waiting import wait_until
from policies import UDP_PORT, http_policy, packet_policy, two_layer_policy, udp_rule

CLIENT = CLIENTS_V4[0]
DATAGRAM_IP_BYTES = 20 + 8 + 32


def test_health_endpoints(testbed):
    daemon = testbed.start_daemon()

    statuses = [daemon.probe(path).status for path in ("/healthz", "/readyz", "/metrics", "/other")]

    assert statuses == [200, 200, 200, 404]
    assert daemon.probe("/metrics").headers["Content-Type"].startswith("text/plain")


def test_metrics_and_status_count_both_layers(testbed, hook):
    sink = testbed.udp_sink(UDP_PORT)
    daemon = testbed.start_daemon(two_layer_policy(packets=5, requests=2), attach=hook)

    assert_datagrams_pass(testbed, sink, CLIENT, sent=20, passed=5)
    assert_requests_pass(testbed.client(daemon, CLIENT), sent=6, passed=2)

    for action, count in {"passed": 5, "dropped": 15}.items():
        labels = {"rule": "udp", "action": action}
        assert_metric(daemon, "rlbpf_packets_total", count, **labels)
        assert_metric(daemon, "rlbpf_bytes_total", count * DATAGRAM_IP_BYTES, **labels)
    assert_metric(daemon, "rlbpf_requests_total", 2, limit="api", action="allowed")
    assert_metric(daemon, "rlbpf_requests_total", 4, limit="api", action="limited")
    assert_metric(daemon, "rlbpf_http_responses_total", 2, code="200")
    assert_metric(daemon, "rlbpf_http_responses_total", 4, code="429")
    assert_metric(daemon, "rlbpf_http_request_duration_seconds_count", 6)
    assert_metric(daemon, "rlbpf_build_info", 1)
    assert CLIENT not in daemon.metrics().text

    totals = daemon.status()["totals"]
    assert totals["packets_passed"] >= 5
    assert totals["packets_dropped"] == 15
    assert (totals["requests_allowed"], totals["requests_limited"]) == (2, 4)


def test_status_describes_the_daemon(testbed):
    daemon = testbed.start_daemon(http_policy(1))

    status = daemon.status()

    assert status["pid"] == daemon.pid
    assert status["ready"]
    assert status["policy"]["source"].endswith("policy.yaml")
    listeners = {(listener["kind"], listener["address"]) for listener in status["listeners"]}
    assert ("http", f"{GATEWAY_V4}:{daemon.ports.http}") in listeners
    assert ("metrics", f"{LOOPBACK}:{daemon.ports.metrics}") in listeners
    assert f"{GATEWAY_V4}:{daemon.ports.http}" in daemon.control("status").stdout


def test_refusals_are_logged_without_flooding_the_log(testbed):
    line = f"Rate limit exceeded for client {CLIENT} on tier api"
    daemon = testbed.start_daemon(http_policy(1))

    assert_requests_pass(testbed.client(daemon, CLIENT), sent=300, passed=1)

    wait_until(lambda: line in daemon.log, "the refusal is logged")
    assert daemon.log.count(line) <= 30


def test_json_log_has_one_object_a_line(testbed):
    daemon = testbed.start_daemon(http_policy(1), options=["--log-format", "json"])
    assert_requests_pass(testbed.client(daemon), sent=2, passed=1)
    daemon.stop()

    records = [json.loads(line) for line in daemon.log.splitlines()]

    assert any("Rate limit exceeded" in str(record.values()) for record in records)


def test_log_level_hides_what_is_below_it(testbed):
    daemon = testbed.start_daemon(http_policy(1), options=["--log-level", "error"])
    assert_requests_pass(testbed.client(daemon), sent=2, passed=1)
    daemon.stop()

    assert daemon.log == ""


def test_a_removed_packet_rule_leaves_the_metrics(testbed):
    daemon = testbed.start_daemon(packet_policy(udp_rule(5)), attach="auto", proxy=False)

    daemon.apply(packet_policy(udp_rule(5, name="renamed")))

    rules = {sample.labels["rule"] for sample in daemon.metrics().select("rlbpf_packets_total")}
    assert rules & {"udp", "renamed"} == {"renamed"}
