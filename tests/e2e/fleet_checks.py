"""Whether a fleet of two daemons shares its counts."""

import time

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
    print(f"sharing resumed after {seconds:.2f} s")
    assert seconds <= 2


def assert_no_long_wait(rounds, timeout):
    longest = max(each.answered - each.sent for each in rounds)
    print(f"the longest wait was {longest * 1000:.0f} ms")
    assert longest <= timeout + SCHEDULING_SLACK
