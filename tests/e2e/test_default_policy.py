"""The built-in policy limits web traffic, and cannot cut a host off."""

import select
from contextlib import suppress

import pytest

from checks import assert_datagrams_pass, assert_requests_pass
from lab.cli import REPOSITORY
from lab.network import CLIENTS_V4, GATEWAY_V4

PEER = CLIENTS_V4[0]
PER_ROUND = 500
MOST_CONNECTIONS = 20_000


def dropped(daemon):
    return daemon.metric("rlbpf_packets_total", action="dropped")


@pytest.fixture
def daemon(testbed, hook):
    return testbed.start_daemon(attach=hook, proxy=False)


@pytest.fixture
def too_many(testbed, daemon):
    """Twice the connections from the peer after which the policy throttles it on port 80."""
    with testbed.gateway.bind(GATEWAY_V4, 80) as web_server:
        web_server.listen()
        web_server.setblocking(False)
        for made in range(PER_ROUND, MOST_CONNECTIONS, PER_ROUND):
            for _ in range(PER_ROUND):
                with testbed.clients.bind(PEER) as caller, suppress(BlockingIOError):
                    caller.setblocking(False)
                    caller.connect_ex((GATEWAY_V4, 80))
                    select.select([web_server], [], [], 0.001)
                    web_server.accept()[0].close()
            if dropped(daemon):
                return 2 * made
    pytest.fail(f"the default policy let {MOST_CONNECTIONS} connections through to port 80")


def exchange(caller, source, listener, count):
    for _ in range(count):
        with caller.connect(*listener.getsockname(), source) as outgoing:
            incoming, _ = listener.accept()
            with incoming:
                incoming.sendall(b"x")
                assert outgoing.recv(1) == b"x"


def test_built_in_policy_is_the_file_in_config(testbed):
    daemon = testbed.start_daemon()

    expected = (REPOSITORY / "config" / "default.yaml").read_text()
    assert daemon.control("policy", "show").stdout == expected


def test_ordinary_browsing_passes_under_a_limit(testbed):
    client = testbed.client(testbed.start_daemon())

    assert_requests_pass(client, sent=50, passed=50)
    assert "X-RateLimit-Limit" in client.fetch().headers


def test_ssh_is_never_throttled(testbed, daemon, too_many):
    before = dropped(daemon)

    with testbed.gateway.bind(GATEWAY_V4, 22) as sshd:
        sshd.listen()
        exchange(testbed.clients, PEER, sshd, too_many)

    assert dropped(daemon) == before


def test_replies_to_the_hosts_own_connections_are_never_throttled(testbed, daemon, too_many):
    before = dropped(daemon)

    with testbed.clients.bind(PEER, 443) as web_server:
        web_server.listen()
        exchange(testbed.gateway, GATEWAY_V4, web_server, too_many)
    # As answers from DNS or QUIC do, these arrive at an ephemeral port.
    assert_datagrams_pass(testbed, testbed.udp_sink(40_000), PEER, sent=too_many, passed=too_many)

    assert dropped(daemon) == before
