"""Enforcement through restarts, upgrades and applies, with packets arriving all the while."""

import pytest

from checks import assert_datagrams_pass
from lab import commands
from lab.network import CLIENTS_V4, INTERFACE
from policies import UDP_PORT, packet_policy, udp_rule
from traffic import steady_datagrams

LIMITED, DENIED = CLIENTS_V4[:2]
POLICY = packet_policy(udp_rule(5)) | {"deny": [DENIED]}


@pytest.mark.parametrize("hook", ["xdp", pytest.param("tc", marks=pytest.mark.vm)])
def test_buckets_last_through_kill_9_restart_and_a_change_of_hook(testbed, hook):
    sink = testbed.udp_sink(UDP_PORT)
    daemon = testbed.start_daemon(POLICY, attach=hook, proxy=False)

    with steady_datagrams(testbed, LIMITED):
        daemon.kill()
        daemon.start()
        daemon.stop()
        daemon.options += ["--attach", "xdp-generic"]
        daemon.start()

    assert testbed.network.xdp_mode() == "xdp-generic"
    assert sink.received(LIMITED) == 5


@pytest.mark.parametrize("hook", ["xdp", pytest.param("tc", marks=pytest.mark.vm)])
def test_another_layout_version_is_replaced_with_no_gap(testbed, hook):
    sink = testbed.udp_sink(UDP_PORT)
    daemon = testbed.start_daemon(POLICY, attach=hook, proxy=False)
    daemon.stop()
    header = ["0"] * 40
    commands.run(
        "bpftool",
        "map",
        "update",
        "pinned",
        daemon.pin_dir / "layout",
        "key",
        *header[:4],
        "value",
        *header,
    )

    with steady_datagrams(testbed, LIMITED, DENIED):
        daemon.start()

    daemon.wait_for_log("another layout version")
    assert sink.received(DENIED) == 0
    assert 5 <= sink.received(LIMITED) <= 10


def test_no_packet_sees_half_a_policy(testbed, hook):
    """Each policy stops the source, by its list or by its rule, and a mixture would not."""
    by_list = {
        "version": 1,
        "deny": [LIMITED],
        "packets": [udp_rule(5, mode="off", name="open"), udp_rule(5)],
    }
    sink = testbed.udp_sink(UDP_PORT)
    daemon = testbed.start_daemon(POLICY, attach=hook, proxy=False)
    assert_datagrams_pass(testbed, sink, LIMITED, sent=20, passed=5)

    with steady_datagrams(testbed, LIMITED):
        for policy in [by_list, POLICY] * 3:
            daemon.apply(policy)

    assert sink.received(LIMITED) == 5


def test_a_second_daemon_on_the_pin_folder_is_refused(testbed):
    first = testbed.start_daemon(POLICY, attach="auto", proxy=False)
    second = testbed.new_daemon()
    second.pin_dir = first.pin_dir
    second.options += ["--interface", INTERFACE]

    with pytest.raises(RuntimeError, match="another rlbpf daemon is using the pin folder"):
        second.start()
    assert first.status()["ready"]


def test_a_million_denied_addresses_apply(testbed):
    sink = testbed.udp_sink(UDP_PORT)
    daemon = testbed.start_daemon(POLICY, attach="auto", proxy=False)
    listed = (f"{11 + (n >> 16)}.{n >> 8 & 255}.{n & 255}.7\n" for n in range(1_000_000))
    (daemon.folder / "feed.netset").write_text("".join(listed) + CLIENTS_V4[2])

    daemon.apply({"version": 1, "deny_files": ["feed.netset"]})

    assert_datagrams_pass(testbed, sink, CLIENTS_V4[2], sent=20, passed=0)
    assert_datagrams_pass(testbed, sink, CLIENTS_V4[3], sent=20, passed=20)
