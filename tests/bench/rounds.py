"""Alternating rounds, and what their figures show once the noise is allowed for."""

import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass
from typing import TypeVar

from bench.load import Counts
from bench.servers import Measured

Subject = TypeVar("Subject")


@dataclass(frozen=True)
class Round:
    per_second: float
    cpu_us: float  # of the gateway, for each request
    p99_ms: float


class Spread:
    """The median of some figures, and the ends of their middle half."""

    def __init__(self, figures: Iterable[float]) -> None:
        ordered = sorted(figures)
        quarter = len(ordered) // 4
        self.median = statistics.median(ordered)
        self.low, self.high = ordered[quarter], ordered[-1 - quarter]


def in_turns(subjects: Sequence[Subject], rounds: int) -> Iterator[Subject]:
    """Back and forth, so that a drift in the machine's speed favours nobody."""
    for number in range(rounds):
        yield from reversed(subjects) if number % 2 else subjects


def _measure(gateway: Measured, load: Callable[[Measured], Counts], refusing: bool) -> Round:
    before = gateway.cpu_seconds()
    counts = load(gateway)
    spent = gateway.cpu_seconds() - before
    if abs(counts.refused - counts.requests * refusing) >= counts.requests / 100:
        raise RuntimeError(f"{gateway.name} gave {counts}\n{gateway.log}")
    return Round(counts.per_second, 1e6 * spent / counts.requests, counts.p99_ms)


def alternate(
    gateways: Sequence[Measured],
    load: Callable[[Measured], Counts],
    rounds: int,
    *,
    refusing: bool = False,
) -> list[list[Round]]:
    """Each gateway's rounds. A round with the wrong answers is an error, not a figure."""
    results: dict[Measured, list[Round]] = {gateway: [] for gateway in gateways}
    for gateway in in_turns(gateways, rounds):
        results[gateway].append(_measure(gateway, load, refusing))
    return list(results.values())


def medians(rounds: Sequence[Round]) -> Round:
    return Round(*map(statistics.median, zip(*map(astuple, rounds), strict=True)))


def ratios(
    above: Sequence[Round], below: Sequence[Round], figure: Callable[[Round], float]
) -> Spread:
    """Round by round, as neighbours in time share most of their noise."""
    return Spread(figure(one) / figure(other) for one, other in zip(above, below, strict=True))


def at_least(ratio: Spread, target: float) -> str:
    return _verdict(ratio, f"at least {target}x", ratio.low >= target, ratio.high < target)


def at_most(ratio: Spread, target: float) -> str:
    return _verdict(ratio, f"at most {target}x", ratio.high <= target, ratio.low > target)


def _verdict(ratio: Spread, target: str, is_met: bool, is_missed: bool) -> str:
    word = "met" if is_met else "MISSED" if is_missed else "level, within the noise"
    return f"{ratio.median:.2f}x, spread {ratio.low:.2f}-{ratio.high:.2f} ({target}: {word})"
