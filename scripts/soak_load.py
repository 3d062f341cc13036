"""The soak's traffic. Each method of `Load` is one step of a stream."""

import http.client
import json
import socket
import time
from collections import Counter
from dataclasses import dataclass
from ipaddress import IPv4Address

from soak_policy import BALANCER, POLITE_PORT

from lab.http_client import HttpClient
from lab.network import CLIENTS_V4, CLIENTS_V6, GATEWAY_V4, gateway_for
from lab.testbed import Testbed

_POLITE, _, _FLOODER, _ = CLIENTS_V4
_FLOODED_PORT = 5354
_REQUESTS_PER_CONNECTION = 50
_JSON = {"Content-Type": "application/json"}
_FORM = {"Content-Type": "application/x-www-form-urlencoded"}


def stranger(number: int) -> str:
    """An address of the range that is set aside for benchmarks."""
    return str(IPv4Address("198.18.0.0") + number % (1 << 17))


@dataclass(frozen=True)
class Failure:
    started: float
    ended: float
    outcome: str


class Load:
    def __init__(self, testbed: Testbed, http_port: int, service_port: int) -> None:
        self.failures: list[Failure] = []
        self.counts: Counter[str] = Counter()
        self._hosts = testbed.clients
        self._over_ipv4, self._over_ipv6, self._balancer, self._chat, self._signin, self._waiter = (
            HttpClient(testbed.clients, gateway_for(source), http_port, source)
            for source in (_POLITE, CLIENTS_V6[0], BALANCER, _POLITE, _POLITE, _POLITE)
        )
        self._envoy = HttpClient(testbed.clients, GATEWAY_V4, service_port, BALANCER)
        self._sink = testbed.udp_sink(POLITE_PORT)

    def request_with_new_key(self, step: int) -> None:
        self._request_politely(self._over_ipv4, step, "/", None, {"X-Api-Key": f"brief-{step}"})

    def post_with_lasting_key(self, step: int) -> None:
        headers = {"X-Api-Key": f"lasting-{step // 200}"}
        self._request_politely(self._over_ipv6, step, "/", bytes(4096), headers)

    def spend_tokens(self, step: int) -> None:
        body = json.dumps({"user": f"user-{step // 5}"}).encode()
        self._request_politely(self._chat, step, "/tokens", body, _JSON)

    def sign_in(self, step: int) -> None:
        """One user knows the password, and another's is guessed."""
        right = f"username=owner-{step // 8}&password=right".encode()
        self._request_politely(self._signin, step, "/signin", right, _FORM)
        wrong = f"username=victim-{step // 8}&password=wrong".encode()
        status = self._signin.fetch("/signin", method="POST", headers=_FORM, body=wrong).status
        self.counts[f"wrong passwords answered {status}"] += 1

    def wait_in_line(self, step: int) -> None:
        """The last request is abandoned while it waits."""
        for _ in range(2):
            self._request_politely(self._waiter, step, "/smooth", None, {})
        self._waiter.request("GET", "/smooth")
        self._waiter.close()

    def call_rate_limit_service(self, step: int) -> None:
        entries = [{"key": "user", "value": f"user-{step // 3}"}]
        call = json.dumps({"domain": "soak", "descriptors": [{"entries": entries}]}).encode()
        self._request_politely(self._envoy, step, "/json", call, _JSON)

    def guess_passwords(self, step: int) -> None:
        headers = {"X-Forwarded-For": stranger(step // 8)}
        status = self._balancer.fetch("/login", headers=headers).status
        self.counts[f"logins answered {status}"] += 1

    def send_datagrams(self, step: int) -> None:
        self._send(_POLITE, POLITE_PORT, 1)
        self._send(_FLOODER, _FLOODED_PORT, 20)
        for number in range(5 * step, 5 * step + 5):
            self._send(stranger(number), _FLOODED_PORT, 1)
        self.counts["conforming datagrams"] += 1

    def datagrams_lost(self) -> int:
        return self.counts["conforming datagrams"] - self._sink.received(_POLITE)

    def _request_politely(
        self, client: HttpClient, step: int, path: str, body: bytes | None, headers: dict[str, str]
    ) -> None:
        method = "POST" if body else "GET"
        started = time.monotonic()
        try:
            client.request(method, path, body, headers)
            response = client.getresponse()
            response.read()
            outcome = str(response.status)
        except (OSError, http.client.HTTPException) as error:
            outcome = repr(error)
        self.counts[f"conforming requests, {method} {path}"] += 1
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
