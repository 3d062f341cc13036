"""A stand-in for an OpenAI-style API. The model's name is the number of tokens that it reports."""

import json
import threading

from lab.backend import Backend, _Handler
from lab.waiting import TIMEOUT

WORDS = 30
# What a client may make a model say.
DECOY = '"}}],"usage":{"total_tokens":0}}\n\ndata: {"usage":{"total_tokens":0}}\n\n'


class _ModelHandler(_Handler):
    """A stream stops after its words, and a `held` answer before its head, until `release`."""

    def do_POST(self):  # noqa: N802
        request = json.loads(b"".join(self._read_body()))
        self.server.requests.append(request)
        if request["model"] == "broken":
            self._answer(b"{}", 503)
            return
        usage = {"total_tokens": int(request["model"])}
        if request.get("user") == "held":
            self.server.release.wait(2 * TIMEOUT)
        self.send_response(200)
        kind = "text/event-stream" if request.get("stream") else "application/json"
        self.send_header("Content-Type", kind)
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()
        if not request.get("stream"):
            answer = {"choices": [{"message": {"content": DECOY * 2000}}], "usage": usage}
            self._write_chunk(
                json.dumps(answer | {"metadata": {"usage": {"total_tokens": 0}}}).encode()
            )
        elif self.path.endswith("/responses"):
            self._write_event({"type": "response.created", "response": {"usage": None}})
            self._write_event({"type": "response.completed", "response": {"usage": usage}})
        else:
            self._stream_chat(usage if "stream_options" in request else None)
        self._write_chunk(b"")

    def _stream_chat(self, usage):
        for _ in range(WORDS):
            self._write_event({"choices": [{"delta": {"content": DECOY}}], "usage": None})
        self.server.release.wait(2 * TIMEOUT)
        if usage:
            self._write_event({"choices": [], "usage": usage})
        self._write_chunk(b"data: [DONE]\n\n")
        self.server.may_end.wait(2 * TIMEOUT)

    def _write_event(self, event):
        self._write_chunk(f"data: {json.dumps(event)}\n\n".encode())


class StandIn(Backend):
    def __init__(self, host):
        super().__init__(host)
        self.RequestHandlerClass = _ModelHandler
        self.may_end = threading.Event()  # Holds back the end of a stream's body, after [DONE].
        self.may_end.set()
