"""Honest connections beside a flood of forged SYNs, and what each forged SYN costs."""

import os
import socket
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from bench.flood import (
    CLIENT_INTERFACE,
    FORGED,
    Cost,
    Flood,
    cell,
    drop_at_ingress,
    link,
    new_testbed,
    parse_options,
)
from bench.rounds import Spread, at_most, in_turns
from bench.servers import GATEWAY_CPU
from lab.commands import CommandError
from lab.daemon import Daemon
from lab.namespace import Namespace
from lab.network import CLIENTS_V4, GATEWAY_V4, INTERFACE

PORT, BACKLOG = 443, 1024
HONEST_PER_SECOND = 100
# Less than the second after which a SYN is sent again.
PATIENCE_SECONDS = 0.5
# The first lets rlbpf try its cookies on honest clients. The others refill the half-open queue.
FIRST_WARM_UP_SECONDS, WARM_UP_SECONDS = 0.6, 0.1
ALL_OPTIONS = 0b111  # Timestamps, SACK and window scaling, in tcpi_options.
RULE = {"name": "web", "match": {"ports": [PORT]}, "count": "handshakes", "rate": "1000/s"}
SYNPROXY = f"""table ip bench {{
    chain early {{
        type filter hook prerouting priority raw;
        iif {INTERFACE} tcp dport {PORT} tcp flags syn notrack;
    }}
    chain in {{
        type filter hook input priority filter;
        iif {INTERFACE} tcp dport {PORT} ct state invalid,untracked \\
            synproxy mss 1460 wscale 7 timestamp sack-perm;
        ct state invalid drop;
    }}
}}"""
METHOD = """\
CPU is the whole machine's, in ns for each forged SYN, with softirq, the sender and the honest
clients. In the baseline nftables discards the same SYNs as they arrive. Cells are the median and
the middle half of the rounds. "Options" are window scaling, SACK and timestamps, at both ends."""


@dataclass
class Round:
    cost: Cost = field(default_factory=lambda: Cost(0, 0))
    answered: int = 0
    in_xdp: float = 0
    visits: int = 0
    connected: int = 0
    with_options: int = 0


def set_sysctl(host: Namespace, name: str, value: int) -> None:
    with host.entered():
        Path("/proc/sys/net", name).write_text(str(value))


def has_all_options(connection: socket.socket) -> bool:
    info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 8)
    return info[5] & ALL_OPTIONS == ALL_OPTIONS


class Subject:
    """A listener on a network of its own, with the kernel's cookies and nothing else so far."""

    def __init__(self, cleanup: ExitStack, name: str, rate: int) -> None:
        self.name = name
        self.rounds: list[Round] = []
        self.daemon: Daemon | None = None
        self.testbed = new_testbed(cleanup)
        gateway = self.testbed.gateway
        set_sysctl(gateway, "ipv4/tcp_syncookies", 1)
        self.listener = cleanup.enter_context(gateway.bind(GATEWAY_V4, PORT))
        self.listener.listen(BACKLOG)
        self.listener.settimeout(PATIENCE_SECONDS)
        self.flood = Flood("syn", PORT, rate)

    def measure(self, seconds: float) -> Round:
        result = Round()
        answered, in_xdp = self._answered(), self._in_xdp()
        result.cost = self.flood.run(self.testbed, seconds, partial(self._visit, result, seconds))
        result.answered, result.in_xdp = self._answered() - answered, self._in_xdp() - in_xdp
        return result

    def nanoseconds(self, less: "Subject | None" = None) -> list[float]:
        """For each forged SYN, in each round."""
        spent = [1e9 * each.cost.cpu_seconds / each.cost.attempts for each in self.rounds]
        if less is None:
            return spent
        return [a - b for a, b in zip(spent, less.nanoseconds(), strict=True)]

    def _answered(self) -> int:
        received = link(self.testbed.clients, CLIENT_INTERFACE)["stats64"]["rx"]
        return int(received.get("otherhost", 0))

    def _in_xdp(self) -> float:
        return self.daemon.metric("rlbpf_syn_cookies_total", result="sent") if self.daemon else 0

    def _visit(self, result: Round, seconds: float) -> None:
        end = time.monotonic() + seconds
        while (start := time.monotonic()) < end:
            result.visits += 1
            try:
                result.with_options += self._connect(CLIENTS_V4[result.visits % len(CLIENTS_V4)])
                result.connected += 1
            except (TimeoutError, ConnectionError):
                pass
            time.sleep(max(0.0, start + 1 / HONEST_PER_SECOND - time.monotonic()))

    def _connect(self, source: str) -> bool:
        """Whether both ends have all options. It raises unless the server accepts in time."""
        with self.testbed.clients.bind(source) as caller:
            caller.settimeout(PATIENCE_SECONDS)
            caller.connect((GATEWAY_V4, PORT))
            # As a web client speaks first. Linux 6.18 refuses the timestamp of synproxy's own ACK.
            caller.sendall(b"x")
            while True:
                served, peer = self.listener.accept()
                with served:
                    if peer == caller.getsockname():  # Not one that was given up earlier.
                        return has_all_options(caller) and has_all_options(served)


def start_synproxy(cleanup: ExitStack, rate: int) -> list[Subject]:
    """Empty where the kernel has none."""
    subject = Subject(cleanup, "nftables synproxy", rate)
    try:
        subject.testbed.gateway.run("nft", "-f", "-", stdin=SYNPROXY)
    except CommandError as error:
        print(f"NOT MEASURED: this kernel does not take nftables synproxy.\n{error}")
        return []
    # Otherwise conntrack adopts the client's ACK, which then never reaches synproxy.
    set_sysctl(subject.testbed.gateway, "netfilter/nf_conntrack_tcp_loose", 0)
    return [subject]


def print_table(subjects: Sequence[Subject], baseline: Subject, seconds: float) -> None:
    print(f"{'':18}{'SYNs/s':>9}{'answered':>10}{'CPU':>27}{'less the baseline':>27}", end="")
    print(f"{'honest':>8}{'first SYN':>11}{'options':>9}")
    for subject in subjects:
        rounds = subject.rounds
        sent, visits = sum(r.cost.attempts for r in rounds), sum(r.visits for r in rounds)
        added = "" if subject is baseline else cell(subject.nanoseconds(baseline))
        print(
            f"{subject.name:18}{sent / len(rounds) / seconds:9,.0f}"
            f"{sum(r.answered for r in rounds) / sent:10.1%}"
            f"{cell(subject.nanoseconds()):>27}{added:>27}{visits:8,}"
            f"{sum(r.connected for r in rounds) / visits:11.2%}"
            f"{sum(r.with_options for r in rounds) / visits:9.2%}"
        )
    for subject in subjects:
        subject.flood.warn_if_short(subject.name, (r.cost for r in subject.rounds), seconds)


def print_ratios(ours: Subject, peers: Sequence[Subject], baseline: Subject) -> None:
    better = min(peers, key=lambda peer: Spread(peer.nanoseconds(baseline)).median)
    print(f"rlbpf's CPU, to that of the better peer, {better.name}")
    for label, less in (("whole machine", None), ("less the baseline", baseline)):
        pairs = list(zip(ours.nanoseconds(less), better.nanoseconds(less), strict=True))
        if any(theirs <= 0 for _, theirs in pairs):
            print(f"  {label}: no ratio, as the noise exceeds the peer's cost")
        else:
            print(f"  {label}: {at_most(Spread(a / b for a, b in pairs), 0.5)}")


def main() -> None:
    options = parse_options("synflood", rate=50_000, seconds=2, rounds=7)
    print(f"{options.rounds} rounds of {options.seconds:g} s.\n{METHOD}\n", flush=True)
    with ExitStack() as cleanup:
        baseline = Subject(cleanup, "baseline", options.rate)
        drop_at_ingress(baseline.testbed, FORGED)
        ours = Subject(cleanup, "rlbpf", options.rate)
        policy = {"version": 1, "packets": [RULE]}
        ours.daemon = ours.testbed.start_daemon(policy, attach="xdp", proxy=False)
        peers = [Subject(cleanup, "kernel cookies", options.rate)]
        peers += start_synproxy(cleanup, options.rate)
        subjects = [baseline, ours, *peers]

        os.sched_setaffinity(0, {GATEWAY_CPU})
        for subject in subjects:
            subject.measure(FIRST_WARM_UP_SECONDS)
        for subject in in_turns(subjects, options.rounds):
            subject.measure(WARM_UP_SECONDS)
            subject.rounds.append(subject.measure(options.seconds))
        attachment = ours.daemon.status()["attachments"][0]

    print_table(subjects, baseline, options.seconds)
    in_xdp = sum(each.in_xdp for each in ours.rounds)
    syns = sum(each.cost.attempts + each.visits for each in ours.rounds)
    print(f"\nrlbpf answered {in_xdp:,.0f} of {syns:,} SYNs in XDP ({in_xdp / syns:.1%}).")
    if not attachment.get("xdp_syn_cookies"):
        print(f"COOKIES IN XDP ARE OFF: {attachment.get('syn_floods')}")
    print_ratios(ours, peers, baseline)


if __name__ == "__main__":
    main()
