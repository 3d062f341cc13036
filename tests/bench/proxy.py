"""rlbpf's proxy beside nginx, HAProxy and a relay that parses nothing."""

import argparse
import resource
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from operator import attrgetter

from bench import costs, polite
from bench.load import Counts, grpc_calls, h2load, wrk
from bench.rounds import Spread, alternate, at_least, at_most, medians, ratios
from bench.servers import (
    Limit,
    Measured,
    start_backend,
    start_floor,
    start_grpc_backend,
    start_haproxy,
    start_nginx,
    start_rlbpf,
)
from lab.network import LOOPBACK
from lab.testbed import Testbed

PORT = 8000
IDLE_CONNECTIONS = 10_000
AMPLE = Limit(1_000_000, 1_000_000)
SPENT = Limit(1, 1)


@dataclass(frozen=True)
class Scene:
    load: Callable[[Measured, float], Counts]
    least_to_peer: float  # in requests a CPU-second
    most_to_floor: float | None = None  # in CPU a request
    refusing: bool = False
    grpc: bool = False


SCENES = {
    "small responses": Scene(wrk, 1.0, most_to_floor=1.1),
    "429s": Scene(wrk, 1.0, most_to_floor=1.1, refusing=True),
    "100 KiB responses": Scene(partial(wrk, target="/large"), 0.9),
    "a connection per request": Scene(
        lambda gateway, seconds: wrk(gateway, seconds, "/", "-H", "Connection: close"), 1.0
    ),
    "TLS": Scene(partial(wrk, tls=True), 0.9),
    "HTTP/2": Scene(h2load, 0.9),
    "gRPC": Scene(grpc_calls, 1.0, grpc=True),
}


def start_gateways(testbed: Testbed, limit: Limit, *, grpc: bool = False) -> list[Measured]:
    """rlbpf and its two peers, before one backend."""
    (start_grpc_backend if grpc else start_backend)(testbed)
    return [
        start_rlbpf(testbed, PORT, limit, grpc=grpc),
        start_nginx(testbed, PORT + 2, limit, grpc=grpc),
        start_haproxy(testbed, PORT + 4, limit, grpc=grpc),
    ]


def compare(name: str, rounds: int, seconds: float) -> None:
    scene = SCENES[name]
    with Testbed() as testbed:
        gateways = start_gateways(testbed, SPENT if scene.refusing else AMPLE, grpc=scene.grpc)
        if scene.most_to_floor:
            gateways.append(start_floor(testbed, PORT + 6, refuses=scene.refusing))
        results = alternate(
            gateways, lambda gateway: scene.load(gateway, seconds), rounds, refusing=scene.refusing
        )
        resident = [gateway.memory() / 2**20 for gateway in gateways]

    cpu = attrgetter("cpu_us")
    print(f"{name:26}{'requests/s':>11}{'CPU, us':>9}{'spread':>13}{'p99, ms':>9}{'RSS, MiB':>10}")
    for gateway, result, mebibytes in zip(gateways, results, resident, strict=True):
        median, spread = medians(result), Spread(map(cpu, result))
        ends = f"{spread.low:.1f}-{spread.high:.1f}"
        figures = f"{median.per_second:11,.0f}{median.cpu_us:9.1f}{ends:>13}{median.p99_ms:9.2f}"
        print(f"  {gateway.name:24}{figures.replace('nan', '  -')}{mebibytes:10.1f}")

    ours, nginx, haproxy = results[:3]
    better = min(nginx, haproxy, key=lambda peer: medians(peer).cpu_us)
    to_peer = at_least(ratios(better, ours, cpu), scene.least_to_peer)
    print(f"  requests a CPU-second, to the better peer: {to_peer}")
    if scene.most_to_floor:
        to_floor = at_most(ratios(ours, results[-1], cpu), scene.most_to_floor)
        print(f"  CPU, to the floor's: {to_floor}")
    print(flush=True)


def bytes_per_idle_connection(gateway: Measured) -> float:
    before = gateway.memory("RssAnon")
    with ExitStack() as connections:
        for _ in range(IDLE_CONNECTIONS):
            connection = connections.enter_context(gateway.host.connect(LOOPBACK, gateway.port))
            connection.sendall(b"GET / HTTP/1.1\r\nHost: bench\r\n\r\n")
            connection.recv(4096)
        return (gateway.memory("RssAnon") - before) / IDLE_CONNECTIONS


def compare_idle() -> None:
    print(f"Bytes for each of {IDLE_CONNECTIONS:,} idle connections (at most 4096)")
    with Testbed() as testbed:
        for gateway in start_gateways(testbed, AMPLE):
            print(f"  {gateway.name:24}{bytes_per_idle_connection(gateway):11,.0f}")
    print(flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench proxy", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the scenes with one in their names")
    parser.add_argument("--rounds", type=int, default=7, help="for each gateway [%(default)s]")
    parser.add_argument("--seconds", type=float, default=1.0, help="of a round [%(default)s]")
    options = parser.parse_args()

    def is_chosen(name: str) -> bool:
        return not options.words or any(word in name for word in options.words)

    scenes = list(filter(is_chosen, SCENES))
    trials = [name for name in polite.TRIALS if is_chosen(f"polite {name}")]
    charged = [name for name in costs.SCENES if is_chosen(f"costs {name}")]
    if not (scenes or trials or charged or is_chosen("idle")):
        parser.error(f"the scenes are: {', '.join(SCENES)}, costs, idle, polite")

    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    for name in scenes:
        compare(name, options.rounds, options.seconds)
    for name in charged:
        costs.compare(name, PORT, options.rounds, options.seconds)
    if is_chosen("idle"):
        compare_idle()
    if trials:
        polite.report(trials)


if __name__ == "__main__":
    main()
