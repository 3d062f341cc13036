"""Rounds of load from wrk and h2load."""

import re
import statistics
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass

from bench.servers import OTHER_CPU, Measured
from lab.commands import Argument
from lab.network import LOOPBACK

CONNECTIONS = 64
SECONDS = 1


@dataclass(frozen=True)
class Round:
    per_second: float
    cpu_us: float  # of the gateway, for each request
    p99_ms: float


@dataclass(frozen=True)
class Counts:
    requests: int
    refused: int
    p99_ms: float = float("nan")


def _find(pattern: str, text: str) -> str:
    found = re.search(pattern, text)
    return found[1] if found else "0"


def wrk(gateway: Measured, target: str = "/", *options: Argument, tls: bool = False) -> Counts:
    url = f"http{'s' * tls}://{LOOPBACK}:{gateway.port + tls}{target}"
    # wrk's own handshakes are slow, and would fill the round.
    connections = CONNECTIONS // 4 if tls else CONNECTIONS
    command = ["wrk", "--latency", "-t1", f"-c{connections}", f"-d{SECONDS}s", *options, url]
    report = gateway.host.run("taskset", "-c", str(OTHER_CPU), *command)
    unit = {"us": 1e-3, "ms": 1.0, "s": 1e3}[_find(r"99%\s+[\d.]+(\w+)", report)]
    return Counts(
        int(_find(r"(\d+) requests in", report)),
        int(_find(r"3xx responses: (\d+)", report)),
        float(_find(r"99%\s+([\d.]+)", report)) * unit,
    )


def h2load(gateway: Measured) -> Counts:
    command = [
        "h2load",
        "-c8",
        f"-m{CONNECTIONS // 8}",
        f"-D{SECONDS}",
        f"https://{LOOPBACK}:{gateway.port + 1}/",
    ]
    report = gateway.host.run("taskset", "-c", str(OTHER_CPU), *command)
    return Counts(int(_find(r"(\d+) done", report)), int(_find(r"(\d+) failed", report)))


def alternate(
    gateways: Sequence[Measured],
    load: Callable[[Measured], Counts],
    rounds: int,
    *,
    refusing: bool = False,
) -> list[Round]:
    """Each gateway's medians. A round with the wrong answers is an error, not a figure."""
    results: list[list[Round]] = [[] for _ in gateways]
    for _ in range(rounds):
        for gateway, rounds_so_far in zip(gateways, results, strict=True):
            before = gateway.cpu_seconds()
            counts = load(gateway)
            spent = gateway.cpu_seconds() - before
            if abs(counts.refused - counts.requests * refusing) >= counts.requests / 100:
                raise RuntimeError(f"{gateway.name} gave {counts}\n{gateway.log}")
            rounds_so_far.append(
                Round(counts.requests / SECONDS, 1e6 * spent / counts.requests, counts.p99_ms)
            )
    return [
        Round(*map(statistics.median, zip(*map(astuple, each), strict=True))) for each in results
    ]


def verdict(ratio: float, least: float) -> str:
    return f"{ratio:.2f}x (at least {least}x: {'met' if ratio >= least else 'MISSED'})"
