"""A paced flood from the clients' namespace, and what the whole machine spends meanwhile."""

import argparse
import json
import os
import subprocess
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bench.rounds import Spread
from bench.servers import OTHER_CPU
from lab.cli import REPOSITORY
from lab.namespace import Namespace
from lab.network import GATEWAY_V4, INTERFACE
from lab.process import DIE_WITH_PARENT
from lab.testbed import Testbed

SENDER = Path(os.environ.get("LAB_FLOOD", REPOSITORY / "build" / "tests" / "bench" / "bench_flood"))
CLIENT_INTERFACE = "eth0"
# Floods come from this neighbour, or from behind it. No device has its MAC address, so the far
# end's kernel discards the answers before it reads their IP header.
FLOODER, FLOODER_MAC = "198.51.100.254", "02:00:00:00:00:fe"
FORGED = "100.64.0.0/10"  # As in flood.cpp.


@dataclass(frozen=True)
class Cost:
    attempts: int
    cpu_seconds: float


@dataclass(frozen=True)
class Flood:
    """flood.cpp describes the kinds."""

    kind: str
    port: int
    rate: int

    def run(self, testbed: Testbed, seconds: float, meanwhile: Callable[[], None]) -> Cost:
        # At the idle priority, so that it is not what delays an honest client.
        command = [*DIE_WITH_PARENT, "taskset", "-c", str(OTHER_CPU), "chrt", "--idle", "0"]
        command += [str(SENDER), self.kind, str(self.rate), str(seconds)]
        command += [GATEWAY_V4, str(self.port), CLIENT_INTERFACE]
        command += [link(testbed.gateway, INTERFACE)["address"], FLOODER_MAC]
        command += [FLOODER] if self.kind == "http" else []
        before = busy_seconds()
        with testbed.clients.entered():
            sender = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        with sender:
            meanwhile()
            attempts = sender.communicate()[0]
        spent = busy_seconds() - before
        if sender.returncode != 0:
            raise RuntimeError(f"{SENDER} exited with {sender.returncode}")
        return Cost(int(attempts), spent)

    def warn_if_short(self, name: str, costs: Iterable[Cost], seconds: float) -> None:
        share = min(cost.attempts for cost in costs) / (self.rate * seconds)
        if share < 0.98:
            print(f"NOT THE SAME LOAD: in one round {name} got {share:.0%} of it. Lower --rate.")


def link(host: Namespace, interface: str) -> Any:
    return json.loads(host.run("ip", "-json", "-s", "-s", "link", "show", interface))[0]


def new_testbed(cleanup: ExitStack) -> Testbed:
    """Each subject has its own, so that no peer runs behind rlbpf's kernel program."""
    testbed = cleanup.enter_context(Testbed())
    # Native XDP makes a veth receive as a card does, by NAPI. This does so for every subject.
    for host, interface in ((testbed.gateway, INTERFACE), (testbed.clients, CLIENT_INTERFACE)):
        host.run("ethtool", "-K", interface, "gro", "on", "tso", "off")
    testbed.gateway.ip(
        f"neighbour add {FLOODER} lladdr {FLOODER_MAC} dev {INTERFACE}",
        f"route add {FORGED} via {FLOODER}",
    )
    return testbed


def busy_seconds() -> float:
    """A clock that runs for each CPU that is not idle, in steps of 10 ms.

    The kernel's user, system and softirq times are sampled at its tick, which a paced load can
    miss or always hit. A tickless kernel times idleness exactly.
    """
    total, *others = (line.split() for line in Path("/proc/stat").read_text().splitlines())
    cpus = sum(fields[0].startswith("cpu") for fields in others)
    idle, waiting = int(total[4]), int(total[5])
    return cpus * time.monotonic() - (idle + waiting) / os.sysconf("SC_CLK_TCK")


def drop_at_ingress(testbed: Testbed, sources: str) -> None:
    """With a set, at the earliest hook that nftables has."""
    rules = f"""table netdev bench {{
        set banned {{ type ipv4_addr; {"flags interval;" * ("/" in sources)}
            elements = {{ {sources} }}; }}
        chain early {{
            type filter hook ingress device {INTERFACE} priority 0; ip saddr @banned drop;
        }}
    }}"""
    testbed.gateway.run("nft", "-f", "-", stdin=rules)


def cell(figures: Iterable[float], digits: int = 0) -> str:
    spread = Spread(figures)
    return f"{spread.median:,.{digits}f} ({spread.low:,.{digits}f} to {spread.high:,.{digits}f})"


def parse_options(name: str, *, rate: int, seconds: float, rounds: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(f"scripts/bench {name}")
    parser.add_argument("--rate", type=int, default=rate, help=f"attempts a second ({rate})")
    parser.add_argument("--seconds", type=float, default=seconds, help=f"of a round ({seconds})")
    parser.add_argument("--rounds", type=int, default=rounds, help=f"for each subject ({rounds})")
    options = parser.parse_args()
    if min(options.rate, options.seconds, options.rounds) <= 0:
        parser.error("--rate, --seconds and --rounds must be above 0")
    return options
