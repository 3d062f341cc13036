"""Answers each GET with a streamed chat completion, in a chunk for each event.

/at-once   sends them all in one write, which is the cheapest to relay
otherwise  sends each in a write of its own, as a model's server does
"""

import json
import socketserver
import sys
from contextlib import suppress

WORDS = 200


def _chunk(data: str) -> bytes:
    event = f"data: {data}\n\n".encode()
    return b"%x\r\n%b\r\n" % (len(event), event)


def _completion(choices: list[object], usage: object) -> bytes:
    fields = {
        "id": "chatcmpl-" + "a1B2" * 7,
        "object": "chat.completion.chunk",
        "created": 1_700_000_000,
        "model": "bench-model",
        "system_fingerprint": "fp_0123456789",
        "choices": choices,
        "usage": usage,
    }
    return _chunk(json.dumps(fields, separators=(",", ":")))


_WORD = {"index": 0, "delta": {"content": " word"}, "logprobs": None, "finish_reason": None}
_PARTS = [
    b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n",
    *[_completion([_WORD], None)] * WORDS,
    _completion([], {"prompt_tokens": 9, "completion_tokens": WORDS, "total_tokens": 9 + WORDS}),
    _chunk("[DONE]") + b"0\r\n\r\n",
]


class _Handler(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with suppress(ConnectionError):
            while request := self.request.recv(4096):
                for part in [b"".join(_PARTS)] if b"/at-once" in request else _PARTS:
                    self.request.sendall(part)


if __name__ == "__main__":
    socketserver.ThreadingTCPServer.request_queue_size = 128
    socketserver.ThreadingTCPServer((sys.argv[1], int(sys.argv[2])), _Handler).serve_forever()
