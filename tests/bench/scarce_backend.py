"""A backend with a fixed number of workers. The arguments are its port and that number.

As in a synchronous server, a request keeps its worker from its head to the last byte of its
response, and a client that has gone is noticed only by a failed read or write.

    /slow      answers after SLOW_SECONDS
    /endless   sends for as long as it is read
    /peak      needs no worker, and tells the most requests that ran or waited at once
"""

import asyncio
import re
import socket
import sys
from asyncio import StreamReader, StreamWriter
from contextlib import closing, suppress

SLOW_SECONDS = 2.0
PIECE = bytes(64 << 10)


def response_head(length: int) -> bytes:
    return b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % length


async def work(target: bytes, head: bytes, reader: StreamReader, writer: StreamWriter) -> None:
    if length := re.search(rb"(?i)\ncontent-length: *(\d+)", head):
        await reader.readexactly(int(length[1]))
    if target == b"/slow":
        await asyncio.sleep(SLOW_SECONDS)
    if target == b"/endless":
        writer.write(response_head(1 << 40))
        while True:
            writer.write(PIECE)
            await writer.drain()
            await asyncio.sleep(0)  # Draining lets others run only if the socket is full.
    writer.write(response_head(2) + b"ok")


class ScarceBackend:
    def __init__(self, workers: int) -> None:
        self._workers = asyncio.Semaphore(workers)
        self._requests = 0
        self._peak = 0

    async def run(self, port: int) -> None:
        listener = socket.create_server(("127.0.0.1", port))
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, len(PIECE))
        server = await asyncio.start_server(self._serve, sock=listener, backlog=4096)
        await server.serve_forever()

    async def _serve(self, reader: StreamReader, writer: StreamWriter) -> None:
        with closing(writer), suppress(OSError, EOFError):
            while True:
                await self._answer(await reader.readuntil(b"\r\n\r\n"), reader, writer)

    async def _answer(self, head: bytes, reader: StreamReader, writer: StreamWriter) -> None:
        target = head.split()[1]
        if target == b"/peak":
            peak = b"%d" % self._peak
            writer.write(response_head(len(peak)) + peak)
            return
        self._requests += 1
        self._peak = max(self._peak, self._requests)
        try:
            async with self._workers:
                await work(target, head, reader, writer)
        finally:
            self._requests -= 1


if __name__ == "__main__":
    asyncio.run(ScarceBackend(int(sys.argv[2])).run(int(sys.argv[1])))
