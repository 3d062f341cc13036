"""Disturbs a loaded daemon for a while, and judges how it held up. scripts/soak runs it."""

import itertools
import json
import statistics
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from soak_backend import KillableBackend
from soak_load import Failure, Load, stranger
from soak_policy import policy

from lab.testbed import Testbed

HTTP_PORT = 8000
SERVICE_PORT = 8001
# Small, so that the tables are full before memory is compared.
TABLE_SIZE = "4096"
MOST_GROWTH = {"KiB resident": 2048, "descriptors": 4}
# In a shorter run the tables are still filling.
LEAST_SECONDS_TO_JUDGE_MEMORY = 240
# A killed process closes its sockets a moment after the signal.
KILL_MARGIN = 0.05


class Soak:
    def __init__(self, testbed: Testbed, seconds: int) -> None:
        self.seconds = seconds
        self.redis = testbed.new_redis()
        self.redis.start()
        self.backends = [KillableBackend(testbed.gateway, testbed.folder, p) for p in (3000, 3001)]
        options = ["--max-keys", TABLE_SIZE, "--max-sources", TABLE_SIZE, "--workers", "2"]
        options += ["--listen", f":{HTTP_PORT}", "--access-log", str(testbed.folder / "access.log")]
        options += ["--rls-http-listen", f":{SERVICE_PORT}"]
        for backend in self.backends:
            testbed.own(backend)
            backend.start()
            options += ["--upstream", backend.url]
        self.daemon = testbed.start_daemon(
            policy(0), attach="auto", proxy=False, redis=self.redis, options=options
        )
        self.load = Load(testbed, HTTP_PORT, SERVICE_PORT)
        self.kills: list[tuple[float, float]] = []
        self.usage: dict[str, list[int]] = {name: [] for name in MOST_GROWTH}
        self.most_bans = 0
        self._stop = threading.Event()
        self._ends_at = time.monotonic() + seconds

    def run(self) -> None:
        outage = min(10, self.seconds / 6)
        streams: list[tuple[Callable[[int], object], float]] = [
            (self.load.request_with_new_key, 1 / 40),
            (self.load.post_with_lasting_key, 1 / 10),
            (self.load.guess_passwords, 1 / 10),
            (self.load.spend_tokens, 1 / 10),
            (self.load.sign_in, 1 / 10),
            (self.load.wait_in_line, 1 / 4),
            (self.load.call_rate_limit_service, 1 / 20),
            (self.load.send_datagrams, 1 / 15),
            (lambda step: self.daemon.apply(policy(step)), 1),
            (self._operate, 5),
            (self._toggle_backend, outage * 0.35),
            (self._toggle_redis, outage),
            (self._measure, 1),
        ]
        with ThreadPoolExecutor(len(streams)) as pool:
            running = [pool.submit(self._repeat, *stream) for stream in streams]
            try:
                self._stop.wait(self.seconds)
            finally:
                self._stop.set()
            for stream in running:
                stream.result()

    def judge(self) -> bool:
        for name, count in sorted(self.load.counts.items()):
            print(f"{count:9} {name}")
        failed = [failure for failure in self.load.failures if not self._met_a_kill(failure)]
        cut_off = len(self.load.failures) - len(failed)
        print(f"{cut_off:9} requests in flight at {len(self.kills)} kills of a backend")
        lost = self.load.datagrams_lost()
        dropped = self.daemon.metric("rlbpf_packets_total", rule="flood", action="dropped")
        applies = self.daemon.metric("rlbpf_policy_revision") - 1
        refunds = self.daemon.metric("rlbpf_limit_refunds_total", limit="tokens")
        delayed = self.daemon.metric("rlbpf_limit_delayed_total", limit="smooth")
        locked_out = self.load.counts["wrong passwords answered 429"]
        outcomes = sorted({failure.outcome for failure in failed})
        findings = [
            (not failed, f"{len(failed)} other conforming requests failed {outcomes or ''}"),
            (lost == 0, f"{lost} conforming datagrams were lost"),
            (dropped > 0, f"the kernel dropped {dropped:.0f} packets of the flood"),
            (self.most_bans > 0, f"up to {self.most_bans} automatic bans were in force"),
            (refunds > 0, f"{refunds:.0f} requests got back part of their reserve"),
            (delayed > 0, f"{delayed:.0f} requests waited for their turn"),
            (locked_out > 0, f"{locked_out} wrong passwords were refused"),
            (applies >= 0.8 * self.seconds, f"{applies:.0f} policies were applied"),
        ]
        for name, samples in self.usage.items():
            quarter = len(samples) // 4
            early = statistics.median_low(samples[quarter : 2 * quarter])
            late = statistics.median_low(samples[-quarter:])
            if name == "KiB resident" and self.seconds < LEAST_SECONDS_TO_JUDGE_MEMORY:
                print(f"{late:9} {name}; the run is too short to judge that")
                continue
            is_flat = late - early <= MOST_GROWTH[name]
            findings.append((is_flat, f"{name}: {early} in the second quarter, {late} in the last"))
        status = self.daemon.stop()
        findings.append((status == 0, f"the daemon exited with {status}"))
        for holds, finding in findings:
            print(f"{'ok' if holds else 'FAILED':>9} {finding}")
        return all(holds for holds, _ in findings)

    def _repeat(self, action: Callable[[int], object], interval: float) -> None:
        """A late step is not made up for, so a stall never turns into a burst."""
        due = time.monotonic() + interval
        try:
            for step in itertools.count(1):
                if self._stop.wait(due - time.monotonic()):
                    return
                due = max(due, time.monotonic()) + interval
                action(step)
        finally:
            self._stop.set()

    def _operate(self, step: int) -> None:
        # A capture would wait for ever once the flood has stopped.
        if time.monotonic() < self._ends_at - 2:
            self.daemon.control("capture", "--rule", "flood", "--count", "5")
        bans = json.loads(self.daemon.control("ban", "list", "--json").stdout)["bans"]
        self.most_bans = max(self.most_bans, sum(not ban["manual"] for ban in bans))
        self.daemon.control("ban", "add", stranger(-step), "--for", "2s")
        self.daemon.control("top", "--interval", "500ms")
        self.daemon.metrics()

    def _toggle_backend(self, step: int) -> None:
        """Kill, start, and a pause in which the proxy takes it back; then the other's turn."""
        backend = self.backends[step // 4 % 2]
        if step % 4 == 1:
            started = time.monotonic()
            backend.kill()
            self.kills.append((started, time.monotonic() + KILL_MARGIN))
        elif step % 4 == 2:
            backend.start()

    def _toggle_redis(self, step: int) -> None:
        if step % 3 == 1:
            self.redis.kill()
            self.load.counts["kills of Redis"] += 1
        elif step % 3 == 2:
            self.redis.start()

    def _measure(self, second: int) -> None:
        process = Path(f"/proc/{self.daemon.pid}")
        resident = int((process / "status").read_text().split("VmRSS:")[1].split()[0])
        descriptors = len(list((process / "fd").iterdir()))
        self.usage["KiB resident"].append(resident)
        self.usage["descriptors"].append(descriptors)
        if second % max(1, self.seconds // 20) == 0:
            progress = f"{second}/{self.seconds} s: {resident} KiB, {descriptors} descriptors"
            print(f"{progress}, {len(self.load.failures)} failures", file=sys.stderr)

    def _met_a_kill(self, failure: Failure) -> bool:
        return failure.outcome == "502" and any(
            failure.started <= ended and started <= failure.ended for started, ended in self.kills
        )


def main(seconds: int) -> int:
    with Testbed() as testbed:
        soak = Soak(testbed, seconds)
        passed = False
        try:
            soak.run()
            passed = soak.judge()
        finally:
            if not passed:
                print(*soak.daemon.log.splitlines()[-40:], sep="\n", file=sys.stderr)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1])))
