"""Measuring for how long the machine held things up, for bounds that must hold on a slow one."""

import os
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

_STEP_SECONDS = 0.01
# Shorter delays are ordinary scheduling, which every bound has to bear.
_SHORTEST_STALL_SECONDS = 0.03


@dataclass
class Stalls:
    """Known once the watch has ended."""

    count: int = 0
    seconds: float = 0.0


def _stalls_of(cpu: int, stop: threading.Event, last: float) -> list[float]:
    os.sched_setaffinity(0, {cpu})
    lengths, stopped = [], False
    while not stopped:
        stopped = stop.wait(_STEP_SECONDS)
        now = time.monotonic()
        if (delay := now - last - _STEP_SECONDS) >= _SHORTEST_STALL_SECONDS:
            lengths.append(delay)
        last = now
    return lengths


@contextmanager
def watch_stalls() -> Iterator[Stalls]:
    """A thread on each CPU notes how late it wakes, and the worst CPU counts."""
    stalls, stop, cpus = Stalls(), threading.Event(), os.sched_getaffinity(0)
    with ThreadPoolExecutor(len(cpus)) as pool:
        watches = [pool.submit(_stalls_of, cpu, stop, time.monotonic()) for cpu in cpus]
        try:
            yield stalls
        finally:
            stop.set()
    stalls.count = max(len(watch.result()) for watch in watches)
    stalls.seconds = max(sum(watch.result()) for watch in watches)
