"""One apply for every gateway that shares a Redis and a fleet key."""

import json
import signal
import time

import pytest

from checks import assert_metric, assert_timely, assert_unless_late
from lab.cli import BINARY, rlbpf
from lab.network import GATEWAY_V4
from lab.waiting import TIMEOUT, wait_for_value, wait_until

KEY = "0123456789abcdef" * 4
# Two seconds, and more where LAB_PATIENCE says that the machine is slow.
SPREAD_SECONDS = TIMEOUT / 5
# Keeps a daemon draining.
UNFINISHED_UPLOAD = b"POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\n."


def saying(word):
    return {"version": 1, "routes": [{"respond": {"status": 200, "body": word}}]}


class Gateways:
    def __init__(self, testbed, redis):
        self._testbed, self._redis = testbed, redis

    def join(self, name, key=KEY, options=()):
        options = ["--gateway-name", name, *options]
        if key:
            (file := self._testbed.folder / f"{name}.key").write_text(key)
            options += ["--fleet-key", file]
        daemon = self._testbed.start_daemon(saying("own"), redis=self._redis, options=options)
        wait_until(lambda: states(daemon).get(name) not in (None, "starting"), f"{name} has joined")
        return daemon

    def words(self, *daemons):
        return [self._testbed.client(daemon).fetch().body.decode() for daemon in daemons]

    def wait_for(self, word, *daemons):
        wait_for_value(lambda: self.words(*daemons), [word] * len(daemons))

    def order_key(self):
        (key,) = self._redis.command("KEYS", "rl:@policy:1:*")
        return key


@pytest.fixture
def fleet(testbed, redis):
    redis.start()
    return Gateways(testbed, redis)


def report(daemon):
    return json.loads(daemon.control("fleet", "status", "--json").stdout)


def states_in(message):
    return {gateway["name"]: gateway["state"] for gateway in message["gateways"]}


def states(daemon):
    return states_in(report(daemon))


def revision(daemon):
    return daemon.status()["policy"]["revision"]


def test_apply_and_rollback_reach_every_gateway(fleet, redis):
    a, b, c = (fleet.join(name, KEY + end) for name, end in (("a", ""), ("b", "\n"), ("c", "")))

    dry_run = a.apply(saying("secret-one"), "--fleet", "--dry-run")
    assert "dry run" in dry_run.stdout
    assert redis.command("KEYS", "rl:@policy*") == []

    started = time.monotonic()
    change = json.loads(a.apply(saying("secret-one"), "--fleet", "--json").stdout)
    assert_timely(time.monotonic() - started < SPREAD_SECONDS, "the apply took over two seconds")

    assert fleet.words(a, b, c) == ["secret-one"] * 3
    assert states_in(change) == {"a": "ok", "b": "ok", "c": "ok"}
    assert [
        (each["name"], each["pid"], each["policy_digest"]) for each in report(c)["gateways"]
    ] == [
        (name, daemon.pid, change["policy_digest"])
        for name, daemon in zip("abc", (a, b, c), strict=True)
    ]
    assert "secret-one" not in redis.command("--no-raw", "GET", fleet.order_key())[0]
    assert redis.keys_without_expiry() == []

    b.control("policy", "rollback", "--fleet")
    assert fleet.words(a, b, c) == ["own"] * 3
    c.control("policy", "rollback", "--fleet", "2")
    assert fleet.words(a, b, c) == ["secret-one"] * 3


def test_late_gateway_catches_up_and_a_restart_undoes_nothing(fleet, redis):
    a, stopped = fleet.join("a"), fleet.join("stopped")
    stopped.stop()
    change = json.loads(a.apply(saying("one"), "--fleet", "--json").stdout)
    assert states_in(change) == {"a": "ok", "stopped": "stopped"}

    stopped.start()
    late = fleet.join("late")
    fleet.wait_for("one", stopped, late)

    assert "this gateway alone" in a.apply(saying("local")).stdout
    a.stop()
    a.start()
    wait_for_value(lambda: states(late), {"a": "differs", "late": "ok", "stopped": "ok"})
    assert fleet.words(a) == ["local"]

    redis.kill()
    late.kill()
    late.start()
    assert fleet.words(late) == ["one"]


def test_gateways_that_do_not_follow_are_named(fleet, redis):
    redis.command("ACL", "SETUSER", "far", "on", ">secret", "~*", "&*", "+@all")
    a, broken = fleet.join("a"), fleet.join("broken")
    far = fleet.join("far", options=["--redis", f"redis://far:secret@{redis.address}"])
    keyless, other = fleet.join("keyless", key=None), fleet.join("other", key=KEY[::-1])
    redis.command("ACL", "SETUSER", "far", "off")
    redis.command("CLIENT", "KILL", "USER", "far")
    (obstacle := broken.folder / "state/revisions/000002.policy").mkdir()

    result = a.apply(saying("one"), "--fleet", "--json", check=False)

    change = json.loads(result.stdout)
    assert result.returncode == 1
    assert states_in(change) == {
        "a": "ok",
        "broken": "refused",
        "far": "no answer",
        "keyless": "no key",
        "other": "another key",
    }
    assert "000002.policy" in change["gateways"][1]["detail"]
    assert "000002.policy" in a.control("fleet", "status").stdout
    assert any("is refused" in notice for notice in broken.status()["notices"])
    assert "--fleet-key" in keyless.apply(saying("two"), "--fleet", check=False).stderr
    assert fleet.words(a, broken, far, keyless, other) == ["one"] + ["own"] * 4

    obstacle.rmdir()
    redis.command("ACL", "SETUSER", "far", "on")
    fleet.wait_for("one", broken, far)


def test_trial_reverts_everywhere_with_the_applier_and_redis_dead(fleet, redis):
    seconds = 1.5 * SPREAD_SECONDS
    a, b = fleet.join("a"), fleet.join("b")
    a.apply(saying("one"), "--fleet")
    started = time.monotonic()
    a.apply(saying("tried"), "--fleet", "--try", f"{seconds * 1000:.0f}ms")
    a.kill()
    late = fleet.join("late")
    wait_until(lambda: revision(late) > 1 and states(late)["late"] == "ok", "it has caught up")
    redis.kill()
    is_tried = fleet.words(b, late) == ["tried"] * 2
    assert_unless_late(is_tried, "both try it", took=time.monotonic() - started, within=seconds)

    wait_until(lambda: "one" in fleet.words(b, late), "one has reverted")
    first = time.monotonic()
    fleet.wait_for("one", b, late)

    assert first - started >= seconds - 0.05
    assert_timely(time.monotonic() - first < SPREAD_SECONDS / 5, "they reverted at different times")


def test_trial_is_confirmed_or_rolled_back_from_any_gateway(fleet):
    a, b = fleet.join("a"), fleet.join("b")
    assert "no policy on trial" in b.control("policy", "confirm", "--fleet", check=False).stderr

    a.apply(saying("bad"), "--fleet", "--try", "1h")
    b.control("policy", "rollback", "--fleet")
    assert fleet.words(a, b) == ["own"] * 2

    a.apply(saying("good"), "--fleet", "--try", "1h")
    b.kill()
    b.start()
    fleet.wait_for("good", a, b)
    b.control("policy", "confirm", "--fleet")
    assert [daemon.status()["policy"]["reverts_at"] for daemon in (a, b)] == ["", ""]
    assert fleet.words(a, b) == ["good"] * 2


@pytest.mark.parametrize(
    "spoil",
    [
        "redis.call('RENAME', 'older', KEYS[1])",
        "redis.call('RENAME', 'older', KEYS[1]) redis.call('SETRANGE', KEYS[1], 0, '9')",
        "redis.call('DEL', KEYS[1]) redis.call('LPUSH', KEYS[1], 'x')",
        "redis.call('FLUSHALL')",
    ],
    ids=["older", "renumbered", "wrong-type", "flushed"],
)
def test_only_the_newest_policy_comes_from_redis(fleet, redis, spoil):
    a = fleet.join("a")
    a.apply(saying("old"), "--fleet")
    key = fleet.order_key()
    redis.command("COPY", key, "older")
    a.apply(saying("new"), "--fleet")
    newest = redis.command("--no-raw", "GET", key)
    a.kill()

    redis.command("EVAL", spoil, "1", key)
    a.start()

    wait_for_value(lambda: redis.command("--no-raw", "GET", key), newest)
    assert (fleet.words(a), revision(a)) == (["new"], 3)
    fleet.wait_for("new", fleet.join("late"))


def test_stopping_daemon_does_not_apply(testbed, fleet):
    a, leaving = fleet.join("a"), fleet.join("leaving")
    leaving.apply({"version": 1})
    with testbed.clients.connect(GATEWAY_V4, leaving.ports.http) as upload:
        upload.sendall(UNFINISHED_UPLOAD)
        assert_metric(leaving, "rlbpf_http_connections", 1)
        leaving.send_signal(signal.SIGTERM)
        wait_for_value(lambda: states(a)["leaving"], "stopped")

        a.apply(saying("one"), "--fleet")
        calls = leaving.metric("rlbpf_redis_calls_total")
        wait_until(lambda: leaving.metric("rlbpf_redis_calls_total") > calls + 4, "it has polled")

        assert revision(leaving) == 2
        assert "stopping" in leaving.apply(saying("two"), "--fleet", check=False).stderr


def test_successor_answers_for_a_daemon_that_is_handing_over(testbed, fleet):
    a, old = fleet.join("a"), fleet.join("b")
    old.apply({"version": 1})
    with testbed.clients.connect(GATEWAY_V4, old.ports.http) as upload:
        upload.sendall(UNFINISHED_UPLOAD)
        assert_metric(old, "rlbpf_http_connections", 1)
        new = testbed.new_successor(old)
        new.take_over()

        change = json.loads(a.apply(saying("one"), "--fleet", "--json").stdout)

    assert [each["pid"] for each in change["gateways"]] == [a.pid, new.pid]
    assert old.wait() == 0
    assert "fleet apply" not in old.log
    assert fleet.words(new) == ["one"]
    wait_for_value(lambda: states(a), {"a": "ok", "b": "ok"})


def test_forged_roster_entry_is_printed_safely(fleet, redis):
    a = fleet.join("a")
    assert "alone" not in a.apply(saying("local")).stdout
    entry = r"'\27[1m\255\t\27[2J\255\n\t\27\tx\tserving\t\27\t\27\t0\t????'"
    forge = f"redis.call('ZADD', KEYS[1], redis.call('TIME')[1] .. '000000', {entry})"
    redis.command("EVAL", forge, "1", "rl:@gateways:1")

    table = a.control("fleet", "status").stdout

    assert len(table.splitlines()) == 3
    assert all(line.isascii() and line.isprintable() for line in table.splitlines())
    assert len(report(a)["gateways"]) == 2


def test_idle_polling_is_cheap(fleet, redis):
    def polls():
        lines = redis.command("INFO", "commandstats")
        return sum(int(x.split("calls=")[1].split(",")[0]) for x in lines if "_getrange:" in x)

    fleet.join("keyless", key=None)
    assert polls() == 0
    fleet.join("a")

    started, before = time.monotonic(), polls()
    wait_until(lambda: polls() >= before + 3, "it has polled three times")

    assert time.monotonic() - started >= 1


def test_short_key_is_refused(testbed):
    (file := testbed.folder / "short.key").write_text("password\n")
    daemon = testbed.new_daemon()

    with daemon.host.entered():
        result = rlbpf(*daemon.command_line("--metrics", "off", "--fleet-key", file), check=False)

    assert result.returncode == 1
    assert "too short" in result.stderr


def test_released_daemon_does_not_take_a_fleet_apply_for_a_local_one(testbed, released):
    old = testbed.start_daemon({"version": 1}, binary=released)
    old.cli = BINARY

    result = old.apply({"version": 1, "ipv6_prefix": 56}, "--fleet", check=False)

    assert (result.returncode, revision(old)) == (1, 1)
    assert "older than this command" in result.stderr
