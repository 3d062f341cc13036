"""Previewing, trying and undoing an apply, and what crashes and disks leave of it."""

import errno
import itertools
import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from checks import assert_datagrams_pass, assert_requests_pass, assert_unless_late
from lab import commands
from lab.cli import BINARY, clean_environment, policy_text
from lab.network import CLIENTS_V4
from lab.waiting import wait_for_value
from policies import UDP_PORT, http_policy, packet_policy, udp_rule


@pytest.fixture
def daemon(testbed):
    return testbed.start_daemon(http_policy(1))


def burst(daemon, *revision):
    shown = daemon.control("policy", "show", *revision).stdout
    return json.loads(shown)["limits"]["api"]["burst"]


def enforced_burst(daemon):
    budget = json.loads(daemon.control("key", "show", "api", "192.0.2.1", "--json").stdout)
    return budget["windows"][0]["limit"]


def history(daemon):
    return json.loads(daemon.control("policy", "history", "--json").stdout)["revisions"]


def notices(daemon):
    return "\n".join(daemon.status()["notices"])


def crash(daemon):
    daemon.kill()
    daemon.start()


def test_apply_prints_what_changes(daemon):
    lines = daemon.apply(http_policy(2) | {"deny": ["203.0.113.0/24"]}).stdout.splitlines()

    assert "~ limits.api.burst: 1 -> 2" in lines
    assert any(line.startswith("+ deny") and "203.0.113.0/24" in line for line in lines)
    assert lines[2:] == ["revision 2 is in force", "deny list: 1 entry loaded"]
    assert daemon.apply(http_policy(2)).stdout.startswith("- deny")
    assert daemon.apply(http_policy(2)).stdout.startswith("no changes")


def test_dry_run_changes_nothing(testbed, daemon):
    printed = daemon.apply(http_policy(2), "--dry-run").stdout

    assert printed == "~ limits.api.burst: 1 -> 2\ndry run: revision 1 is in force\n"
    assert len(history(daemon)) == 1
    assert_requests_pass(testbed.client(daemon), sent=3, passed=1)


def test_trials_revert_to_the_last_confirmed_policy(daemon):
    assert "rlbpf policy confirm" in daemon.apply(http_policy(2), "--try", "1h").stdout
    assert enforced_burst(daemon) == 2

    daemon.apply(http_policy(3), "--try", "200ms")

    wait_for_value(lambda: enforced_burst(daemon), 1)
    assert history(daemon)[0]["cause"] == "unconfirmed trial, back to revision 1"
    assert "is not on trial" in daemon.control("policy", "confirm", check=False).stderr


def test_confirmed_trial_outlasts_its_time_and_a_crash(daemon):
    started = time.monotonic()
    daemon.apply(http_policy(2), "--try", "1500ms")
    confirmed = daemon.control("policy", "confirm", check=False)
    took = time.monotonic() - started
    assert_unless_late(confirmed.returncode == 0, confirmed.stderr, took=took, within=1.5)
    time.sleep(1.8)
    assert enforced_burst(daemon) == 2
    crash(daemon)
    assert enforced_burst(daemon) == 2


def test_trial_reverts_after_a_crash(daemon):
    daemon.apply(http_policy(2))
    daemon.apply(http_policy(3), "--try", "1h")

    crash(daemon)

    assert enforced_burst(daemon) == 2
    assert "revision 3 was on trial and was not confirmed" in notices(daemon)


def test_a_stop_ends_a_trial_in_the_kernel(testbed):
    daemon = testbed.start_daemon(packet_policy(udp_rule(50)), attach="auto")
    daemon.apply(packet_policy(udp_rule(1)), "--try", "1h")

    daemon.stop()

    assert_datagrams_pass(testbed, testbed.udp_sink(UDP_PORT), CLIENTS_V4[0], sent=20, passed=20)


def test_rollback_makes_a_new_revision(daemon):
    assert "no earlier revision" in daemon.control("policy", "rollback", check=False).stderr
    daemon.apply(http_policy(2))
    daemon.apply(http_policy(3))

    assert "burst: 3 -> 2" in daemon.control("policy", "rollback").stdout
    daemon.control("policy", "rollback", "1")

    assert (enforced_burst(daemon), burst(daemon, "3")) == (1, 3)
    newest, *_, oldest = history(daemon)
    assert (newest["revision"], newest["cause"]) == (5, "rollback to revision 1")
    assert newest["digest"] == oldest["digest"]


def test_history_keeps_twenty_revisions(daemon):
    for number in range(2, 23):
        daemon.apply(http_policy(number))

    assert [each["revision"] for each in history(daemon)] == list(range(22, 2, -1))
    assert "rlbpf policy history" in daemon.control("policy", "rollback", "2", check=False).stderr


def test_kill_during_applies_leaves_the_old_or_the_new_policy(daemon):
    def apply_until_refused(first):
        for number in itertools.count(first):
            if daemon.apply(http_policy(number), check=False).returncode != 0:
                return number
        raise AssertionError

    for turn in range(5):
        with ThreadPoolExecutor() as pool:
            applying = pool.submit(apply_until_refused, burst(daemon) + 1)
            time.sleep(0.05 + 0.011 * turn)
            daemon.kill()
        daemon.start()

        interrupted = applying.result()
        assert burst(daemon) in (interrupted - 1, interrupted)
        assert enforced_burst(daemon) == burst(daemon) == daemon.status()["policy"]["revision"]
        assert notices(daemon) == ""


@pytest.fixture
def daemon_on_small_disk(testbed):
    daemon = testbed.new_daemon()
    state = daemon.folder / "state"
    state.mkdir()
    commands.run("mount", "-t", "tmpfs", "-o", "size=64k,mode=0700", "tmpfs", state)
    try:
        daemon.start()
        yield daemon
    finally:
        commands.run("umount", "--lazy", state)


def test_full_disk_leaves_the_old_policy(daemon_on_small_disk):
    daemon = daemon_on_small_disk
    daemon.apply(http_policy(2))
    filler = daemon.folder / "state" / "filler"
    with pytest.raises(OSError, match=rf"Errno {errno.ENOSPC}"):
        filler.write_bytes(bytes(1 << 17))

    result = daemon.apply(http_policy(3), check=False)

    assert result.returncode == 1
    assert "No space left" in result.stderr
    assert "revision 2 stays in force" in result.stderr
    assert enforced_burst(daemon) == 2
    crash(daemon)
    assert enforced_burst(daemon) == 2
    filler.unlink()
    assert "revision 3 is in force" in daemon.apply(http_policy(3)).stdout


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda data: data[:-9], lambda data: data.replace(b": 3", b": 4")],
    ids=["emptied", "cut", "altered"],
)
def test_damaged_revision_gives_way_to_the_one_before(daemon, damage):
    daemon.apply(http_policy(2))
    daemon.apply(http_policy(3))
    daemon.kill()
    newest = max((daemon.folder / "state").rglob("*.policy"))
    newest.write_bytes(damage(newest.read_bytes()))

    daemon.start()

    assert enforced_burst(daemon) == 2
    assert "revision 3 is lost" in notices(daemon)
    assert "return to revision 2" in notices(daemon)


def test_secrets_are_stored_privately_and_never_shown(daemon):
    def signed(secret):
        jwt = {"algorithms": ["HS256"], "hmac_secret": secret}
        return http_policy(1) | {"routes": [{"limits": ["api"], "jwt": jwt}]}

    from_variable = commands.run(
        *(BINARY, "policy", "apply", "-", "--control", daemon.control_socket),
        stdin=policy_text(signed("${SIGNING}")),
        environment=clean_environment() | {"SIGNING": "hush-1" * 8},
    )
    results = [
        from_variable,
        daemon.control("policy", "show"),
        daemon.apply(signed("hush-2" * 8)),
        daemon.apply(signed("hush-3" * 8), "--dry-run", "--json"),
        daemon.control("policy", "show", "--json"),
        daemon.control("policy", "rollback", "1"),
    ]

    assert "hmac_secret" in results[2].stdout
    assert "hush" not in "".join(each.stdout + each.stderr for each in results) + daemon.log
    state = daemon.folder / "state"
    assert any(b"hush-1" in file.read_bytes() for file in state.rglob("*.policy"))
    assert [path for path in (state, *state.rglob("*")) if path.stat().st_mode & 0o077] == []
    assert daemon.control_socket.stat().st_mode & 0o777 == 0o660
