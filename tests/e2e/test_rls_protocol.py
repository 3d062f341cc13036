"""Envoy's rate limit service on the wire: its messages, its bounds, and who may ask."""

import json
import random
import signal
import statistics
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from grpc import Compression, StatusCode

import http2_frames as h2
from certificates import Certificate
from lab.network import CLIENTS_V4, LOOPBACK, endpoint
from lab.waiting import wait_for_value
from policies import UNLIMITED
from rls_rig import (
    GRPC_PORT,
    JSON_PORT,
    SERVER_NAME,
    RlsRig,
    call,
    call_head,
    descriptor,
    framed,
    grpc_status,
    service,
)

STRANGER, PROXY = CLIENTS_V4[:2]
OK, OVER_LIMIT = 1, 2
UNKNOWN, SECOND, MINUTE, HOUR, DAY, MONTH, YEAR, WEEK = range(8)
SECRET = "s3cret-key"
LONG_NAME = "n" * 200
FILE = f"""\
domain: d
descriptors:
  - key: k
    rate_limit: {{unit: year, requests_per_unit: 3, name: {LONG_NAME}}}
  - key: weekly
    rate_limit: {{unit: week, requests_per_unit: 9}}
  - key: free
    rate_limit: {{unlimited: true}}
"""
ONE = call(descriptor(k="v"))


def own_policy(**fields):
    limit = {"key": "descriptor:k", "algorithm": "fixed_window", "rate": "100/d", **fields}
    routes = [{"match": {"domain": "d"}, "limits": ["per-key"]}]
    return {"version": 1, "limits": {"per-key": limit}, "routes": routes}


@pytest.fixture
def rls(testbed):
    with ExitStack() as cleanup:
        yield RlsRig(testbed, cleanup)


def test_each_descriptor_gets_its_status(rls):
    rls.start(FILE)
    caller = rls.caller()

    answer = caller.ask(*(descriptor(**{key: "v"}) for key in ("k", "free", "other", "weekly")))

    assert [answer.overall_code, *(each.code for each in answer.statuses)] == [OK] * 5
    counted, free, other, weekly = answer.statuses
    limit = counted.current_limit
    assert (limit.requests_per_unit, limit.unit, limit.name) == (3, YEAR, LONG_NAME)
    assert counted.limit_remaining == 2
    year, reset = 365 * 86400, counted.duration_until_reset.total_seconds()
    assert reset == int(reset) == pytest.approx(year - time.time() % year, abs=30)
    assert (free.current_limit, free.limit_remaining) == (None, 4294967295)
    assert (other.current_limit, other.limit_remaining) == (None, 0)
    assert weekly.current_limit.unit == WEEK
    refusal = caller.ask(descriptor(k="v"), hits=3)
    assert (refusal.overall_code, refusal.statuses[0].code) == (OVER_LIMIT, OVER_LIMIT)
    assert (rls.calls("ok"), rls.calls("over_limit")) == (1, 1)


def test_costs_and_overrides_are_read(rls):
    rls.start(FILE)
    caller = rls.caller()

    def remaining(message):
        answer = service.RateLimitResponse.FromString(caller.send(message).result())
        return answer.statuses[0].limit_remaining

    assert remaining(bytes.fromhex("0a0164 120a 0a06 0a016b 120176 1a00")) == 3
    assert remaining(call(descriptor(k="v", hits=2), hits=1)) == 1
    assert remaining(call(descriptor(k="v", hits=1, negative=True))) == 2
    # Fields of a later Envoy, one of each wire type.
    assert remaining(bytes(ONE) + bytes.fromhex("7801 7a0100 7d00000000 790000000000000000")) == 1
    # A client that could make the call fail would pass unlimited.
    assert remaining(bytes(call(descriptor(k="##"))).replace(b"##", b"\xff\xfe")) == 2
    assert remaining(call(descriptor(k="v" * 100_000))) == 2
    for unit in range(SECOND, YEAR + 1):
        limit = caller.ask(descriptor(x="v", override=(7, unit))).statuses[0].current_limit
        assert (limit.requests_per_unit, limit.unit) == (7, unit)


def test_periods_of_our_own_policies_get_a_unit_if_one_fits(rls):
    daemon = rls.start(own_policy())
    caller = rls.caller()

    for rate, unit in [("5/30s", UNKNOWN), ("5/month", MONTH), ("5/year", YEAR)]:
        daemon.apply(own_policy(rate=rate))
        limit = caller.ask(descriptor(k="v")).statuses[0].current_limit
        assert (limit.requests_per_unit, limit.unit) == (5, unit)
    assert rls.fetch("/rlconfig").body == b"d: limit=per-key key=descriptor:k rate=5/year\n"


def test_bad_calls_get_errors_and_cost_nothing(rls):
    daemon = rls.start(FILE)
    caller = rls.caller()
    good = descriptor(k=SECRET)
    too_large = StatusCode.RESOURCE_EXHAUSTED

    for message, code in [
        (call(good, domain=""), StatusCode.UNKNOWN),
        (call(), StatusCode.UNKNOWN),
        (call(good, descriptor(k="v", override=(1, UNKNOWN))), StatusCode.INVALID_ARGUMENT),
        (bytes(call(good))[:-1], StatusCode.INVALID_ARGUMENT),
        (call(*[good] * 257), too_large),
        (call(good, descriptor(**{f"k{n}": "v" for n in range(65)})), too_large),
        (call(good, descriptor(**{"k" * 4097: "v"})), too_large),
        (call(good, descriptor(k="v" * (257 << 10))), too_large),
        (call(good, domain="d" * 4097), too_large),
        (bytes(5 << 20), too_large),
    ]:
        assert caller.send(message).code() == code
    squeezed = caller.send(call(descriptor(k="v" * 999)), compression=Compression.Gzip)
    assert squeezed.code() == caller.send(ONE, "/other.Service/Call").code()
    assert squeezed.code() == StatusCode.UNIMPLEMENTED

    assert caller.ask(good).statuses[0].limit_remaining == 2
    assert rls.calls("resource_exhausted") == 6
    daemon.wait_for_log("the call has no domain")
    assert SECRET not in daemon.log


def test_a_damaged_message_is_answered_or_refused(rls):
    rls.start(FILE)
    caller, dice, codes = rls.caller(), random.Random(1), set()
    whole = bytes(call(descriptor(k="v", x="y", override=(9, DAY), hits=300), descriptor(k="w")))

    for _ in range(300):
        damaged = bytearray(whole)
        damaged[dice.randrange(len(whole))] = dice.randrange(256)
        codes.add(caller.send(damaged).code())

    assert codes == {StatusCode.OK, StatusCode.UNKNOWN, StatusCode.INVALID_ARGUMENT}


def test_a_body_may_come_in_pieces_but_not_late(rls):
    rls.start(UNLIMITED, "--body-timeout", "300ms")
    wire, body = rls.wire(), framed(bytes(ONE))

    pieces = b"".join(h2.data(1, bytes([byte])) for byte in body) + h2.data(1, b"", h2.END_STREAM)
    assert grpc_status(wire.send(call_head(1) + pieces)) == "0"
    assert grpc_status(wire.send(call_head(3) + h2.data(3, body * 2, h2.END_STREAM))) == "3"
    assert grpc_status(wire.send(call_head(5) + h2.data(5, body[:-1]))) == "4"
    h2.exchange(wire, call_head(7) + h2.reset(7))
    assert rls.calls("cancelled") == 1


def test_json_is_protobufs_mapping(rls):
    rls.start(FILE)
    entries = [{"key": "k", "value": "v"}]

    passed = rls.fetch("/json", call(descriptor(k="v", hits=2)).to_dict())
    refused = rls.fetch(
        "/json", {"domain": "d", "descriptors": [{"entries": entries}], "hits_addend": 2}
    )

    assert (passed.status, passed.headers["Content-Type"]) == (200, "application/json")
    status = service.RateLimitResponse.from_json(passed.body).statuses[0]
    assert (status.limit_remaining, status.current_limit.unit) == (1, YEAR)
    assert (refused.status, json.loads(refused.body)["overallCode"]) == (429, "OVER_LIMIT")
    for bad in (None, b"{", b"[" * 9999, {"domain": "d"}, {"domian": "d"}):
        assert rls.fetch("/json", bad).status == 400
    assert b"d.k: unit=YEAR requests_per_unit=3" in rls.fetch("/rlconfig").body
    assert rls.fetch("/other").status == rls.fetch("/json", port=GRPC_PORT).status == 404


def test_anyone_may_ask_for_health_and_only_proxies_for_more(rls):
    daemon = rls.start(UNLIMITED, "--trusted-proxy", PROXY)
    stranger = rls.caller(STRANGER)

    assert [stranger.health(name) for name in ("", "ratelimit")] == ["SERVING"] * 2
    assert stranger.health("other") == "NOT_FOUND"
    assert rls.fetch("/healthcheck", source=STRANGER).body == b"OK"
    assert stranger.send(ONE).code() == StatusCode.PERMISSION_DENIED
    assert rls.caller(PROXY).send(ONE).code() == StatusCode.OK
    for source, expected in [(STRANGER, 403), (PROXY, 200)]:
        assert rls.fetch("/json", ONE.to_dict(), source).status == expected
        assert rls.fetch("/rlconfig", source=source).status == expected
    daemon.wait_for_log(f"refusing a rate limit call from {STRANGER}")


def test_tls_alone_vouches_for_nobody(rls, testbed):
    server = Certificate(testbed.folder, SERVER_NAME)
    rls.start(UNLIMITED, "--rls-cert", server.file, "--rls-key", server.key_file)

    assert rls.caller(trust=server).send(ONE).code() == StatusCode.OK
    assert rls.caller(STRANGER, server).send(ONE).code() == StatusCode.PERMISSION_DENIED


def test_a_client_certificate_must_be_verified_and_have_the_name(rls, testbed):
    names = (SERVER_NAME, "envoy.test", "other.test")
    server, envoy, misnamed = (Certificate(testbed.folder, name) for name in names)
    authorities = testbed.folder / "authorities.pem"
    authorities.write_bytes(envoy.file.read_bytes() + misnamed.file.read_bytes())
    daemon = rls.start(
        UNLIMITED,
        *("--rls-cert", server.file, "--rls-key", server.key_file),
        *("--rls-client-ca", authorities, "--rls-client-san", envoy.name),
    )

    def outcome(certificate, source=STRANGER):
        return rls.caller(source, server, certificate).send(ONE).code()

    assert outcome(envoy) == StatusCode.OK
    assert rls.fetch("/json", ONE.to_dict(), STRANGER).status == 403
    envoy.renew()
    assert {outcome(envoy), outcome(misnamed), outcome(None, None)} == {StatusCode.UNAVAILABLE}
    daemon.wait_for_log(f"TLS with {STRANGER} failed on --rls-listen")

    authorities.write_bytes(envoy.file.read_bytes())
    daemon.send_signal(signal.SIGHUP)
    daemon.wait_for_log("the certificates are reloaded")
    assert outcome(envoy) == StatusCode.OK


@pytest.mark.parametrize(("fail_mode", "code"), [("fail_local", "0"), ("fail_close", "14")])
def test_a_stopped_redis_gets_half_of_the_callers_time(rls, redis, fail_mode, code):
    redis.start()
    daemon = rls.start(own_policy(sync="exact", fail_mode=fail_mode), redis=redis)
    wait_for_value(lambda: daemon.metric("rlbpf_redis_up"), 1)
    wire, body = rls.wire(), framed(bytes(ONE))

    def timed(stream, *timeout):
        sent = call_head(stream, *timeout) + h2.data(stream, body, h2.END_STREAM)
        began = time.monotonic()
        return grpc_status(wire.send(sent)), time.monotonic() - began

    assert timed(1)[0] == "0"
    redis.send_signal(signal.SIGSTOP)
    try:
        answers = [timed(stream, ("grpc-timeout", "20m")) for stream in range(3, 21, 2)]
    finally:
        redis.send_signal(signal.SIGCONT)

    codes, times = zip(*answers, strict=True)
    assert set(codes) == {code}
    # A busy machine may hold up any one call, but not for --redis-timeout's two seconds.
    assert statistics.median(times) < 0.020
    assert max(times) < 1
    assert daemon.metric("rlbpf_redis_fallbacks_total", fail_mode=fail_mode) == len(answers)


def test_calls_show_in_top_and_the_logs_without_their_values(rls, testbed):
    access_log = testbed.folder / "access.log"
    daemon = rls.start(own_policy(rate="1/year"), "--access-log", access_log)
    caller = rls.caller()

    with ThreadPoolExecutor() as pool:
        top = pool.submit(daemon.control, "top", "--once", "--interval", "300ms")
        while not top.done():
            caller.ask(descriptor(k=SECRET))
    daemon.stop()

    assert "per-key" in top.result().stdout
    first, second = map(json.loads, access_log.read_text().splitlines()[:2])
    assert (first["status"], second["status"], second["limit"]) == (200, 429, "per-key")
    assert SECRET not in top.result().stdout + access_log.read_text() + daemon.log


def test_a_takeover_fails_no_call(rls, testbed):
    old = rls.start(UNLIMITED)
    caller, replaced = rls.caller(), threading.Event()

    with ThreadPoolExecutor() as pool:
        codes = pool.submit(lambda: {caller.send(ONE).code() for _ in iter(replaced.is_set, True)})
        try:
            testbed.new_successor(old).take_over()
            old.wait()
        finally:
            replaced.set()

    assert codes.result() | {caller.send(ONE).code()} == {StatusCode.OK}


def test_status_lists_the_listeners_and_what_cannot_apply(rls, testbed):
    daemon = rls.start(UNLIMITED)
    status = daemon.status()

    listeners = {(each["kind"], each["address"]) for each in status["listeners"]}
    assert ("rls", endpoint(LOOPBACK, GRPC_PORT)) in listeners
    assert ("rls-http", endpoint(LOOPBACK, JSON_PORT)) in listeners
    assert "the policy names no domain" in " ".join(status["notices"])
    daemon.apply(FILE)
    assert "domain" not in " ".join(daemon.status()["notices"])
    unserved = testbed.start_daemon(FILE, proxy=False)
    assert "there is no --rls-listen" in " ".join(unserved.status()["notices"])
