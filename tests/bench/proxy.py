"""rlbpf's proxy beside nginx and HAProxy. Arguments choose scenes by a word of their names."""

import resource
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack

from bench.load import Counts, alternate, h2load, verdict, wrk
from bench.servers import Limit, Measured, start_backend, start_haproxy, start_nginx, start_rlbpf
from lab.network import LOOPBACK
from lab.testbed import Testbed

ROUNDS = 5
IDLE_CONNECTIONS = 10_000
AMPLE = Limit(1_000_000, 1_000_000)
SPENT = Limit(1, 1)
REFUSALS = "429s"

# Each with its target.
SCENES: dict[str, tuple[Callable[[Measured], Counts], float]] = {
    "small responses": (wrk, 1.0),
    REFUSALS: (wrk, 1.0),
    "100 KiB responses": (lambda gateway: wrk(gateway, "/large"), 0.9),
    "a connection per request": (lambda gateway: wrk(gateway, "/", "-H", "Connection: close"), 0.9),
    "TLS": (lambda gateway: wrk(gateway, tls=True), 0.9),
    "HTTP/2": (h2load, 0.9),
}


def start_gateways(testbed: Testbed, port: int, limit: Limit) -> list[Measured]:
    starts = (start_rlbpf, start_nginx, start_haproxy)
    return [start(testbed, port + 2 * index, limit) for index, start in enumerate(starts)]


def compare(name: str, gateways: Sequence[Measured]) -> None:
    load, least = SCENES[name]
    ours, *peers = results = alternate(gateways, load, ROUNDS, refusing=name == REFUSALS)
    print(f"{name:26}{'requests/s':>11}{'CPU, us':>9}{'p99, ms':>9}{'RSS, MiB':>10}")
    for gateway, result in zip(gateways, results, strict=True):
        figures = f"{result.per_second:11,.0f}{result.cpu_us:9.1f}{result.p99_ms:9.2f}"
        print(f"  {gateway.name:24}{figures.replace('nan', '  -')}{gateway.memory() / 2**20:10.1f}")
    best = min(peer.cpu_us for peer in peers)
    print(
        f"  requests a CPU-second, to the better peer: {verdict(best / ours.cpu_us, least)}\n",
        flush=True,
    )


def bytes_per_idle_connection(gateway: Measured) -> float:
    before = gateway.memory("RssAnon")
    with ExitStack() as connections:
        for _ in range(IDLE_CONNECTIONS):
            connection = connections.enter_context(gateway.host.connect(LOOPBACK, gateway.port))
            connection.sendall(b"GET / HTTP/1.1\r\nHost: bench\r\n\r\n")
            connection.recv(4096)
        return (gateway.memory("RssAnon") - before) / IDLE_CONNECTIONS


def main(words: Sequence[str]) -> None:
    def is_chosen(name: str) -> bool:
        return not words or any(word in name for word in words)

    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with Testbed() as testbed:
        start_backend(testbed)
        passing, refusing = (
            start_gateways(testbed, 8000, AMPLE),
            start_gateways(testbed, 8010, SPENT),
        )
        for name in filter(is_chosen, SCENES):
            compare(name, refusing if name == REFUSALS else passing)
        if is_chosen("idle"):
            print(f"Bytes for each of {IDLE_CONNECTIONS:,} idle connections (at most 4096)")
            for gateway in start_gateways(testbed, 8020, AMPLE):
                print(f"  {gateway.name:24}{bytes_per_idle_connection(gateway):11,.0f}")


if __name__ == "__main__":
    main(sys.argv[1:])
