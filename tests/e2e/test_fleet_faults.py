"""What a fleet under load does while Redis or one of its daemons fails, and afterwards."""

import signal
import time
from contextlib import contextmanager

import pytest

from checks import assert_timely
from fleet_checks import (
    LIMITS,
    SHARED,
    WITHOUT_REDIS,
    assert_no_long_wait,
    assert_sharing_resumes,
    try_new_key,
)
from fleet_rig import Fleet, fleet_policy, new_key, totals
from lab.network import LOOPBACK
from lab.waiting import wait_for_value, wait_until
from policies import bucket

TIMEOUT = 0.2
WARNING = "is unavailable"


def start_fleet(testbed, redis, limits=LIMITS):
    return Fleet(testbed, redis.url, limits, timeout=f"{TIMEOUT * 1000:.0f}ms")


@contextmanager
def killed(redis):
    redis.kill()
    yield
    redis.start()


@contextmanager
def frozen(redis):
    redis.send_signal(signal.SIGSTOP)
    yield
    redis.send_signal(signal.SIGCONT)


@contextmanager
def cut_off(redis):
    rules = f"""table inet cut {{
        chain input {{ type filter hook input priority 0; tcp dport {redis.port} drop; }}
    }}"""
    redis.host.run("nft", "-f", "-", stdin=rules + "\n")
    yield
    redis.host.run("nft", "delete", "table", "inet", "cut")


@contextmanager
def demoted(redis):
    redis.command("REPLICAOF", LOOPBACK, "1")
    yield
    redis.command("REPLICAOF", "NO", "ONE")


@contextmanager
def out_of_memory(redis):
    redis.command("CONFIG", "SET", "maxmemory", "1")
    yield
    redis.command("CONFIG", "SET", "maxmemory", "0")


@contextmanager
def loading(redis):
    fill = "for i = 1, 3000 do redis.call('SET', i, string.rep('x', 1024), 'EX', 600) end"
    redis.command("CONFIG", "SET", "rdbcompression", "no")
    redis.command("EVAL", fill, "0")
    redis.command("SAVE")
    redis.kill()
    redis.start("--key-load-delay", "10000", "--loading-process-events-interval-bytes", "1024")
    wait_until(lambda: "errorstat_LOADING" in str(redis.command("INFO")), "a daemon is refused")
    yield
    redis.command("CONFIG", "SET", "key-load-delay", "0")
    wait_for_value(lambda: redis.command("PING"), ["PONG"])


def assert_fail_modes_decide_at_once(fleet):
    fleet.wait_for_redis(up=False)
    for mode, expected in WITHOUT_REDIS.items():
        assert try_new_key(fleet, mode) == expected
    started = time.monotonic()
    assert fleet.ask("fail_open", new_key(), 200) == {200: 200}
    took = time.monotonic() - started
    for daemon in fleet.daemons:
        assert daemon.metric("rlbpf_redis_errors_total") > 0
        for mode in WITHOUT_REDIS:
            assert daemon.metric("rlbpf_redis_fallbacks_total", fail_mode=mode) >= 4
        assert daemon.probe("/readyz").status == 200
    assert_timely(took < 10 * TIMEOUT, "requests waited for Redis")


def assert_each_warned_once(fleet):
    wait_for_value(lambda: [daemon.log.count(WARNING) for daemon in fleet.daemons], [1, 1])


def test_redis_absent_at_start(testbed, redis):
    fleet = start_fleet(testbed, redis)

    with fleet.load("leased", "exact") as rounds:
        assert_fail_modes_decide_at_once(fleet)
        redis.start()
        assert_sharing_resumes(fleet)

    assert_no_long_wait(rounds, TIMEOUT)
    assert_each_warned_once(fleet)


@pytest.mark.parametrize("fault", [killed, frozen, cut_off, demoted, out_of_memory, loading])
def test_an_outage_follows_fail_modes_and_then_sharing_resumes(testbed, redis, fault):
    redis.start()
    fleet = start_fleet(testbed, redis)
    wait_for_value(lambda: try_new_key(fleet), SHARED)
    memory = fleet.daemons[0].peak_memory()

    with fleet.load("leased", "exact") as rounds:
        with fault(redis):
            assert_fail_modes_decide_at_once(fleet)
            fleet.offer("leased", new_key, rate=40_000, seconds=0.5)
            assert [daemon.metric("rlbpf_redis_up") for daemon in fleet.daemons] == [0, 0]
        assert_sharing_resumes(fleet)

    assert_no_long_wait(rounds, TIMEOUT)
    assert set(totals(rounds)) == {200}
    assert_each_warned_once(fleet)
    assert fleet.daemons[0].peak_memory() - memory < 16 << 20
    assert redis.keys_without_expiry() == []


@pytest.mark.parametrize("command", ["FLUSHALL", "SCRIPT FLUSH"])
def test_a_flush_is_no_outage(testbed, redis, command):
    redis.start()
    fleet = Fleet(testbed, redis.url, LIMITS)

    with fleet.load("leased", "exact") as rounds:
        for _ in range(10):
            redis.command(*command.split())
            assert try_new_key(fleet) == SHARED

    assert set(totals(rounds)) == {200}
    assert [daemon.metric("rlbpf_redis_errors_total") for daemon in fleet.daemons] == [0, 0]
    assert redis.keys_without_expiry() == []


def test_calls_that_timed_out_neither_charge_nor_yield_tokens(testbed, redis):
    redis.start()
    fleet, key = Fleet(testbed, redis.url, LIMITS, timeout="900ms"), new_key()
    assert fleet.ask("quota", key, 40) == {200: 40}

    with frozen(redis):
        assert fleet.ask("quota", key, 40) == {503: 40}
    assert_sharing_resumes(fleet)

    assert fleet.ask("quota", key, 100) == {200: 60, 429: 40}


def test_an_old_window_is_not_charged_to_a_new_one(testbed, redis):
    redis.start()
    window = {"algorithm": "fixed_window", "rate": "20/s", "count_denied": True}
    fleet, key = start_fleet(testbed, redis, LIMITS | {"window": window}), new_key()
    fleet.ask("window", key, 400)

    with frozen(redis):
        fleet.offer("window", key, rate=1000, seconds=1)
        thawed_in = int(time.time())
    assert_sharing_resumes(fleet)
    wait_until(lambda: int(time.time()) > thawed_in, "a new window begins")

    assert fleet.ask("window", key, 16) == {200: 16}


@pytest.mark.parametrize("algorithm", ["token_bucket", "fixed_window", "sliding_window"])
def test_a_killed_daemon_takes_only_its_loans_with_it(testbed, redis, algorithm):
    redis.start()
    quota = bucket(2000) if algorithm == "token_bucket" else {"rate": "2000/1000d"}
    fleet, key = Fleet(testbed, redis.url, {"quota": quota | {"algorithm": algorithm}}), new_key()
    admitted = totals(fleet.offer("quota", key, rate=1000, seconds=0.4))[200]

    fleet.daemons[0].kill()

    admitted += fleet.ask("quota", key, 2000, iter(lambda: 1, None))[200]
    print(f"{admitted} of 2000 were admitted")
    # Two loans may overlap, and each is about an eighth of what was left at most.
    assert 1450 <= admitted <= 2000
    assert redis.keys_without_expiry() == []


@pytest.mark.parametrize("sync", ["exact", "leased"])
@pytest.mark.parametrize("algorithm", ["token_bucket", "fixed_window", "sliding_window"])
def test_daemons_on_different_revisions_keep_to_the_larger_limit(testbed, redis, algorithm, sync):
    def revision(count):
        size = bucket(count) if algorithm == "token_bucket" else {"rate": f"{count}/1000d"}
        return {"quota": size | {"algorithm": algorithm, "sync": sync}}

    redis.start()
    fleet, key = Fleet(testbed, redis.url, revision(200)), new_key()
    assert fleet.ask("quota", key, 20) == {200: 20}

    fleet.daemons[0].apply(fleet_policy(revision(100)))

    statuses = totals(fleet.offer("quota", key, rate=2000, seconds=0.3))
    statuses += fleet.ask("quota", key, 400)
    assert set(statuses) == {200, 429}
    assert 80 <= statuses[200] <= 180
    assert redis.keys_without_expiry() == []
