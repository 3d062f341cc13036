"""An HTTP/1.1 backend that records what reaches it.

/echo      answers with the request's body
/json      as /echo, and calls it JSON
/bytes/N   answers with N zero bytes
/status/N  answers with that status
/held      sends FIRST_PART as a chunk, and LAST_PART once `release` is set
/drop      closes the connection without an answer
/garbage   answers with something other than HTTP
/silent    as /drop, once `release` is set
otherwise  answers GREETING
"""

import socketserver
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from email.message import Message
from http.server import BaseHTTPRequestHandler
from typing import Any

from lab.namespace import Namespace
from lab.network import LOOPBACK
from lab.waiting import TIMEOUT

GREETING = b"hello from the backend\n"
FIRST_PART = b"first part\n"
LAST_PART = b"last part\n"
_PIECE_SIZE = 1 << 16


@dataclass
class Request:
    """Recorded when its head arrives; the body grows as it is read."""

    method: str
    target: str
    headers: Message
    peer_port: int
    body: bytearray


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: "Backend"

    def _serve(self) -> None:
        request = Request(
            self.command, self.path, self.headers, self.client_address[1], bytearray()
        )
        self.server.requests.append(request)
        for piece in self._read_body():
            request.body += piece

        match (self.server.forced_path or self.path).split("/")[1:]:
            case ["echo"]:
                self._answer(bytes(request.body))
            case ["json"]:
                self._answer(bytes(request.body), content_type="application/json")
            case ["bytes", count]:
                self._answer(bytes(int(count)))
            case ["status", status]:
                self._answer(GREETING, int(status))
            case ["held"]:
                self._answer_in_two_parts()
            case ["drop"]:
                self.close_connection = True
            case ["garbage"]:
                self.wfile.write(b"not HTTP\r\n\r\n")
            case ["silent"]:
                self.server.release.wait(2 * TIMEOUT)
                self.close_connection = True
            case _:
                self._answer(GREETING)

    do_GET = do_HEAD = do_POST = do_PUT = do_DELETE = do_OPTIONS = _serve  # noqa: N815

    def log_message(self, *_: object) -> None:
        """Silent: `Backend.requests` is the log."""

    def _read_body(self) -> Iterator[bytes]:
        if self.headers["Transfer-Encoding"] != "chunked":
            yield from self._read(int(self.headers.get("Content-Length", "0")))
            return
        while size := int(self.rfile.readline().split(b";")[0], 16):
            yield from self._read(size)
            self.rfile.readline()
        while self.rfile.readline().strip():
            pass  # Trailers.

    def _read(self, size: int) -> Iterator[bytes]:
        while size > 0:
            piece = self.rfile.read1(min(size, _PIECE_SIZE))
            if not piece:
                raise ConnectionResetError("the body ended early")
            size -= len(piece)
            yield piece

    def _answer(self, body: bytes, status: int = 200, content_type: str = "") -> None:
        self.send_response(status)
        if content_type:
            self.send_header("Content-Type", content_type)
        self.send_header("X-Backend", self.server.url)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def _answer_in_two_parts(self) -> None:
        self.send_response(200)
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()
        self._write_chunk(FIRST_PART)
        # Outwait the client, so that a proxy which buffers the answer makes it time out.
        self.server.release.wait(2 * TIMEOUT)
        self._write_chunk(LAST_PART)
        self._write_chunk(b"")

    def _write_chunk(self, data: bytes) -> None:
        self.wfile.write(b"%x\r\n%b\r\n" % (len(data), data))


class Backend(socketserver.ThreadingTCPServer):
    """Serves from threads of this process."""

    daemon_threads = True
    request_queue_size = 1024

    def __init__(self, host: Namespace) -> None:
        with host.entered():
            super().__init__((LOOPBACK, 0), _Handler)
        self.url = f"http://{LOOPBACK}:{self.server_address[1]}"
        self.requests: list[Request] = []
        self.release = threading.Event()
        self.forced_path: str | None = None  # If set, every request is served as this path.
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def close(self) -> None:
        self.release.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        # Killed daemons reset their connections as a matter of course.
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, client_address)
