"""gRPC calls between grpcio's client and server."""

import queue
import random
import signal
import time

import grpc
import pytest
from grpc import StatusCode

import http2_frames as h2
from lab.network import CLIENTS_V4
from lab.waiting import TIMEOUT, wait_for_value
from policies import UNLIMITED, concurrency_policy, http_policy
from tokens import SECRET, token
from wire import post

pytest_plugins = ["proxy_rig", "grpc_rig"]

MEBIBYTE = 1 << 20


class Chat:
    """A call that streams both ways, and stays open between messages."""

    def __init__(self, stub):
        self._outbox = queue.Queue()
        self.call = stub.chat(iter(self._outbox.get, None))
        self.call.add_callback(lambda: self._outbox.put(None))
        assert self.say(b"hello") == b"hello"

    def say(self, message):
        self._outbox.put(message)
        return next(self.call)

    def finish(self):
        self._outbox.put(None)
        return self.call.code()


@pytest.mark.parametrize("secure", [False, True], ids=["h2c", "h2"])
def test_four_kinds_of_call(grpc_rig, secure):
    stub = grpc_rig.start(secure=secure)

    assert [stub.unary("Echo", message).result() for message in (b"a", b"")] == [b"a", b""]
    assert list(stub.download("Split", b"a b c")) == [b"a", b"b", b"c"]
    assert list(stub.download("Split", b"")) == []
    assert stub.upload("Join", [b"a", b"b", b"c"]).result() == b"abc"
    assert stub.upload("Join", []).result() == b""
    chat = Chat(stub)
    assert [chat.say(message) for message in (b"a", b"b")] == [b"a", b"b"]
    assert chat.finish() == StatusCode.OK


@pytest.mark.parametrize("secure", [False, True], ids=["h2c", "h2"])
def test_large_messages_at_once(grpc_rig, secure):
    stub = grpc_rig.start(secure=secure)
    messages = [random.Random(seed).randbytes(3 * MEBIBYTE + seed) for seed in range(4)]

    calls = [stub.unary("Echo", message) for message in messages]
    intact = list(stub.chat(messages)) == [call.result() for call in calls] == messages

    assert intact


def test_many_calls_at_once_get_their_own_answers(grpc_rig):
    stubs = [grpc_rig.start(), *(grpc_rig.connect(source) for source in CLIENTS_V4[1:])]
    messages = [b"%d" % number for number in range(600)]

    calls = [stubs[n % len(stubs)].unary("Echo", message) for n, message in enumerate(messages)]

    assert [call.result() for call in calls] == messages


def test_client_that_does_not_read_holds_up_no_other(rig, grpc_rig):
    stub = grpc_rig.start()
    stalled = h2.connect(rig, CLIENTS_V4[1]).send(h2.initial_window(0))
    fields = [("content-type", "application/grpc"), ("te", "trailers")]
    for stream in range(1, 17, 2):
        how = {"method": "POST", "path": "/lab.Test/Flood", "flags": h2.END_HEADERS}
        stalled.send(h2.headers(stream, *fields, **how) + h2.data(stream, bytes(5), h2.END_STREAM))
        assert h2.next_frame(stalled, h2.HEADERS).status == 200

    for _ in range(3):
        assert len(stub.unary("Echo", bytes(2 * MEBIBYTE)).result()) == 2 * MEBIBYTE


def test_metadata_passes_both_ways(grpc_rig):
    stub = grpc_rig.start()
    metadata = [("echo-a", "1"), ("echo-a", "2"), ("echo-b-bin", b"\0\xff\r\n")]

    call = stub.unary("Echo", metadata=[*metadata, ("x-forwarded-for", "192.0.2.1")])

    def echoed(pairs):
        return sorted((name, value) for name, value in pairs if name.startswith("echo-"))

    assert echoed(call.initial_metadata()) == echoed(call.trailing_metadata()) == metadata
    assert [seen["x-forwarded-for"] for seen in grpc_rig.service.calls] == [CLIENTS_V4[0]]


@pytest.mark.parametrize("messages", [[], [b"a", b"b"]], ids=["trailers only", "after messages"])
def test_error_status_arrives_with_its_details(grpc_rig, messages):
    call = grpc_rig.start().download("Fail", b" ".join(messages))

    assert [next(call) for _ in messages] == messages
    with pytest.raises(grpc.RpcError):
        next(call)
    assert (call.code(), call.details()) == (StatusCode.FAILED_PRECONDITION, "100% naïve")
    assert dict(call.trailing_metadata())["detail-bin"] == b"\0\xff"


def test_server_may_end_a_call_before_the_client_does(grpc_rig):
    stub = grpc_rig.start()

    assert stub.upload("First", [b"a", *[bytes(MEBIBYTE)] * 20]).result() == b"a"
    assert stub.upload("Unknown", [bytes(MEBIBYTE)] * 20).code() == StatusCode.UNIMPLEMENTED
    assert stub.unary("Echo", b"a").result() == b"a"


@pytest.mark.parametrize("how", ["cancel", "close"])
def test_cancellation_reaches_the_server_and_spares_other_calls(rig, grpc_rig, how):
    stub = grpc_rig.start(*rig.access_log.options)
    bystander = Chat(grpc_rig.connect(CLIENTS_V4[1]))
    call = stub.unary("Wait")
    ended = grpc_rig.service.waiting.get(timeout=TIMEOUT)

    (call.cancel if how == "cancel" else stub.channel.close)()

    assert ended.wait(TIMEOUT / 2)
    assert rig.access_log.statuses(1) == [499]
    assert bystander.say(b"a") == b"a"


def test_open_call_holds_a_place_until_it_is_cancelled(grpc_rig):
    stub = grpc_rig.start(policy=concurrency_policy(1))
    chat = Chat(stub)
    assert stub.unary("Echo").code() == StatusCode.RESOURCE_EXHAUSTED

    chat.call.cancel()

    wait_for_value(lambda: stub.unary("Echo").code(), StatusCode.OK)


def test_quiet_calls_outlast_the_body_timeout(grpc_rig):
    stub = grpc_rig.start("--body-timeout", "200ms", "--upstream-idle-timeout", "200ms")
    chat = Chat(stub)

    def slowly():
        for message in (b"a", b"b"):
            yield message
            time.sleep(0.4)  # The sender's slowness.

    assert stub.upload("Join", slowly()).result() == b"ab"
    assert (chat.say(b"a"), chat.finish()) == (b"a", StatusCode.OK)


def test_backend_that_stops_gracefully_costs_no_call(grpc_rig):
    stub = grpc_rig.start()
    chat = Chat(stub)
    old = grpc_rig.server
    grpc_rig.start_server()

    stopped = old.stop(TIMEOUT)

    assert [stub.unary("Echo").code() for _ in range(20)] == [StatusCode.OK] * 20
    assert (chat.say(b"a"), chat.finish()) == (b"a", StatusCode.OK)
    assert stopped.wait(TIMEOUT)
    assert stub.unary("Echo").code() == StatusCode.OK


def test_backend_that_dies_fails_its_calls_and_is_used_again_after_a_restart(grpc_rig):
    stub = grpc_rig.start()
    chat, waiting = Chat(stub), stub.unary("Wait")
    grpc_rig.service.waiting.get(timeout=TIMEOUT)

    grpc_rig.server.stop(None).wait(TIMEOUT)

    assert waiting.code() == StatusCode.UNAVAILABLE
    assert chat.call.code() in (StatusCode.UNAVAILABLE, StatusCode.INTERNAL)
    assert stub.unary("Echo").code() == StatusCode.UNAVAILABLE
    grpc_rig.start_server()
    assert stub.unary("Echo", b"a").result() == b"a"


def test_sigterm_lets_calls_finish(rig, grpc_rig):
    chat = Chat(grpc_rig.start())
    idle = rig.connect()
    idle.ask(post(0))

    rig.daemon.send_signal(signal.SIGTERM)

    assert idle.ends()
    assert (chat.say(b"a"), chat.finish()) == (b"a", StatusCode.OK)
    assert rig.daemon.wait() == 0


def assert_told_to_wait(call, most):
    assert call.code() == StatusCode.RESOURCE_EXHAUSTED
    metadata = dict(call.trailing_metadata())
    seconds = int(metadata["retry-after"])
    assert most - TIMEOUT <= seconds <= most
    assert seconds - 1 <= int(metadata["grpc-retry-pushback-ms"]) / 1000 <= seconds


def test_limited_call_of_each_kind_is_told_how_long_to_wait(grpc_rig):
    stub = grpc_rig.start(policy=http_policy(1))
    assert stub.unary("Echo").code() == StatusCode.OK

    for call in (
        stub.unary("Echo", bytes(2 * MEBIBYTE)),
        stub.download("Split", b"a"),
        stub.upload("Join", [b"a"] * 3),
        stub.chat([b"a"] * 3),
    ):
        assert_told_to_wait(call, most=60)
    assert len(grpc_rig.service.calls) == 1


def test_banned_client_is_told_how_long_to_wait(rig, grpc_rig):
    stub = grpc_rig.start()
    assert stub.unary("Echo").code() == StatusCode.OK

    rig.daemon.control("ban", "add", CLIENTS_V4[0], "--for", "10m")

    assert_told_to_wait(stub.unary("Echo"), most=600)


def test_refusal_is_trailers_only_and_only_for_grpc(rig):
    rig.start_answering(policy=http_policy(1))
    assert rig.connect().ask().status == 200

    def refusal(content_type):
        sent = h2.headers(1, ("content-type", content_type), method="POST")
        return h2.next_frame(h2.connect(rig).send(sent), h2.HEADERS)

    for content_type in ("application/grpc", "application/grpc+proto"):
        head = refusal(content_type)
        assert (head.status, head.fields["grpc-status"]) == (200, "8")
        assert head.fields["content-type"].startswith("application/grpc")
        assert head.flags & h2.END_STREAM
    assert refusal("application/json").status == refusal("application/grpcx").status == 429


@pytest.mark.parametrize(
    ("policy", "good"),
    [
        pytest.param(
            http_policy(9, key="header:X-Api-Key", missing_key="reject"),
            ("x-api-key", "k"),
            id="key",
        ),
        pytest.param(
            {"version": 1, "routes": [{"jwt": {"algorithms": ["HS256"], "hmac_secret": SECRET}}]},
            ("authorization", f"Bearer {token(expires_in=86400)}"),
            id="token",
        ),
    ],
)
def test_bad_credential_is_unauthenticated(grpc_rig, policy, good):
    stub = grpc_rig.start(policy=policy)

    for metadata in ([], [("authorization", "Bearer forged")]):
        assert stub.unary("Echo", metadata=metadata).code() == StatusCode.UNAUTHENTICATED
    assert stub.unary("Echo", metadata=[good]).code() == StatusCode.OK


def test_denied_client_has_no_permission(grpc_rig):
    stub = grpc_rig.start(policy=UNLIMITED | {"deny": [CLIENTS_V4[0]]})

    assert stub.unary("Echo").code() == StatusCode.PERMISSION_DENIED
    assert grpc_rig.connect(CLIENTS_V4[1]).unary("Echo").code() == StatusCode.OK


@pytest.mark.parametrize("fault", ["refuses", "is silent"])
def test_failing_backend_is_unavailable(rig, grpc_rig, fault):
    origin = rig.new_origin()
    timeouts = ("--upstream-timeout", "200ms", "--connect-timeout", "200ms")
    rig.start(*timeouts, upstreams=[origin.url_with("h2c")])
    if fault == "refuses":
        origin.socket.close()

    call = grpc_rig.connect().unary("Echo")

    assert call.code() == StatusCode.UNAVAILABLE
    assert rig.daemon.metric("rlbpf_upstream_failures_total") == 1


def test_call_that_outlasts_the_upstream_timeout_is_unavailable(grpc_rig):
    stub = grpc_rig.start("--upstream-timeout", "500ms")

    assert stub.unary("Wait").code() == StatusCode.UNAVAILABLE
    assert grpc_rig.service.waiting.get(timeout=TIMEOUT).wait(TIMEOUT)
