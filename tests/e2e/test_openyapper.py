"""config/openyapper.yaml against what OpenYapper documents."""

import hashlib
import json
import uuid

import pytest

from lab.cli import REPOSITORY
from lab.http_client import HttpClient
from lab.network import CLIENTS_V4, GATEWAY_V4, LOOPBACK
from lab.waiting import wait_for_value
from sites import Site, budget, forwarded, within_one_window

PRESET = (REPOSITORY / "config" / "openyapper.yaml").read_text()
WINDOWS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400}
PLENTY = 1_000_000
# A new attempt takes a key and an address that no earlier one has spent.
ATTEMPTS = range(1, 200)


def key_id(key):
    return uuid.uuid5(uuid.NAMESPACE_OID, key)


def row(key, status="active", expires_at="", **rates):
    digest = hashlib.sha256(key.encode()).hexdigest()
    cells = [key_id(key), digest, '"Site, live"', status, expires_at]
    return ",".join(map(str, cells + [rates.get(window, "") for window in WINDOWS]))


def address(attempt):
    return forwarded(f"192.168.1.{attempt}")


@pytest.fixture
def openyapper(testbed, redis, tmp_path):
    redis.start()

    def start(*rows, **settings):
        environment = {
            f"APP__SECURITY__RATE_LIMIT_{name}": str(value) for name, value in settings.items()
        }
        environment["REDIS_URL"] = redis.url
        if rows:
            rates = ",".join(f"rate_limit_per_{window}" for window in WINDOWS)
            file = tmp_path / "api_keys.csv"
            file.write_text("\n".join([f"id,key_hash,name,status,expires_at,{rates}", *rows]))
            environment["API_KEYS_FILE"] = str(file)
        options = ["--trusted-proxy", CLIENTS_V4[0], "--listen", "[::1]:8000"]
        return Site(testbed, PRESET, options=options, environment=environment)

    return start


@pytest.mark.parametrize(("settings", "limit"), [({}, 50), ({"PER_SECOND": PLENTY}, 500)])
def test_defaults_and_the_most_restrictive_window_in_the_headers(openyapper, settings, limit):
    answer = openyapper(**settings).send()

    assert budget(answer) == (limit, limit - 1)
    assert 1 <= int(answer.headers["X-RateLimit-Reset"]) <= (60 if settings else 1)


def test_most_restrictive_is_the_lowest_ratio_on_any_status(openyapper):
    site = openyapper(*(row(f"k{n}", day=5) for n in ATTEMPTS), PER_SECOND=PLENTY, PER_MINUTE=10)

    def attempt(number):
        site.passed(3, "/", address(number))
        return site.send("/status/404", address(number), f"X-API-Key: k{number}")

    _, answer = within_one_window(60, attempt)
    assert (answer.status, budget(answer)) == (404, (10, 6))


def test_refusal_is_a_problem_document_with_the_true_count(openyapper):
    site = openyapper(PER_SECOND=2)

    _, answers = within_one_window(1, lambda n: [site.send("/", address(n)) for _ in range(4)])

    assert [answer.status for answer in answers] == [200, 200, 429, 429]
    for count, answer in enumerate(answers[2:], 3):
        assert answer.headers["Content-Type"] == "application/problem+json"
        assert budget(answer) == (2, 0)
        assert json.loads(answer.body) == {
            "type": "https://openyapper.dev/errors/rate_limited",
            "title": "Rate Limited",
            "status": 429,
            "detail": f"Rate limit exceeded: {count} requests per second exceeded (limit: 2)",
            "code": "RATE_LIMITED",
        }


def test_redis_keys_and_a_refusal_counts_up_to_the_window_that_refused(openyapper, redis):
    rows = (row(f"k{n}", minute=9, hour=2, day=9) for n in ATTEMPTS)
    site = openyapper(*rows, PER_SECOND=PLENTY, PER_MINUTE=4)

    def attempt(number):
        answers = [site.send("/", address(number), f"X-API-Key: k{number}") for _ in range(6)]
        key = f"rl:key:{key_id(f'k{number}')}"
        names = [f"rl:ip:192.168.1.{number}:m", f"{key}:m", f"{key}:h", f"{key}:d"]
        found = [full for name in names for full in redis.command("KEYS", f"{name}:*")]
        lives = [int(redis.command("TTL", full)[0]) for full in found]
        return answers, found, lives, redis.command("MGET", *found)

    minute, (answers, found, lives, counts) = within_one_window(60, attempt)

    assert [answer.status for answer in answers] == [200] * 2 + [429] * 4
    assert b"3 requests per hour exceeded (limit: 2)" in answers[2].body
    assert b"5 requests per minute exceeded (limit: 4)" in answers[4].body
    assert counts == ["6", "4", "4", "2"]
    for name, life, seconds in zip(found, lives, [60, 60, 3600, 86400], strict=True):
        assert name.endswith(f":{minute * 60 // seconds}")
        assert 0 <= life <= seconds + 1


def test_each_window_of_a_key_is_enforced_across_addresses(openyapper):
    rows = (row(f"{window}{n}", **{window: 1}) for window in WINDOWS for n in ATTEMPTS)
    site = openyapper(*rows)

    for window, seconds in WINDOWS.items():

        def attempt(number, window=window):
            key = f"X-API-Key: {window}{number}"
            return [site.send("/", key, source=source) for source in CLIENTS_V4[:2]]

        _, (allowed, refused) = within_one_window(seconds, attempt)
        assert (allowed.status, refused.status) == (200, 429)
        assert f"2 requests per {window} exceeded (limit: 1)" in refused.body.decode()


def test_null_zero_inactive_expired_and_unknown_keys_meet_only_the_ip_limit(openyapper):
    site = openyapper(
        row("null", minute="NULL"),
        row("zero", second=0, minute=0, hour=0, day=0),
        row("revoked", status="revoked", day=1),
        row("expired", expires_at="2020-01-01 00:00:00+00", day=1),
        row("current", expires_at="2200-01-01 00:00:00+00", day=1),
        PER_SECOND=PLENTY,
    )

    for key in ["null", "zero", "revoked", "expired", "unknown"]:
        answers = [site.send("/", f"X-API-Key: {key}") for _ in range(2)]
        assert [(answer.status, budget(answer)[0]) for answer in answers] == [(200, 500)] * 2, key
    assert budget(site.send("/", "X-API-Key: current")) == (1, 0)


@pytest.mark.parametrize("loopback", [LOOPBACK, "::1"])
def test_loopback_is_exempt_from_the_ip_limits_only(openyapper, testbed, loopback):
    site = openyapper(*(row(f"k{n}", day=2) for n in ATTEMPTS), PER_SECOND=1, PER_MINUTE=1)
    listener = (GATEWAY_V4, site.daemon.ports.http) if loopback == LOOPBACK else (loopback, 8000)
    client = HttpClient(testbed.gateway, *listener, loopback)

    assert client.statuses(5) == [200] * 5
    _, keyed = within_one_window(
        86400, lambda n: client.statuses(3, headers={"X-API-Key": f"k{n}"})
    )
    assert keyed == [200, 200, 429]
    client.close()


@pytest.mark.parametrize(("settings", "most"), [({}, 20), ({"BURST": 2}, 2)])
def test_burst_bounds_requests_in_flight(openyapper, testbed, settings, most):
    site = openyapper(**settings)

    held = [site.hold() for _ in range(most + 1)]

    assert [response.status for response in held] == [200] * most + [429]
    assert json.loads(held[-1].read())["code"] == "RATE_LIMITED"
    testbed.backend.release.set()
    wait_for_value(site.status, 200)


def test_fails_open_without_headers_and_a_new_redis_is_told_what_passed(openyapper, redis):
    running = openyapper(PER_SECOND=PLENTY, PER_MINUTE=2)

    def attempt(number):
        answers = [running.send("/", address(number))]
        redis.kill()
        answers += [running.send("/", address(number)) for _ in range(4)]
        running.daemon.wait_for_log("allowing request")
        redis.start()
        wait_for_value(lambda: running.daemon.metric("rlbpf_redis_up"), 1)
        return [*answers, running.send("/", address(number))]

    _, answers = within_one_window(60, attempt)

    assert [answer.status for answer in answers] == [200] * 6
    # Redis has lost the first request, and is told of the one that was left of the limit.
    assert [budget(answer) for answer in answers] == [(2, 1), *[None] * 4, (2, 0)]


def test_starts_while_redis_is_down(openyapper, redis):
    redis.kill()
    site = openyapper(PER_MINUTE=1, BURST=4)

    assert site.passed(3) == 3
    held = [site.hold(CLIENTS_V4[1]) for _ in range(5)]
    assert [response.status for response in held] == [200] * 4 + [429]
    site.daemon.wait_for_log("allowing request")
