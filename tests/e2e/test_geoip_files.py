"""The files of the `geoip` section: their layouts, their faults and their changes."""

import json
import os
from contextlib import chdir

import pytest

from lab.cli import policy_text, rlbpf
from lab.waiting import wait_for_value, wait_until
from mmdb import maxmind, write_mmdb

NETWORK, CLIENT = "192.0.2.0/24", "192.0.2.7"
PLACES = [(64500, "DE"), (64501, "FR"), (64502, "IT"), (4_200_000_000, "DE")]


def geoip_policy(file):
    return {
        "version": 1,
        "geoip": {"asn_file": str(file), "country_file": str(file)},
        "limits": {f"{asn}-{country}": {"rate": "9/s"} for asn, country in PLACES},
        "routes": [
            {"match": {"asns": [asn], "countries": [country]}, "limits": [f"{asn}-{country}"]}
            for asn, country in PLACES
        ],
    }


def place_in(answer):
    """The AS number and the country of the route that matched, if any did."""
    limits = json.loads(answer.stdout).get("limits")
    return tuple(limits[0]["name"].split("-")) if limits else None


def place_by_file(file, client=CLIENT):
    question = ("policy", "explain", "-f", "-", "GET", "/", "--from", client, "--json")
    return place_in(rlbpf(*question, stdin=policy_text(geoip_policy(file))))


def place_by_daemon(daemon):
    return place_in(daemon.control("policy", "explain", "GET", "/", "--from", CLIENT, "--json"))


def notices(daemon):
    return "\n".join(daemon.status().get("notices", []))


@pytest.mark.parametrize(
    "record",
    [
        maxmind(64500, "DE") | {"registered_country": {"iso_code": "US"}},
        {"traits": {"autonomous_system_number": 64500}, "registered_country": {"iso_code": "DE"}},
        {"asn": "AS64500", "country": "DE", "country_name": "Germany"},
        {"asn": "AS64500", "country": "Germany", "country_code": "DE"},
    ],
    ids=["GeoLite2 and DB-IP", "GeoIP2 Enterprise", "IPinfo", "IPinfo Lite"],
)
def test_layouts(tmp_path, record):
    assert place_by_file(write_mmdb(tmp_path / "a.mmdb", {NETWORK: record})) == ("64500", "DE")


def test_address_families(tmp_path):
    records = {NETWORK: maxmind(4_200_000_000, "DE")}
    only_v4 = write_mmdb(tmp_path / "4.mmdb", records, ip_version=4)
    both = write_mmdb(tmp_path / "6.mmdb", records | {"2001:db8::/32": maxmind(64501, "FR")})
    for file in (only_v4, both):
        for client in (CLIENT, f"::ffff:{CLIENT}", f"64:ff9b::{CLIENT}"):
            assert place_by_file(file, client) == ("4200000000", "DE")
    assert place_by_file(both, "2001:db8::1") == ("64501", "FR")
    # Its first 32 bits are those of the IPv4 client.
    assert place_by_file(only_v4, "c000:207::1") is None


def test_check_names_line_and_cause(tmp_path):
    write_mmdb(tmp_path / "countries", {NETWORK: {"country": {"iso_code": "DE"}}})
    (tmp_path / "cut").write_bytes((tmp_path / "countries").read_bytes()[:100])
    (tmp_path / "empty").touch()
    os.mkfifo(tmp_path / "pipe")
    policy = tmp_path / "policy.yaml"
    for name, cause in {
        "absent": "No such file",
        "cut": "MaxMind-format",
        "empty": "MaxMind-format",
        "pipe": "not a regular file",
        "countries": "holds no AS numbers",
    }.items():
        policy.write_text(f"version: 1\ngeoip:\n  asn_file: {name}\n")
        result = rlbpf("policy", "check", "-f", policy, check=False)
        assert result.returncode == 1
        assert f"{policy}:3:" in result.stderr
        assert cause in result.stderr


@pytest.mark.parametrize(
    ("use", "needed"),
    [
        ("limits: {a: {rate: 1/s, key: [ip, asn]}}", "asn_file"),
        ("limits: {a: {rate: 1/s, key: country}}", "country_file"),
        ("limits: {a: {rate: 1/s, when: {asns: [64500]}}}", "asn_file"),
        ("limits: {a: {rate: 1/s, unless: {countries: [DE]}}}", "country_file"),
        ("routes: [{match: {countries: [DE]}}]", "country_file"),
    ],
)
def test_use_needs_its_own_file(tmp_path, use, needed):
    file = write_mmdb(tmp_path / "a.mmdb", {NETWORK: maxmind(64500, "DE")})
    for field in ("asn_file", "country_file", None):
        section = f"geoip: {{{field}: {file}}}\n" if field else ""
        text = f"version: 1\n{use}\n{section}"
        result = rlbpf("policy", "check", "-f", "-", stdin=text, check=False)
        assert (result.returncode == 0) == (field == needed), result.stderr
        assert field == needed or (needed in result.stderr and "<stdin>:2:" in result.stderr)


def test_changes_are_followed_and_the_last_good_file_kept(testbed):
    file = testbed.folder / "a.mmdb"
    write_mmdb(file, {NETWORK: maxmind(64500, "DE")})
    daemon = testbed.start_daemon(geoip_policy(file))

    file.write_bytes(b"")
    assert place_by_daemon(daemon) == ("64500", "DE")
    wait_for_value(lambda: daemon.metric("rlbpf_feed_up"), 0)
    assert "the last good version stays in use" in notices(daemon)
    assert daemon.metric("rlbpf_feed_failures_total", field="asn_file") >= 1
    daemon.wait_for_log("MaxMind-format")
    daemon.control("policy", "rollback", "1")
    assert place_by_daemon(daemon) == ("64500", "DE")

    write_mmdb(file, {NETWORK: maxmind(64501, "FR")})
    wait_for_value(lambda: place_by_daemon(daemon), ("64501", "FR"))
    write_mmdb(testbed.folder / "new", {NETWORK: maxmind(64502, "IT")})
    (testbed.folder / "new").replace(file)
    wait_for_value(lambda: place_by_daemon(daemon), ("64502", "IT"))
    assert notices(daemon) == ""


def test_stored_policy_starts_without_its_file(testbed):
    daemon = testbed.start_daemon()
    file = testbed.folder / "a.mmdb"
    write_mmdb(file, {NETWORK: maxmind(64500, "DE")})
    # Relative to a working folder that is not the daemon's.
    with chdir(testbed.folder):
        daemon.control("policy", "apply", "-f", "-", stdin=policy_text(geoip_policy(file.name)))
    assert place_by_daemon(daemon) == ("64500", "DE")

    daemon.stop()
    file.unlink()
    daemon.start()
    assert f"cannot read {file}" in notices(daemon)
    assert testbed.client(daemon).fetch("/").status == 200
    assert daemon.metric("rlbpf_feed_loaded") == 0
    assert daemon.metric("rlbpf_feed_misses_total") >= 1

    write_mmdb(file, {NETWORK: maxmind(64501, "FR")})
    wait_until(lambda: notices(daemon) == "", "the file is read")
    assert place_by_daemon(daemon) == ("64501", "FR")


def test_gateway_follows_its_fleet_without_the_file(testbed, redis):
    redis.start()
    (key := testbed.folder / "fleet.key").write_text("0123456789abcdef" * 4)
    file = testbed.folder / "a.mmdb"
    write_mmdb(file, {NETWORK: maxmind(64500, "DE")})
    first = testbed.start_daemon(redis=redis, options=["--fleet-key", key])
    wait_for_value(lambda: first.metric("rlbpf_redis_up"), 1)
    first.apply(geoip_policy(file), "--fleet")
    file.unlink()

    second = testbed.start_daemon(redis=redis, options=["--fleet-key", key])
    wait_until(lambda: f"cannot read {file}" in notices(second), "the fleet's policy is in force")
    write_mmdb(file, {NETWORK: maxmind(64501, "FR")})
    wait_for_value(lambda: place_by_daemon(second), ("64501", "FR"))
