"""Whether a fleet of two daemons shares its counts."""

import time

from checks import assert_timely
from fleet_rig import new_key
from lab.waiting import TIMEOUT, wait_for_value
from policies import bucket

BURST = 3
# What 8 requests with a new key get.
SHARED = {200: BURST, 429: 8 - BURST}
WITHOUT_REDIS = {
    "fail_local": {200: 2 * BURST, 429: 8 - 2 * BURST},
    "fail_open": {200: 8},
    "fail_close": {503: 8},
}
LIMITS = {mode: bucket(BURST, sync="exact", fail_mode=mode) for mode in WITHOUT_REDIS} | {
    "leased": {"rate": "1000/s"},
    "exact": {"rate": "1000/s", "sync": "exact"},
    "quota": bucket(100, sync="exact", fail_mode="fail_close"),
}
SCHEDULING_SLACK = TIMEOUT / 20


def try_new_key(fleet, limit="fail_close"):
    return fleet.ask(limit, new_key(), 8)


def assert_sharing_resumes(fleet):
    started = time.monotonic()
    wait_for_value(lambda: try_new_key(fleet), SHARED)
    fleet.wait_for_redis(up=True)
    seconds = time.monotonic() - started
    assert_timely(seconds <= 2, f"sharing resumed after {seconds:.2f} s")


def assert_no_long_wait(rounds, timeout):
    longest = max(each.answered - each.sent for each in rounds)
    assert_timely(longest <= timeout + SCHEDULING_SLACK, f"a request waited {longest:.3f} s")
