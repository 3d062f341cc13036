"""Daemons that share a Redis, and cheap load on them: pipelined checks on raw sockets."""

import itertools
import re
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from lab.cli import BINARY
from lab.network import LOOPBACK, endpoint
from lab.waiting import wait_for_value

ROUND_SECONDS = 0.004
_STATUS = re.compile(rb"HTTP/1\.1 (\d{3}) ")
_keys = (f"key-{number}" for number in itertools.count())


def new_key():
    return next(_keys)


def fleet_policy(limits):
    """Each limit is on the path of its name."""
    return {
        "version": 1,
        "limits": {name: {"key": "header:X-Api-Key", **limit} for name, limit in limits.items()},
        "routes": [{"match": {"path": f"/{name}"}, "limits": [name]} for name in limits],
    }


@dataclass(frozen=True)
class Round:
    """Requests that were all decided between two times. Redis's clock is the wall clock."""

    sent: float
    answered: float
    statuses: Counter

    @property
    def admitted(self):
        return self.statuses[200]


def totals(rounds):
    return sum((each.statuses for each in rounds), Counter())


class Fleet:
    def __init__(self, testbed, url, limits, *, size=2, timeout="2s", options=(), first=BINARY):
        """`first` is the binary of the first daemon."""
        self._host = testbed.gateway
        self._ports = [7000 + len(testbed.servers) + number for number in range(size)]
        common = ["--workers", "1", "--redis", url, "--redis-timeout", timeout, *options]
        self.daemons = [
            testbed.start_daemon(
                fleet_policy(limits),
                proxy=False,
                options=[*common, "--check-listen", endpoint(LOOPBACK, port)],
                binary=first if port == self._ports[0] else BINARY,
            )
            for port in self._ports
        ]

    def wait_for_redis(self, *, up):
        for daemon in self.daemons:
            wait_for_value(lambda daemon=daemon: daemon.metric("rlbpf_redis_up"), int(up))

    def even(self):
        """The daemon of each request in turn."""
        return itertools.cycle(range(len(self.daemons)))

    def skewed(self):
        """90% on the first daemon."""
        others = range(1, len(self.daemons))
        return itertools.cycle([turn for other in others for turn in [0] * 9 + [other]])

    def ask(self, limit, key, count, turns=None):
        with self._connections() as connection_to:
            return _exchange(connection_to, limit, key, count, turns or self.even()).statuses

    def offer(self, limit, key, *, rate, seconds, turns=None, stop=None):
        """Never faster than `rate`: after a stall it does not catch up. `key` may make keys."""
        turns, rounds, owed = turns or self.even(), [], 0.0
        with self._connections() as connection_to:
            started = last = time.monotonic()
            while last < started + seconds and not (stop and stop.is_set()):
                time.sleep(max(0.0, last + ROUND_SECONDS - time.monotonic()))
                now = time.monotonic()
                count, owed = divmod(owed + rate * min(now - last, 4 * ROUND_SECONDS), 1)
                last = now
                if count:
                    rounds.append(_exchange(connection_to, limit, key, int(count), turns))
        return rounds

    @contextmanager
    def load(self, *limits):
        """In the background, one request at a time for each limit. Fills the list at the end."""
        rounds, stop = [], threading.Event()
        pace = {"rate": 1 / (4 * ROUND_SECONDS), "seconds": 100, "stop": stop}
        with ThreadPoolExecutor(len(limits)) as pool:
            streams = [pool.submit(self.offer, limit, new_key(), **pace) for limit in limits]
            try:
                yield rounds
            finally:
                stop.set()
            for stream in streams:
                rounds += stream.result()

    @contextmanager
    def _connections(self):
        opened = {}
        with ExitStack() as cleanup:

            def connection_to(daemon):
                if daemon not in opened:
                    connection = self._host.connect(LOOPBACK, self._ports[daemon])
                    opened[daemon] = cleanup.enter_context(connection)
                return opened[daemon]

            yield connection_to


def _exchange(connection_to, limit, key, count, turns):
    def request():
        value = key() if callable(key) else key
        return f"GET /{limit} HTTP/1.1\r\nHost: fleet\r\nX-Api-Key: {value}\r\n\r\n".encode()

    shares = Counter(connection_to(daemon) for daemon in itertools.islice(turns, count))
    sent, statuses = time.time(), Counter()
    for connection, share in shares.items():
        connection.sendall(b"".join(request() for _ in range(share)))
    for connection, share in shares.items():
        received = b""
        while len(found := _STATUS.findall(received)) < share:
            more = connection.recv(1 << 20)
            assert more, "the daemon closed the connection"
            received += more
        statuses.update(map(int, found))
    return Round(sent, time.time(), statuses)
