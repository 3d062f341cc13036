"""One round of load from wrk or h2load."""

import math
import re
from dataclasses import dataclass

from bench.servers import GRPC_MESSAGE, GRPC_METHOD, OTHER_CPU, Measured
from lab.commands import Argument
from lab.network import LOOPBACK

CONNECTIONS = 64
HTTP2_CONNECTIONS = 8


@dataclass(frozen=True)
class Counts:
    requests: int
    refused: int
    per_second: float
    p99_ms: float = float("nan")


def _find(pattern: str, text: str) -> str:
    found = re.search(pattern, text)
    return found[1] if found else "0"


def _run(gateway: Measured, *command: Argument) -> str:
    return gateway.host.run("taskset", "-c", str(OTHER_CPU), *command)


def wrk(
    gateway: Measured, seconds: float, target: str = "/", *options: Argument, tls: bool = False
) -> Counts:
    url = f"http{'s' * tls}://{LOOPBACK}:{gateway.port + tls}{target}"
    # wrk's own handshakes are slow, and would fill the round.
    connections = CONNECTIONS // 4 if tls else CONNECTIONS
    duration = f"-d{math.ceil(seconds)}s"
    command = ["wrk", "--latency", "-t1", f"-c{connections}", duration, *options, url]
    if seconds % 1:
        # wrk counts in whole seconds, but also reports when it is interrupted.
        command[:0] = ["timeout", "--foreground", "--preserve-status", "-sINT", str(seconds)]
    report = _run(gateway, *command)
    unit = {"us": 1e-3, "ms": 1.0, "s": 1e3}[_find(r"99%\s+[\d.]+(\w+)", report)]
    return Counts(
        int(_find(r"(\d+) requests in", report)),
        int(_find(r"3xx responses: (\d+)", report)),
        float(_find(r"Requests/sec:\s+([\d.]+)", report)),
        float(_find(r"99%\s+([\d.]+)", report)) * unit,
    )


def _h2load(gateway: Measured, seconds: float, *arguments: Argument) -> str:
    streams = f"-c{HTTP2_CONNECTIONS}", f"-m{CONNECTIONS // HTTP2_CONNECTIONS}"
    return _run(gateway, "h2load", *streams, f"-D{round(1e3 * seconds)}ms", *arguments)


def h2load(gateway: Measured, seconds: float) -> Counts:
    report = _h2load(gateway, seconds, f"https://{LOOPBACK}:{gateway.port + 1}/")
    done = int(_find(r"(\d+) done", report))
    return Counts(done, int(_find(r"(\d+) failed", report)), done / seconds)


def checks(gateway: Measured, seconds: float, header: str, *, http1: bool) -> Counts:
    """Without TLS. HTTP/1.1 gets more connections, as proxies do not pipeline."""
    protocol = ["--h1", f"-c{CONNECTIONS}", "-m1"] if http1 else []
    report = _h2load(
        gateway, seconds, *protocol, "-H", header, f"http://{LOOPBACK}:{gateway.port}/"
    )
    done = int(_find(r"(\d+) done", report))
    return Counts(done, int(_find(r"(\d+) failed", report)), done / seconds)


def grpc_calls(
    gateway: Measured, seconds: float, method: str = GRPC_METHOD, request: bytes = GRPC_MESSAGE
) -> Counts:
    """Unary calls over h2c.

    A failed call has status 200 too, and h2load reads no trailers. So one call is read in full
    beforehand, and of the rest, those that bring no message count as refused.
    """
    message = gateway.folder / "message"
    message.write_bytes(request)
    call: list[Argument] = [
        *("-H", "content-type: application/grpc", "-H", "te: trailers", "-d", message),
        f"http://{LOOPBACK}:{gateway.port}{method}",
    ]
    frames = _run(gateway, "nghttp", "--verbose", "--null-out", *call)
    if not re.search(r"recv DATA frame.*\) grpc-status: 0\n", frames, re.DOTALL):
        raise RuntimeError(f"a call through {gateway.name} failed:\n{frames}\n{gateway.log}")

    report = _h2load(gateway, seconds, *call)
    done = int(_find(r"(\d+) done", report))
    answer_bytes = int(_find(r"recv DATA frame <length=(\d+)", frames))
    messages = int(_find(r"\((\d+)\) data", report)) // answer_bytes
    failed = max(int(_find(r"(\d+) failed", report)), done - messages)
    return Counts(done, failed, done / seconds)
