"""A body that holds a key is read before the decision, and reaches the backend as it was sent."""

import gzip
import json
import random

import pytest

import http2_frames as h2
from lab.network import GATEWAY_V4
from proxy_rig import CURL
from wire import CHUNKED, post, request

pytest_plugins = ["proxy_rig"]

BOUND = 256 << 10
FORM = "Content-Type: application/x-www-form-urlencoded"
ALICE = b"user=alice"


def policy(**fields):
    limit = {"key": "form:user", "rate": "1/h", **fields}
    return json.dumps({"version": 1, "limits": {"a": limit}, "routes": [{"limits": ["a"]}]})


def login(body=ALICE, *lines):
    return post(len(body), FORM, *lines, body=body)


def padded(size):
    padding = random.Random(1).randbytes(size).hex().encode()
    return padding[: size - len(ALICE) - 1] + b"&" + ALICE


def chunked(*pieces, trailer=b""):
    chunks = b"".join(b"%x\r\n%b\r\n" % (len(piece), piece) for piece in pieces)
    return request(FORM, CHUNKED, method="POST", body=chunks + b"0\r\n" + trailer + b"\r\n")


@pytest.mark.parametrize(
    ("body", "lines"),
    [(padded(BOUND), ()), (gzip.compress(ALICE), ("Content-Encoding: gzip",))],
    ids=["largest", "gzip"],
)
def test_body_arrives_unchanged_and_is_charged(rig, body, lines):
    rig.start(policy=policy())
    client = rig.connect()

    seen, answer = rig.relay(login(body, *lines), client=client)

    assert (seen.body == body, answer.status) == (True, 200)
    assert client.ask(login(b"user=+ALICE")).status == 429


def test_chunks_hide_nothing_and_keep_their_trailers(rig):
    rig.start(policy=policy())

    seen, _ = rig.relay(chunked(b"us", b"er=al", b"ice", trailer=b"X-Sum: 1\r\n"))

    assert (seen.body, seen.trailers) == (ALICE, [("x-sum", "1")])
    assert rig.connect().ask(login()).status == 429


def test_pipelined_requests_are_each_decided(rig):
    rig.start_answering(policy=policy())
    client = rig.connect().send(login() + chunked(ALICE) + login(b"user=bob") + login())

    assert [client.message().status for _ in range(4)] == [200, 429, 200, 429]


def test_client_is_told_to_continue_once(rig):
    rig.start(policy=policy())
    client = rig.connect()

    assert client.ask(post(len(ALICE), FORM, "Expect: 100-continue")).status == 100
    seen, answer = rig.relay(ALICE, client=client)

    assert (seen.body, seen["expect"], answer.status) == (ALICE, [], 200)


def test_large_or_unreadable_body_is_refused(rig):
    rig.start(policy=policy())

    assert rig.connect().ask(login(padded(BOUND + 1))).status == 413
    assert rig.connect().ask(chunked(padded(BOUND + 1))).status == 413
    assert rig.connect().ask(login(ALICE, "Content-Encoding: br")).status == 400
    assert rig.connect().ask(request(CHUNKED, method="POST", body=b"zz\r\n")).status == 400
    assert not rig.origin.has_caller


def test_large_body_arrives_whole_where_the_limit_only_watches(rig):
    rig.start(policy=policy(mode="shadow"))
    body = padded(4 * BOUND)
    client = rig.connect()

    sent = rig.in_background(client.send, login(body))

    assert rig.origin.accept().answer().body == body
    assert sent.result().message().status == 200


def test_slow_or_departed_client_costs_nothing(rig):
    rig.start("--body-timeout", "200ms", policy=policy())
    unfinished = post(len(ALICE) + 1, FORM, body=ALICE)

    rig.connect().send(unfinished).abort()
    rig.connect().send(unfinished).close()
    assert rig.connect().ask(unfinished).status == 408
    client = h2.connect(rig)
    h2.exchange(client, h2.post(1) + h2.data(1, ALICE))
    client.send(h2.reset(1) + h2.post(3) + h2.data(3, ALICE))
    assert h2.next_frame(client, h2.HEADERS).status == 408

    assert not rig.origin.has_caller
    assert rig.relay(login())[1].status == 200


def test_http2_continues_and_keeps_trailers(rig):
    rig.start(policy=policy())
    client = h2.connect(rig)

    client.send(h2.headers(1, ("expect", "100-continue"), method="POST", flags=h2.END_HEADERS))
    assert h2.next_frame(client, h2.HEADERS).status == 100
    client.send(h2.data(1, b"user=al") + h2.data(1, b"ice") + h2.fields(1, ("x-sum", "1")))
    seen = rig.origin.accept().answer()

    assert (seen.body, seen.trailers) == (ALICE, [("x-sum", "1")])
    assert h2.next_frame(client, h2.HEADERS).status == 200
    client.send(h2.post(3) + h2.data(3, ALICE, h2.END_STREAM))
    assert h2.next_frame(client, h2.HEADERS).status == 429


def test_http2_body_is_read_beyond_its_window_up_to_the_bound(rig):
    rig.start(policy=policy())
    file = rig.testbed.folder / "body"

    def upload(size):
        file.write_bytes(padded(size))
        options = ["--data-binary", f"@{file}", "-o", "/dev/null", "-w", "%{http_code}"]
        return rig.launch(*CURL, *options, f"https://{GATEWAY_V4}/")

    status = upload(BOUND)
    assert rig.origin.accept().answer().body == padded(BOUND)
    assert status.result() == b"200"
    assert upload(BOUND).result() == b"429"
    assert upload(BOUND + 1).result() == b"413"
