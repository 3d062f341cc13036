"""Bans between gateways that share a Redis."""

import time

import pytest

from ban_rig import (
    OTHER,
    POLITE,
    PROXY,
    RUDE,
    SSH_PORT,
    ban_policy,
    bans,
    is_answered,
    is_dropped,
    offend,
)
from checks import assert_metric, assert_timely
from lab.waiting import TIMEOUT, wait_for_value, wait_until
from policies import UNLIMITED

# One second, and more where LAB_PATIENCE says that the machine is slow.
SPREAD_SECONDS = TIMEOUT / 10


@pytest.fixture
def join(testbed, redis):
    redis.start()

    def start(policy=None, **settings):
        daemon = testbed.start_daemon(policy or ban_policy(), redis=redis, **settings)
        assert_metric(daemon, "rlbpf_redis_up", 1)
        return daemon

    return start


def wait_for_bans(daemon, *addresses):
    wait_for_value(lambda: set(bans(daemon)), set(addresses))


def assert_spreads(daemon, count):
    started = time.monotonic()
    assert_metric(daemon, "rlbpf_bans", count)
    assert_timely(time.monotonic() - started < SPREAD_SECONDS, "the change took over a second")


def test_bans_and_removals_spread_within_a_second(testbed, join):
    first, second = join(), join(attach="auto")

    offend(testbed.client(first, RUDE))
    assert_spreads(second, 1)
    first.control("ban", "add", OTHER, "--reason", "scraping")
    assert_spreads(second, 2)

    assert is_dropped(testbed, RUDE, second.ports.http)
    assert is_answered(testbed, RUDE, SSH_PORT)
    assert is_dropped(testbed, OTHER, SSH_PORT)
    assert bans(second)[OTHER]["reason"] == "scraping"
    assert second.metric("rlbpf_bans_made_total", cause="received") == 2

    first.control("ban", "remove", OTHER)
    assert_spreads(second, 1)
    second.control("ban", "remove", RUDE)
    assert_spreads(first, 0)

    assert is_answered(testbed, OTHER, SSH_PORT)
    assert is_answered(testbed, RUDE, second.ports.http)


def test_late_gateway_catches_up(testbed, redis, join):
    first = join()
    offend(testbed.client(first, RUDE))
    first.control("ban", "add", POLITE)
    first.control("ban", "remove", POLITE)
    first.control("ban", "add", OTHER)

    late = join()

    wait_for_bans(late, RUDE, OTHER)
    assert 500 < int(bans(late)[RUDE]["seconds_left"]) <= 601
    assert redis.keys_without_expiry() == []


def test_stopped_gateway_learns_of_a_removal(join):
    first, second = join(), join()
    first.control("ban", "add", RUDE)
    wait_for_bans(second, RUDE)
    first.stop()
    second.control("ban", "remove", RUDE)
    second.control("ban", "add", OTHER)

    first.start()

    wait_for_bans(first, OTHER)
    wait_for_bans(second, OTHER)


def test_gateway_that_was_cut_off_catches_up_both_ways(testbed, redis, join):
    first = join()
    redis.command("ACL", "SETUSER", "far", "on", ">secret", "~*", "&*", "+@all")
    url = f"redis://far:secret@{redis.address}"
    far = testbed.start_daemon(ban_policy(), options=["--redis", url, "--redis-timeout", "2s"])
    first.control("ban", "add", POLITE)
    wait_for_bans(far, POLITE)
    redis.command("ACL", "SETUSER", "far", "off")
    redis.command("CLIENT", "KILL", "USER", "far")
    assert_metric(far, "rlbpf_redis_up", 0)

    first.control("ban", "remove", POLITE)
    first.control("ban", "add", RUDE)
    far.control("ban", "add", OTHER)
    assert set(bans(far)) == {POLITE, OTHER}
    redis.command("ACL", "SETUSER", "far", "on")

    wait_for_bans(far, RUDE, OTHER)
    wait_for_bans(first, RUDE, OTHER)


def test_flushed_redis_is_filled_again(testbed, redis, join):
    first, second = join(), join()
    offend(testbed.client(first, RUDE))
    second.control("ban", "add", OTHER)
    wait_for_bans(first, RUDE, OTHER)
    wait_for_bans(second, RUDE, OTHER)

    redis.command("FLUSHALL")

    wait_for_bans(join(), RUDE, OTHER)
    assert set(bans(first)) == set(bans(second)) == {RUDE, OTHER}


def test_each_gateway_applies_its_own_exemptions(testbed, join):
    first = join()
    second = join(ban_policy() | {"allow": [RUDE]}, options=["--trusted-proxy", PROXY])

    offend(testbed.client(first, RUDE))
    first.control("ban", "add", PROXY)
    first.control("ban", "add", OTHER)

    wait_until(lambda: OTHER in bans(second), "the last ban arrives")
    assert list(bans(second)) == [OTHER]
    assert set(bans(first)) == {RUDE, PROXY, OTHER}


def test_changes_made_without_redis_outlast_a_restart(redis, join):
    first, second = join(), join()
    first.control("ban", "add", RUDE)
    first.control("ban", "add", OTHER)
    first.control("ban", "remove", OTHER)
    first.control("ban", "add", POLITE)
    wait_for_bans(second, RUDE, POLITE)
    redis.command("SAVE")
    redis.kill()
    time.sleep(0.05)  # Changes within 20 ms count as simultaneous.
    first.control("ban", "remove", RUDE)
    first.control("ban", "add", OTHER)
    first.kill()

    redis.start()
    first.start()

    wait_for_bans(second, OTHER, POLITE)
    wait_for_bans(first, OTHER, POLITE)


def test_bans_that_an_older_snapshot_lacks_are_sent_again(redis, join):
    first, second = join(), join()
    first.control("ban", "add", RUDE)
    wait_for_bans(second, RUDE)
    redis.command("SAVE")
    first.control("ban", "add", OTHER)
    wait_for_bans(second, RUDE, OTHER)

    redis.kill()
    redis.start()

    wait_for_bans(join(), RUDE, OTHER)


def test_a_removal_that_an_emptied_redis_never_had_is_sent_after_a_restart(redis, join):
    first, second = join(), join()
    first.control("ban", "add", RUDE)
    wait_for_bans(second, RUDE)
    redis.kill()
    first.control("ban", "remove", RUDE)
    first.kill()

    redis.start()
    first.start()

    wait_for_bans(second)


def test_a_limits_removal_lifts_its_bans_everywhere(testbed, join):
    first, second = join(), join(UNLIMITED)
    second.stop()
    second.wrapper = ["unshare", "--uts", "sh", "-c", 'hostname second && exec "$@"', "sh"]
    second.start()
    offend(testbed.client(first, RUDE))
    wait_for_bans(second, RUDE)

    first.apply(UNLIMITED)

    wait_for_bans(second)
