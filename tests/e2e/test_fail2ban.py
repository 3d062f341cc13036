"""config/fail2ban.yaml: what each jail bans, and what none does."""

from contextlib import suppress

import pytest

from ban_rig import POLITE, RUDE, bans, is_answered, is_dropped
from lab.cli import REPOSITORY
from lab.waiting import wait_until

PRESET = (REPOSITORY / "config" / "fail2ban.yaml").read_text()
PASSWORD = {"Authorization": "Basic YWRtaW46Z3Vlc3M="}


def assert_next_request_earns_a_ban(testbed, daemon, client, jail, target="/", headers=None):
    assert bans(daemon) == {}
    with suppress(ConnectionError):
        assert client.fetch(target, headers=headers).status == 429
    wait_until(lambda: RUDE in bans(daemon), "the client is banned")
    assert jail in bans(daemon)[RUDE]["reason"]
    assert is_dropped(testbed, RUDE, daemon.ports.http)
    assert is_answered(testbed, POLITE, daemon.ports.http)


@pytest.mark.parametrize(
    ("jail", "status", "target", "headers"),
    [
        ("http-auth", 401, "/private", PASSWORD),
        ("botsearch", 404, "/phpMyAdmin-5.2/index.php", None),
        ("bad-request", 400, "/", None),
    ],
)
def test_five_failures_earn_a_kernel_ban(testbed, jail, status, target, headers):
    daemon = testbed.start_daemon(PRESET, attach="xdp")
    testbed.backend.forced_path = f"/status/{status}"
    client = testbed.client(daemon, RUDE)

    assert client.statuses(5, target, headers=headers) == [status] * 5
    assert_next_request_earns_a_ban(testbed, daemon, client, jail, target, headers)


def test_five_refusals_earn_a_kernel_ban(testbed):
    environment = {"REQUEST_RATE": "1/m", "REQUEST_BURST": "2"}
    daemon = testbed.start_daemon(PRESET, attach="xdp", environment=environment)
    client = testbed.client(daemon, RUDE)

    assert client.statuses(6) == [200] * 2 + [429] * 4
    assert_next_request_earns_a_ban(testbed, daemon, client, "limit-req")


def test_honest_client_earns_none(testbed):
    daemon = testbed.start_daemon(PRESET)
    client = testbed.client(daemon, POLITE)

    for status, target, headers in [
        (200, "/wp-login.php", PASSWORD),
        (404, "/favicon.ico", None),
        (404, "/mailing-list", None),
        (401, "/private", None),
        (401, "/api", {"Authorization": "Bearer expired"}),
    ]:
        testbed.backend.forced_path = f"/status/{status}"
        assert client.statuses(8, target, headers=headers) == [status] * 8, (target, headers)
    assert bans(daemon) == {}


def test_parallel_requests_are_not_held(testbed):
    daemon = testbed.start_daemon(PRESET)
    testbed.backend.forced_path = "/silent"

    for _ in range(12):
        testbed.client(daemon, POLITE).request("GET", "/webmail/logo.png", headers=PASSWORD)

    wait_until(lambda: len(testbed.backend.requests) == 12, "all are at the backend")
