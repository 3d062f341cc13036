"""Changing the policy of a running daemon, in the kernel and the proxy together."""

import pytest

from checks import assert_datagrams_pass, assert_metric, assert_requests_pass
from lab.cli import policy_text
from lab.network import CLIENTS_V4
from policies import UDP_PORT, http_policy, two_layer_policy

OLD = {"packets": 5, "requests": 2}
NEW = {"packets": 12, "requests": 4}

# Its packet rule is valid, and must not reach the kernel by itself.
INVALID_POLICY = f"""\
version: 1
packets:
  - {{name: udp, match: {{protocol: udp, ports: [{UDP_PORT}]}}, rate: 1/m, burst: 12}}
limits:
  api:
    rate: 1/m
    brust: 4
routes:
  - limits: [api]
"""


@pytest.fixture
def assert_enforced(testbed):
    """Measures both layers, each time from an address that has not been seen."""
    sink = testbed.udp_sink(UDP_PORT)
    sources = iter(CLIENTS_V4)

    def check(daemon, packets, requests):
        source = next(sources)
        assert_datagrams_pass(testbed, sink, source, sent=20, passed=packets)
        assert_requests_pass(testbed.client(daemon, source), sent=6, passed=requests)

    return check


def revision(daemon):
    return daemon.status()["policy"]["revision"]


def shown_policy(daemon):
    return daemon.control("policy", "show").stdout


def test_apply_switches_kernel_and_proxy(testbed, hook, assert_enforced):
    daemon = testbed.start_daemon(two_layer_policy(**OLD), attach=hook)
    old_revision = revision(daemon)
    assert_enforced(daemon, **OLD)

    daemon.apply(two_layer_policy(**NEW))

    assert_enforced(daemon, **NEW)
    assert shown_policy(daemon) == policy_text(two_layer_policy(**NEW))
    assert revision(daemon) == old_revision + 1
    assert_metric(daemon, "rlbpf_policy_revision", old_revision + 1)


def test_invalid_policy_leaves_the_old_one_in_kernel_and_proxy(testbed, hook, assert_enforced):
    daemon = testbed.start_daemon(two_layer_policy(**OLD), attach=hook)
    old_revision = revision(daemon)

    result = daemon.apply(INVALID_POLICY, check=False)

    assert result.returncode == 1
    message = "applied.yaml:7:5: error: limits.api.brust: unknown field; did you mean 'burst'?"
    assert message in result.stderr
    assert_enforced(daemon, **OLD)
    assert shown_policy(daemon) == policy_text(two_layer_policy(**OLD))
    assert revision(daemon) == old_revision


def test_applied_policy_survives_kill_9(testbed, hook, assert_enforced):
    daemon = testbed.start_daemon(two_layer_policy(**OLD), attach=hook)
    daemon.apply(two_layer_policy(**NEW))
    applied_revision = revision(daemon)

    daemon.kill()
    daemon.start()

    assert_enforced(daemon, **NEW)
    assert shown_policy(daemon) == policy_text(two_layer_policy(**NEW))
    assert revision(daemon) == applied_revision


def test_edited_policy_file_beats_the_applied_policy_at_restart(testbed):
    daemon = testbed.start_daemon(http_policy(1))
    daemon.apply(http_policy(2))

    daemon.stop()
    daemon.policy_file.write_text(policy_text(http_policy(3)))
    daemon.start()

    assert_requests_pass(testbed.client(daemon), sent=5, passed=3)


def test_apply_keeps_the_buckets_of_unchanged_limits(testbed, hook):
    sink = testbed.udp_sink(UDP_PORT)
    policy = two_layer_policy(**OLD)
    daemon = testbed.start_daemon(policy, attach=hook)
    client = testbed.client(daemon, CLIENTS_V4[0])
    assert_datagrams_pass(testbed, sink, CLIENTS_V4[0], sent=3, passed=3)
    assert_requests_pass(client, sent=1, passed=1)

    policy["packets"].insert(0, {"name": "new", "match": {"protocol": "tcp"}, "rate": "5/s"})
    policy["limits"] = {"new": {"rate": "5/s"}, **policy["limits"]}
    daemon.apply(policy)

    assert_datagrams_pass(testbed, sink, CLIENTS_V4[0], sent=10, passed=2)
    assert_requests_pass(client, sent=3, passed=1)


def test_open_connection_gets_the_new_policy(testbed):
    daemon = testbed.start_daemon(http_policy(1))
    client = testbed.client(daemon)
    assert_requests_pass(client, sent=2, passed=1)

    daemon.control("policy", "apply", "-", stdin="version: 1\n")

    assert_requests_pass(client, sent=5, passed=5)
    assert client.connections_opened == 1
