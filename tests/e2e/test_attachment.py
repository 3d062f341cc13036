"""Putting the kernel programs on an interface, and taking them off."""

import shutil

import pytest

from checks import assert_datagrams_pass, assert_metric
from lab.network import CLIENTS_V4, INTERFACE
from policies import UDP_PORT, packet_policy, udp_rule

POLICY = packet_policy(udp_rule(5))


@pytest.mark.parametrize(
    ("attach", "expected_hook"),
    [("auto", "xdp"), ("xdp", "xdp"), ("xdp-generic", "xdp-generic"), ("tc", "tc")],
)
def test_attaches_to_the_hook_asked_for(testbed, attach, expected_hook):
    sink = testbed.udp_sink(UDP_PORT)
    daemon = testbed.start_daemon(POLICY, attach=attach, proxy=False)

    (attachment,) = daemon.status()["attachments"]
    assert attachment["interface"] == INTERFACE
    assert attachment["attached"]
    assert attachment["hook"] == expected_hook
    assert testbed.network.xdp_mode() == (None if attach == "tc" else expected_hook)
    assert_metric(daemon, "rlbpf_attached", 1, interface=INTERFACE, hook=expected_hook)
    assert_datagrams_pass(testbed, sink, CLIENTS_V4[0], sent=20, passed=5)


@pytest.mark.parametrize("hook", [pytest.param("xdp", marks=pytest.mark.vm), "tc"])
def test_programs_outlive_the_daemon_until_detach(testbed, hook):
    sink = testbed.udp_sink(UDP_PORT)
    daemon = testbed.start_daemon(POLICY, attach=hook, proxy=False)

    assert daemon.stop() == 0
    assert "rlbpf detach" in daemon.log.splitlines()[-1]
    assert_datagrams_pass(testbed, sink, CLIENTS_V4[0], sent=20, passed=5)

    daemon.detach()
    assert_datagrams_pass(testbed, sink, CLIENTS_V4[0], sent=20, passed=20)
    assert testbed.network.xdp_mode() is None
    assert testbed.gateway.run("tc", "filter", "show", "dev", INTERFACE, "ingress") == ""
    assert list(daemon.pin_dir.glob("*")) == []


def test_detach_forgets_the_buckets(testbed, hook):
    sink = testbed.udp_sink(UDP_PORT)
    daemon = testbed.start_daemon(POLICY, attach=hook, proxy=False)
    assert_datagrams_pass(testbed, sink, CLIENTS_V4[0], sent=20, passed=5)

    daemon.stop()
    daemon.detach()
    daemon.start()

    assert_datagrams_pass(testbed, sink, CLIENTS_V4[0], sent=20, passed=5)


def test_without_an_interface_the_kernel_is_untouched(testbed):
    sink = testbed.udp_sink(UDP_PORT)
    daemon = testbed.start_daemon(POLICY)

    assert daemon.status()["attachments"] == []
    assert not daemon.pin_dir.exists()
    assert_datagrams_pass(testbed, sink, CLIENTS_V4[0], sent=20, passed=20)


def test_binary_needs_no_file_beside_it(testbed, monkeypatch):
    daemon = testbed.new_daemon()
    daemon.binary = shutil.copy(daemon.binary, daemon.folder)
    daemon.options += ["--interface", INTERFACE]
    monkeypatch.chdir(daemon.folder)

    daemon.start()

    assert testbed.network.xdp_mode() == "xdp"
