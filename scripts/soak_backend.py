"""A backend in a process of its own, so that a kill also cuts its open connections."""

import sys
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from lab.namespace import Namespace
from lab.network import LOOPBACK
from lab.process import Server

_ANSWER = b'{"usage": {"total_tokens": 7}}'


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
        body = self.rfile.read(int(self.headers.get("Content-Length", "0")))
        status = b"401 Unauthorized" if b"password=wrong" in body else b"200 OK"
        fields = b"Content-Type: application/json\r\nContent-Length: %d" % len(_ANSWER)
        self.wfile.write(b"HTTP/1.1 %s\r\n%s\r\n\r\n%s" % (status, fields, _ANSWER))

    do_GET = do_POST = _serve  # noqa: N815


if __name__ == "__main__":
    ThreadingHTTPServer((LOOPBACK, int(sys.argv[1])), _Handler).serve_forever()
