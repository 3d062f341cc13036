"""Choosing a backend, retrying, and saying what went wrong."""

import ssl

import pytest

from lab.network import LOOPBACK
from policies import http_policy
from wire import CHUNKED, request, response

pytest_plugins = ["proxy_rig"]

POST = request("Content-Length: 2", method="POST", body=b"ab")
PUT = POST.replace(b"POST", b"PUT")


def test_backends_take_turns(rig):
    urls = [rig.testbed.start_backend().url for _ in range(3)]
    rig.start(upstreams=urls)
    client = rig.connect()

    assert [client.ask()["x-backend"][0] for _ in range(6)] == urls * 2


def test_refusing_backend_costs_no_request_and_is_then_skipped(rig):
    daemon = rig.start(upstreams=[rig.origin.url, rig.testbed.backend.url])
    rig.origin.socket.close()
    client = rig.connect()

    assert [client.ask(POST).status for _ in range(6)] == [200] * 6
    assert daemon.metric("rlbpf_upstream_failures_total") == 1
    daemon.wait_for_log(f"upstream {rig.origin.url}")


def test_backend_may_be_given_by_name(rig):
    rig.start(upstreams=[f"http://localhost:{rig.origin.port}"])

    assert rig.relay()[1].body == b"ok"


@pytest.mark.parametrize(
    ("name", "known", "status"),
    [(LOOPBACK, True, 200), (LOOPBACK, False, 502), ("b.test", True, 502)],
)
def test_https_backend_needs_a_known_certificate_in_its_name(rig, name, known, status):
    certificate = rig.new_certificate(name)
    authority = certificate if known else rig.certificate
    rig.start("--upstream-ca", authority.file, upstreams=[rig.origin.url.replace("http", "https")])
    client = rig.connect().send(request())

    if status == 200:
        rig.origin.accept(certificate).answer()
    else:
        with pytest.raises((ssl.SSLError, ConnectionError)):
            rig.origin.accept(certificate)
    assert client.message().status == status


def send_on_stale_connection(rig, sent):
    client = rig.connect().send(request())
    pooled = rig.origin.accept()
    pooled.answer()
    client.message()
    client.send(sent)
    pooled.message()
    pooled.close()
    return client


def test_idempotent_request_is_retried_with_its_body(rig):
    rig.start()
    client = send_on_stale_connection(rig, PUT)

    assert rig.origin.accept().answer().body == b"ab"
    assert client.message().status == 200


@pytest.mark.parametrize(("sent", "retries"), [(PUT, 1), (POST, 0)], ids=["PUT", "POST"])
def test_retries_are_bounded(rig, sent, retries):
    rig.start()
    client = send_on_stale_connection(rig, sent)
    for _ in range(retries):
        rig.origin.accept().close()

    assert client.message().status == 502
    assert not rig.origin.has_caller


def test_malformed_response_gives_502(rig):
    rig.start()

    for answer in (
        b"not HTTP\r\n\r\n",
        response("Content-Length: 1", CHUNKED),
        response("Content-Length: 1", "Content-Length: 2"),
        response("Upgrade: websocket", status="101 Switching Protocols"),
    ):
        error = rig.relay(answer=answer)[1]
        assert (error.status, b"malformed" in error.body) == (502, True), answer


def test_silent_backend_gives_504(rig):
    rig.start("--upstream-timeout", "200ms")

    error = rig.connect().ask()

    assert (error.status, b"timed out waiting" in error.body) == (504, True)


def test_backend_that_never_accepts_gives_504(rig):
    full = rig.new_origin(backlog=0)
    rig.start("--connect-timeout", "200ms", upstreams=[full.url])

    with rig.testbed.gateway.connect(LOOPBACK, full.port):
        error = rig.connect().ask()

    assert (error.status, b"timed out connecting" in error.body) == (504, True)


def test_response_cut_off_is_not_passed_as_whole(rig):
    rig.start()
    client = rig.connect().send(request())
    backend = rig.origin.accept()
    backend.answer(response(CHUNKED, body=b"1\r\na\r\n"))
    client.head()
    assert client.chunk() == b"a"

    backend.close()

    with pytest.raises(ConnectionResetError):
        client.read()


def test_rate_limit_headers_are_not_doubled(rig):
    rig.start(policy=http_policy(5))
    names = [name for name, _ in rig.relay()[1].fields if "ratelimit" in name]
    assert names

    _, answer = rig.relay(answer=response("Content-Length: 0", *(f"{name}: x" for name in names)))

    assert [len(answer[name]) for name in names] == [1] * len(names)
    assert "x" not in dict(answer.fields).values()


def test_status_line_without_a_reason_is_read(rig):
    rig.start()

    _, answer = rig.relay(answer=response("Content-Length: 2", status="201", body=b"ok"))

    assert (answer.status, answer.body) == (201, b"ok")


def test_connection_is_not_reused_past_its_keep_alive_timeout(rig):
    rig.start()
    client = rig.connect().send(request())
    rig.origin.accept().answer(response("Content-Length: 0", "Keep-Alive: max=5, timeout=0"))
    client.message()

    assert rig.relay(POST, client=client)[1].status == 200


def test_look_alike_of_a_key_header_does_not_reach_the_backend(rig):
    rig.start(policy=http_policy(9, key="header:X-Api-Key"))

    seen, _ = rig.relay(request("X-Api-Key: a", "X_Api_Key: b", "X_Other: c"))

    assert (seen["x-api-key"], seen["x_api_key"], seen["x_other"]) == (["a"], [], ["c"])
