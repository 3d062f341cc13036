"""Sending packets to the gateway, and counting those that get past its kernel program."""

import json
import socket
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import asdict

from lab import udp_sender
from lab.namespace import Namespace
from lab.network import gateway_for
from lab.process import DIE_WITH_PARENT
from lab.udp_sender import Report, Stream

_SO_RCVBUFFORCE = 33
_SINK_BUFFER_BYTES = 512 << 20


def send_udp(clients: Namespace, *streams: Stream) -> list[Report]:
    """Sends the streams at once, each from its own process, and returns when all have ended."""
    with ExitStack() as cleanup:
        senders = []
        for stream in streams:
            command = [*DIE_WITH_PARENT, sys.executable, "-I", "-S", udp_sender.__file__]
            with clients.entered():
                sender = subprocess.Popen(
                    [*command, gateway_for(stream.source), json.dumps(asdict(stream))],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    start_new_session=True,
                )
            cleanup.enter_context(sender)
            cleanup.callback(sender.kill)
            assert sender.stdin is not None
            assert sender.stdout is not None
            senders.append((sender.stdin, sender.stdout))

        for _, output in senders:
            output.readline()
        for start, _ in senders:
            start.close()
        reports = [output.read() for _, output in senders]
    if not all(reports):
        raise RuntimeError("a UDP sender failed; its error is on standard error")
    return [Report(**json.loads(report)) for report in reports]


def duration(*reports: Report) -> float:
    """From the first datagram of any stream to the last."""
    return max(report.ended for report in reports) - min(report.started for report in reports)


def send_syns(clients: Namespace, source: str, port: int, count: int) -> None:
    """One SYN each, if nothing listens on the port: every attempt ends before it can repeat."""
    for _ in range(count):
        with clients.bind(source) as attempt:
            attempt.setblocking(False)
            attempt.connect_ex((gateway_for(source), port))


class UdpSink:
    """Datagrams wait in a large buffer until asked for, so counting takes no CPU from a flood."""

    def __init__(self, host: Namespace, port: int) -> None:
        self.port = port
        self._socket = host.bind("::", port, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _SINK_BUFFER_BYTES)
        self._socket.setblocking(False)
        self._counts: Counter[str] = Counter()

    def close(self) -> None:
        self._socket.close()

    def received(self, source: str) -> int:
        """How many have come from this address so far."""
        with suppress(BlockingIOError):
            while True:
                _, (address, *_) = self._socket.recvfrom(1)
                self._counts[address.removeprefix("::ffff:")] += 1
        return self._counts[source]
