"""Malformed requests are in the access log."""

import json

import pytest

import http2_frames as h2
from lab.cli import policy_text, rlbpf
from lab.network import CLIENTS_V4
from policies import http_policy
from wire import CHUNKED, request

pytest_plugins = ["proxy_rig"]

HTTP1 = {
    "not HTTP": (b"this is not HTTP\r\n\r\n", 400),
    "binary": (b'\x16\x03\x01\xff\xfe"\\\x1b\r\n\r\n', 400),
    "both lengths": (request("Content-Length: 5", CHUNKED), 400),
    "folded line": (request("A: b", " c"), 400),
    "no Host": (b"GET / HTTP/1.1\r\n\r\n", 400),
    "two Hosts": (request("Host: b.test"), 400),
    "bad host": (b'GET / HTTP/1.1\r\nHost: a"\xff/b\r\n\r\n', 400),
    "bad target": (request(target="ftp://a.test/"), 400),
    "long target": (request(target="/" + "a" * 5000), 414),
    "long header": (request("A: " + "b" * 5000), 431),
    "many headers": (request(*["A: b"] * 256), 431),
    "CONNECT": (request(method="CONNECT", target="a.test:443"), 501),
    "unfinished head": (b"GET / HTTP/1.1\r\nA: ", 408),
}
HTTP2 = {
    "capital letter": h2.headers(1, ("A", "b")),
    "line break": h2.headers(1, ("a", "b\r\nc: d")),
    "hop-by-hop field": h2.headers(1, ("connection", "close")),
    "no path": h2.fields(1, (":method", "GET"), (":scheme", "https"), (":authority", "a.test")),
    "length without a body": h2.headers(1, ("content-length", "5")),
    "many headers": h2.headers(1, *[("a", "b")] * 300),
    "CONNECT": h2.fields(1, (":method", "CONNECT"), (":authority", "a.test:443")),
}


@pytest.fixture
def log(rig):
    bounds = ["--max-header-size", "4KiB", "--header-timeout", "500ms"]
    rig.start_answering(*rig.access_log.options, *bounds)
    return rig.access_log


def test_http1(rig, log):
    for count, (name, (sent, status)) in enumerate(HTTP1.items(), 1):
        assert rig.connect().ask(sent).status == status, name

        (record,) = log.records(count)[count - 1 :]
        logged = (record["verdict"], record["status"], record["client"])
        assert logged == ("malformed", status, CLIENTS_V4[0]), name


def test_http2(rig, log):
    for count, (name, sent) in enumerate(HTTP2.items(), 1):
        h2.next_frame(h2.connect(rig).send(sent), h2.RST_STREAM, h2.HEADERS)

        (record,) = log.records(count)[count - 1 :]
        assert (record["verdict"], record["client"]) == ("malformed", CLIENTS_V4[0]), name
        assert record["status"] >= 400, name


def test_line_holds_no_query_and_nothing_of_the_request_before(rig, log):
    client = rig.connect()
    assert client.ask(request("User-Agent: earlier", target="/earlier")).status == 200
    assert client.ask(b"\0\r\n\r\n").status == 400
    assert rig.connect().ask(request("Host: b.test", target="/?key=hush")).status == 400

    _, *malformed = log.records(3)

    assert "earlier" not in str(malformed)
    assert "hush" not in str(malformed)


def test_connection_without_a_request_is_not_logged(rig, log):
    rig.connect().close()
    assert rig.connect().ends()
    assert rig.connect().ask().status == 200

    assert log.statuses(1) == [200]


def test_simulate_takes_the_log_and_charges_only_the_other_requests(rig, log):
    for sent, _ in HTTP1.values():
        rig.connect().ask(sent)
    assert [rig.connect().ask().status for _ in range(3)] == [200] * 3
    log.records(len(HTTP1) + 3)

    policy = policy_text(http_policy(2))
    report = json.loads(
        rlbpf("policy", "simulate", "-f", "-", log.file, "--json", stdin=policy).stdout
    )

    assert (report["requests"], report["limited"]) == (3, 1)
