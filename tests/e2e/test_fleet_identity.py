"""A gateway knows its own bans by the identity in its state folder, whatever it is called."""

import json

import pytest

from ban_rig import OTHER, RUDE, ban_policy, bans, offend
from lab.cli import BINARY
from lab.waiting import wait_for_value, wait_until
from policies import UNLIMITED
from released_rig import start_sharing


@pytest.fixture(autouse=True)
def _started_redis(redis):
    redis.start()


def origins(daemon):
    return {address: ban["origin"] for address, ban in bans(daemon).items()}


def identity(daemon):
    gateways = json.loads(daemon.control("fleet", "status", "--json").stdout)["gateways"]
    (own,) = (gateway["id"] for gateway in gateways if gateway["self"])
    return own


def on_host(name):
    return ["unshare", "--uts", "sh", "-c", f'hostname {name} && exec "$@"', "sh"]


def test_equal_names_lose_no_ban(testbed, redis):
    named = ["--gateway-name", "twin"]
    first = start_sharing(testbed, redis, ban_policy(), options=named)
    second = start_sharing(testbed, redis, UNLIMITED, options=named)

    offend(testbed.client(first, RUDE))

    wait_for_value(lambda: origins(second), {RUDE: "twin"})
    assert identity(first) != identity(second)


@pytest.mark.parametrize("maker", ["current", "released"])
def test_changed_host_name_loses_no_ban(testbed, redis, request, maker):
    binary = BINARY if maker == "current" else request.getfixturevalue("released")
    first = start_sharing(testbed, redis, UNLIMITED, binary=binary)
    first.control("ban", "add", OTHER)
    before = origins(first)
    first.stop()
    redis.command("FLUSHALL")

    first.binary = first.cli = BINARY
    first.wrapper = on_host("renamed")
    first.start()

    second = start_sharing(testbed, redis, UNLIMITED)
    wait_for_value(lambda: origins(second), before)


def test_identity_outlasts_a_restart_and_a_damaged_one_is_replaced(testbed, redis):
    daemon = start_sharing(testbed, redis, UNLIMITED)
    before = identity(daemon)
    daemon.kill()
    daemon.start()
    assert identity(daemon) == before

    daemon.kill()
    (daemon.folder / "state/identity").write_text("damaged")
    daemon.start()

    wait_until(lambda: "takes a new identity" in daemon.log, "the log says so")
    assert identity(daemon) != before
