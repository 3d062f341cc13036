"""Counts that are not in Redis, through restarts, crashes and upgrades."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from ban_rig import bans
from lab.backend import FIRST_PART, LAST_PART
from lab.waiting import wait_for_value, wait_until

QUOTA = 5
ALGORITHMS = ("token_bucket", "fixed_window", "sliding_window")
LIMITS = {name: {"algorithm": name, "rate": f"{QUOTA}/1000d"} for name in ALGORITHMS} | {
    "login": {"rate": "1/d", "ban": {"after": 3, "within": "1h", "for": "1h"}}
}
POLICY = {
    "version": 1,
    "limits": LIMITS,
    "routes": [{"match": {"path": f"/{name}"}, "limits": [name]} for name in LIMITS],
}


def counts_file(daemon):
    return daemon.folder / "state" / "counts"


def admitted(testbed, daemon, sent):
    """Of each algorithm."""
    client = testbed.client(daemon)
    return [
        [client.fetch(f"/{name}").status for _ in range(sent)].count(200) for name in ALGORITHMS
    ]


def spend(testbed, daemon, amount):
    assert admitted(testbed, daemon, amount) == [amount] * len(ALGORITHMS)


def assert_left(testbed, daemon, amount):
    assert admitted(testbed, daemon, QUOTA + 1) == [amount] * len(ALGORITHMS)


def restart(daemon):
    assert daemon.stop() == 0
    daemon.start()


def test_a_restart_keeps_counts_and_strikes(testbed):
    daemon = testbed.start_daemon(POLICY)
    spend(testbed, daemon, 3)
    client = testbed.client(daemon)
    assert [client.fetch("/login").status for _ in range(3)] == [200, 429, 429]

    restart(daemon)

    assert stat.S_IMODE(counts_file(daemon).stat().st_mode) == 0o600
    assert_left(testbed, daemon, QUOTA - 3)
    assert not bans(daemon)
    assert testbed.client(daemon).fetch("/login").status == 429
    wait_until(lambda: bans(daemon), "the third refusal has earned a ban")


def test_a_failed_takeover_and_then_kill_9_lose_nothing(testbed):
    daemon = testbed.start_daemon(POLICY)
    failing = testbed.new_successor(daemon)
    failing.options += ["--access-log", testbed.folder / "absent" / "access.log"]
    with pytest.raises(RuntimeError, match="absent"):
        failing.take_over()
    daemon.wait_for_log("so this one goes on")
    spend(testbed, daemon, 3)

    # The second save is sure to have begun after the last request.
    wait_until(counts_file(daemon).exists, "the counts are saved")
    counts_file(daemon).unlink()
    assert testbed.client(daemon).fetch("/login").status == 200
    wait_until(counts_file(daemon).exists, "the counts are saved again")
    daemon.kill()
    daemon.start()

    assert_left(testbed, daemon, QUOTA - 3)


def open_once_read(pipe):
    opened = []

    def has_reader():
        with suppress(OSError):
            opened.append(os.open(pipe, os.O_WRONLY | os.O_NONBLOCK))
        return opened

    wait_until(has_reader, "the pipe has a reader")
    return os.fdopen(opened[0], "w")


def test_what_the_old_daemon_counts_while_the_new_one_starts_is_counted_once(testbed):
    old = testbed.start_daemon(POLICY)
    spend(testbed, old, 1)
    # The new daemon reads its policy after the snapshot, and waits there until the pipe is written.
    pipe = testbed.folder / "policy.pipe"
    os.mkfifo(pipe)
    new = testbed.new_successor(old)
    new.options[new.options.index("--policy") + 1] = pipe

    def spend_meanwhile():
        with open_once_read(pipe) as policy:
            spend(testbed, old, 2)
            policy.write(old.policy_file.read_text())

    with ThreadPoolExecutor() as pool:
        spent = pool.submit(spend_meanwhile)
        new.take_over()
        spent.result()
    assert old.wait() == 0

    assert_left(testbed, new, QUOTA - 3)


def test_an_old_daemon_that_outlasts_the_new_one_leaves_the_file_alone(testbed):
    old = testbed.start_daemon(POLICY)
    spend(testbed, old, 1)
    held = testbed.client(old)
    held.request("GET", "/held")
    response = held.getresponse()
    assert response.read(len(FIRST_PART)) == FIRST_PART
    new = testbed.new_successor(old)
    new.take_over()
    old.wait_for_log("stopping")
    spend(testbed, new, 2)
    assert new.stop() == 0

    testbed.backend.release.set()
    assert response.read() == LAST_PART
    assert old.wait() == 0

    new.start()
    assert_left(testbed, new, QUOTA - 3)


def test_a_damaged_file_is_logged_and_replaced(testbed):
    daemon = testbed.start_daemon(POLICY)
    assert daemon.stop() == 0
    counts_file(daemon).write_text("these are not counts at all\n")

    daemon.start()

    daemon.wait_for_log("counts: the data is damaged")
    spend(testbed, daemon, 3)
    restart(daemon)
    assert_left(testbed, daemon, QUOTA - 3)


def test_a_failure_to_save_is_logged_once_and_shown_while_it_lasts(testbed):
    daemon = testbed.start_daemon(POLICY)
    obstacle = counts_file(daemon).with_suffix(".draft")
    obstacle.mkdir()
    spend(testbed, daemon, 3)

    wait_until(lambda: "cannot write" in str(daemon.status()["notices"]), "status tells of it")
    obstacle.rmdir()

    wait_for_value(lambda: daemon.status()["notices"], [])
    assert daemon.log.count("cannot write") == 1
    daemon.kill()
    daemon.start()
    assert_left(testbed, daemon, QUOTA - 3)
