"""A backend in a process of its own, so that a kill also cuts its open connections."""

import sys
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from lab.namespace import Namespace
from lab.network import LOOPBACK
from lab.process import Server


class KillableBackend(Server):
    def __init__(self, host: Namespace, folder: Path, port: int) -> None:
        super().__init__(host, folder / f"backend-{port}.log")
        self.port = port
        self.url = f"http://{LOOPBACK}:{port}"

    def start(self) -> None:
        self._launch([sys.executable, "-B", __file__, str(self.port)], self._is_listening)

    def _is_listening(self) -> bool:
        with suppress(ConnectionRefusedError), self.host.connect(LOOPBACK, self.port):
            return True
        return False


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def _serve(self) -> None:
        self.rfile.read(int(self.headers.get("Content-Length", "0")))
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nok\n")

    do_GET = do_POST = _serve  # noqa: N815


if __name__ == "__main__":
    ThreadingHTTPServer((LOOPBACK, int(sys.argv[1])), _Handler).serve_forever()
