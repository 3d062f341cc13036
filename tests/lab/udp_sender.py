"""Sends one stream of datagrams. `lab.packets` runs it as a process, to have a CPU of its own.

It takes a `Stream` as JSON, prints a line when ready, starts when its input closes, and prints a
`Report` as JSON.
"""

import errno
import json
import os
import socket
import sys
import time
from dataclasses import asdict, dataclass

# Several source ports spread a stream over the receive queues, as a real flood's do.
_SOURCE_PORTS = 16
_IP_RECVERR = 11
_IPV6_RECVERR = 25


@dataclass(frozen=True)
class Stream:
    """Ends after `count` datagrams or `seconds`, whichever comes first."""

    source: str
    port: int
    count: int = 5_000_000
    seconds: float = 60.0
    per_second: float | None = None  # None is as fast as possible.
    payload_size: int = 32
    cpu: int | None = None


@dataclass(frozen=True)
class Report:
    """Times are on the monotonic clock, which all processes share."""

    sent: int
    started: float
    ended: float


def _open(stream: Stream, destination: str) -> socket.socket:
    # Without RECVERR, a datagram that a full veth drops would count as sent.
    if ":" in destination:
        sender = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
        sender.setsockopt(socket.IPPROTO_IPV6, _IPV6_RECVERR, 1)
    else:
        sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        sender.setsockopt(socket.IPPROTO_IP, _IP_RECVERR, 1)
    sender.bind((stream.source, 0))
    sender.connect((destination, stream.port))
    return sender


def _send(stream: Stream, senders: list[socket.socket]) -> Report:
    payload = bytes(stream.payload_size)
    sent = 0
    started = now = time.monotonic()
    while sent < stream.count and now < started + stream.seconds:
        if stream.per_second is not None:
            time.sleep(max(0.0, started + sent / stream.per_second - now))
        try:
            senders[sent % len(senders)].send(payload)
            sent += 1
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
        now = time.monotonic()
    return Report(sent, started, now)


def main(destination: str, stream_json: str) -> None:
    stream = Stream(**json.loads(stream_json))
    if stream.cpu is not None:
        os.sched_setaffinity(0, {stream.cpu})
    senders = [_open(stream, destination) for _ in range(_SOURCE_PORTS)]
    print("ready", flush=True)
    sys.stdin.read()
    print(json.dumps(asdict(_send(stream, senders))))


if __name__ == "__main__":
    main(*sys.argv[1:])
