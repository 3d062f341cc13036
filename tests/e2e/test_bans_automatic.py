"""`ban` on a limit: who is banned, where, for how long, and who never is."""

import re
import time
from contextlib import closing, suppress
from ipaddress import ip_address

import pytest

from ban_rig import (
    AFTER,
    OTHER,
    POLITE,
    PROXY,
    RUDE,
    SSH_PORT,
    ban_policy,
    bans,
    forwarded_for,
    is_answered,
    is_dropped,
    offend,
)
from checks import assert_datagrams_pass, assert_metric, assert_timely
from lab.front_proxy import CHECK_PORT, FRONT_PORT
from lab.http_client import HttpClient
from lab.network import CLIENTS_V6, GATEWAY_V4, LOOPBACK, endpoint
from lab.packets import send_syns
from lab.waiting import wait_until
from policies import UDP_PORT, UNLIMITED, packet_policy, udp_rule

BEHIND_PROXY = "203.0.113.7"
TRUSTING = ["--trusted-proxy", PROXY]
CAPACITY = 131_072


def assert_never_banned(daemon, client, **request):
    assert client.statuses(3 * AFTER, **request)[-1] == 429
    assert client.connections_opened == 1
    assert bans(daemon) == {}


def assert_closed(connection):
    with suppress(ConnectionResetError):
        assert connection.recv(1) == b""


@pytest.mark.parametrize(("source", "banned"), [(RUDE, RUDE), (CLIENTS_V6[0], "2001:db8:10::/64")])
def test_kernel_drops_an_abuser_on_the_listening_port_alone(testbed, hook, source, banned):
    daemon = testbed.start_daemon(ban_policy(), attach=hook)
    rude, idle = testbed.client(daemon, source), testbed.client(daemon, source)
    assert idle.fetch().status == 200
    assert rude.statuses(AFTER - 1) == [429] * (AFTER - 1)
    assert bans(daemon) == {}

    assert rude.fetch().status == 429

    at_once = is_dropped(testbed, source, daemon.ports.http)
    wait_until(lambda: is_dropped(testbed, source, daemon.ports.http), "the kernel drops it")
    assert_closed(idle.sock)
    assert is_answered(testbed, source, SSH_PORT)
    assert testbed.client(daemon, POLITE).fetch().status == 200
    ban = bans(daemon)[banned]
    assert ban["reason"] == "3 refusals by api within 1m"
    assert ban["covers"] == "listening ports"
    assert int(ban["packets_dropped"]) > 0
    assert daemon.metric("rlbpf_bans") == 1
    assert daemon.metric("rlbpf_bans_made_total", cause="automatic") == 1
    assert_timely(at_once, "the ban took over 10 ms")


def test_ports_replace_the_listening_ports(testbed, hook):
    daemon = testbed.start_daemon(ban_policy({"ports": [443, "9000-9010"]}), attach=hook)

    offend(testbed.client(daemon, RUDE))

    assert all(is_dropped(testbed, RUDE, port) for port in (443, 9000, 9010))
    assert all(is_answered(testbed, RUDE, port) for port in (SSH_PORT, 8999, 9011))
    assert is_answered(testbed, RUDE, daemon.ports.http)
    assert bans(daemon)[RUDE]["covers"] == "ports 443,9000-9010"


def test_repeats_double_up_to_max(testbed):
    daemon = testbed.start_daemon(
        ban_policy({"after": 1, "for": "1s", "max": "3s"}), options=TRUSTING
    )
    proxy = testbed.client(daemon, PROXY)
    started = time.monotonic()

    def lengths():
        proxy.fetch(headers=forwarded_for(BEHIND_PROXY))
        return re.findall(rf"banned {BEHIND_PROXY} for (\w+)", daemon.log)

    wait_until(lambda: len(lengths()) >= 3, "the third ban")

    assert lengths()[:3] == ["1s", "2s", "3s"]
    assert time.monotonic() - started >= 1 + 2


def test_refusals_outside_the_period_do_not_count(testbed):
    daemon = testbed.start_daemon(ban_policy({"within": "1s"}))
    rude = testbed.client(daemon, RUDE)
    rude.statuses(AFTER)

    time.sleep(1.1)
    assert rude.statuses(AFTER - 1) == [429] * (AFTER - 1)

    assert bans(daemon) == {}


def test_without_an_interface_the_proxy_refuses(testbed):
    daemon = testbed.start_daemon(ban_policy())
    rude = testbed.client(daemon, RUDE)
    offend(rude)
    assert_closed(rude.sock)

    response = testbed.client(daemon, RUDE).fetch()

    assert response.status == 429
    assert 500 < int(response.headers["Retry-After"]) <= 600
    assert b"banned" in response.body
    assert testbed.client(daemon, POLITE).fetch().status == 200


def test_client_behind_a_trusted_proxy_is_banned_alone(testbed):
    daemon = testbed.start_daemon(ban_policy(), attach="auto", options=TRUSTING)
    proxy = testbed.client(daemon, PROXY)

    offend(proxy, headers=forwarded_for(BEHIND_PROXY))

    response = proxy.fetch(headers=forwarded_for(BEHIND_PROXY))
    assert response.status == 429
    assert 500 < int(response.headers["Retry-After"]) <= 600
    assert proxy.fetch(headers=forwarded_for("203.0.113.8")).status == 200
    assert proxy.connections_opened == 1
    assert list(bans(daemon)) == [BEHIND_PROXY]


def test_check_listener_bans_on_the_front_proxys_ports(testbed, hook):
    options = ["--check-listen", endpoint(LOOPBACK, CHECK_PORT)]
    testbed.start_daemon(
        ban_policy({"ports": [FRONT_PORT]}), attach=hook, proxy=False, options=options
    )

    with closing(HttpClient(testbed.gateway, LOOPBACK, CHECK_PORT)) as asker:
        offend(asker, headers=forwarded_for(RUDE))

        assert asker.fetch(headers=forwarded_for(RUDE)).status == 429
        assert asker.fetch(headers=forwarded_for(POLITE)).status == 200
        assert asker.connections_opened == 1
    assert is_dropped(testbed, RUDE, FRONT_PORT)
    assert is_answered(testbed, RUDE, SSH_PORT)
    assert is_answered(testbed, POLITE, FRONT_PORT)


def test_allowed_address_is_never_banned(testbed):
    daemon = testbed.start_daemon(ban_policy() | {"allow": [RUDE]}, attach="auto")
    client = testbed.client(daemon, RUDE)

    client.statuses(3 * AFTER)

    assert client.connections_opened == 1
    assert bans(daemon) == {}


@pytest.mark.parametrize(
    "options",
    [
        ["--trusted-proxy", RUDE],
        ["--upstream", f"http://{RUDE}:9"],
        ["--redis", f"redis://{RUDE}:9"],
    ],
    ids=lambda options: options[0],
)
def test_infrastructure_is_never_banned(testbed, options):
    daemon = testbed.start_daemon(ban_policy(), attach="auto", options=options)

    assert_never_banned(daemon, testbed.client(daemon, RUDE))


@pytest.mark.parametrize("source", [GATEWAY_V4, LOOPBACK])
def test_own_address_is_never_banned(testbed, source):
    daemon = testbed.start_daemon(ban_policy(), attach="auto")

    with closing(HttpClient(testbed.gateway, GATEWAY_V4, daemon.ports.http, source)) as client:
        assert_never_banned(daemon, client)


@pytest.mark.parametrize(
    "client_ip",
    [{"trusted_proxies": [PROXY], "pick": "leftmost"}, {"trusted_hops": 1}],
    ids=["leftmost", "hops from any peer"],
)
def test_forgeable_address_is_never_banned(testbed, client_ip):
    daemon = testbed.start_daemon(ban_policy() | {"client_ip": client_ip}, attach="auto")

    assert_never_banned(daemon, testbed.client(daemon, PROXY), headers=forwarded_for(POLITE))


def test_a_proxy_known_only_by_its_hops_is_never_banned(testbed):
    daemon = testbed.start_daemon(ban_policy(), options=["--xff-trusted-hops", "1"])

    assert_never_banned(daemon, testbed.client(daemon, PROXY), headers=forwarded_for("unknown"))


def test_untrusted_peer_cannot_frame_another(testbed):
    daemon = testbed.start_daemon(ban_policy(), options=TRUSTING)

    offend(testbed.client(daemon, RUDE), headers=forwarded_for(POLITE))

    assert list(bans(daemon)) == [RUDE]


def test_packets_without_a_handshake_earn_no_ban(testbed):
    syns = udp_rule(1, name="syn", match={"protocol": "tcp", "ports": [SSH_PORT]})
    daemon = testbed.start_daemon(ban_policy() | packet_policy(udp_rule(1), syns), attach="auto")

    send_syns(testbed.clients, RUDE, SSH_PORT, 50)
    assert_datagrams_pass(testbed, testbed.udp_sink(UDP_PORT), RUDE, sent=50, passed=1)

    assert bans(daemon) == {}
    assert testbed.client(daemon, RUDE).fetch().status == 200


def test_detect_reports_the_ban_once_and_makes_none(testbed):
    daemon = testbed.start_daemon(ban_policy(mode="detect"), attach="auto")

    assert set(testbed.client(daemon, RUDE).statuses(4 * AFTER)) == {200}

    assert_metric(daemon, "rlbpf_bans_made_total", 1, cause="detected")
    daemon.wait_for_log(f"would have banned {RUDE} for 10m")
    assert bans(daemon) == {}
    assert is_answered(testbed, RUDE, daemon.ports.http)


def test_allowing_an_address_lifts_its_ban(testbed):
    daemon = testbed.start_daemon(ban_policy(), attach="auto")
    offend(testbed.client(daemon, RUDE))
    assert RUDE in bans(daemon)

    daemon.apply(ban_policy() | {"allow": [RUDE]})

    assert bans(daemon) == {}
    assert is_answered(testbed, RUDE, daemon.ports.http)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_policy_without_the_limit_lifts_its_bans(testbed, restarts):
    daemon = testbed.start_daemon(ban_policy(), attach="auto")
    offend(testbed.client(daemon, RUDE))
    if restarts:
        daemon.kill()
        daemon.start()
    assert RUDE in bans(daemon)

    daemon.apply(UNLIMITED)

    assert bans(daemon) == {}
    assert is_answered(testbed, RUDE, daemon.ports.http)


def test_an_exempt_neighbour_is_not_banned_with_its_prefix(testbed):
    rude = CLIENTS_V6[0]
    daemon = testbed.start_daemon(ban_policy(exempt=[str(ip_address(rude) + 1)]))

    offend(testbed.client(daemon, rude))

    assert {address: ban["covers"] for address, ban in bans(daemon).items()} == {
        rude: "HTTP requests"
    }


def refuse_each(connection, addresses):
    """Pipelined, and one request each, as the limit's budget is common and spent."""
    request = "GET / HTTP/1.1\r\nHost: bans\r\nX-Forwarded-For: {}\r\n\r\n"
    batch = 512
    for start in range(0, len(addresses), batch):
        some = addresses[start : start + batch]
        connection.sendall("".join(map(request.format, some)).encode())
        received = b""
        while received.count(b"HTTP/1.1 429 ") < len(some):
            more = connection.recv(1 << 20)
            assert more, "the daemon closed the connection"
            received += more


def test_full_table_is_reported_and_counted(testbed):
    policy = ban_policy({"after": 1}, key="header:Host")
    daemon = testbed.start_daemon(policy, attach="auto", options=TRUSTING)
    proxy = testbed.client(daemon, PROXY)
    assert proxy.fetch(headers={"Host": "bans"}).status == 200
    first = ip_address("10.0.0.0")

    refuse_each(proxy.sock, [*(first + number for number in range(CAPACITY - 1)), RUDE])

    assert daemon.metric("rlbpf_bans") == CAPACITY
    assert daemon.metric("rlbpf_ban_overflows_total") == 0
    assert is_dropped(testbed, RUDE, daemon.ports.http)

    refuse_each(proxy.sock, [OTHER])

    assert daemon.metric("rlbpf_ban_overflows_total") == 1
    daemon.wait_for_log("bans is full")
    assert is_answered(testbed, OTHER, daemon.ports.http)
    assert "is full" in daemon.control("ban", "add", OTHER, check=False).stderr
    assert len(daemon.control("ban", "list").stdout.splitlines()) == 1 + CAPACITY

    daemon.control("ban", "remove", RUDE)
    daemon.control("ban", "add", OTHER)
    assert is_dropped(testbed, OTHER, SSH_PORT)
