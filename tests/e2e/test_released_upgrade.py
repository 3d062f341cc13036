"""This build follows the release on one host, and finds all that the release stored there."""

import json
import shutil

import pytest

from ban_rig import SSH_PORT, bans, forwarded_for, is_answered, is_dropped, offend
from checks import assert_datagrams_pass, assert_metric, assert_requests_pass
from lab.network import CLIENTS_V4, CLIENTS_V6
from lab.waiting import wait_for_value
from policies import UDP_PORT, bucket, packet_policy, udp_rule
from released_rig import leaves
from tokens import SECRET, token
from traffic import steady_datagrams, steady_requests

VISITOR, FLOODER, RUDE, BANNED = CLIENTS_V4
HALF_SPENT, DENIED, RUDE_V6, PARDONED = CLIENTS_V6
BANNED_RANGES = ("203.0.113.0/24", "2001:db8:bad::/48")
MANUAL_BANS = {BANNED, *BANNED_RANGES}
AUTOMATIC_BANS = {RUDE, "2001:db8:12::/64"}
BURST = 5
# Of BURST, by the release.
SPENT = 3
SHARED_LIMITS = {
    f"{algorithm}-{sync}": {"algorithm": algorithm, "rate": f"{BURST}/1000d", "sync": sync}
    for algorithm in ("token_bucket", "fixed_window", "sliding_window")
    for sync in ("leased", "exact")
}
PARTNER = {"X-Api-Key": "k-3f9a"}


def policy(files, partner_burst):
    """It depends on a variable and two files, of which only the state folder keeps a copy."""
    limits = SHARED_LIMITS | {
        "login": bucket(1, ban={"after": 3, "within": "1m", "for": "10m"}),
        "partner": bucket(partner_burst, key="header:X-Api-Key", sync="local")
        | {"keys_file": str(files / "keys.csv"), "unknown_keys": "reject"},
    }
    routes = [{"match": {"path": f"/{name}"}, "limits": [name]} for name in limits]
    jwt = {"algorithms": ["HS256"], "hmac_secret": "${SIGNING_SECRET}"}
    return packet_policy(udp_rule(BURST)) | {
        "deny_files": [str(files / "deny.txt")],
        "client_ip": {"trusted_proxies": [VISITOR]},
        "limits": limits,
        "routes": [*routes, {"match": {"path": "/private"}, "jwt": jwt}],
    }


def report(daemon, *command):
    return json.loads(daemon.control(*command, "--json").stdout)


def stored_facts(daemon, addresses):
    """What the daemon says of its revisions, and of these bans."""
    for entry in report(daemon, "policy", "history")["revisions"]:
        number = entry["revision"]
        shown = report(daemon, "policy", "show", str(number))
        yield from ((number, *leaf) for leaf in leaves({"history": entry, "show": shown}))
    for address, ban in bans(daemon).items():
        if address in addresses:
            del ban["seconds_left"], ban["packets_dropped"]
            yield from ((address, *leaf) for leaf in leaves(ban))


class Site:
    """A released daemon that has been in use."""

    def __init__(self, testbed, released, hook, redis=None):
        self._testbed = testbed
        self._sink = testbed.udp_sink(UDP_PORT)
        first = packet_policy(udp_rule(1))
        self.old = testbed.start_daemon(first, attach=hook, redis=redis, binary=released)
        self._shares = redis is not None
        # Only Redis stores an automatic ban's reason.
        self._described = MANUAL_BANS | AUTOMATIC_BANS if self._shares else MANUAL_BANS
        self._store_policies()
        self._store_bans()
        self._spend()
        self._facts = set(stored_facts(self.old, self._described))
        self._bans = bans(self.old)
        self.new = testbed.new_successor(self.old)

    def _store_policies(self):
        files = self._testbed.folder / "files"
        files.mkdir()
        (files / "keys.csv").write_text(f"id,key\nacme,{PARTNER['X-Api-Key']}\n")
        (files / "deny.txt").write_text(f"{DENIED}\n")
        with pytest.MonkeyPatch.context() as environment:
            environment.setenv("SIGNING_SECRET", SECRET)
            self.old.apply(policy(files, partner_burst=2))
            self.old.apply(policy(files, partner_burst=4), "--try", "1h")
        self.old.control("policy", "confirm")
        self.old.control("policy", "rollback", "2")
        shutil.rmtree(files)

    def _store_bans(self):
        for address in (*MANUAL_BANS, PARDONED):
            self.old.control("ban", "add", address, "--for", "1d", "--reason", f"seen at {address}")
        self.old.control("ban", "remove", PARDONED)
        for source in (RUDE, RUDE_V6):
            offend(self._testbed.client(self.old, source), target="/login")
        wait_for_value(lambda: set(bans(self.old)), MANUAL_BANS | AUTOMATIC_BANS)

    def _spend(self):
        assert_datagrams_pass(self._testbed, self._sink, FLOODER, sent=2 * BURST, passed=BURST)
        assert_datagrams_pass(self._testbed, self._sink, HALF_SPENT, sent=SPENT, passed=SPENT)
        if self._shares:
            assert_metric(self.old, "rlbpf_redis_up", 1)
            client = self._testbed.client(self.old, VISITOR)
            for name in SHARED_LIMITS:
                assert_requests_pass(client, sent=SPENT, passed=SPENT, target=f"/{name}")

    def unwanted_datagrams(self):
        return steady_datagrams(self._testbed, FLOODER, DENIED, BANNED)

    def assert_bans_carried_over(self, addresses):
        found = bans(self.new)
        assert set(found) == addresses
        for address, ban in found.items():
            # No test lasts for two minutes.
            assert -2 <= self._bans[address]["seconds_left"] - ban["seconds_left"] < 120, address
        assert is_dropped(self._testbed, BANNED, SSH_PORT)
        assert is_answered(self._testbed, PARDONED, SSH_PORT)
        client = self._testbed.client(self.new, VISITOR)
        for address in ("203.0.113.9", "2001:db8:bad:1::1"):
            assert client.fetch(headers=forwarded_for(address)).status == 429

    def assert_policies_carried_over(self):
        # What Redis holds arrives a moment after the start.
        wait_for_value(lambda: self._facts - set(stored_facts(self.new, self._described)), set())
        assert self.new.status()["policy"]["revision"] == 4
        client = self._testbed.client(self.new, VISITOR)
        assert client.fetch(headers=forwarded_for(DENIED)).status == 403
        assert client.fetch("/private").status == 403
        assert client.fetch("/private", headers={"Authorization": token()}).status == 200
        assert client.fetch("/partner", headers={"X-Api-Key": "unknown"}).status == 401
        assert client.fetch("/partner", headers=PARTNER).headers["X-RateLimit-Limit"] == "2"

        assert report(self.new, "policy", "rollback", "3")["revision"] == 5
        assert client.fetch("/partner", headers=PARTNER).headers["X-RateLimit-Limit"] == "4"

    def assert_everything_carried_over(self):
        assert [self._sink.received(each) for each in (FLOODER, DENIED, BANNED)] == [BURST, 0, 0]
        left = {"sent": BURST, "passed": BURST - SPENT}
        assert_datagrams_pass(self._testbed, self._sink, HALF_SPENT, **left)

        self.assert_bans_carried_over(MANUAL_BANS | AUTOMATIC_BANS)
        for source in (RUDE, RUDE_V6):
            assert is_dropped(self._testbed, source, self.new.ports.http)
            assert is_answered(self._testbed, source, SSH_PORT)

        if self._shares:
            assert_metric(self.new, "rlbpf_redis_up", 1)
            client = self._testbed.client(self.new, VISITOR)
            for name in SHARED_LIMITS:
                assert_requests_pass(client, target=f"/{name}", **left)
        self.assert_policies_carried_over()


# Redis would make good the loss of a ban from the pins or the state folder, so half go without it.
@pytest.fixture(params=["alone", "with-redis"])
def site(request, testbed, released, hook):
    redis = request.getfixturevalue("redis") if request.param == "with-redis" else None
    if redis:
        redis.start()
    return Site(testbed, released, hook, redis)


def test_a_takeover_under_traffic_loses_nothing(testbed, site):
    with site.unwanted_datagrams(), steady_requests(testbed, site.old, VISITOR):
        site.new.take_over()
        assert site.old.wait() == 0

    site.assert_everything_carried_over()


def test_a_stop_and_a_start_lose_nothing(site):
    with site.unwanted_datagrams():
        assert site.old.stop() == 0
        site.new.start()

    site.assert_everything_carried_over()


def test_the_state_folder_is_enough_after_a_reboot(testbed, released):
    site = Site(testbed, released, "auto")
    assert site.old.stop() == 0
    site.old.detach()

    site.new.start()

    site.assert_bans_carried_over(MANUAL_BANS)
    site.assert_policies_carried_over()


def test_this_build_detaches_what_the_release_pinned(testbed, released, hook):
    site = Site(testbed, released, hook)
    assert site.old.stop() == 0
    assert is_dropped(testbed, BANNED, SSH_PORT)

    site.new.detach()

    assert is_answered(testbed, BANNED, SSH_PORT)
    assert list(site.old.pin_dir.glob("*")) == []
