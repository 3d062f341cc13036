"""The kernel programs among other programs, changing interfaces and few privileges."""

import fcntl
import os
import shutil
import socket
import struct

import pytest

from checks import assert_datagrams_pass, assert_metric
from lab.cli import BINARY
from lab.network import CLIENTS_V4, GATEWAY_V4, INTERFACE
from lab.waiting import wait_for_value
from policies import UDP_PORT, UNLIMITED, packet_policy, udp_rule

POLICY = packet_policy(udp_rule(5))
CAPABILITIES = ("bpf", "net_admin", "perfmon")
NOBODY = 65534


class Tun:
    """A device with no Ethernet header, as WireGuard's. It goes when it is closed."""

    def __init__(self, host, name):
        set_interface, tun_without_info = 0x400454CA, 0x1001
        with host.entered():
            self._device = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(
            self._device, set_interface, struct.pack("16sH", name.encode(), tun_without_info)
        )
        host.ip(f"link set {name} up")
        for scope in ("all", name):
            host.run("sh", "-c", f"echo 0 >/proc/sys/net/ipv4/conf/{scope}/rp_filter")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        os.close(self._device)

    def assert_datagrams_pass(self, sink, source, *, sent, passed):
        addresses = socket.inet_aton(source) + socket.inet_aton(GATEWAY_V4)
        header = struct.pack("!BBHIBB", 0x45, 0, 29, 0, 64, socket.IPPROTO_UDP)
        checksum = 0xFFFF - sum(struct.unpack("!9H", header + addresses)) % 0xFFFF
        packet = (
            header
            + struct.pack("!H", checksum)
            + addresses
            + struct.pack("!4HB", 1, sink.port, 9, 0, 0)
        )
        before = sink.received(source)
        for _ in range(sent):
            os.write(self._device, packet)
        wait_for_value(lambda: sink.received(source) - before, passed)


def attached(daemon):
    return {each["interface"]: each["attached"] for each in daemon.status()["attachments"]}


@pytest.mark.vm
def test_auto_leaves_another_xdp_program_and_says_why_it_took_tc(testbed):
    sink = testbed.udp_sink(UDP_PORT)
    testbed.start_daemon(UNLIMITED, attach="xdp", proxy=False).stop()
    before = testbed.gateway.run("ip", "link", "show", INTERFACE).splitlines()[-1]

    daemon = testbed.start_daemon(POLICY, attach="auto", proxy=False)

    daemon.wait_for_log("not native XDP, because another XDP program is attached")
    assert_datagrams_pass(testbed, sink, CLIENTS_V4[0], sent=20, passed=5)
    daemon.stop()
    daemon.detach()
    assert "prog/xdp id" in before
    assert testbed.gateway.run("ip", "link", "show", INTERFACE).splitlines()[-1] == before


def test_auto_takes_tc_where_the_driver_has_no_xdp(testbed):
    testbed.gateway.ip("link add bridge0 type bridge")
    daemon = testbed.start_daemon(POLICY, proxy=False, options=["--interface", "bridge0"])

    assert daemon.status()["attachments"][0]["hook"] == "tc"
    daemon.wait_for_log("not native XDP, because the driver does not support it")


@pytest.mark.vm
def test_other_tc_filters_still_see_what_passes_and_outlast_detach(testbed):
    def tc(*words):
        return testbed.gateway.run("tc", *words)

    sink = testbed.udp_sink(UDP_PORT)
    drop_all = ["bpf", "da", "bytecode", "1,6 0 0 2"]
    tc("qdisc", "add", "dev", INTERFACE, "clsact")
    tc("filter", "add", "dev", INTERFACE, "ingress", "prio", "1", "protocol", "all", *drop_all)
    before = tc("filter", "show", "dev", INTERFACE, "ingress")

    daemon = testbed.start_daemon(POLICY, attach="tc", proxy=False)

    assert_datagrams_pass(testbed, sink, CLIENTS_V4[0], sent=20, passed=0)
    assert_metric(daemon, "rlbpf_packets_total", 5, rule="udp", action="passed")
    daemon.stop()
    daemon.detach()
    assert tc("filter", "show", "dev", INTERFACE, "ingress") == before


@pytest.mark.parametrize("hook", [pytest.param("auto", marks=pytest.mark.vm), "xdp-generic", "tc"])
def test_late_and_recreated_interfaces_share_the_buckets(testbed, hook):
    sink = testbed.udp_sink(UDP_PORT)
    daemon = testbed.start_daemon(POLICY, attach=hook, proxy=False)
    daemon.stop()
    daemon.start_bare([*daemon.options, "--interface", "tun0"], ready=False)
    assert attached(daemon) == {INTERFACE: True, "tun0": False}
    assert_datagrams_pass(testbed, sink, CLIENTS_V4[0], sent=3, passed=3)

    for left in (2, 0):
        with Tun(testbed.gateway, "tun0") as tun:
            wait_for_value(lambda: daemon.status()["ready"], True)
            tun.assert_datagrams_pass(sink, CLIENTS_V4[0], sent=20, passed=left)
            tun.assert_datagrams_pass(sink, f"203.0.113.{left + 1}", sent=20, passed=5)
        wait_for_value(lambda: attached(daemon)["tun0"], False)


def test_own_peers_are_never_limited(testbed):
    upstream, redis, proxy, client = CLIENTS_V4
    sink = testbed.udp_sink(UDP_PORT)
    options = [
        "--upstream",
        f"http://{upstream}:1",
        "--redis",
        f"redis://{redis}:1",
        "--trusted-proxy",
        proxy,
    ]
    testbed.start_daemon(POLICY | {"deny": [upstream]}, attach="auto", proxy=False, options=options)

    for source in (upstream, redis, proxy):
        assert_datagrams_pass(testbed, sink, source, sent=20, passed=20)
    assert_datagrams_pass(testbed, sink, client, sent=20, passed=5)


def unprivileged_daemon(testbed, capabilities):
    daemon = testbed.new_daemon()
    testbed.folder.chmod(0o755)
    daemon.pin_dir.mkdir()
    for folder in (daemon.folder, daemon.pin_dir):
        os.chown(folder, NOBODY, NOBODY)
    daemon.binary = shutil.copy(BINARY, daemon.folder)
    granted = ",".join(["-all", *(f"+{name}" for name in capabilities)])
    daemon.wrapper = [
        "setpriv",
        f"--reuid={NOBODY}",
        f"--regid={NOBODY}",
        "--clear-groups",
        f"--inh-caps={granted}",
        f"--ambient-caps={granted}",
        "--pdeathsig=keep",
    ]
    daemon.options += ["--interface", INTERFACE]
    return daemon


@pytest.mark.parametrize("hook", ["xdp", pytest.param("tc", marks=pytest.mark.vm)])
def test_three_capabilities_suffice(testbed, hook):
    sink = testbed.udp_sink(UDP_PORT)
    daemon = unprivileged_daemon(testbed, CAPABILITIES)
    daemon.options += ["--attach", hook]
    daemon.start()
    daemon.kill()
    daemon.start()
    daemon.apply(POLICY)

    assert_datagrams_pass(testbed, sink, CLIENTS_V4[0], sent=20, passed=5)
    assert_metric(daemon, "rlbpf_packets_total", 15, rule="udp", action="dropped")


@pytest.mark.parametrize("missing", CAPABILITIES)
def test_a_missing_capability_is_named(testbed, missing):
    daemon = unprivileged_daemon(testbed, set(CAPABILITIES) - {missing})

    with pytest.raises(RuntimeError, match=f"lacks CAP_{missing.upper()};"):
        daemon.start()


def test_mounts_bpffs_where_it_is_missing(testbed):
    daemon = testbed.new_daemon()
    daemon.pin_dir = "/sys/fs/bpf/rlbpf"
    daemon.wrapper = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        'mount -t tmpfs none /sys/fs/bpf && exec "$@"',
        "sh",
    ]
    daemon.options += ["--interface", INTERFACE]
    daemon.start()

    daemon.wait_for_log("mounted bpffs on /sys/fs/bpf")
    assert daemon.status()["ready"]


def test_a_pin_folder_outside_bpffs_is_explained(testbed):
    daemon = testbed.new_daemon()
    daemon.pin_dir = daemon.folder
    daemon.options += ["--interface", INTERFACE]

    with pytest.raises(RuntimeError, match="is not on bpffs; run 'mount -t bpf"):
        daemon.start()
