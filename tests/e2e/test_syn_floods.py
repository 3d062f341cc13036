"""Under a flood of forged SYNs honest clients connect at once, whoever sends the cookies."""

import random
import re
import select
import socket
import struct
from contextlib import closing, suppress
from pathlib import Path

import pytest

from conftest import cannot_run
from lab.forgery import ACK, SYN, Forger
from lab.network import CLIENTS_V4, CLIENTS_V6, GATEWAY_V4, INTERFACE, gateway_for
from lab.waiting import wait_until
from policies import bucket, packet_policy

PORT, BACKLOG = 443, 64
VETH_RING = 256  # frames
TIMESTAMPS, SACK, WINDOW_SCALE = 1, 2, 4  # of tcpi_options
FAMILIES = pytest.mark.parametrize("clients", [CLIENTS_V4, CLIENTS_V6], ids=["ipv4", "ipv6"])
HAS_STAGE = b"bpf_sk_assign_tcp_reqsk" in Path("/sys/kernel/btf/vmlinux").read_bytes()


class Siege:
    """A listener, a daemon before it, and forged SYNs from strangers and in the victim's name."""

    def __init__(self, testbed, victim, hook="xdp", gro="on", **terms):
        self.testbed, self.victim, self.random = testbed, victim, random.Random(1)
        self.is_v6 = ":" in victim
        testbed.clients.run("ethtool", "-K", "eth0", "gro", gro)
        # The victim would reset the forged connections, which a distant one does only later.
        family = "-6" if self.is_v6 else "-4"
        testbed.clients.run("ip", family, "rule", "add", "sport", "1000-9999", "prohibit")
        rule = {"name": "web", "match": {"ports": [PORT]}, "count": "handshakes"}
        terms = terms or {**bucket(1000), "new_sources": "5/s"}
        self.daemon = testbed.start_daemon(packet_policy(rule | terms), attach=hook, proxy=False)
        self.listener = testbed.gateway.bind("::", PORT)
        self.listener.listen(BACKLOG)
        self.forger = Forger(testbed.clients, socket.AF_INET6 if self.is_v6 else socket.AF_INET)
        self.flood(2 * BACKLOG)

    def close(self):
        self.forger.close()
        self.listener.close()

    def flood(self, count):
        for _ in range(count):
            host = self.random.randrange(100, 250)
            stranger = f"2001:db8:{host}::9" if self.is_v6 else f"198.51.100.{host}"
            source = self.random.choice([self.victim, stranger])
            self.forger.send(source, self.random.randrange(1000, 10000), PORT, SYN)

    def visit(self, source=None, payload=b"x"):
        """The options that the server's end has; None if a packet had to be sent again."""
        source = source or self.victim
        with self.testbed.clients.connect(gateway_for(source), PORT, source) as caller:
            caller.sendall(payload[:1000])
            assert select.select([self.listener], [], [], 10)[0], "the connection was not accepted"
            with self.listener.accept()[0] as served:
                served.settimeout(10)
                self.flood(4)
                for start in range(0, len(payload), 1000):
                    piece = payload[start : start + 1000]
                    assert served.recv(len(piece), socket.MSG_WAITALL) == piece
                    served.sendall(piece)
                    assert caller.recv(len(piece), socket.MSG_WAITALL) == piece
                    caller.sendall(payload[start + 1000 : start + 2000])
                ours, theirs = tcp_info(served), tcp_info(caller)
        assert ours["scales"] == theirs["scales"][::-1]
        return None if theirs["retransmitted"] else ours["options"]

    def pass_trial(self):
        for _ in range(40):
            self.visit()

    def cookies(self, result):
        return self.daemon.metric("rlbpf_syn_cookies_total", result=result)

    def status(self):
        return self.daemon.status()["attachments"][0]


def tcp_info(connection):
    info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 104)
    return {
        "options": info[5] & (TIMESTAMPS | SACK | WINDOW_SCALE),
        "scales": (info[6] & 15, info[6] >> 4),
        "retransmitted": struct.unpack_from("I", info, 100)[0],
    }


def set_sysctl(host, name, value):
    with host.entered():
        Path("/proc/sys/net", name).write_text(str(value))


def needs_stage():
    if not HAS_STAGE:
        cannot_run("cookies in XDP need Linux 6.9")


@pytest.mark.vm
@FAMILIES
def test_honest_clients_connect_at_the_first_syn_with_all_options(testbed, hook, clients):
    with closing(Siege(testbed, clients[0], hook)) as siege:
        results = [siege.visit(clients[turn % 4]) for turn in range(100)]

        assert results.count(TIMESTAMPS | SACK | WINDOW_SCALE) >= 99
        assert siege.daemon.metric("rlbpf_packets_total", rule="web", action="dropped") == 0
        in_xdp = HAS_STAGE and hook == "xdp"
        assert siege.status()["xdp_syn_cookies"] == in_xdp
        assert ("kernel's own SYN cookies" in siege.status()["syn_floods"]) != in_xdp
        assert (siege.cookies("admitted") >= 80) == in_xdp
        assert (siege.cookies("sent") >= 400) == in_xdp
        siege.visit(payload=random.Random(2).randbytes(50_000))


@FAMILIES
def test_a_client_without_timestamps_connects(testbed, clients):
    needs_stage()
    set_sysctl(testbed.clients, "ipv4/tcp_timestamps", 0)
    with closing(Siege(testbed, clients[0])) as siege:
        siege.pass_trial()
        before = siege.cookies("admitted")

        assert siege.visit(payload=bytes(20_000)) == 0
        assert siege.cookies("admitted") == before + 1


def test_connections_by_cookie_are_charged_and_blind_acks_are_not(testbed):
    needs_stage()
    with closing(Siege(testbed, CLIENTS_V4[0], **bucket(50))) as siege:
        siege.pass_trial()
        admitted = siege.cookies("admitted")
        for port in range(1000, 1200):
            siege.forger.send(siege.victim, port, PORT, ACK, ack=port * 3_000_000)
        for _ in range(10):
            siege.visit()
        assert siege.cookies("admitted") == admitted + 10

        with testbed.clients.bind(siege.victim) as caller:
            caller.settimeout(0.3)
            with pytest.raises(TimeoutError):
                caller.connect((GATEWAY_V4, PORT))


def test_a_veth_that_would_lose_cookies_gets_none(testbed):
    needs_stage()
    with closing(Siege(testbed, CLIENTS_V4[0], gro="off")) as siege:
        assert None not in [siege.visit() for _ in range(20)]
        assert "GRO" in siege.status()["syn_floods"]

        testbed.clients.run("ethtool", "-K", "eth0", "gro", "on")
        wait_until(lambda: siege.status()["xdp_syn_cookies"], "the stage starts")
        set_sysctl(testbed.gateway, "ipv4/tcp_sack", 0)
        wait_until(lambda: "tcp_sack" in siege.status()["syn_floods"], "the stage stops")


@pytest.mark.vm
def test_a_burst_of_cookies_does_not_block_a_veth(testbed):
    """With TSO off, ordinary packets share the peer's ring with the cookies."""
    testbed.gateway.run("ethtool", "-K", INTERFACE, "tso", "off")
    with closing(Siege(testbed, CLIENTS_V4[0])) as siege:
        siege.pass_trial()
        siege.flood(4 * VETH_RING)

        assert siege.visit() == TIMESTAMPS | SACK | WINDOW_SCALE
        assert (siege.cookies("sent") >= 4 * VETH_RING) == HAS_STAGE
        # XDP_TX would pass the above on the kernels where it wakes the peer, but not on the others.
        statistics = testbed.gateway.run("ethtool", "-S", INTERFACE)
        assert set(re.findall(r"_xdp_tx: (\d+)", statistics)) == {"0"}


def test_a_host_that_does_nat_leaves_the_flood_to_the_kernel(testbed):
    needs_stage()
    published, other_port = "198.51.100.2", 8443
    testbed.gateway.ip(f"address add {published}/24 dev wan0")
    testbed.gateway.run(
        "nft",
        "add table ip nat; add chain ip nat pre { type nat hook prerouting priority dstnat; }; "
        f"add rule ip nat pre ip daddr {published} tcp dport {PORT} "
        f"dnat to {GATEWAY_V4}:{other_port}",
    )
    with (
        closing(Siege(testbed, CLIENTS_V4[0])) as siege,
        testbed.gateway.bind("::", other_port) as other,
    ):
        other.listen(BACKLOG)
        other.settimeout(10)
        assert None not in [siege.visit() for _ in range(20)]
        assert "this host does NAT" in siege.status()["syn_floods"]

        for _ in range(20):
            with testbed.clients.connect(published, PORT, siege.victim), other.accept()[0]:
                siege.flood(4)


def test_forwarded_syns_are_not_answered_beside_a_flooded_listener(testbed):
    """The listener is bound to every address, so a lookup finds it for any destination."""
    needs_stage()
    behind = "203.0.113.9"
    testbed.clients.ip(f"route add {behind} via {GATEWAY_V4}")
    with closing(Siege(testbed, CLIENTS_V4[0])) as siege:
        siege.pass_trial()
        for _ in range(10):
            with testbed.clients.bind(siege.victim) as caller:
                caller.settimeout(0.02)
                with pytest.raises(TimeoutError):
                    caller.connect((behind, PORT))


def test_a_firewall_that_drops_invalid_packets_is_no_obstacle(testbed):
    needs_stage()
    testbed.gateway.run(
        "nft",
        "add table inet guard; add chain inet guard in { type filter hook input priority 0; }; "
        "add rule inet guard in ct state invalid drop",
    )
    with closing(Siege(testbed, CLIENTS_V4[0])) as siege:
        assert None not in [siege.visit(payload=bytes(3000)) for _ in range(50)]
        assert siege.cookies("admitted") >= 30


def test_under_a_firewall_that_wants_each_syn_the_trial_fails(testbed):
    needs_stage()
    testbed.gateway.run(
        "nft",
        "add table inet guard; add chain inet guard in { type filter hook input priority 0; }; "
        "add rule inet guard in iif wan0 ct state new tcp flags & (syn | ack) != syn drop",
    )
    with closing(Siege(testbed, CLIENTS_V4[0])) as siege:
        siege.listener.settimeout(0.05)

        def is_served():
            siege.flood(4)
            with testbed.clients.connect(GATEWAY_V4, PORT, siege.victim), suppress(TimeoutError):
                siege.listener.accept()[0].close()
                return True
            return False

        wait_until(lambda: is_served() and not siege.status()["xdp_syn_cookies"], "it gives up")
        assert "firewall" in siege.status()["syn_floods"]
        sent = siege.cookies("sent")
        assert all(is_served() for _ in range(50))
        assert siege.cookies("sent") == sent


def test_without_the_daemon_the_kernel_takes_the_flood(testbed):
    needs_stage()
    with closing(Siege(testbed, CLIENTS_V4[0])) as siege:
        siege.pass_trial()
        siege.daemon.kill()
        siege.flood(2 * BACKLOG)

        assert testbed.network.xdp_mode() == "xdp"
        assert None not in [siege.visit() for _ in range(20)]
