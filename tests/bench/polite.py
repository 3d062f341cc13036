"""A polite client beside each thing that one client might do to hold up the others."""

import math
import multiprocessing
import os
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from http.client import HTTPException

from bench import hostile, misconduct, scarce_backend
from bench.hostile import Hostile
from bench.misconduct import TICK_SECONDS
from bench.servers import BACKEND_PORT, OTHER_CPU, Concurrency, Limit, Measured, start_rlbpf
from lab.http_client import HttpClient
from lab.namespace import Namespace
from lab.network import CLIENTS_V4, GATEWAY_V4, LOOPBACK
from lab.testbed import Testbed

PORT = 8000
SECONDS = 4.0
SOURCE = CLIENTS_V4[0]
PER_SECOND = 50
PATIENCE_SECONDS = 1.0
AMPLE = Limit(1_000_000, 1_000_000)


@dataclass(frozen=True)
class Trial:
    """Scaled down so that, unchecked, the hostile client would exhaust something in seconds."""

    hostile: Hostile | None
    backend_workers: int = 128
    options: Sequence[str] = ()
    limit: Limit | Concurrency = AMPLE


FEW_CONNECTIONS = ("--max-connections", "64")
IMPATIENT = (*FEW_CONNECTIONS, "--header-timeout", "1s", "--idle-timeout", "1s")
MORE_THAN_CLIENT_STREAMS = 640  # --max-client-streams is 512.


def _slow_readers(reader: Hostile) -> Trial:
    """One more each tick holds a worker until it is cut off. They run out if that takes 2 s."""
    return Trial(reader, round(2 / TICK_SECONDS), ("--body-timeout", "500ms"))


TRIALS = {
    "alone": Trial(None),
    "CR and LF": Trial(Hostile(misconduct.empty_lines, 80), options=IMPATIENT),
    "malformed HEADERS": Trial(
        Hostile(misconduct.malformed_headers, 80, http2=True), options=IMPATIENT
    ),
    "silent connections": Trial(
        Hostile(misconduct.silence, 80, addresses=3), options=FEW_CONNECTIONS
    ),
    "unfinished POSTs": Trial(Hostile(misconduct.unfinished_post, 8), backend_workers=1),
    "slow readers": _slow_readers(
        Hostile(misconduct.endless_download, 80, bytes_read_a_tick=8, spacing=TICK_SECONDS)
    ),
    "a window by the byte": _slow_readers(
        Hostile(misconduct.window_by_the_byte, 80, http2=True, spacing=TICK_SECONDS)
    ),
    "streams with no window": _slow_readers(
        Hostile(misconduct.no_window_beside_a_download, 1, http2=True)
    ),
    "cancelling connections": Trial(Hostile(misconduct.hang_up, 2), 4, limit=Concurrency(2)),
    "cancelling streams": Trial(
        Hostile(misconduct.cancel_streams, 2, http2=True), 4, limit=Concurrency(2)
    ),
    "resets by window overflow": Trial(
        Hostile(misconduct.overflow_windows, 1, http2=True), MORE_THAN_CLIENT_STREAMS
    ),
    "resets by overlong bodies": Trial(
        Hostile(misconduct.overlong_bodies, 1, http2=True), MORE_THAN_CLIENT_STREAMS
    ),
    "many streams": Trial(
        Hostile(misconduct.many_streams, 16, http2=True), MORE_THAN_CLIENT_STREAMS
    ),
}


def _is_served(client: HttpClient, body: bytes | None, deadline: float) -> bool:
    if (left := deadline - time.monotonic()) <= 0:
        return False
    try:
        if client.sock is None:
            client.connect()
        client.sock.settimeout(left)
        client.request("POST" if body else "GET", "/", body)
        response = client.getresponse()
        return (response.status, response.read()) == (200, b"ok") and time.monotonic() < deadline
    except (OSError, HTTPException):
        client.close()
        return False


def _ask_politely(clients: Namespace) -> list[float]:
    """In turn a GET on a kept connection and a POST on a new one, with no retries.

    Returns the seconds from when each was due, or infinity if it was not served.
    """
    new_client = partial(HttpClient, clients, GATEWAY_V4, PORT, SOURCE)
    latencies = []
    start = time.monotonic()
    with closing(new_client()) as kept:
        for turn in range(round(SECONDS * PER_SECOND)):
            due = start + turn / PER_SECOND
            time.sleep(max(0.0, due - time.monotonic()))
            with closing(new_client()) as new:
                client, body = (new, b"hello") if turn % 2 else (kept, None)
                is_served = _is_served(client, body, due + PATIENCE_SECONDS)
                latencies.append(time.monotonic() - due if is_served else math.inf)
    return latencies


def _run(name: str) -> bool:
    """Prints the trial's row. Returns whether the polite client lost nothing."""
    trial = TRIALS[name]
    with Testbed() as testbed:
        arguments = (scarce_backend.__file__, str(BACKEND_PORT), str(trial.backend_workers))
        Measured(testbed, "backend", BACKEND_PORT).start(OTHER_CPU, sys.executable, *arguments)
        gateway = start_rlbpf(testbed, PORT, trial.limit, options=trial.options)
        # Forked, so that they inherit the namespace's descriptor.
        fork = multiprocessing.get_context("fork")
        with ProcessPoolExecutor(2, fork, partial(os.sched_setaffinity, 0, {OTHER_CPU})) as pool:
            polite = pool.submit(_ask_politely, testbed.clients)
            closed = 0
            if trial.hostile:
                end = time.monotonic() + SECONDS
                closed = pool.submit(
                    hostile.run, trial.hostile, testbed.clients, PORT, end
                ).result()
            latencies = sorted(polite.result())
        if gateway.crashed:
            raise RuntimeError(f"rlbpf crashed beside {name}:\n{gateway.log}")
        with closing(HttpClient(testbed.gateway, LOOPBACK, BACKEND_PORT)) as backend:
            peak = int(backend.fetch("/peak").body)

    served = sum(map(math.isfinite, latencies)) / len(latencies)
    p99_ms = f"{1e3 * latencies[math.ceil(0.99 * len(latencies)) - 1]:.1f}".replace("inf", "-")
    in_backend = f"{peak} of {trial.backend_workers}"
    print(f"  {name:28}{served:8.1%}{p99_ms:>9}{in_backend:>19}{closed:16,}", flush=True)
    return served == 1


def report(names: Sequence[str]) -> None:
    print(
        f"{'A polite client':30}{'served':>8}{'p99, ms':>9}{'backend, at most':>19}"
        f"{'hostile closed':>16}"
    )
    lost_nothing = [_run(name) for name in names]
    print(f"  it loses nothing: {'met' if all(lost_nothing) else 'MISSED'}")
