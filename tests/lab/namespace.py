"""Network namespaces that have no name, so that even a killed run leaves none behind."""

import ctypes
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager

from lab import commands
from lab.waiting import TIMEOUT

_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


def _check(result: int, call: str) -> None:
    if result != 0:
        error = ctypes.get_errno()
        raise OSError(error, f"{call}: {os.strerror(error)}")


def _open_current() -> int:
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


@contextmanager
def _returning_afterwards() -> Iterator[None]:
    origin = _open_current()
    try:
        yield
    finally:
        _check(_libc.setns(origin, _CLONE_NEWNET), "setns")
        os.close(origin)


def family_of(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


class Namespace:
    """Lives until it is closed and its last socket and process are gone."""

    def __init__(self) -> None:
        with _returning_afterwards():
            _check(_libc.unshare(_CLONE_NEWNET), "unshare")
            self._descriptor = _open_current()
        self.path = f"/proc/{os.getpid()}/fd/{self._descriptor}"

    def close(self) -> None:
        os.close(self._descriptor)

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Moves this thread in. Sockets and processes made meanwhile stay inside.

        Unlike `ip netns exec`, this leaves the mounts alone, and with them the pinned programs.
        """
        with _returning_afterwards():
            _check(_libc.setns(self._descriptor, _CLONE_NEWNET), "setns")
            yield

    def run(self, *command: commands.Argument, stdin: str = "") -> str:
        with self.entered():
            return commands.run(*command, stdin=stdin).stdout

    def ip(self, *lines: str) -> None:
        self.run("ip", "-batch", "-", stdin="\n".join(lines) + "\n")

    def bind(self, address: str, port: int = 0, kind: int = socket.SOCK_STREAM) -> socket.socket:
        with self.entered():
            bound = socket.socket(family_of(address), kind)
        bound.settimeout(TIMEOUT)
        bound.bind((address, port))
        return bound

    def connect(self, address: str, port: int, source: str | None = None) -> socket.socket:
        with self.entered():
            connection = socket.create_connection(
                (address, port), TIMEOUT, (source, 0) if source else None
            )
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection
