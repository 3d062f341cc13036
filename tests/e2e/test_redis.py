"""Daemons that share a limit through Redis, and what they do without it."""

import itertools
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from checks import assert_metric
from lab.waiting import wait_for_value, wait_until
from policies import http_policy

BURST = 3
# What 8 requests with a new key get, when spread over two daemons.
SHARED = {200: BURST, 429: 8 - BURST}
WITHOUT_REDIS = {
    "fail_local": {200: 2 * BURST, 429: 8 - 2 * BURST},
    "fail_open": {200: 8},
    "fail_close": {503: 8},
}


def start_pair(testbed, redis, policy):
    return [testbed.start_daemon(policy, redis=redis) for _ in range(2)]


class Fleet:
    def __init__(self, testbed, redis, fail_mode="fail_local"):
        policy = http_policy(BURST, key="header:X-Api-Key", sync="exact") | {"fail_mode": fail_mode}
        self.daemons = start_pair(testbed, redis, policy)
        self._clients = [testbed.client(daemon) for daemon in self.daemons]
        self._keys = (f"secret-{number}" for number in itertools.count())

    def try_new_key(self):
        headers = {"X-Api-Key": next(self._keys)}
        return Counter(client.fetch(headers=headers).status for client in self._clients * 4)

    def assert_redis_up(self, expected):
        for daemon in self.daemons:
            assert_metric(daemon, "rlbpf_redis_up", int(expected))
            assert daemon.status()["redis"]["up"] == expected
            assert daemon.probe("/readyz").status == 200


@pytest.mark.parametrize("connections", [2, 10])
def test_250_requests_over_two_daemons_give_200_answers_and_50_refusals(
    testbed, redis, connections
):
    redis.start()
    daemons = start_pair(testbed, redis, http_policy(200, sync="exact"))
    clients = [testbed.client(daemon) for daemon in daemons * (connections // 2)]

    with ThreadPoolExecutor(connections) as pool:
        batches = list(pool.map(lambda client: client.statuses(250 // connections), clients))

    assert Counter(status for batch in batches for status in batch) == {200: 200, 429: 50}
    assert len(testbed.backend.requests) == 200


def test_headers_describe_the_shared_bucket(testbed, redis):
    redis.start()
    daemons = start_pair(testbed, redis, http_policy(3, sync="exact"))

    responses = [testbed.client(daemon).fetch() for daemon in daemons * 2]

    remaining = [response.headers["X-RateLimit-Remaining"] for response in responses]
    assert remaining == ["2", "1", "0", "0"]
    assert 50 <= int(responses[-1].headers["Retry-After"]) <= 60


def test_keys_are_prefixed_expire_and_hide_secrets(testbed, redis):
    redis.start()
    assert Fleet(testbed, redis).try_new_key() == SHARED

    (key,) = redis.command("KEYS", "rl:[^@]*")
    assert key.startswith("rl:api:")
    assert "secret" not in key
    assert int(redis.command("PTTL", key)[0]) > 0


def test_daemon_without_redis_says_so(testbed):
    assert not testbed.start_daemon(http_policy(1)).status()["redis"]["configured"]


@pytest.mark.parametrize("fail_mode", WITHOUT_REDIS)
def test_redis_down_at_start_follows_fail_mode_until_it_appears(testbed, redis, fail_mode):
    fleet = Fleet(testbed, redis, fail_mode)
    assert fleet.try_new_key() == WITHOUT_REDIS[fail_mode]
    fleet.assert_redis_up(False)

    redis.start()
    wait_for_value(fleet.try_new_key, SHARED)
    fleet.assert_redis_up(True)


@pytest.mark.parametrize("fail_mode", WITHOUT_REDIS)
def test_redis_lost_later_follows_fail_mode_until_it_returns(testbed, redis, fail_mode):
    redis.start()
    fleet = Fleet(testbed, redis, fail_mode)
    assert fleet.try_new_key() == SHARED

    redis.kill()
    assert fleet.try_new_key() == WITHOUT_REDIS[fail_mode]
    fleet.assert_redis_up(False)
    for daemon in fleet.daemons:
        wait_until(lambda d=daemon: d.metric("rlbpf_redis_errors_total"), "an error is counted")

    redis.start()
    wait_for_value(fleet.try_new_key, SHARED)
    fleet.assert_redis_up(True)


def test_failing_open_warns_without_flooding_the_log(testbed, redis):
    warning = "Rate limiter failed, allowing request"
    daemon = testbed.start_daemon(http_policy(1, sync="exact", fail_mode="fail_open"), redis=redis)

    assert testbed.client(daemon).statuses(200) == [200] * 200

    wait_until(lambda: warning in daemon.log, "the warning is logged")
    assert daemon.log.count(warning) <= 20
