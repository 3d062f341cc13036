"""A shared limit holds while Redis is far away, stalls, or is flooded with new keys."""

import itertools
import json
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from checks import assert_timely
from fleet_rig import Fleet, new_key, totals
from lab.distance import Distance
from lab.network import CLIENTS_V4, LOOPBACK
from lab.waiting import wait_for_value, wait_until

ALGORITHMS = ("token_bucket", "fixed_window", "sliding_window")
QUOTAS = {name: {"algorithm": name, "rate": "10/1000d", "sync": "exact"} for name in ALGORITHMS}


def on(daemon):
    return itertools.repeat(daemon)


def fallbacks(fleet):
    return sum(daemon.status()["redis"]["fallbacks"] for daemon in fleet.daemons)


def remaining(daemon, limit, key):
    shown = daemon.control("key", "show", limit, key, "--json", check=False)
    return json.loads(shown.stdout)["windows"][0]["remaining"] if shown.returncode == 0 else None


def test_many_counters_and_overlapping_requests_take_one_round_trip(testbed, redis):
    redis.start()
    limits = {"a": {"rate": ["100/s", "50/h", "10/d"], "sync": "exact", "fail_mode": "fail_close"}}
    round_trip, key = 0.2, new_key()
    with closing(Distance(testbed.gateway, redis.port, round_trip)) as far:
        fleet = Fleet(testbed, f"redis://{LOOPBACK}:{far.port}", limits, size=3)
        fleet.wait_for_redis(up=True)
        wait_until(lambda: redis.command("ZCARD", "rl:@gateways:1") == ["3"], "all have joined")

        def ask(turn):
            time.sleep(turn * round_trip / 12)  # So that it comes while calls are under way.
            started = time.monotonic()
            return fleet.ask("a", key, 1, on(turn % 3)), time.monotonic() - started

        with ThreadPoolExecutor(18) as pool:
            statuses, seconds = zip(*pool.map(ask, range(18)), strict=True)

    assert sum(statuses, Counter()) == {200: 10, 429: 8}
    assert_timely(max(seconds) < 1.5 * round_trip, f"a request took {max(seconds):.2f} s")


def test_a_stall_neither_refills_a_quota_nor_goes_uncharged(testbed, redis):
    redis.start()
    fleet = Fleet(testbed, redis.url, QUOTAS, timeout="300ms")
    for name in ALGORITHMS:
        assert fleet.ask(name, "spent", 10) == {200: 10}
        assert fleet.ask(name, "spent", 4) == {429: 4}
        assert fleet.ask(name, "half", 4, on(0)) == {200: 4}

    redis.send_signal(signal.SIGSTOP)
    for name in ALGORITHMS:
        assert fleet.ask(name, "spent", 4) == {429: 4}
        assert fleet.ask(name, "half", 3, on(0)) == {200: 3}
    redis.send_signal(signal.SIGCONT)

    for name in ALGORITHMS:
        wait_for_value(lambda name=name: remaining(fleet.daemons[1], name, "half"), 3)
        assert fleet.ask(name, "half", 5, on(1)) == {200: 3, 429: 2}
    assert fallbacks(fleet) > 0
    assert "Redis did not decide a request" in fleet.daemons[0].log


def test_what_passed_under_fail_open_is_charged(testbed, redis):
    redis.start()
    limits = {name: {**limit, "fail_mode": "fail_open"} for name, limit in QUOTAS.items()}
    fleet = Fleet(testbed, redis.url, limits, timeout="300ms")
    fleet.wait_for_redis(up=True)
    redis.send_signal(signal.SIGSTOP)
    for name in ALGORITHMS:
        assert fleet.ask(name, "some", 7, on(0)) == {200: 7}
        assert fleet.ask(name, "all", 15, on(0)) == {200: 15}
    redis.send_signal(signal.SIGCONT)

    for name in ALGORITHMS:
        wait_for_value(lambda name=name: remaining(fleet.daemons[1], name, "some"), 3)
        wait_for_value(lambda name=name: remaining(fleet.daemons[1], name, "all"), 0)


@pytest.mark.parametrize("bound", ["option", "noeviction", "volatile-lru"])
def test_made_up_keys_degrade_only_new_keys(testbed, redis, bound):
    redis.start(*([] if bound == "option" else ["--maxmemory", "3mb", "--maxmemory-policy", bound]))
    options = ["--redis-max-keys", "500"] if bound == "option" else []
    fleet = Fleet(testbed, redis.url, QUOTAS, options=options)
    first, second = fleet.daemons
    for name in ALGORITHMS:
        assert fleet.ask(name, "known", 6, on(0)) == {200: 6}

    for _ in range(2 if bound == "option" else 20):
        assert fleet.ask("sliding_window", new_key, 1000) == {200: 1000}

    for name in ALGORITHMS:
        assert fleet.ask(name, "known", 6, on(1)) == {200: 4, 429: 2}
    first.control("ban", "add", "192.0.2.1")
    wait_for_value(lambda: second.status()["bans"], 1)
    assert int(*redis.command("DBSIZE")) <= (505 if bound == "option" else 15_000)
    assert "evicted_keys:0" in redis.command("INFO", "stats")
    assert [daemon.metric("rlbpf_redis_up") for daemon in fleet.daemons] == [1, 1]
    assert first.metric("rlbpf_redis_unshared_total", cause="full") > 0
    checkup = first.control("doctor", check=False).stdout
    assert "--redis-max-keys" in checkup
    assert ("volatile-lru can evict" in checkup) == (bound == "volatile-lru")


def test_what_was_admitted_for_want_of_room_is_charged_later(testbed, redis):
    redis.start()
    fleet = Fleet(testbed, redis.url, QUOTAS, options=["--redis-max-keys", "50"])
    fleet.ask("fixed_window", new_key, 50, on(1))
    assert fleet.ask("token_bucket", "late", 7, on(0)) == {200: 7}
    assert redis.command("KEYS", "rl:token_bucket:*") in ([], [""])
    declined = fleet.daemons[0].metric("rlbpf_redis_unshared_total", cause="full")
    wait_until(
        lambda: fleet.daemons[0].metric("rlbpf_redis_unshared_total", cause="full") > declined,
        "the debt was offered in vain",
    )

    redis.command("DEL", *redis.command("KEYS", "rl:fixed_window:*"))

    wait_for_value(lambda: remaining(fleet.daemons[1], "token_bucket", "late"), 3)


def test_a_spent_client_holds_no_tokens_of_a_limit_that_others_share(testbed, redis):
    redis.start()
    limits = {
        "own": {"rate": "2/d", "key": "header:X-Key", "sync": "exact"},
        "all": {"rate": "10/d", "key": "host", "sync": "exact"},
    }
    policy = {"version": 1, "limits": limits, "routes": [{"limits": ["own", "all"]}]}
    with closing(Distance(testbed.gateway, redis.port, 0.2)) as far:
        options = ["--redis", f"redis://{LOOPBACK}:{far.port}", "--redis-timeout", "2s"]
        daemon = testbed.start_daemon(policy, options=options)
        wait_for_value(lambda: daemon.metric("rlbpf_redis_up"), 1)

        def ask(key):
            return testbed.client(daemon).fetch(headers={"X-Key": key}).status

        with ThreadPoolExecutor(34) as pool:
            statuses = list(pool.map(ask, ["greedy"] * 30 + ["a", "b", "c", "d"]))

    assert Counter(statuses[:30]) == {200: 2, 429: 28}
    assert statuses[30:] == [200] * 4


def test_other_keys_in_the_database_do_not_count(testbed, redis):
    redis.start()
    redis.command("EVAL", "for i = 1, 5000 do redis.call('SET', i, i) end", "0")
    fleet = Fleet(testbed, redis.url, QUOTAS, options=["--redis-max-keys", "500"])

    wait_for_value(lambda: fleet.ask("token_bucket", new_key(), 14), {200: 10, 429: 4})


def test_a_refused_request_leaves_no_key_behind(testbed, redis):
    redis.start()
    limits = {"key": {"rate": "9/d", "key": "header:X-Key"}, "ip": {"rate": "1/d"}}
    policy = {"version": 1, "limits": limits, "routes": [{"limits": ["key", "ip"]}]}
    client = testbed.client(testbed.start_daemon(policy, redis=redis))

    statuses = Counter(client.fetch(headers={"X-Key": new_key()}).status for _ in range(300))

    assert statuses == {200: 1, 429: 299}
    wait_for_value(lambda: len(redis.command("KEYS", "rl:key:*")), 1)


def test_refusals_on_several_gateways_add_up_to_a_ban(testbed, redis):
    redis.start()
    limits = {"ip": {"rate": "1/d", "ban": {"after": 6, "within": "1h", "for": "1h"}}}
    policy = {"version": 1, "limits": limits, "routes": [{"limits": ["ip"]}]}
    daemons = [testbed.start_daemon(policy, redis=redis) for _ in range(3)]

    for source, requests in (CLIENTS_V4[1], 6), (CLIENTS_V4[0], 7):
        for daemon in (daemons * 3)[:requests]:
            testbed.client(daemon, source).fetch()

    for daemon in daemons:
        wait_for_value(lambda daemon=daemon: daemon.status()["bans"], 1)
        assert CLIENTS_V4[0] in daemon.control("ban", "list").stdout


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_daemon_that_stops_gives_back_its_loans(testbed, redis, algorithm):
    redis.start()
    quota = {"algorithm": algorithm, "rate": "2000/1000d"}
    fleet, key = Fleet(testbed, redis.url, {"quota": quota}), new_key()
    admitted = totals(fleet.offer("quota", key, rate=2000, seconds=0.3, turns=on(0)))[200]

    assert fleet.daemons[0].stop() == 0

    assert admitted + fleet.ask("quota", key, 2000, on(1))[200] == 2000
