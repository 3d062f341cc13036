"""The demo of `scripts/run`: floods on a private network, before and after an apply, and a ban."""

import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from textwrap import indent
from types import FrameType

from lab.daemon import Daemon
from lab.http_client import HttpClient
from lab.network import CLIENTS_V4, GATEWAY_V4, INTERFACE
from lab.packets import UdpSink, duration, send_udp
from lab.testbed import Testbed
from lab.udp_sender import Stream

SECONDS = 1.5
UDP_PORT = 5353
POLITE_PER_SECOND = 10
RECONNECT_SECONDS = 0.02
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@dataclass(frozen=True)
class Bucket:
    rate: int
    burst: int

    def __str__(self) -> str:
        return f"{self.rate}/s, burst {self.burst}"

    def fields(self) -> dict[str, object]:
        return {"rate": f"{self.rate}/s", "burst": self.burst}

    def allowance(self, seconds: float) -> int:
        return self.burst + int(self.rate * seconds)


@dataclass(frozen=True)
class Scene:
    """Each scene's floods come from a new address, so that they start with full buckets."""

    packets: Bucket
    requests: Bucket
    flooder: str

    def policy(self, **limit_fields: object) -> dict[str, object]:
        match = {"protocol": "udp", "ports": [UDP_PORT]}
        return {
            "version": 1,
            "packets": [{"name": "udp", "match": match, **self.packets.fields()}],
            "limits": {"api": self.requests.fields() | limit_fields},
            "routes": [{"limits": ["api"]}],
        }


@dataclass(frozen=True)
class Row:
    traffic: str
    sent: int
    passed: int
    allowance: int
    refused_by: str


POLITE_CLIENT = CLIENTS_V4[0]
FIRST = Scene(packets=Bucket(1000, 500), requests=Bucket(100, 50), flooder=CLIENTS_V4[1])
SECOND = Scene(packets=Bucket(200, 100), requests=Bucket(20, 10), flooder=CLIENTS_V4[2])
THIRD = Scene(SECOND.packets, SECOND.requests, flooder=CLIENTS_V4[3])
BAN = {"after": 20, "within": "10s", "for": "10m"}


def send_requests(traffic: str, client: HttpClient, limit: Bucket, pause: float) -> Row:
    statuses = []
    started = time.monotonic()
    while (elapsed := time.monotonic() - started) < SECONDS:
        statuses.append(client.fetch().status)
        if pause:
            time.sleep(pause)
    return Row(traffic, len(statuses), statuses.count(200), limit.allowance(elapsed), "proxy, 429")


def flood_packets(testbed: Testbed, sink: UdpSink, scene: Scene) -> Row:
    (report,) = send_udp(testbed.clients, Stream(scene.flooder, UDP_PORT, seconds=SECONDS))
    allowance = scene.packets.allowance(duration(report))
    return Row("packet flood", report.sent, sink.received(scene.flooder), allowance, "kernel")


def play(testbed: Testbed, daemon: Daemon, sink: UdpSink, scene: Scene) -> None:
    print(f"  per source: UDP {scene.packets}; HTTP {scene.requests}", flush=True)
    polite = testbed.client(daemon, POLITE_CLIENT)
    rude = testbed.client(daemon, scene.flooder)
    with ThreadPoolExecutor() as pool:
        pause = 1 / POLITE_PER_SECOND
        results = [
            pool.submit(send_requests, "polite client", polite, scene.requests, pause),
            pool.submit(flood_packets, testbed, sink, scene),
            pool.submit(send_requests, "HTTP flood", rude, scene.requests, 0),
        ]
        print_table([result.result() for result in results])


def flood_reconnecting(testbed: Testbed, daemon: Daemon, scene: Scene) -> Row:
    """An attempt to connect that gets no answer counts as a request."""
    client = testbed.client(daemon, scene.flooder)
    sent = passed = 0
    started = time.monotonic()
    while (elapsed := time.monotonic() - started) < SECONDS:
        with testbed.clients.bind(scene.flooder) as connection, suppress(OSError):
            sent += 1
            connection.settimeout(RECONNECT_SECONDS)
            connection.connect((GATEWAY_V4, daemon.ports.http))
            client.sock = connection
            passed += client.fetch().status == 200
        client.close()
    return Row(
        "banned flood", sent, passed, scene.requests.allowance(elapsed), "proxy, then kernel"
    )


def play_ban(testbed: Testbed, daemon: Daemon, scene: Scene) -> None:
    print(
        f"  {BAN['after']} refusals within {BAN['within']} earn a ban of {BAN['for']}", flush=True
    )
    polite = testbed.client(daemon, POLITE_CLIENT)
    with ThreadPoolExecutor() as pool:
        pause = 1 / POLITE_PER_SECOND
        results = [
            pool.submit(send_requests, "polite client", polite, scene.requests, pause),
            pool.submit(flood_reconnecting, testbed, daemon, scene),
        ]
        print_table([result.result() for result in results])
    print(indent(f"$ rlbpf ban list\n{daemon.control('ban', 'list').stdout}", "  "))


def print_table(rows: list[Row]) -> None:
    print(f"\n  {'traffic':<14}{'sent':>10}{'passed':>9}{'limit':>9}{'refused':>10}  by")
    for row in rows:
        refused = row.sent - row.passed
        counts = f"{row.sent:>10,}{row.passed:>9,}{row.allowance:>9,}{refused:>10,}"
        print(f"  {row.traffic:<14}{counts}  {row.refused_by if refused else '-'}")
    print(flush=True)


def demonstrate(testbed: Testbed) -> None:
    sink = testbed.udp_sink(UDP_PORT)
    daemon = testbed.start_daemon(FIRST.policy(), attach="auto")
    hook = daemon.status()["attachments"][0]["hook"]
    print(f"rlbpf is on a private network: {hook} on {INTERFACE}, and a proxy before a backend.")
    print(f"Three clients send at once for {SECONDS} s. The limit is burst + rate * time.\n")

    print("First policy")
    play(testbed, daemon, sink, FIRST)

    daemon.apply(SECOND.policy())
    print("Second policy, after `rlbpf policy apply`")
    play(testbed, daemon, sink, SECOND)

    daemon.apply(THIRD.policy(ban=BAN))
    print("Third policy, with a ban, against an HTTP flood that ignores 429s and reconnects")
    play_ban(testbed, daemon, THIRD)

    daemon.stop()
    daemon.detach()


def ignore_stop_signals() -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def interrupt(number: int, _frame: FrameType | None) -> None:
    ignore_stop_signals()
    print("\nInterrupted; cleaning up.", file=sys.stderr)
    sys.exit(128 + number)


def main() -> None:
    if os.geteuid() != 0:
        sys.exit("The demo makes network namespaces, which needs root.")
    for number in STOP_SIGNALS:
        signal.signal(number, interrupt)

    with Testbed() as testbed:
        try:
            demonstrate(testbed)
        finally:
            ignore_stop_signals()  # Nothing may cut the clean-up short.
    print("The daemon, its kernel programs and the network are removed.")


if __name__ == "__main__":
    main()
