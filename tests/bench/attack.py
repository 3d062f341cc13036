"""A polite client beside an HTTP flood that ignores 429s and reconnects."""

import json
import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from http.client import HTTPException

from bench.flood import (
    FLOODER,
    Cost,
    Flood,
    busy_seconds,
    cell,
    drop_at_ingress,
    new_testbed,
    parse_options,
)
from bench.rounds import Spread, at_most, in_turns
from bench.servers import (
    OTHER_CPU,
    Limit,
    Measured,
    start_backend,
    start_haproxy,
    start_nginx,
    start_rlbpf,
)
from lab.cli import rlbpf
from lab.http_client import HttpClient
from lab.network import CLIENTS_V4, GATEWAY_V4, INTERFACE
from lab.testbed import Testbed

PORT = 8000
LIMIT = Limit(100, 100)
BAN = {"after": 100, "within": "10s", "for": "24h"}
POLITE = CLIENTS_V4[0]
POLITE_PER_SECOND = 50
PLAIN_NGINX = "nginx limit_req"
# Enough to spend the burst and earn the ban.
WARM_UP_ATTEMPTS = 3000
METHOD = """\
CPU is the whole machine's, in ms a second, with softirq, the flood's sender, the polite client and
the backend. In the baseline nftables discards the same flood as it arrives, and nobody is served.
Bans are in force before the first round. Cells are the median and the middle half of the rounds."""


@dataclass
class Subject:
    name: str
    testbed: Testbed
    gateway: Measured | None
    is_flooded: bool = True
    costs: list[Cost] = field(default_factory=list)
    latencies: list[float] = field(default_factory=list)
    served: int = 0

    def measure(self, flood: Flood, seconds: float) -> None:
        if self.is_flooded:
            self.costs.append(flood.run(self.testbed, seconds, partial(self._ask, seconds)))
        else:
            before = busy_seconds()
            self._ask(seconds)
            self.costs.append(Cost(0, busy_seconds() - before))

    def p99_ms(self) -> float:
        """Over all rounds, since one has too few requests."""
        return 1e3 * sorted(self.latencies)[math.ceil(0.99 * len(self.latencies)) - 1]

    def _ask(self, seconds: float) -> None:
        if self.gateway is None:
            return
        with closing(HttpClient(self.testbed.clients, GATEWAY_V4, PORT, POLITE)) as client:
            end = time.monotonic() + seconds
            while (sent := time.monotonic()) < end:
                try:
                    self.served += client.fetch().status == 200
                except (OSError, HTTPException):
                    client.close()
                self.latencies.append(time.monotonic() - sent)
                time.sleep(max(0.0, 1 / POLITE_PER_SECOND - self.latencies[-1]))


def start_banning_rlbpf(testbed: Testbed, port: int, limit: Limit) -> Measured:
    pins = testbed.new_daemon().pin_dir
    return start_rlbpf(
        testbed, port, limit, {"ban": BAN}, ["--interface", INTERFACE, "--pin-dir", pins]
    )


def start_banning_nginx(testbed: Testbed, port: int, limit: Limit) -> Measured:
    """As fail2ban would leave it, but with no log to write or read."""
    drop_at_ingress(testbed, FLOODER)
    return start_nginx(testbed, port, limit)


def start_baseline(testbed: Testbed, _port: int, _limit: Limit) -> None:
    drop_at_ingress(testbed, FLOODER)


STARTS: dict[str, Callable[[Testbed, int, Limit], Measured | None]] = {
    "baseline": start_baseline,
    "rlbpf with a ban": start_banning_rlbpf,
    "nginx, nftables ban": start_banning_nginx,
    PLAIN_NGINX: start_nginx,
    "HAProxy, 429": start_haproxy,
    "HAProxy, rejecting": partial(start_haproxy, rejects=True),
}


def packets_dropped(subject: Subject) -> int:
    assert subject.gateway is not None
    listed = rlbpf("ban", "list", "--json", "--control", subject.gateway.folder / "control").stdout
    return sum(int(ban["packets_dropped"]) for ban in json.loads(listed)["bans"])


def prepare(cleanup: ExitStack, name: str, flood: Flood) -> Subject:
    testbed = new_testbed(cleanup)
    start_backend(testbed)
    gateway = STARTS[name](testbed, PORT, LIMIT)
    Subject(name, testbed, gateway).measure(flood, WARM_UP_ATTEMPTS / flood.rate)
    return Subject(name, testbed, gateway)


def cpu(subject: Subject, less: Subject | None = None) -> list[float]:
    """Seconds in each round."""
    spent = [cost.cpu_seconds for cost in subject.costs]
    return spent if less is None else [a - b for a, b in zip(spent, cpu(less), strict=True)]


def print_table(subjects: Sequence[Subject], baseline: Subject, seconds: float) -> None:
    print(f"{'':20}{'offered/s':>10}{'CPU':>23}{'less the baseline':>23}", end="")
    print(f"{'polite ok':>11}{'p99, ms':>9}")
    for subject in subjects:
        offered = Spread(cost.attempts / seconds for cost in subject.costs).median
        whole = cell(1e3 * spent / seconds for spent in cpu(subject))
        row = f"{subject.name:20}{offered:10,.0f}{whole:>23}"
        if subject is not baseline:
            added = cell(1e3 * spent / seconds for spent in cpu(subject, baseline))
            row += f"{added if subject.is_flooded else '':>23}"
            row += f"{subject.served / len(subject.latencies):11.2%}{subject.p99_ms():9.2f}"
        print(row)


def print_ratios(ours: Subject, peers: Sequence[Subject], baseline: Subject) -> None:
    print("\nrlbpf's CPU, to each peer's")
    for peer in peers:
        whole = cell((a / b for a, b in zip(cpu(ours), cpu(peer), strict=True)), 2)
        added = "the peer is too near the baseline for a ratio"
        # Five steps of the CPU clock.
        if min(cpu(peer, baseline)) >= 0.05:
            pairs = zip(cpu(ours, baseline), cpu(peer, baseline), strict=True)
            ratios = [a / b for a, b in pairs]
            added = at_most(Spread(ratios), 0.05) if peer.name == PLAIN_NGINX else cell(ratios, 2)
        print(f"  {peer.name:20} whole machine {whole}; less the baseline: {added}")


def judge(is_met: bool) -> str:
    return "met" if is_met else "MISSED"


def main() -> None:
    options = parse_options("attack", rate=20_000, seconds=2, rounds=5)
    flood = Flood("http", PORT, options.rate)
    print(f"{options.rounds} rounds of {options.seconds:g} s. Each of the flood's", end=" ")
    print(f"{flood.rate:,} attempts a second is a request, or else a SYN.\n{METHOD}\n", flush=True)
    with ExitStack() as cleanup:
        baseline, ours, *peers = (prepare(cleanup, name, flood) for name in STARTS)
        quiet = Subject("rlbpf, no flood", ours.testbed, ours.gateway, is_flooded=False)
        subjects = [quiet, baseline, ours, *peers]
        os.sched_setaffinity(0, {OTHER_CPU})
        before = packets_dropped(ours)
        for subject in in_turns(subjects, options.rounds):
            subject.measure(flood, options.seconds)
        dropped = packets_dropped(ours) - before

    print_table(subjects, baseline, options.seconds)
    for subject in (baseline, ours, *peers):
        flood.warn_if_short(subject.name, subject.costs, options.seconds)
    print_ratios(ours, peers, baseline)
    offered = sum(cost.attempts for cost in ours.costs)
    slowdown = ours.p99_ms() / quiet.p99_ms()
    print(f"\nrlbpf dropped {dropped:,} packets in the kernel, for {offered:,} attempts.")
    print(f"The polite client loses nothing: {judge(ours.served == len(ours.latencies))}")
    print(f"Its p99, to the quiet one: {slowdown:.2f}x (at most 1.5x: {judge(slowdown <= 1.5)})")


if __name__ == "__main__":
    main()
