"""An HTTP/1.1 client that keeps its connection alive and knows when it could not."""

import http.client
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from email.message import Message

from lab.namespace import Namespace


@dataclass(frozen=True)
class Response:
    status: int
    headers: Message
    body: bytes


class HttpClient(http.client.HTTPConnection):
    """The methods of the base class remain, for sending or reading a message in parts."""

    def __init__(self, host: Namespace, address: str, port: int, source: str | None = None) -> None:
        super().__init__(address, port)
        self.connections_opened = 0
        self._namespace = host
        self._source = source

    def connect(self) -> None:
        self.sock = self._namespace.connect(self.host, self.port, self._source)
        self.connections_opened += 1

    def fetch(
        self,
        target: str = "/",
        *,
        method: str = "GET",
        headers: Mapping[str, str] | None = None,
        body: bytes | Iterable[bytes] | None = None,
    ) -> Response:
        """A body that is not `bytes` goes out chunked."""
        self.request(method, target, body, headers or {})
        response = self.getresponse()
        return Response(response.status, response.headers, response.read())

    def statuses(
        self,
        count: int,
        target: str = "/",
        *,
        method: str = "GET",
        headers: Mapping[str, str] | None = None,
    ) -> list[int]:
        return [self.fetch(target, method=method, headers=headers).status for _ in range(count)]
