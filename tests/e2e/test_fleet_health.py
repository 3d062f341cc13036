"""What status, doctor and the metrics say of a Redis that answers, but cannot do the work."""

import re
import time
from contextlib import closing

import pytest

from ban_rig import OTHER, bans
from checks import assert_timely
from fleet_checks import LIMITS, SHARED, WITHOUT_REDIS, assert_sharing_resumes, try_new_key
from fleet_rig import Fleet, new_key
from lab.cli import REPOSITORY
from lab.distance import Distance
from lab.network import LOOPBACK
from lab.waiting import wait_for_value, wait_until
from redis_rig import add_documented_user, documented_acl

WARNING = "is unavailable"
FOR_EVERY_KEY = ["EVALSHA", "TIME", "GET", "SET", "PEXPIRE"]
FOR_SOME = [
    "EVAL",
    "DEL",
    "PTTL",
    "ZADD",
    "ZREM",
    "ZSCORE",
    "ZCARD",
    "ZRANGE",
    "ZRANGEBYSCORE",
    "ZREMRANGEBYSCORE",
]


def assert_says_down(daemon, cause):
    def names_cause(text):
        return re.search(rf"\b{cause}\b", text, re.I)

    wait_until(lambda: names_cause(daemon.status()["redis"]["detail"]), f"status names {cause}")
    assert not daemon.status()["redis"]["up"]
    assert daemon.metric("rlbpf_redis_up") == 0
    assert names_cause(daemon.control("status", check=False).stdout)
    report = daemon.control("doctor", check=False).stdout.splitlines()
    assert any("problem" in line.lower() and names_cause(line) for line in report), report


def url_without(redis, *commands):
    login = add_documented_user(redis)
    redis.command("ACL", "SETUSER", "rlbpf", *(f"-{command}" for command in commands))
    return f"redis://{login}@{redis.address}"


def test_the_documented_acl_has_every_command_that_a_script_calls():
    sources = (path for path in (REPOSITORY / "daemon").rglob("*.*") if path.suffix != ".txt")
    text = "".join(path.read_text(errors="replace") for path in sources)
    called = {f"+{name.lower()}" for name in re.findall(r"redis\.p?call\('(\w+)'", text)}

    assert "+pexpire" in called
    assert called - set(documented_acl()) == set()


@pytest.mark.parametrize("command", FOR_EVERY_KEY + FOR_SOME)
def test_a_command_that_is_denied_from_the_start_is_named(testbed, redis, command):
    redis.start()
    fleet = Fleet(testbed, url_without(redis, command), LIMITS, size=1)

    assert_says_down(fleet.daemons[0], command)
    if command in FOR_EVERY_KEY:
        assert try_new_key(fleet) == WITHOUT_REDIS["fail_close"]
    elif command.startswith("Z"):
        assert try_new_key(fleet) == SHARED


@pytest.mark.parametrize("command", ["EVALSHA", "PEXPIRE"])
def test_a_command_that_is_denied_later_is_named_by_an_idle_gateway(testbed, redis, command):
    redis.start()
    fleet = Fleet(testbed, url_without(redis), LIMITS)
    fleet.wait_for_redis(up=True)

    redis.command("ACL", "SETUSER", "rlbpf", f"-{command}")
    for daemon in fleet.daemons:
        assert_says_down(daemon, command)
    redis.command("ACL", "SETUSER", "rlbpf", f"+{command}")

    assert_sharing_resumes(fleet)
    wait_for_value(lambda: [daemon.log.count(WARNING) for daemon in fleet.daemons], [1, 1])
    assert redis.command("KEYS", "*@probe*") == []


def test_out_of_memory_is_told_while_known_keys_and_bans_stay_shared(testbed, redis):
    redis.start()
    algorithms = ["token_bucket", "fixed_window", "sliding_window"]
    terms = {"rate": "100/1000d", "sync": "exact", "fail_mode": "fail_close"}
    limits = LIMITS | {name: terms | {"algorithm": name} for name in algorithms}
    fleet, key = Fleet(testbed, redis.url, limits), new_key()
    for name in algorithms:
        assert fleet.ask(name, key, 40) == {200: 40}

    redis.command("CONFIG", "SET", "maxmemory", "1")
    for daemon in fleet.daemons:
        assert_says_down(daemon, "OOM")

    assert try_new_key(fleet) == WITHOUT_REDIS["fail_close"]
    for name in algorithms:
        assert fleet.ask(name, key, 100) == {200: 60, 429: 40}
    fleet.daemons[0].control("ban", "add", OTHER)
    wait_for_value(lambda: set(bans(fleet.daemons[1])), {OTHER})
    redis.command("CONFIG", "SET", "maxmemory", "0")
    assert_sharing_resumes(fleet)
    assert [daemon.log.count(WARNING) for daemon in fleet.daemons] == [1, 1]


def test_the_first_request_to_a_distant_redis_needs_one_round_trip(testbed, redis):
    redis.start()
    with closing(Distance(testbed.gateway, redis.port, 0.04)) as distance:
        url = f"redis://{LOOPBACK}:{distance.port}"
        fleet = Fleet(testbed, url, LIMITS, size=1, timeout="50ms")
        fleet.wait_for_redis(up=True)

        started = time.monotonic()
        statuses = fleet.ask("quota", new_key(), 1)
        took = time.monotonic() - started

    assert_timely(statuses == {200: 1}, f"it got {statuses} after {took:.3f} s")
    assert redis.command("KEYS", "*@probe*") == []
