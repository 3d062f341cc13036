"""`rlbpf ban add`, `list` and `remove`, and what a ban outlasts."""

import socket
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
from checks import assert_datagrams_pass, assert_unless_late
from lab import commands
from lab.cli import BINARY, clean_environment
from lab.network import CLIENTS_V6, GATEWAY_V4
from lab.waiting import wait_for_value, wait_until
from policies import UDP_PORT, UNLIMITED

# Holds RUDE and POLITE, but not PROXY or OTHER.
PAIR = "198.51.100.10/31"


def test_ban_covers_all_traffic_until_removed(testbed, hook):
    daemon = testbed.start_daemon(UNLIMITED, attach=hook)
    sink = testbed.udp_sink(UDP_PORT)

    added = daemon.control("ban", "add", RUDE, "--reason", "scraping")

    assert added.stdout == f"{RUDE} is banned for 1h\n"
    assert_datagrams_pass(testbed, sink, RUDE, sent=20, passed=0)
    wait_for_value(lambda: int(bans(daemon)[RUDE]["packets_dropped"]), 20)
    heading, row = map(str.split, daemon.control("ban", "list").stdout.splitlines())
    assert heading == ["ADDRESS", "LEFT", "DROPPED", "COVERS", "ORIGIN", "REASON"]
    assert row[0] == RUDE
    assert row[-5:] == ["20", "all", "traffic", socket.gethostname(), "scraping"]
    assert 3500 < int(bans(daemon)[RUDE]["seconds_left"]) <= 3600
    assert is_dropped(testbed, RUDE, SSH_PORT)
    assert is_answered(testbed, POLITE, SSH_PORT)

    daemon.control("ban", "remove", RUDE)

    assert is_answered(testbed, RUDE, SSH_PORT)
    assert daemon.control("ban", "list").stdout == "nobody is banned\n"
    assert "is not banned" in daemon.control("ban", "remove", RUDE, check=False).stderr


@pytest.mark.parametrize(
    ("wide", "inner", "neighbour", "outsider"),
    [(PAIR, RUDE, POLITE, OTHER), ("2001:db8:10::/47", *CLIENTS_V6[:3])],
    ids=["IPv4", "IPv6"],
)
def test_nested_bans_are_independent(testbed, hook, wide, inner, neighbour, outsider):
    daemon = testbed.start_daemon(UNLIMITED, attach=hook)
    daemon.control("ban", "add", wide)
    daemon.control("ban", "add", inner)
    assert is_dropped(testbed, neighbour, SSH_PORT)
    assert is_answered(testbed, outsider, SSH_PORT)
    assert "within a wider one" in daemon.control("ban", "remove", neighbour, check=False).stderr

    daemon.control("ban", "remove", inner)
    assert is_dropped(testbed, inner, SSH_PORT)

    daemon.control("ban", "add", inner)
    daemon.control("ban", "remove", wide)
    assert is_dropped(testbed, inner, SSH_PORT)
    assert is_answered(testbed, neighbour, SSH_PORT)


def test_automatic_ban_does_not_hide_a_wider_one(testbed, hook):
    daemon = testbed.start_daemon(ban_policy(), attach=hook)
    offend(testbed.client(daemon, RUDE))

    daemon.control("ban", "add", PAIR)

    assert set(bans(daemon)) == {RUDE, PAIR}
    assert is_dropped(testbed, RUDE, SSH_PORT)


def test_wide_ban_spares_the_exempt_within_it(testbed, hook):
    policy = UNLIMITED | {"allow": [POLITE]}
    daemon = testbed.start_daemon(policy, attach=hook, options=["--trusted-proxy", PROXY])

    daemon.control("ban", "add", "198.51.100.8/29")

    assert is_dropped(testbed, RUDE, SSH_PORT)
    assert testbed.client(daemon, POLITE).fetch().status == 200
    assert testbed.client(daemon, PROXY).fetch().status == 200


def test_add_refuses_what_it_must_not_ban(testbed):
    daemon = testbed.start_daemon(UNLIMITED | {"allow": [POLITE]})
    complaints = {
        "10.0.0.0/7": "too wide",
        "2000::/15": "too wide",
        POLITE: "allow list",
        GATEWAY_V4: "own address",
        "nonsense": "nonsense",
    }

    for address, complaint in complaints.items():
        result = daemon.control("ban", "add", address, check=False)
        assert result.returncode != 0
        assert complaint in result.stderr

    assert bans(daemon) == {}


@pytest.mark.parametrize(
    "wrapper",
    # The `exit` keeps the shell alive as the parent, as sudo stays.
    [[], ["sh", "-c", 'env -u SSH_CONNECTION "$@"; exit $?', "sh"]],
    ids=["own environment", "an ancestor's"],
)
def test_operators_own_address_needs_force(testbed, wrapper):
    daemon = testbed.start_daemon(UNLIMITED)
    environment = clean_environment() | {"SSH_CONNECTION": f"{RUDE} 50000 {GATEWAY_V4} 22"}

    def add(*arguments):
        command = [BINARY, "ban", "add", *arguments, "--control", daemon.control_socket]
        return commands.run(*wrapper, *command, check=False, environment=environment)

    for address in (RUDE, PAIR):
        refused = add(address)
        assert refused.returncode != 0
        assert "--force" in refused.stderr
    assert bans(daemon) == {}

    assert add(OTHER).returncode == add(RUDE, "--force").returncode == 0
    assert set(bans(daemon)) == {OTHER, RUDE}


def test_bans_expire_with_the_daemon_dead(testbed, hook):
    daemon = testbed.start_daemon(ban_policy({"for": "2s"}), attach=hook)
    port = daemon.ports.http
    started = time.monotonic()
    daemon.control("ban", "add", OTHER, "--for", "2s")
    offend(testbed.client(daemon, RUDE))

    daemon.kill()

    for source in (OTHER, RUDE):
        dropped = is_dropped(testbed, source, port)
        took = time.monotonic() - started
        assert_unless_late(dropped, f"{source} is not dropped", took=took, within=1.9)
    for source in (OTHER, RUDE):
        wait_until(lambda source=source: not is_dropped(testbed, source, port), "the ban ends")
        assert time.monotonic() - started > 1.9


def test_restart_keeps_every_ban(testbed):
    daemon = testbed.start_daemon(ban_policy(), attach="auto")
    daemon.control("ban", "add", OTHER)
    offend(testbed.client(daemon, RUDE))

    daemon.kill()
    daemon.start()

    assert set(bans(daemon)) == {OTHER, RUDE}
    assert is_dropped(testbed, RUDE, daemon.ports.http)
    assert is_answered(testbed, RUDE, SSH_PORT)
    daemon.control("ban", "remove", RUDE)
    assert testbed.client(daemon, RUDE).fetch().status == 200


def test_manual_bans_outlast_the_kernels_state(testbed, hook):
    """To the daemon, `detach` is the same as a reboot."""
    daemon = testbed.start_daemon(ban_policy(), attach=hook)
    daemon.control("ban", "add", OTHER, "--for", "1d", "--reason", "scraping")
    daemon.control("ban", "add", POLITE)
    daemon.control("ban", "remove", POLITE)
    offend(testbed.client(daemon, RUDE))
    daemon.kill()
    daemon.detach()
    assert is_answered(testbed, OTHER, SSH_PORT)

    daemon.start()

    assert is_dropped(testbed, OTHER, SSH_PORT)
    restored = bans(daemon)
    assert list(restored) == [OTHER]
    assert restored[OTHER]["reason"] == "scraping"
    assert 86_300 < int(restored[OTHER]["seconds_left"]) <= 86_400
