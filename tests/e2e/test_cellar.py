"""config/cellar.yaml against what Cellar documents."""

import json
import time

import pytest

from lab.cli import REPOSITORY
from lab.http_client import HttpClient
from lab.network import CLIENTS_V4, GATEWAY_V4, LOOPBACK
from lab.waiting import wait_until
from sites import Site, budget, forwarded

PRESET = (REPOSITORY / "config" / "cellar.yaml").read_text()
SECRETS = ["/api/v1/secret", "/api/v2/secret", "/v1/secrets", "/v2/secrets"]
ENDPOINTS = {
    "TIER1": [("POST", path + end) for path in SECRETS for end in ("", "/abc/access")],
    "TIER2": [(method, f"{path}/abc") for path in SECRETS for method in ("GET", "DELETE")],
    "TIER3": [("GET", "/api/v2/config"), ("GET", "/v2/config")],
    "HEALTH_CHECK": [("GET", "/health-check")],
}


@pytest.fixture
def cellar(testbed, redis):
    redis.start()

    def start(**settings):
        environment = {f"RATE_LIMIT_{name}": str(value) for name, value in settings.items()}
        return Site(testbed, PRESET, redis, environment=environment)

    return start


def test_each_tier_has_one_budget_for_its_endpoints_and_other_paths_have_none(cellar):
    site = cellar()

    for endpoints, limit in zip(ENDPOINTS.values(), [300, 600, 1200, 1200], strict=True):
        for used, (method, path) in enumerate(endpoints, 1):
            assert budget(site.send(path, method=method)) == (limit, limit - used), path
    for path in ["/", "/api/v1/secret", "/api/v1/config", "/api/v1/secret/abc/access"]:
        assert budget(site.send(path)) is None, path


def test_variables_set_each_tier_and_refusals_are_logged_by_tier(cellar):
    counts = dict(zip(ENDPOINTS, [1, 2, 3, 4], strict=True))
    site = cellar(**{f"{tier}_REQUESTS_PER_WINDOW": count for tier, count in counts.items()})

    for tier, name in zip(ENDPOINTS, ["tier1", "tier2", "tier3", "health"], strict=True):
        method, path = ENDPOINTS[tier][0]
        assert site.passed(5, path, method=method) == counts[tier]
        line = f"Rate limit exceeded for client {CLIENTS_V4[0]} on tier {name}"
        wait_until(lambda line=line: line in site.daemon.log, f"{name} is logged")
    logged = [line for line in site.daemon.log.splitlines() if "exceeded" in line]
    assert all("info" in line.lower() for line in logged)


def test_refusal_has_the_body_and_a_unix_reset(cellar):
    site = cellar(HEALTH_CHECK_REQUESTS_PER_WINDOW=1)
    before = int(time.time())

    allowed, refused = site.send("/health-check"), site.send("/health-check")

    assert "Retry-After" not in allowed.headers
    assert (refused.status, budget(refused)) == (429, (1, 0))
    assert refused.headers["Content-Type"] == "application/json"
    assert json.loads(refused.body) == {"error": "rate limit exceeded"}
    assert 60 - (time.time() - before) <= int(refused.headers["Retry-After"]) <= 60
    for answer in (allowed, refused):
        assert before <= int(answer.headers["X-RateLimit-Reset"]) - 60 <= time.time() + 1


def test_every_answer_of_a_limited_route_has_the_headers(testbed, redis):
    redis.start()
    site = Site(testbed, PRESET.replace("/health-check", "/status/:id"), redis)

    for used, status in enumerate([201, 400, 404, 500], 1):
        answer = site.send(f"/status/{status}")
        assert (answer.status, budget(answer)) == (status, (1200, 1200 - used))


def test_window_slides_and_refused_requests_count(cellar):
    site = cellar(WINDOW_SECONDS=2, HEALTH_CHECK_REQUESTS_PER_WINDOW=1)
    end = time.monotonic() + 3
    previous = None

    while (sent := time.monotonic()) < end:
        answer = site.send("/health-check")
        if previous is not None and time.monotonic() - previous < 2:
            assert answer.status == 429
        previous = sent
        time.sleep(0.1)

    time.sleep(int(answer.headers.get("Retry-After", 2)))
    assert site.status("/health-check") == 200


def test_leftmost_address_is_believed_from_loopback_and_private_peers_only(cellar, testbed):
    private = "10.1.2.3"
    testbed.gateway.ip(f"address add {private}/32 dev lo")
    site = cellar(HEALTH_CHECK_REQUESTS_PER_WINDOW=1)

    def status(peer, chain):
        client = HttpClient(testbed.gateway, GATEWAY_V4, site.daemon.ports.http, peer)
        answer = client.fetch("/health-check", headers={"X-Forwarded-For": chain})
        client.close()
        return answer.status

    assert status(LOOPBACK, "192.0.2.1, 192.0.2.9") == 200
    assert status(private, "192.0.2.1, 192.0.2.8") == 429
    assert status(private, "192.0.2.2, 192.0.2.9") == 200
    assert site.status("/health-check", forwarded("192.0.2.3")) == 200
    assert site.status("/health-check", forwarded("192.0.2.4")) == 429

    trusting = cellar(HEALTH_CHECK_REQUESTS_PER_WINDOW=1, TRUSTED_PROXIES="0.0.0.0/0, ::/0")
    assert trusting.status("/health-check", forwarded("192.0.2.4")) == 200


def test_instances_share_their_counters(cellar):
    sites = [cellar(HEALTH_CHECK_REQUESTS_PER_WINDOW=3) for _ in range(2)]

    assert [site.status("/health-check") for site in sites * 3] == [200] * 3 + [429] * 3


def test_can_be_switched_off(cellar):
    site = cellar(ENABLED="false", HEALTH_CHECK_REQUESTS_PER_WINDOW=1)

    assert site.passed(3, "/health-check") == 3
    assert budget(site.send("/health-check")) is None


def test_fails_open_with_a_warning(cellar, redis):
    site = cellar(HEALTH_CHECK_REQUESTS_PER_WINDOW=1)
    assert site.status("/health-check") == 200

    redis.kill()

    assert site.passed(3, "/health-check") == 3
    warning = "Rate limiter failed, allowing request"
    wait_until(lambda: warning in site.daemon.log, "the warning is logged")
