"""Costs and calendar windows, between two daemons and through a restart."""

import time
from datetime import datetime
from zoneinfo import ZoneInfo

from fleet_rig import Fleet, new_key
from policies import one_limit

ZONE = "Pacific/Auckland"
MONTHLY = {"algorithm": "fixed_window", "rate": "10/month", "timezone": ZONE}


def next_month():
    """Its number since 1970, and the seconds until it starts."""
    today = datetime.now(ZoneInfo(ZONE))
    year, month = divmod(today.year * 12 + today.month, 12)
    start = datetime(year, month + 1, 1, tzinfo=today.tzinfo)
    return (year - 1970) * 12 + month, start.timestamp() - time.time()


def test_two_daemons_take_each_cost_whole(testbed, redis):
    limits = {
        f"{algorithm}-{sync}": {
            "algorithm": algorithm,
            "rate": "100/1000d",
            "cost": 7,
            "sync": sync,
        }
        for algorithm in ("token_bucket", "fixed_window", "sliding_window")
        for sync in ("exact", "leased", "async")
    }
    redis.start()
    fleet = Fleet(testbed, redis.url, limits)
    fleet.wait_for_redis(up=True)
    for name in limits:
        assert fleet.ask(name, new_key(), 40) == {200: 14, 429: 26}, name


def test_two_daemons_share_a_calendar_month(testbed, redis):
    redis.start()
    fleet = Fleet(testbed, redis.url, {"plan": MONTHLY | {"cost": 3, "sync": "exact"}})
    fleet.wait_for_redis(up=True)
    assert fleet.ask("plan", new_key(), 10) == {200: 3, 429: 7}
    number, seconds = next_month()
    [key] = redis.command("KEYS", "rl:plan:*")
    assert key.endswith(f":month:{number - 1}")
    assert abs(int(redis.command("TTL", key)[0]) - seconds) < 30


def test_a_calendar_month_outlasts_a_restart(testbed):
    daemon = testbed.start_daemon(one_limit(cost=4, **MONTHLY))
    assert testbed.client(daemon).fetch("/").status == 200
    assert daemon.stop() == 0
    daemon.start()
    admitted, refused = (testbed.client(daemon).fetch("/") for _ in range(2))
    assert (admitted.status, refused.status) == (200, 429)
    assert abs(int(refused.headers["Retry-After"]) - next_month()[1]) < 30
