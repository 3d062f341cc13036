"""Rules by interface, and tunnel devices."""

import fcntl
import os
import socket
import struct
from contextlib import contextmanager

import pytest

from checks import assert_datagrams_pass, assert_metric
from lab.namespace import family_of
from lab.network import CLIENTS_V4, CLIENTS_V6, GATEWAY_V4, GATEWAY_V6, INTERFACE, gateway_for
from lab.waiting import wait_for_value, wait_until
from policies import UDP_PORT, packet_policy, udp_rule

INNER_CLIENTS = ("203.0.113.1", "203.0.113.2")
LINK_TYPES = {
    "none": 0xFFFE,
    "ppp": 512,
    "ipip": 768,
    "ip6tnl": 769,
    "sit": 776,
    "gre": 778,
    "ip6gre": 823,
}
GRE, GRE_WITH_KEY = bytes.fromhex("00000800"), bytes.fromhex("20000800 00000007")
GRE_WITH_ETHERNET = bytes.fromhex("00006558 020000000009 020000000008 0800")


def in_vm_only(test):
    """For devices that need modules, which vm-tests/guest loads and other kernels may lack."""
    test.__test__ = os.environ.get("LAB_MODULES") == "true"
    return pytest.mark.vm(test)


def rule_on(burst, name, *interfaces):
    return udp_rule(burst, name=name, match={"ports": [UDP_PORT], "interfaces": list(interfaces)})


def ipv4(source, protocol, payload):
    addresses = socket.inet_aton(source) + socket.inet_aton(GATEWAY_V4)
    header = struct.pack("!BBHIBB", 0x45, 0, 20 + len(payload), 0, 64, protocol)
    checksum = 0xFFFF - sum(struct.unpack("!9H", header + addresses)) % 0xFFFF
    return header + struct.pack("!H", checksum) + addresses + payload


def datagram(source):
    return ipv4(source, socket.IPPROTO_UDP, struct.pack("!4HB", 1, UDP_PORT, 9, 0, 0))


def bring_up(host, name):
    host.ip(f"link set {name} up")
    for scope in ("all", name):
        host.run("sh", "-c", f"echo 0 >/proc/sys/net/ipv4/conf/{scope}/rp_filter")


@contextmanager
def tun(host, name, link_type="none"):
    """Yields a function that hands the device a packet."""
    set_interface, set_link_type, tun_without_info = 0x400454CA, 0x400454CD, 0x1001
    with host.entered():
        device = os.open("/dev/net/tun", os.O_RDWR)
    try:
        fcntl.ioctl(device, set_interface, struct.pack("16sH", name.encode(), tun_without_info))
        fcntl.ioctl(device, set_link_type, LINK_TYPES[link_type])
        bring_up(host, name)
        yield lambda packet: os.write(device, packet)
    finally:
        os.close(device)


def assert_inner_datagrams_pass(send, sink, source, passed):
    for _ in range(20):
        send(datagram(source))
    wait_for_value(lambda: sink.received(source), passed)


def start_on(testbed, device, *rules):
    options = ["--interface", device]
    return testbed.start_daemon(packet_policy(*rules), proxy=False, options=options)


@pytest.mark.vm
def test_each_interface_has_its_rule_also_by_an_altname(testbed, hook):
    sink = testbed.udp_sink(UDP_PORT)
    testbed.gateway.ip(f"link property add dev {INTERFACE} altname uplink")
    policy = packet_policy(rule_on(3, "inner", "tun0"), rule_on(5, "outer", "uplink"))
    with tun(testbed.gateway, "tun0") as send:
        mode = "auto" if hook == "xdp" else hook
        daemon = testbed.start_daemon(
            policy, attach=mode, proxy=False, options=["--interface", "tun0"]
        )

        assert_inner_datagrams_pass(send, sink, INNER_CLIENTS[0], 3)
        for source in (CLIENTS_V4[0], CLIENTS_V6[0]):
            assert_datagrams_pass(testbed, sink, source, sent=20, passed=5)
        assert "cannot apply" not in daemon.log


def test_a_rule_follows_a_device_that_comes_late_and_again(testbed):
    sink = testbed.udp_sink(UDP_PORT)
    daemon = testbed.start_daemon(
        packet_policy(rule_on(3, "inner", "tun0")), attach="tc", proxy=False
    )
    daemon.stop()
    assert daemon.log.count("cannot apply on tun0: there is no such interface") == 1
    daemon.start_bare([*daemon.options, "--interface", "tun0"], ready=False)

    def changes():
        return daemon.log.count("follow a change of their interfaces")

    for round_number, source in enumerate(INNER_CLIENTS):
        with tun(testbed.gateway, "tun0") as send:
            wait_for_value(changes, 2 * round_number + 1)
            wait_until(lambda: daemon.status()["ready"], "tun0 has its program")
            assert_inner_datagrams_pass(send, sink, source, 3)
        wait_for_value(changes, 2 * round_number + 2)
    assert_datagrams_pass(testbed, sink, CLIENTS_V4[0], sent=20, passed=20)
    assert daemon.log.count("cannot apply") == 1


def test_a_rule_that_cannot_apply_is_warned_of(testbed):
    testbed.gateway.ip("link add br0 type bridge", f"link set {INTERFACE} master br0")
    daemon = start_on(testbed, f"br0,{INTERFACE}", rule_on(1, "idle", INTERFACE))

    applied = daemon.apply(packet_policy(rule_on(1, "idle", INTERFACE, "lo", "typo0", "br0")))

    assert "typo0" in applied.stdout
    for warning in (
        "'idle' cannot apply on lo: this daemon has no program there",
        "'idle' cannot apply on typo0: there is no such interface",
        "'idle' cannot apply on br0: its program is on another device",
    ):
        daemon.wait_for_log(warning)
        assert any(warning in notice for notice in daemon.status()["notices"])
    assert f"cannot apply on {INTERFACE}" not in daemon.log


@pytest.mark.parametrize("link_type", [each for each in LINK_TYPES if each != "none"])
def test_the_link_types_of_tunnels_are_read_as_bare_ip(testbed, link_type):
    sink = testbed.udp_sink(UDP_PORT)
    with tun(testbed.gateway, "tunnel0", link_type) as send:
        start_on(testbed, "tunnel0", udp_rule(5))

        assert_inner_datagrams_pass(send, sink, INNER_CLIENTS[0], 5)


def test_gre_that_passes_through_a_tunnel_cannot_name_another_client(testbed):
    with tun(testbed.gateway, "tun0") as send:
        daemon = start_on(testbed, "tun0", udp_rule(2, name="gre", match={"protocol": "gre"}))

        for host in range(10, 20):
            send(ipv4(INNER_CLIENTS[0], socket.IPPROTO_GRE, GRE + datagram(f"203.0.113.{host}")))
        assert_metric(daemon, "rlbpf_packets_total", 8, rule="gre", action="dropped")


ENDS_V4 = f"local {GATEWAY_V4} remote {CLIENTS_V4[0]}"
ENDS_V6 = f"local {GATEWAY_V6} remote {CLIENTS_V6[0]}"
TUNNELS = {
    "ipip": (f"type ipip {ENDS_V4}", socket.IPPROTO_IPIP, b""),
    "sit": (f"type sit {ENDS_V4} mode any", socket.IPPROTO_IPIP, b""),
    "ip6tnl": (f"type ip6tnl {ENDS_V6} mode any", socket.IPPROTO_IPIP, b""),
    "gre": (f"type gre {ENDS_V4}", socket.IPPROTO_GRE, GRE),
    "gre-from-anyone": (f"type gre local {GATEWAY_V4} key 7", socket.IPPROTO_GRE, GRE_WITH_KEY),
    "ip6gre": (f"type ip6gre {ENDS_V6}", socket.IPPROTO_GRE, GRE),
    "gretap": (
        f"address 02:00:00:00:00:09 type gretap {ENDS_V4}",
        socket.IPPROTO_GRE,
        GRE_WITH_ETHERNET,
    ),
}


@in_vm_only
@pytest.mark.parametrize("kind", TUNNELS)
def test_real_tunnels_are_limited_by_the_inner_client(testbed, kind):
    settings, protocol, header = TUNNELS[kind]
    balancer = CLIENTS_V6[0] if kind.startswith("ip6") else CLIENTS_V4[0]
    sink = testbed.udp_sink(UDP_PORT)
    testbed.gateway.ip(f"link add tunnel0 {settings}")
    bring_up(testbed.gateway, "tunnel0")
    start_on(testbed, "tunnel0", rule_on(5, "udp", "tunnel0"))

    with testbed.clients.entered():
        outer = socket.socket(family_of(balancer), socket.SOCK_RAW, protocol)
    with outer:
        outer.bind((balancer, 0))
        for source in INNER_CLIENTS:
            assert_inner_datagrams_pass(
                lambda packet: outer.sendto(header + packet, (gateway_for(balancer), 0)),
                sink,
                source,
                5,
            )
