"""HTTP/1.1 by RFC 9110 and 9112."""

import socket

import pytest
from websockets.sync.client import connect
from websockets.sync.server import serve

from lab.backend import GREETING
from lab.network import CLIENTS_V4, LOOPBACK
from lab.waiting import TIMEOUT
from policies import http_policy
from proxy_rig import HTTP_PORT, TLS_PORT, tls_client
from wire import CHUNKED, OK, request, response

pytest_plugins = ["proxy_rig"]

LAST_CHUNK = b"0\r\n\r\n"
AMBIGUOUS = {
    "both lengths": request("Content-Length: 5", CHUNKED, body=LAST_CHUNK),
    "both lengths, chunked first": request(CHUNKED, "Content-Length: 5", body=LAST_CHUNK),
    "differing lengths": request("Content-Length: 1", "Content-Length: 2", body=b"ab"),
    "differing lengths in a list": request("Content-Length: 1, 2", body=b"ab"),
    **{
        f"length {length!r}": request(f"Content-Length: {length}", body=b"a")
        for length in ("+1", "-1", "0x1", "1 1", "", "9" * 30)
    },
    "chunked twice": request(CHUNKED, CHUNKED, body=LAST_CHUNK),
    **{
        f"coding {coding!r}": request(f"Transfer-Encoding: {coding}", body=LAST_CHUNK)
        for coding in ("chunked, chunked", "chunked, gzip", "xchunked", "identity", "")
    },
    "chunked in HTTP/1.0": request(CHUNKED, body=LAST_CHUNK).replace(b"1.1", b"1.0"),
    **{
        f"chunk size {size!r}": request(CHUNKED, body=size + b"\r\na\r\n" + LAST_CHUNK)
        for size in (b"zz", b"-1", b"0x1", b" 1", b"", b"1" + b"0" * 16, b"1\n", b"1;a\nb")
    },
    "chunk longer than its size": request(CHUNKED, body=b"1\r\nabc\r\n" + LAST_CHUNK),
    "folded line": request("A: b", " c"),
    "empty folded line": request("A: b", "\t"),
    "folded trailer": request(CHUNKED, body=b"0\r\nA: b\r\n c\r\n\r\n"),
    "space before the colon": request("Content-Length : 1", body=b"a"),
    "bare line feed": request("A: b\nContent-Length: 1"),
    "bare carriage return": request("A: b\rc"),
    "NUL": request("A: b\0c"),
    "no Host": b"GET / HTTP/1.1\r\n\r\n",
    "two Hosts": request("Host: b.test"),
}


def test_ambiguous_framing_gets_400_and_a_close_and_never_reaches_the_backend(rig):
    rig.start("--upstream-timeout", "300ms")

    for name, sent in AMBIGUOUS.items():
        client = rig.connect()
        assert client.ask(sent + request(target="/smuggled")).status == 400, name
        assert client.ends(), name
        assert not rig.origin.has_caller, name


def test_bad_chunk_in_a_body_under_way_leaves_the_request_unfinished(rig):
    rig.start()
    client = rig.connect().send(request(CHUNKED, method="POST", body=b"1\r\na\r\n"))
    backend = rig.origin.accept()
    backend.head()
    assert backend.chunk() == b"a"

    assert client.ask(b"zz\r\n").status == 400
    assert client.ends()
    assert backend.ends()


def test_chunks_and_trailers_pass_both_ways(rig):
    rig.start()
    body = b"2;note=1\r\nab\r\n1\r\nc\r\n0\r\nX-Sum: 7\r\nX-Forwarded-For: 192.0.2.1\r\n\r\n"

    for message in rig.relay(request(CHUNKED, body=body), response(CHUNKED, body=body)):
        assert (message.body, message.trailers) == (b"abc", [("x-sum", "7")])


def test_expect_gets_100_only_if_the_request_is_allowed(rig):
    rig.start(policy=http_policy(1))
    head = request("Expect: 100-continue", "Content-Length: 2", method="POST")
    client = rig.connect()

    assert client.ask(head).status == 100
    seen, answer = rig.relay(b"ab", client=client)
    assert (seen.body, seen["expect"], answer.status) == (b"ab", [], 200)

    assert client.ask(head).status == 429
    assert client.ends()


def test_responses_without_a_body_keep_both_connections(rig):
    rig.start()
    client = rig.connect().send(request())
    backend = rig.origin.accept()
    backend.answer(response("Link: </a>", status="103 Early Hints") + OK)
    assert client.head()["link"] == ["</a>"]
    assert client.message().body == b"ok"

    for method, status, lines in [
        ("HEAD", "200 OK", ["Content-Length: 9"]),
        ("HEAD", "200 OK", [CHUNKED]),
        ("GET", "204 No Content", []),
        ("GET", "304 Not Modified", ["Content-Length: 9"]),
        ("GET", "304 Not Modified", []),
    ]:
        client.send(request(method=method))
        backend.answer(response(*lines, status=status))
        head = client.head()
        assert head.start == f"HTTP/1.1 {status}"
        assert head["content-length"] == (["9"] if "Content-Length: 9" in lines else [])


def test_http_1_0_gets_no_chunks_and_no_1xx(rig):
    rig.start()
    client = rig.connect()
    _, kept = rig.relay(b"GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n", client=client)
    assert kept["connection"] == ["keep-alive"]

    client.send(b"GET / HTTP/1.0\r\n\r\n")
    seen = rig.origin.accept().answer(
        response(status="103 Early Hints") + response(CHUNKED, body=b"2\r\nab\r\n" + LAST_CHUNK)
    )
    assert seen["host"] == [f"{LOOPBACK}:{rig.origin.port}"]
    assert client.head().status == 200
    assert client.read() == b"ab"


def test_response_that_ends_with_its_connection_is_chunked(rig):
    rig.start()
    client = rig.connect().send(request())
    backend = rig.origin.accept()
    backend.answer(b"HTTP/1.0 200 OK\r\n\r\nall of it")
    backend.close()

    assert client.message().body == b"all of it"


def test_half_closed_client_gets_its_pipelined_answers_in_order(rig):
    rig.start_answering(policy=http_policy(100))
    bodies = [b"%03d" % number for number in range(200)]
    client = rig.connect()
    for body in bodies:
        client.send(request("Content-Length: 3", method="POST", target="/echo", body=body))
    client.socket.shutdown(socket.SHUT_WR)

    assert [client.message().body for _ in range(100)] == bodies[:100]
    assert [client.message().status for _ in range(100)] == [429] * 100
    assert client.ends()


def test_hop_by_hop_headers_stop_at_the_proxy(rig):
    rig.start()
    lines = ["Connection: X-Hop, Content-Length", "X-Hop: 1", "Keep-Alive: timeout=5", "TE: gzip"]
    lines += ["Upgrade: h2c", "Proxy-Connection: keep-alive", "Content-Length: 1", "X-End: 1"]
    stopped = {"connection", "x-hop", "keep-alive", "te", "upgrade", "proxy-connection"}

    for message in rig.relay(request(*lines, body=b"a"), response(*lines, body=b"a")):
        assert stopped.isdisjoint(dict(message.fields))
        assert (message["x-end"], message.body) == (["1"], b"a")


def test_forwarded_headers_are_kept_only_from_a_trusted_proxy(rig):
    trusted, stranger = CLIENTS_V4[:2]
    rig.start("--trusted-proxy", trusted)
    claims = {
        "x-forwarded-for": "192.0.2.1",
        "x-forwarded-proto": "https",
        "x-forwarded-host": "b.test",
        "x-real-ip": "192.0.2.1",
    }
    sent = request(*(f"{name}: {value}" for name, value in claims.items()))

    def seen_from(source):
        seen, _ = rig.relay(sent, client=rig.connect(source))
        return [seen[name] for name in claims]

    assert seen_from(stranger) == [[stranger], ["http"], ["a.test"], []]
    assert seen_from(trusted) == [[f"192.0.2.1, {trusted}"], ["https"], ["b.test"], ["192.0.2.1"]]


@pytest.mark.parametrize("secure", [False, True], ids=["ws", "wss"])
def test_websocket_carries_messages_and_the_close(rig, secure):
    def echo(peer):
        for message in peer:
            peer.send(message)

    rig.start()
    rig.origin.socket.settimeout(None)
    with serve(echo, sock=rig.origin.socket) as server:
        rig.in_background(server.serve_forever)
        connection = rig.connect(port=TLS_PORT if secure else HTTP_PORT).socket
        options = {"sock": connection, "ssl": tls_client() if secure else None, "compression": None}
        with connect(f"{'wss' if secure else 'ws'}://a.test/", **options) as peer:
            for message in ("text", bytes(900_000)):
                peer.send(message)
                assert peer.recv(TIMEOUT) == message
        assert peer.close_code == 1000


def test_events_pass_at_once_and_a_silent_stream_is_ended(rig):
    rig.start("--stream-timeout", "2s")
    client = rig.connect().send(request())
    backend = rig.origin.accept()
    backend.answer(response("Content-Type: text/event-stream"))
    assert client.head().status == 200

    for event in (b"data: 1\n\n", b"data: 2\n\n"):
        backend.send(event)
        assert client.chunk() == event
    assert client.ends()
    assert backend.ends()


@pytest.mark.parametrize(("size", "closes"), [(1000, False), (8 << 20, True)])
def test_429_to_a_request_with_an_unread_body_arrives_intact(rig, size, closes):
    rig.start_answering(policy=http_policy(1))
    client = rig.connect()
    assert client.ask().body == GREETING

    refusal = client.ask(request(f"Content-Length: {size}", method="POST", body=bytes(size)))

    assert (refusal.status, refusal["content-length"]) == (429, [str(len(refusal.body))])
    assert client.ends() if closes else client.ask().status == 429
