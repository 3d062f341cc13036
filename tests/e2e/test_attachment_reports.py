"""What the daemon says of its attachments is true, whatever happens to the devices."""

import json
from pathlib import Path

import pytest

from checks import assert_datagrams_pass, assert_metric
from lab import commands
from lab.cli import policy_text, rlbpf
from lab.network import CLIENTS_V4, GATEWAY_V4, INTERFACE
from lab.packets import send_udp
from lab.udp_sender import Stream
from lab.waiting import wait_for_value, wait_until
from policies import UDP_PORT, UNLIMITED, packet_policy, udp_rule

POLICY = packet_policy(udp_rule(6))
PRIVATE_PINS = "/sys/fs/bpf/rlbpf"
WITHOUT_BPFFS = [
    *("unshare", "--mount", "sh", "-c"),
    *('mount -t tmpfs none /sys/fs/bpf && exec "$@"', "sh"),
]


def new_daemon(testbed, *interfaces, attach="auto"):
    daemon = testbed.new_daemon()
    daemon.policy_file.write_text(policy_text(POLICY))
    daemon.options += ["--policy", daemon.policy_file, "--attach", attach]
    for interface in interfaces:
        daemon.options += ["--interface", interface]
    return daemon


def start_on(testbed, *interfaces, attach="auto"):
    daemon = new_daemon(testbed, *interfaces, attach=attach)
    daemon.start()
    return daemon


def attachment(daemon, interface=INTERFACE):
    return next(each for each in daemon.status()["attachments"] if each["interface"] == interface)


def pins(daemon):
    kinds = ("xdp-", "generic-", "tcx-", "clsact-")
    return [pin for pin in daemon.pin_dir.iterdir() if pin.name.startswith(kinds)]


def filters(testbed):
    return testbed.gateway.run("tc", "filter", "show", "dev", INTERFACE, "ingress")


def add_bridge(testbed):
    """It takes over the gateway's address, and has no port yet."""
    (link,) = json.loads(testbed.gateway.run("ip", "-json", "link", "show", INTERFACE))
    testbed.gateway.ip(
        f"link add br0 address {link['address']} type bridge",
        f"address del {GATEWAY_V4}/24 dev {INTERFACE}",
        f"address add {GATEWAY_V4}/24 dev br0",
        "link set br0 up",
    )


def join_bridge(testbed):
    testbed.gateway.ip(f"link set {INTERFACE} master br0")
    wait_until(
        lambda: "state UP" in testbed.gateway.run("ip", "link", "show", "br0"), "the bridge is up"
    )


def assert_charged_once(testbed, daemon):
    sink = testbed.udp_sink(UDP_PORT)
    assert_datagrams_pass(testbed, sink, CLIENTS_V4[0], sent=20, passed=6)
    assert_metric(daemon, "rlbpf_packets_total", 14, rule="udp", action="dropped")


@pytest.mark.parametrize("attach", ["xdp", "xdp-generic", "tc"])
def test_a_detached_link_is_reported_and_attached_again(testbed, attach):
    daemon = start_on(testbed, INTERFACE, attach=attach)
    (pin,) = pins(daemon)

    commands.run("bpftool", "link", "detach", "pinned", pin)

    daemon.wait_for_log(f"not attached to {INTERFACE}: something else detached the program")
    assert daemon.status()["ready"]
    assert_charged_once(testbed, daemon)
    assert len(pins(daemon)) == 1


@pytest.mark.parametrize("other_name", [f"{INTERFACE}:1", "world"], ids=["alias", "altname"])
def test_a_device_named_twice_charges_once(testbed, other_name):
    testbed.gateway.ip(f"link property add dev {INTERFACE} altname world")

    daemon = start_on(testbed, INTERFACE, other_name)

    assert_charged_once(testbed, daemon)
    assert f"the same device as {INTERFACE}" in attachment(daemon, other_name)["detail"]


def test_a_bridge_and_its_port_charge_once(testbed):
    add_bridge(testbed)
    join_bridge(testbed)

    daemon = start_on(testbed, "br0", INTERFACE)

    assert_charged_once(testbed, daemon)
    assert f"limited at its port {INTERFACE}" in attachment(daemon, "br0")["detail"]


def test_a_bridge_follows_its_ports(testbed):
    add_bridge(testbed)
    daemon = start_on(testbed, "br0", INTERFACE)
    assert len(pins(daemon)) == 2

    join_bridge(testbed)
    wait_for_value(lambda: len(pins(daemon)), 1)
    assert_charged_once(testbed, daemon)

    testbed.gateway.ip("link add guest0 master br0 type veth peer name guest1")
    daemon.wait_for_log("br0: what enters by its other ports is not limited")

    testbed.gateway.ip(f"link set {INTERFACE} nomaster")
    wait_for_value(lambda: len(pins(daemon)), 2)


def test_a_bridge_is_said_to_miss_its_guests(testbed):
    add_bridge(testbed)

    daemon = start_on(testbed, "br0")

    daemon.wait_for_log("br0: a bridge misses the traffic that it forwards to its guests")
    assert "its guests" in attachment(daemon, "br0")["detail"]


def test_detach_fails_while_a_program_stays_and_removes_the_rest(testbed):
    daemon = start_on(testbed, INTERFACE, attach="xdp")
    daemon.stop()
    out_of_reach = daemon.pin_dir / "clsact-1-1-1-1"
    out_of_reach.mkdir()

    with testbed.gateway.entered():
        result = rlbpf("detach", "--pin-dir", daemon.pin_dir, check=False)

    assert result.returncode != 0
    assert out_of_reach.name in result.stderr
    assert testbed.network.xdp_mode() is None


def test_the_fall_back_gives_the_drivers_reason_also_after_a_restart(testbed):
    testbed.gateway.ip(
        "link add narrow0 numrxqueues 1 numtxqueues 1 type veth"
        " peer name wide0 numrxqueues 2 numtxqueues 2"
    )
    reason = "the driver refused it: veth: XDP expects number of rx queues"

    daemon = start_on(testbed, "narrow0")
    assert reason in attachment(daemon, "narrow0")["detail"]

    daemon.stop()
    daemon.start()
    assert reason in attachment(daemon, "narrow0")["detail"]
    assert len(pins(daemon)) == 1


@pytest.mark.vm
def test_native_xdp_is_tried_again_when_the_link_changes(testbed):
    other = testbed.start_daemon(UNLIMITED, attach="xdp", proxy=False)
    other.stop()
    daemon = start_on(testbed, INTERFACE)
    assert attachment(daemon)["hook"] == "tc"

    other.detach()

    wait_for_value(lambda: attachment(daemon)["hook"], "xdp")
    assert testbed.network.xdp_mode() == "xdp"
    assert_charged_once(testbed, daemon)


@pytest.mark.vm
def test_a_private_bpffs_promises_nothing_and_leaves_nothing(testbed, hook):
    sink = testbed.udp_sink(UDP_PORT)
    daemon = new_daemon(testbed, INTERFACE, attach=hook)
    daemon.pin_dir, daemon.wrapper = PRIVATE_PINS, WITHOUT_BPFFS
    daemon.start()
    daemon.wait_for_log("so enforcement ends with it")

    assert daemon.stop() == 0

    assert "enforcement does not outlast this mount namespace" in daemon.log.splitlines()[-1]
    assert filters(testbed) == ""

    def passes_again():
        send_udp(testbed.clients, Stream(CLIENTS_V4[0], UDP_PORT, count=5))
        return sink.received(CLIENTS_V4[0]) > 6

    wait_until(passes_again, "more than the burst has passed")


def orphan_a_filter(testbed, pin_dir):
    """As a killed daemon with a private bpffs does where the kernel has no tcx."""
    lender = start_on(testbed, INTERFACE, attach="tc")
    (pin,) = pins(lender)
    # Debian 13's bpftool prints the link and then exits with an error.
    shown = commands.run("bpftool", "--json", "link", "show", "pinned", pin, check=False)
    link = json.loads(shown.stdout)
    program = lender.pin_dir.parent / "program"
    commands.run("bpftool", "prog", "pin", "id", str(link["prog_id"]), program)
    lender.stop()
    lender.detach()

    fnv = 2166136261
    for byte in str(pin_dir).encode():
        fnv = (fnv ^ byte) * 16777619 % 2**32
    testbed.gateway.run("tc", "qdisc", "add", "dev", INTERFACE, "clsact")
    testbed.gateway.run(
        *("tc", "filter", "add", "dev", INTERFACE, "ingress", "prio", "1", "protocol", "all"),
        *("handle", hex(fnv & ~1 | 2), "bpf", "da", "pinned", program),
    )


def test_detach_finds_a_filter_whose_bpffs_is_gone(testbed):
    daemon, stranger = testbed.new_daemon(), testbed.new_daemon()
    orphan_a_filter(testbed, daemon.pin_dir)

    assert stranger.detach().stdout.startswith("nothing is attached")
    assert daemon.detach().stdout == "detached from 1 interface\n"
    assert filters(testbed) == ""


def test_the_next_daemon_removes_a_filter_whose_bpffs_is_gone(testbed):
    orphan_a_filter(testbed, PRIVATE_PINS)
    daemon = new_daemon(testbed, INTERFACE)
    daemon.pin_dir, daemon.wrapper = PRIVATE_PINS, WITHOUT_BPFFS

    daemon.start()

    assert filters(testbed) == ""


@pytest.mark.parametrize("direction", [1, -1], ids=["ahead", "behind"])
def test_bans_last_rightly_in_a_time_namespace(testbed, direction):
    sink = testbed.udp_sink(UDP_PORT)
    brief, lasting = CLIENTS_V4[:2]
    half_uptime = int(float(Path("/proc/uptime").read_text().split()[0]) / 2)
    daemon = new_daemon(testbed, INTERFACE)
    daemon.wrapper = ["unshare", "--time", f"--monotonic={direction * half_uptime}"]
    daemon.start()
    lasts = max(half_uptime // 2, 30)

    daemon.control("ban", "add", lasting, "--for", f"{lasts}s")
    daemon.control("ban", "add", brief, "--for", "2s")
    daemon.kill()

    def passes_again():
        send_udp(testbed.clients, Stream(lasting, UDP_PORT, count=1))
        send_udp(testbed.clients, Stream(brief, UDP_PORT, count=1))
        return sink.received(brief) > 0

    wait_until(passes_again, "the kernel has ended the brief ban")
    assert sink.received(lasting) == 0
