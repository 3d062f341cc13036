"""The commands that take a policy, given envoyproxy/ratelimit's files."""

import json
from pathlib import Path

from lab.cli import rlbpf
from lab.waiting import wait_until
from policies import http_policy

FILE = Path(__file__).with_name("envoy_example.yaml")
EXAMPLE = FILE.read_text()
SECRET = "sk-live-1234"


def shown(daemon):
    return daemon.control("policy", "show").stdout


def test_check_counts_domains_and_warns_of_nothing():
    result = rlbpf("policy", "check", "-f", FILE)
    assert result.stdout.endswith("limits: 7, routes: 0, Envoy domains: 1)\n")
    assert result.stderr == ""


def test_check_names_the_line_of_a_mistake():
    broken = EXAMPLE.replace("unit: hour", "unit: hours")
    line = broken.splitlines().index("      unit: hours") + 1
    result = rlbpf("policy", "check", "-f", "-", stdin=broken, check=False)
    assert result.returncode != 0
    assert f":{line}:13: error: descriptors[4].rate_limit.unit: unknown unit" in result.stderr


def test_no_http_request_meets_a_domain():
    assert (
        "none, so it is not limited"
        in rlbpf("policy", "explain", "-f", FILE, "GET", "http://shop/").stdout
    )
    log = '203.0.113.9 - - [01/Jan/2026:00:00:00 +0000] "GET / HTTP/1.1" 200 5\n'
    report = json.loads(rlbpf("policy", "simulate", "--json", "-f", FILE, "-", stdin=log).stdout)
    assert any("holds no descriptors" in note for note in report["notes"])
    assert {int(limit["limited"]) for limit in report["limits"]} == {0}


def test_a_change_shows_no_secret(testbed):
    daemon = testbed.start_daemon(EXAMPLE)
    changed = EXAMPLE.replace(SECRET, "sk-live-5678").replace("unit: 300", "unit: 301")
    changes = daemon.apply(changed).stdout
    assert "~ descriptors[4].rate_limit.requests_per_unit: 300 -> 301" in changes
    assert "~ descriptors[5].value" in changes
    assert "checkout" in shown(daemon)
    assert "sk-live" not in changes + shown(daemon)


def test_a_limit_of_nothing_can_be_looked_up(testbed):
    daemon = testbed.start_daemon(EXAMPLE)
    name = "shop.remote_address_203.0.113.9"
    assert "0/s" in daemon.control("key", "show", name, "remote_address=203.0.113.9").stdout


def test_a_shown_policy_can_be_applied_again(testbed):
    envoy = "domain: d\ndescriptors:\n- {key: a, value: '1.5'}\n- key: b\n  value: x${HOME}\n"
    daemon = testbed.start_daemon(f"{json.dumps(http_policy(5))}\n---\n{envoy}")
    assert "x${HOME}" in shown(daemon)
    assert "no changes" in daemon.apply(shown(daemon)).stdout


def test_a_fleet_takes_the_file(testbed, redis):
    redis.start()
    (key := testbed.folder / "fleet.key").write_text("0123456789abcdef" * 4)
    first, second = (
        testbed.start_daemon(
            {"version": 1}, redis=redis, options=["--gateway-name", name, "--fleet-key", key]
        )
        for name in "ab"
    )
    wait_until(
        lambda: first.apply(EXAMPLE, "--fleet", "--dry-run", check=False).returncode == 0,
        "the gateway has reached Redis",
    )
    first.apply(EXAMPLE, "--fleet")
    wait_until(lambda: "domain: shop" in shown(second), "the other gateway has the file")
