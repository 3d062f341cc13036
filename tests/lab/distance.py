"""A TCP relay that makes a server seem far away."""

import queue
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from lab.namespace import Namespace
from lab.network import LOOPBACK


def _in_thread(work: Callable[[], None]) -> None:
    threading.Thread(target=work, daemon=True).start()


class Distance:
    """Adds `round_trip` seconds to the way to `port` and back."""

    def __init__(self, host: Namespace, port: int, round_trip: float) -> None:
        self._host = host
        self._target = port
        self._one_way = round_trip / 2
        self._listener = host.bind(LOOPBACK)
        self._listener.settimeout(None)
        self._listener.listen()
        self.port: int = self._listener.getsockname()[1]
        _in_thread(self._accept)

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                far = self._host.connect(LOOPBACK, self._target)
                for source, sink in (near, far), (far, near):
                    source.settimeout(None)
                    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._carry(source, sink)

    def _carry(self, source: socket.socket, sink: socket.socket) -> None:
        on_the_way: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()

        def read() -> None:
            with suppress(OSError):
                while data := source.recv(1 << 16):
                    on_the_way.put((time.monotonic() + self._one_way, data))
            on_the_way.put((0, b""))

        def write() -> None:
            with suppress(OSError), sink:
                while (piece := on_the_way.get())[1]:
                    time.sleep(max(0, piece[0] - time.monotonic()))
                    sink.sendall(piece[1])
                sink.shutdown(socket.SHUT_RDWR)

        _in_thread(read)
        _in_thread(write)
