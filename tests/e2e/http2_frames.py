"""HTTP/2 frame by frame, for what curl and nghttp will not send."""

import struct
from typing import NamedTuple

import hpack

from lab.network import CLIENTS_V4
from proxy_rig import tls_client

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
DATA, HEADERS, PRIORITY, RST_STREAM, SETTINGS = 0, 1, 2, 3, 4
PING, GOAWAY, WINDOW_UPDATE, CONTINUATION = 6, 7, 8, 9
ACK, END_STREAM, END_HEADERS = 1, 1, 4
NO_ERROR, PROTOCOL_ERROR, INTERNAL_ERROR, STREAM_CLOSED = 0, 1, 2, 5
REFUSED_STREAM, CANCEL = 7, 8
LARGEST_WINDOW = (1 << 31) - 1
_INITIAL_WINDOW_SIZE = 4


class Frame(NamedTuple):
    kind: int
    flags: int = 0
    stream: int = 0
    payload: bytes = b""
    fields: dict[str, str] | None = None  # Of a HEADERS frame that was received.

    def __bytes__(self):
        head = struct.pack("!BBI", self.kind, self.flags, self.stream)
        return len(self.payload).to_bytes(3) + head + self.payload

    @property
    def error(self):
        return int.from_bytes(self.payload[4:8] if self.kind == GOAWAY else self.payload)

    @property
    def status(self):
        return int(self.fields[":status"])


def fields(stream, *pairs, flags=END_STREAM | END_HEADERS):
    """A HEADERS frame with just these, each shorter than 127 bytes."""
    block = "".join(f"\0{chr(len(name))}{name}{chr(len(value))}{value}" for name, value in pairs)
    return bytes(Frame(HEADERS, flags, stream, block.encode()))


def headers(stream, *extra, method="GET", path="/", flags=END_STREAM | END_HEADERS):
    own = [(":method", method), (":scheme", "https"), (":authority", "a.test"), (":path", path)]
    return fields(stream, *own, *extra, flags=flags)


def post(stream, length=None, path="/"):
    """The head of a request whose body is to follow."""
    stated = [] if length is None else [("content-length", str(length))]
    return headers(stream, *stated, method="POST", path=path, flags=END_HEADERS)


def data(stream, payload, flags=0):
    return bytes(Frame(DATA, flags, stream, payload))


def reset(stream, error=CANCEL):
    return bytes(Frame(RST_STREAM, 0, stream, error.to_bytes(4)))


def window_update(stream, increment):
    return bytes(Frame(WINDOW_UPDATE, 0, stream, increment.to_bytes(4)))


def initial_window(size):
    return bytes(Frame(SETTINGS, payload=struct.pack("!HI", _INITIAL_WINDOW_SIZE, size)))


def goaway(last_stream):
    return bytes(Frame(GOAWAY, payload=struct.pack("!II", last_stream, NO_ERROR)))


def connect(rig, source=CLIENTS_V4[0], *, secure=True):
    if secure:
        wire = rig.connect_tls(tls_client(protocol="h2"), source=source)
    else:
        wire = rig.connect(source)
    wire.decoder = hpack.Decoder()
    return wire.send(PREFACE + bytes(Frame(SETTINGS)))


def accept(origin, certificate=None):
    """Plays an HTTP/2 backend."""
    wire = origin.accept(certificate, protocol="h2")
    wire.decoder = hpack.Decoder()
    assert wire.read(len(PREFACE)) == PREFACE
    return wire.send(bytes(Frame(SETTINGS)) + bytes(Frame(SETTINGS, ACK)))


def frames(wire):
    while head := wire.read(9):
        frame = Frame(*struct.unpack("!BBI", head[3:]), wire.read(int.from_bytes(head[:3])))
        if frame.kind == HEADERS:
            frame = frame._replace(fields=dict(wire.decoder.decode(frame.payload)))
        yield frame


def next_frame(wire, *kinds):
    """Skips frames of other kinds."""
    for frame in frames(wire):
        if frame.kind in kinds:
            return frame
    raise EOFError(f"the connection ended before a frame of type {kinds}")


def exchange(wire, sent=b""):
    """Returns the frames that arrive until the peer has dealt with `sent`, or has closed.

    It takes two pings, as the answer to the first may overtake frames that are due.
    """
    ping = Frame(PING, payload=bytes(8))
    received = []
    try:
        for message in (sent + bytes(ping), bytes(ping)):
            for frame in frames(wire.send(message)):
                if frame == ping._replace(flags=ACK):
                    break
                received.append(frame)
            else:
                break
    except ConnectionError:
        pass
    return received


def of_kind(received, *kinds):
    return [frame for frame in received if frame.kind in kinds]
