"""A polite client beside an HTTP flood that ignores 429s and reconnects.

The argument is the seconds of each phase, quiet and flooded.
"""

import json
import math
import multiprocessing
import os
import select
import socket
import struct
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from http.client import HTTPException
from pathlib import Path

from bench.load import CONNECTIONS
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
from lab.namespace import Namespace
from lab.network import CLIENTS_V4, GATEWAY_V4, INTERFACE
from lab.testbed import Testbed

SECONDS = 20.0
PORT = 8000
LIMIT = Limit(100, 100)
BAN = {"after": 100, "within": "10s", "for": "10m"}
POLITE, FLOODER = CLIENTS_V4[:2]
POLITE_PER_SECOND = 50
# The flood replaces a connection that has been silent for this long.
PATIENCE_SECONDS = 0.02
REQUEST = b"GET / HTTP/1.1\r\nHost: bench\r\n\r\n"
METHOD = """\
CPU is the gateway process's user and system time. It leaves out, for every gateway, the softirq
that receives the clients' packets. rlbpf's kernel drops are spent there, so they are counted
instead; `scripts/bench kernel` gives the cost of one."""


@dataclass(frozen=True)
class Phase:
    success: float
    p99_ms: float
    cpu_seconds: float
    flood_requests: int
    flood_connections: int


@dataclass(frozen=True)
class Outcome:
    quiet: Phase
    flooded: Phase


class Flood:
    """Not wrk, whose first connect blocks: a ban would stop it altogether."""

    def __init__(self) -> None:
        self.requests = 0
        self.connections = 0
        self._poll = select.epoll()
        self._sockets: dict[int, socket.socket] = {}
        self._heard: set[int] = set()

    def run(self, seconds: float) -> None:
        for _ in range(CONNECTIONS):
            self._connect()
        end = time.monotonic() + seconds
        while (now := time.monotonic()) < end:
            self._heard.clear()
            review = now + PATIENCE_SECONDS
            while (left := review - time.monotonic()) > 0:
                for descriptor, events in self._poll.poll(left):
                    self._ask_again(descriptor, events)
            for descriptor in self._sockets.keys() - self._heard:
                self._reconnect(descriptor)
        for connection in self._sockets.values():
            connection.close()

    def _connect(self) -> None:
        connection = socket.socket(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        # Closing with a reset leaves no port in TIME_WAIT.
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        connection.bind((FLOODER, 0))
        connection.connect_ex((GATEWAY_V4, PORT))
        self._sockets[connection.fileno()] = connection
        self._poll.register(connection, select.EPOLLOUT)
        self.connections += 1
        os.sched_yield()  # The scheduler may leave a woken task waiting until its next tick.

    def _reconnect(self, descriptor: int) -> None:
        self._sockets.pop(descriptor).close()
        self._connect()

    def _ask_again(self, descriptor: int, events: int) -> None:
        connection = self._sockets[descriptor]
        self._heard.add(descriptor)
        try:
            if events & select.EPOLLOUT:
                self._poll.modify(descriptor, select.EPOLLIN)
            elif not connection.recv(4096):
                raise ConnectionResetError
            connection.send(REQUEST)
            self.requests += 1
            os.sched_yield()
        except OSError:
            self._reconnect(descriptor)


def flood(clients: Namespace, seconds: float) -> tuple[int, int]:
    # It shares a CPU with the polite client and the backend, and must not be what delays them.
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    # Where each session is scheduled as a group, that ranks it only within its own.
    if (group := Path("/proc/self/autogroup")).exists():
        os.setsid()
        group.write_text("19")
    with clients.entered():
        attack = Flood()
        attack.run(seconds)
    return attack.requests, attack.connections


def ask_politely(clients: Namespace, seconds: float) -> tuple[float, float]:
    """The share of requests that got 200, and the p99 of all in milliseconds."""
    latencies, passed = [], 0
    with closing(HttpClient(clients, GATEWAY_V4, PORT, POLITE)) as client:
        end = time.monotonic() + seconds
        while (sent := time.monotonic()) < end:
            try:
                passed += client.fetch().status == 200
            except (OSError, HTTPException):
                client.close()
            latencies.append(time.monotonic() - sent)
            time.sleep(max(0.0, 1 / POLITE_PER_SECOND - latencies[-1]))
    return passed / len(latencies), 1e3 * sorted(latencies)[math.ceil(0.99 * len(latencies)) - 1]


def measure(clients: Namespace, gateway: Measured, seconds: float, *, flooded: bool) -> Phase:
    # Forked, so that they inherit the namespace's descriptor.
    fork = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(2, fork, partial(os.sched_setaffinity, 0, {OTHER_CPU})) as pool:
        before = gateway.cpu_seconds()
        polite = pool.submit(ask_politely, clients, seconds)
        sent = pool.submit(flood, clients, seconds).result() if flooded else (0, 0)
        success, p99_ms = polite.result()
        return Phase(success, p99_ms, gateway.cpu_seconds() - before, *sent)


def start_banning_rlbpf(testbed: Testbed, port: int, limit: Limit) -> Measured:
    pins = testbed.new_daemon().pin_dir
    return start_rlbpf(
        testbed, port, limit, {"ban": BAN}, ["--interface", INTERFACE, "--pin-dir", pins]
    )


def packets_dropped(gateway: Measured) -> int:
    listed = rlbpf("ban", "list", "--json", "--control", gateway.folder / "control").stdout
    return sum(int(ban["packets_dropped"]) for ban in json.loads(listed)["bans"])


def attack(start: Callable[[Testbed, int, Limit], Measured], seconds: float) -> Outcome:
    """On a network of its own, so that no peer runs behind rlbpf's kernel program."""
    with Testbed() as testbed:
        start_backend(testbed)
        gateway = start(testbed, PORT, LIMIT)
        measure(testbed.clients, gateway, 0.1, flooded=False)  # Opens the backend's connection.
        quiet = measure(testbed.clients, gateway, seconds, flooded=False)
        flooded = measure(testbed.clients, gateway, seconds, flooded=True)
        dropped = packets_dropped(gateway) if start is start_banning_rlbpf else 0
    for label, phase, drops in ((gateway.name, quiet, 0), ("  flooded", flooded, dropped)):
        print(
            f"{label:17}{phase.success:10.2%}{phase.p99_ms:9.2f}{1e3 * phase.cpu_seconds:10,.1f}"
            f"{phase.flood_requests:16,}{phase.flood_connections:10,}{drops:14,}",
            flush=True,
        )
    return Outcome(quiet, flooded)


def judge(is_met: bool) -> str:
    return "met" if is_met else "MISSED"


def main(seconds: float) -> None:
    print(f"{seconds:g} s quiet, then {seconds:g} s flooded over {CONNECTIONS} connections.")
    print(f"{METHOD}\n")
    print(
        f"{'':17}{'polite ok':>10}{'p99, ms':>9}{'CPU, ms':>10}"
        f"{'flood requests':>16}{'connects':>10}{'kernel drops':>14}"
    )
    ours = attack(start_banning_rlbpf, seconds)
    nginx = attack(start_nginx, seconds)
    attack(start_haproxy, seconds)
    rejecting = attack(partial(start_haproxy, rejects=True), seconds)

    slowdown = ours.flooded.p99_ms / ours.quiet.p99_ms
    saving, to_rejecting = (
        peer.flooded.cpu_seconds / ours.flooded.cpu_seconds for peer in (nginx, rejecting)
    )
    print("\nrlbpf, flooded")
    print(f"  the polite client loses nothing: {judge(ours.flooded.success == 1)}")
    print(f"  its p99, to the quiet one: {slowdown:.2f}x (at most 1.5x: {judge(slowdown <= 1.5)})")
    print(f"  CPU, to nginx's: 1/{saving:.1f} (at most 1/20: {judge(saving >= 20)})")
    print(f"  CPU, to that of HAProxy rejecting: 1/{to_rejecting:.1f}")


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else SECONDS)
