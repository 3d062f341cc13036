"""A client that plays one script on many connections."""

import os
import socket
import ssl
import struct
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from bench.misconduct import TICK_SECONDS, Script
from lab.namespace import Namespace
from lab.network import CLIENTS_V4, GATEWAY_V4

SOURCES = CLIENTS_V4[1:]
RECONNECT_SECONDS = 0.1
TCP_ESTABLISHED = 1


@dataclass(frozen=True)
class Hostile:
    script: Callable[[], Script]
    connections: int
    http2: bool = False
    addresses: int = 1
    bytes_read_a_tick: int = 1 << 16
    # If set, the connections arrive this many seconds apart, and none is replaced.
    spacing: float = 0.0


def run(hostile: Hostile, clients: Namespace, port: int, end: float) -> int:
    """Until `end` on the monotonic clock. Returns how many connections the gateway closed."""
    os.nice(10)  # It shares a CPU with the polite client and the backend.
    tls = None
    if hostile.http2:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
        tls.set_alpn_protocols(["h2"])
    with ThreadPoolExecutor(hostile.connections) as threads:
        keep = partial(_keep_connected, hostile, clients, port, tls, end)
        return sum(threads.map(keep, range(hostile.connections)))


def _keep_connected(
    hostile: Hostile,
    clients: Namespace,
    port: int,
    tls: ssl.SSLContext | None,
    end: float,
    number: int,
) -> int:
    time.sleep(max(0.0, min(number * hostile.spacing, end - time.monotonic())))
    source = SOURCES[number % hostile.addresses]
    closed = 0
    while time.monotonic() < end:
        try:
            with clients.bind(source) as plain:
                plain.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, hostile.bytes_read_a_tick)
                plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                plain.connect((GATEWAY_V4, port + hostile.http2))
                with tls.wrap_socket(plain) if tls else plain as connection:
                    _play(hostile, connection, end)
        except (ConnectionError, ssl.SSLError):
            closed += 1
            time.sleep(RECONNECT_SECONDS)
        if hostile.spacing:
            break
    return closed


def _play(hostile: Hostile, connection: socket.socket, end: float) -> None:
    for piece in hostile.script():
        if time.monotonic() >= end:
            return
        if piece:
            connection.settimeout(1.0)
            with suppress(TimeoutError):
                connection.sendall(piece)
        time.sleep(TICK_SECONDS)
        # A read would not tell of a close until all that came before it had been read.
        if connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1)[0] != TCP_ESTABLISHED:
            raise ConnectionResetError
        _discard(connection, hostile.bytes_read_a_tick)


def _discard(connection: socket.socket, most: int) -> None:
    connection.setblocking(False)
    with suppress(BlockingIOError, ssl.SSLWantReadError):
        while most > 0 and (received := connection.recv(most)):
            most -= len(received)
