"""The built-in policy limits web traffic, and cannot cut a host off."""

import pytest

from checks import assert_datagrams_pass, assert_requests_pass
from lab.cli import REPOSITORY
from lab.network import CLIENTS_V4, GATEWAY_V4
from lab.packets import send_syns

PEER = CLIENTS_V4[0]
SYNS_PER_ROUND = 500
MOST_SYNS = 20_000


def dropped(daemon):
    return daemon.metric("rlbpf_packets_total", action="dropped")


@pytest.fixture
def daemon(testbed, hook):
    return testbed.start_daemon(attach=hook, proxy=False)


@pytest.fixture
def too_many(testbed, daemon):
    """A number of connections that the policy throttles on port 80, found from another address."""
    for sent in range(SYNS_PER_ROUND, MOST_SYNS, SYNS_PER_ROUND):
        send_syns(testbed.clients, CLIENTS_V4[1], 80, SYNS_PER_ROUND)
        if dropped(daemon):
            return 2 * sent
    pytest.fail(f"the default policy let {MOST_SYNS} SYNs through to port 80")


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
    send_syns(testbed.clients, PEER, 80, too_many)
    before = dropped(daemon)

    with testbed.gateway.bind(GATEWAY_V4, 22) as sshd:
        sshd.listen()
        exchange(testbed.clients, PEER, sshd, too_many)

    assert dropped(daemon) == before


def test_replies_to_the_hosts_own_connections_are_never_throttled(testbed, daemon, too_many):
    send_syns(testbed.clients, PEER, 80, too_many)
    before = dropped(daemon)

    with testbed.clients.bind(PEER, 443) as web_server:
        web_server.listen()
        exchange(testbed.gateway, GATEWAY_V4, web_server, too_many)
    # As answers from DNS or QUIC do, these arrive at an ephemeral port.
    assert_datagrams_pass(testbed, testbed.udp_sink(40_000), PEER, sent=too_many, passed=too_many)

    assert dropped(daemon) == before
