"""HTTP/2 frame by frame, for what curl and nghttp will not send."""

import struct
from typing import NamedTuple

from proxy_rig import tls_client

DATA, HEADERS, RST_STREAM, SETTINGS, PING, GOAWAY = 0, 1, 3, 4, 6, 7
ACK, END_STREAM, END_HEADERS = 1, 1, 4
NO_ERROR, PROTOCOL_ERROR, INTERNAL_ERROR, REFUSED_STREAM, CANCEL = 0, 1, 2, 7, 8


class Frame(NamedTuple):
    kind: int
    flags: int = 0
    stream: int = 0
    payload: bytes = b""

    def __bytes__(self):
        head = struct.pack("!BBI", self.kind, self.flags, self.stream)
        return len(self.payload).to_bytes(3) + head + self.payload

    @property
    def error(self):
        return int.from_bytes(self.payload[4:8] if self.kind == GOAWAY else self.payload)


def headers(stream, *extra, method="GET", flags=END_STREAM | END_HEADERS):
    fields = [(":method", method), (":scheme", "https"), (":authority", "a.test"), (":path", "/")]
    block = "".join(
        f"\0{chr(len(name))}{name}{chr(len(value))}{value}" for name, value in [*fields, *extra]
    )
    return bytes(Frame(HEADERS, flags, stream, block.encode()))


def reset(stream):
    return bytes(Frame(RST_STREAM, 0, stream, CANCEL.to_bytes(4)))


def connect(rig):
    wire = rig.connect_tls(tls_client(protocol="h2"))
    return wire.send(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes(Frame(SETTINGS)))


def next_frame(wire, kind):
    """Skips frames of other kinds."""
    while head := wire.read(9):
        frame = Frame(*struct.unpack("!BBI", head[3:]), wire.read(int.from_bytes(head[:3])))
        if frame.kind == kind:
            return frame
    raise EOFError(f"the connection ended before a frame of type {kind}")
