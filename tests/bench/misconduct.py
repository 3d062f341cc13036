"""What a hostile client sends on one connection.

Each script yields the bytes for one tick after another. When it ends, the connection is reset.
"""

import struct
from collections.abc import Iterator
from itertools import count, cycle, islice, repeat

TICK_SECONDS = 0.05

Script = Iterator[bytes]

DATA, HEADERS, RST_STREAM, SETTINGS, WINDOW_UPDATE = 0, 1, 3, 4, 8
ACK, END_STREAM, END_HEADERS = 1, 1, 4
INITIAL_WINDOW_SIZE = 4
CANCEL = 8
LARGEST_WINDOW = 2**31 - 1


def _pause(seconds: float) -> Script:
    return repeat(b"", round(seconds / TICK_SECONDS))


def _get(target: str) -> bytes:
    return f"GET {target} HTTP/1.1\r\nHost: bench\r\n\r\n".encode()


def _frame(kind: int, flags: int, stream: int, payload: bytes = b"") -> bytes:
    return len(payload).to_bytes(3) + struct.pack("!BBI", kind, flags, stream) + payload


def _preface(window: int = 65_535) -> Script:
    settings = _frame(SETTINGS, 0, 0, struct.pack("!HI", INITIAL_WINDOW_SIZE, window))
    yield b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + settings
    yield _frame(SETTINGS, ACK, 0)


def _headers(stream: int, target: str, *extra: tuple[str, str], method: str = "GET") -> bytes:
    fields = [(":method", method), (":scheme", "https"), (":authority", "bench"), (":path", target)]
    block = "".join(
        f"\0{chr(len(name))}{name}{chr(len(value))}{value}" for name, value in [*fields, *extra]
    )
    return _frame(HEADERS, END_HEADERS | END_STREAM * (method == "GET"), stream, block.encode())


def _widen(stream: int, size: int) -> bytes:
    return _frame(WINDOW_UPDATE, 0, stream, size.to_bytes(4))


def _batches(size: int) -> Iterator[list[int]]:
    streams = count(1, 2)
    while True:
        yield list(islice(streams, size))


def silence() -> Script:
    return repeat(b"")


def empty_lines() -> Script:
    yield _get("/")
    yield from cycle((b"\r", b"\n"))


def malformed_headers() -> Script:
    yield from _preface()
    for stream in count(1, 2):
        yield _headers(stream, "/", ("Capitals", "are forbidden"))
        yield from _pause(0.2)  # Too seldom to meet a bound on resets.


def unfinished_post() -> Script:
    yield b"POST / HTTP/1.1\r\nHost: bench\r\nContent-Length: 1000\r\n\r\n"
    yield from repeat(b"x")


def endless_download() -> Script:
    yield _get("/endless")
    yield from silence()


def window_by_the_byte() -> Script:
    yield from _preface(window=0)
    yield _headers(1, "/endless")
    yield from repeat(_widen(1, 1))


def no_window_beside_a_download() -> Script:
    yield from _preface(window=0)
    yield _headers(1, "/endless") + _widen(1, 1 << 30) + _widen(0, 1 << 30)
    for stream in count(3, 2):
        yield _headers(stream, "/endless")


def hang_up() -> Script:
    yield _get("/slow")


def cancel_streams() -> Script:
    yield from _preface()
    for stream in count(1, 2):
        yield _headers(stream, "/slow")
        yield _frame(RST_STREAM, 0, stream, CANCEL.to_bytes(4))


def overflow_windows() -> Script:
    yield from _preface()
    for batch in _batches(100):
        yield b"".join(_headers(stream, "/slow") for stream in batch)
        yield b"".join(_widen(stream, LARGEST_WINDOW) for stream in batch)


def overlong_bodies() -> Script:
    yield from _preface()
    length = ("content-length", "1")
    for batch in _batches(100):
        yield b"".join(
            _headers(stream, "/slow", length, method="POST") + _frame(DATA, 0, stream, b"x")
            for stream in batch
        )
        yield b"".join(_frame(DATA, 0, stream, b"x") for stream in batch)


def many_streams() -> Script:
    yield from _preface()
    yield b"".join(_headers(stream, "/slow") for stream in next(_batches(100)))
    yield from _pause(2.0)
