"""`sync: async`: most keys never reach Redis, and a heavy one is still held to its limit."""

import itertools
import signal

import pytest

from fleet_rig import Fleet, new_key, totals
from lab.waiting import wait_until

ALGORITHMS = ("token_bucket", "fixed_window", "sliding_window")
QUOTA = 2000
LIMITS = {
    name: {"algorithm": name, "rate": f"{QUOTA}/1000d", "sync": "async", "fail_mode": "fail_close"}
    for name in ALGORITHMS
} | {"small": {"rate": "5/d", "sync": "async"}}


def counters(redis):
    return [key for key in redis.command("KEYS", "rl:*") if not key.startswith("rl:@")]


def wait_for_heartbeats(redis):
    """Until each gateway has been heard twice, and so has learned of all the others."""

    def times():
        words = redis.command("ZRANGEBYSCORE", "rl:@gateways:1", "0", "+inf", "WITHSCORES")
        return {entry.split()[0]: at for entry, at in zip(words[::2], words[1::2], strict=True)}

    for _ in range(2):
        before = times()
        wait_until(lambda b=before: not b.items() & times().items(), "every gateway is heard")


def test_a_key_under_its_share_needs_no_redis(testbed, redis):
    redis.start()
    fleet = Fleet(testbed, redis.url, LIMITS, size=3)
    wait_for_heartbeats(redis)
    share = QUOTA // 20 // 3

    for name in ALGORITHMS:
        assert fleet.ask(name, new_key, 1000) == {200: 1000}
        assert fleet.ask(name, "steady", 3 * (share - 1)) == {200: 3 * (share - 1)}
    assert counters(redis) == []

    redis.send_signal(signal.SIGSTOP)
    for name in ALGORITHMS:
        assert fleet.ask(name, "steady", 3) == {200: 3}
    redis.send_signal(signal.SIGCONT)


def test_a_share_of_under_one_token_is_leased(testbed, redis):
    redis.start()
    assert Fleet(testbed, redis.url, LIMITS).ask("small", new_key(), 9) == {200: 5, 429: 4}


@pytest.mark.parametrize("size", [3, 10])
def test_a_quota_holds_as_gateways_join_and_leave(testbed, redis, size):
    redis.start()
    fleet = Fleet(testbed, redis.url, LIMITS, size=size)
    wait_for_heartbeats(redis)
    share = QUOTA // 20 // size
    admitted = {}
    for name in ALGORITHMS:
        polite = fleet.offer(name, new_key(), rate=8000, seconds=QUOTA * 0.8 / 8000)
        assert set(totals(polite)) == {200}
        # The worst order: each gateway's share stays untold, and then one spends all the rest.
        admitted[name] = fleet.ask(name, "heavy", size * share)[200]
        admitted[name] += fleet.ask(name, "heavy", QUOTA + 100, itertools.repeat(0))[200]

    fleet.daemons[1].kill()
    latecomers = Fleet(testbed, redis.url, LIMITS, size=3)

    for name in ALGORITHMS:
        admitted[name] += latecomers.ask(name, "heavy", 300)[200]
        admitted[name] += fleet.ask(name, "heavy", 500, itertools.cycle(range(2, size)))[200]
        assert 0.95 * QUOTA <= admitted[name] <= 1.05 * QUOTA, name
