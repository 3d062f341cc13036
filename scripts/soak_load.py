"""The soak's policies and its traffic. Each method of `Load` is one step of a stream."""

import http.client
import socket
import time
from collections import Counter
from dataclasses import dataclass
from ipaddress import IPv4Address

from lab.cli import Policy
from lab.http_client import HttpClient
from lab.network import CLIENTS_V4, CLIENTS_V6, GATEWAY_V4, gateway_for
from lab.testbed import Testbed

_POLITE, _BALANCER, _FLOODER, _ = CLIENTS_V4
_POLITE_PORT = 5353
_FLOODED_PORT = 5354
_REQUESTS_PER_CONNECTION = 50


def policy(turn: int) -> Policy:
    """Each turn changes rates, and renames a rule and a limit so that their state is replaced."""
    rate = f"{1000 + turn % 7}/s"
    key = "header:X-Api-Key"
    limits = {
        "leased": {"key": key, "rate": rate},
        "exact": {"key": key, "rate": rate, "algorithm": "sliding_window", "sync": "exact"},
        f"renamed-{turn}": {"rate": [rate, "100000/m"], "algorithm": "fixed_window"},
        "in-flight": {"algorithm": "concurrency", "max": 20},
    }
    ban = {"after": 3, "within": "10s", "for": "2s", "max": "4s"}
    return {
        "version": 1,
        "client_ip": {"trusted_proxies": [_BALANCER]},
        "deny": [f"203.0.113.{turn % 256}"],
        "packets": [
            {"name": f"syn-{turn}", "match": {"protocol": "tcp", "syn": True}, "rate": rate},
            {
                "name": "polite",
                "match": {"protocol": "udp", "ports": [_POLITE_PORT]},
                "rate": rate,
                "sync": "leased",
            },
            {"name": "flood", "match": {"protocol": "udp"}, "rate": f"{50 + turn % 7}/s"},
        ],
        "limits": {**limits, "login": {"rate": "2/m", "ban": ban}},
        "routes": [{"match": {"path": "/login"}, "limits": ["login"]}, {"limits": list(limits)}],
    }


def stranger(number: int) -> str:
    """An address of the range that is set aside for benchmarks."""
    return str(IPv4Address("198.18.0.0") + number % (1 << 17))


@dataclass(frozen=True)
class Failure:
    started: float
    ended: float
    outcome: str


class Load:
    def __init__(self, testbed: Testbed, http_port: int) -> None:
        self.failures: list[Failure] = []
        self.counts: Counter[str] = Counter()
        self._hosts = testbed.clients
        self._over_ipv4, self._over_ipv6, self._balancer = (
            HttpClient(testbed.clients, gateway_for(source), http_port, source)
            for source in (_POLITE, CLIENTS_V6[0], _BALANCER)
        )
        self._sink = testbed.udp_sink(_POLITE_PORT)

    def request_with_new_key(self, step: int) -> None:
        self._request_politely(self._over_ipv4, step, f"brief-{step}", None)

    def post_with_lasting_key(self, step: int) -> None:
        self._request_politely(self._over_ipv6, step, f"lasting-{step // 200}", bytes(4096))

    def guess_passwords(self, step: int) -> None:
        headers = {"X-Forwarded-For": stranger(step // 8)}
        status = self._balancer.fetch("/login", headers=headers).status
        self.counts[f"logins answered {status}"] += 1

    def send_datagrams(self, step: int) -> None:
        self._send(_POLITE, _POLITE_PORT, 1)
        self._send(_FLOODER, _FLOODED_PORT, 20)
        for number in range(5 * step, 5 * step + 5):
            self._send(stranger(number), _FLOODED_PORT, 1)
        self.counts["conforming datagrams"] += 1

    def datagrams_lost(self) -> int:
        return self.counts["conforming datagrams"] - self._sink.received(_POLITE)

    def _request_politely(
        self, client: HttpClient, step: int, key: str, body: bytes | None
    ) -> None:
        started = time.monotonic()
        try:
            client.request("POST" if body else "GET", "/", body, {"X-Api-Key": key})
            response = client.getresponse()
            response.read()
            outcome = str(response.status)
        except (OSError, http.client.HTTPException) as error:
            outcome = repr(error)
        self.counts[f"conforming {'POST' if body else 'GET'} requests"] += 1
        if outcome != "200":
            self.failures.append(Failure(started, time.monotonic(), outcome))
        if outcome != "200" or step % _REQUESTS_PER_CONNECTION == 0:
            client.close()

    def _send(self, source: str, port: int, count: int) -> None:
        with self._hosts.entered(), socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, 1)  # Allows any source.
            sender.bind((source, 0))
            for _ in range(count):
                sender.sendto(b"soak", (GATEWAY_V4, port))
