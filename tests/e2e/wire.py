"""One end of a connection, for tests that choose and check every byte of HTTP/1."""

import select
import socket
import struct
from dataclasses import dataclass


def request(*lines, method="GET", target="/", body=b""):
    head = [f"{method} {target} HTTP/1.1", "Host: a.test", *lines, "", ""]
    return "\r\n".join(head).encode() + body


def post(length, *lines, target="/", body=b""):
    """With a stated `length`, of which `body` may be only the start."""
    return request(f"Content-Length: {length}", *lines, method="POST", target=target, body=body)


def response(*lines, status="200 OK", body=b""):
    return "\r\n".join([f"HTTP/1.1 {status}", *lines, "", ""]).encode() + body


OK = response("Content-Length: 2", body=b"ok")
CHUNKED = "Transfer-Encoding: chunked"


@dataclass
class Message:
    start: str
    fields: list[tuple[str, str]]
    body: bytes = b""
    trailers: list[tuple[str, str]] | None = None

    @property
    def status(self):
        return int(self.start.split()[1])

    def __getitem__(self, name):
        """Every value of a header, so that a doubled one shows."""
        return [value for field, value in self.fields if field == name]


class Wire:
    def __init__(self, connection):
        self.socket = connection
        self._input = connection.makefile("rb")

    def close(self):
        self._input.close()
        self.socket.close()

    def abort(self):
        """Closes with a reset."""
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close()

    def send(self, data):
        self.socket.sendall(data)
        return self

    def read(self, size=-1):
        return self._input.read(size)

    def peek(self):
        """Waits for input, and leaves it to be read."""
        return self._input.peek()

    def is_ready_within(self, seconds):
        """Whether more arrives, or the end. Blind to what an earlier read took in and left."""
        return bool(select.select([self.socket], [], [], seconds)[0])

    def head(self):
        start = self._line()
        assert start, "the connection ended before a message"
        return Message(start, self._fields())

    def chunk(self):
        size = int(self._line(), 16)
        return self.read(size + 2)[:-2] if size else b""

    def message(self):
        message = self.head()
        if message["transfer-encoding"]:
            message.body = b"".join(iter(self.chunk, b""))
            message.trailers = self._fields()
        elif message["content-length"]:
            message.body = self.read(int(message["content-length"][0]))
        return message

    def ask(self, data=None):
        return self.send(data or request()).message()

    def answer(self, data=OK):
        """Returns the request that it answered."""
        received = self.message()
        self.send(data)
        return received

    def ends(self):
        """Waits for a close or a reset; false if a byte comes first."""
        try:
            return self.read(1) == b""
        except ConnectionResetError:
            return True

    def _line(self):
        return self._input.readline().decode().removesuffix("\r\n")

    def _fields(self):
        pairs = (line.split(":", 1) for line in iter(self._line, ""))
        return [(name.lower(), value.strip()) for name, value in pairs]
