"""An automatic ban on a host that forwards and translates covers only the ways to its listeners."""

from contextlib import closing, suppress

import pytest

from ban_rig import POLITE, RUDE, SSH_PORT, ban_policy, bans, is_answered, is_dropped, offend
from lab.http_client import HttpClient
from lab.namespace import Namespace
from lab.network import CLIENTS_V6, GATEWAY_V4, GATEWAY_V6, INTERFACE, endpoint, gateway_for
from lab.waiting import wait_until

PORT = 8080
PUBLISHED_PORT = 80
BEHIND_V4, BEHIND_V6 = "192.0.2.2", "fd00:1::2"
PUBLISHED_V4, PUBLISHED_V6 = "192.0.2.80", "fd00:1::80"
FAMILIES = pytest.mark.parametrize(
    ("source", "behind", "published"),
    [(RUDE, BEHIND_V4, PUBLISHED_V4), (CLIENTS_V6[0], BEHIND_V6, PUBLISHED_V6)],
    ids=["v4", "v6"],
)


@pytest.fixture
def router(testbed):
    """The testbed, with a third host behind its gateway."""
    with closing(Namespace()) as server:
        testbed.gateway.ip(
            f"link add lan0 type veth peer name eth0 netns {server.path}",
            "address add 192.0.2.1/24 dev lan0",
            "address add fd00:1::1/64 dev lan0 nodad",
            "link set lan0 up",
        )
        server.ip(
            f"address add {BEHIND_V4}/24 dev eth0",
            f"address add {BEHIND_V6}/64 dev eth0 nodad",
            "link set eth0 up",
            "route add 198.51.100.0/24 via 192.0.2.1",
            "route add 2001:db8::/32 via fd00:1::1",
        )
        testbed.clients.ip(
            f"route add 192.0.2.0/24 via {GATEWAY_V4}", f"route add fd00:1::/64 via {GATEWAY_V6}"
        )
        for setting in ("ipv4/ip_forward", "ipv6/conf/all/forwarding"):
            testbed.gateway.run("tee", f"/proc/sys/net/{setting}", stdin="1")
        yield testbed


def translate(testbed, *rules):
    testbed.gateway.run(
        "nft",
        "add table inet nat; add chain inet nat pre { type nat hook prerouting priority dstnat; }; "
        + "; ".join(f"add rule inet nat pre {rule}" for rule in rules),
    )


def reaches(testbed, source, address, port, seconds=0.1):
    """A closed port answers too, with a reset."""
    with testbed.clients.bind(source) as attempt, suppress(ConnectionError):
        attempt.settimeout(seconds)
        try:
            attempt.connect((address, port))
        except TimeoutError:
            return False
    return True


def assert_reaches(testbed, source, address, port):
    wait_until(lambda: reaches(testbed, source, address, port), f"{address} answers on {port}")


def assert_cut_off(testbed, source, address, port):
    wait_until(lambda: not reaches(testbed, source, address, port), f"{address} drops on {port}")


def dial(testbed, source, address, port):
    return closing(HttpClient(testbed.clients, address, port, source))


def start_on_every_address(testbed, hook="auto", policy=None):
    options = ["--upstream", testbed.backend.url, "--listen", f":{PORT}"]
    return testbed.start_daemon(policy or ban_policy(), attach=hook, proxy=False, options=options)


@FAMILIES
def test_ban_follows_dnat_and_spares_forwarded_hosts(router, hook, source, behind, published):
    gateway = gateway_for(source)
    ip = "ip6" if ":" in source else "ip"
    translate(
        router,
        f"{ip} daddr {published} tcp dport {PUBLISHED_PORT} dnat {ip} to {endpoint(gateway, PORT)}",
    )
    daemon = start_on_every_address(router, hook)

    with dial(router, source, published, PUBLISHED_PORT) as rude:
        offend(rude)

    def assert_coverage():
        for port, covered in ((PUBLISHED_PORT, published), (PORT, gateway)):
            assert_cut_off(router, source, covered, port)
            assert_reaches(router, source, behind, port)
        assert is_answered(router, source, PUBLISHED_PORT)
        assert is_answered(router, source, SSH_PORT)

    assert_coverage()
    daemon.kill()
    assert_coverage()
    daemon.start()
    assert_coverage()
    assert [ban["covers"] for ban in bans(daemon).values()] == ["listening ports"]


def test_manual_bans_and_named_ports_cover_forwarded_hosts(router):
    daemon = router.start_daemon(ban_policy({"ports": [443]}), attach="auto")
    assert_reaches(router, RUDE, BEHIND_V4, 443)

    offend(router.client(daemon, RUDE))
    daemon.control("ban", "add", POLITE)

    assert_cut_off(router, RUDE, BEHIND_V4, 443)
    assert_reaches(router, RUDE, BEHIND_V4, PORT)
    assert_cut_off(router, POLITE, BEHIND_V4, PORT)


def test_ban_from_another_gateway_follows_a_redirect(testbed):
    redis = testbed.new_redis()
    redis.start()
    here = testbed.start_daemon(ban_policy(), attach="auto", redis=redis)
    translate(testbed, f"tcp dport {PUBLISHED_PORT} redirect to {here.ports.http}")
    offend(testbed.client(testbed.start_daemon(ban_policy(), redis=redis), RUDE))
    wait_until(lambda: RUDE in bans(here), "the ban arrives")
    assert is_dropped(testbed, RUDE, here.ports.http)

    with dial(testbed, RUDE, GATEWAY_V4, PUBLISHED_PORT) as rude:
        assert rude.fetch().status == 429

    assert_cut_off(testbed, RUDE, GATEWAY_V4, PUBLISHED_PORT)
    assert is_answered(testbed, POLITE, PUBLISHED_PORT)


def test_a_client_cannot_choose_other_services_or_ports_without_end(testbed):
    most_learned, service_port, first = 256, 2222, 10_000
    translate(testbed, f"ip saddr {RUDE} meta l4proto tcp redirect to {PORT}")
    daemon = testbed.start_daemon(ban_policy(), attach="auto")
    offend(testbed.client(daemon, RUDE))
    ports = [SSH_PORT, service_port, *range(first, first + most_learned)]

    with testbed.gateway.bind("::", service_port) as service:
        service.listen()
        for port in ports:
            with dial(testbed, RUDE, GATEWAY_V4, port) as rude, suppress(ConnectionError):
                assert rude.fetch().status == 429

    assert is_dropped(testbed, RUDE, ports[most_learned - 1])
    for port in (SSH_PORT, service_port, ports[most_learned]):
        assert is_answered(testbed, RUDE, port)
    daemon.wait_for_log("SSH or of another service")


def test_ban_follows_the_hosts_addresses(router):
    daemon = start_on_every_address(router)
    offend(router.client(daemon, RUDE))
    assert_reaches(router, RUDE, BEHIND_V4, PORT)

    router.gateway.ip(f"address add {BEHIND_V4}/32 dev {INTERFACE}")
    assert_cut_off(router, RUDE, BEHIND_V4, PORT)

    router.gateway.ip(f"address delete {BEHIND_V4}/32 dev {INTERFACE}")
    assert_reaches(router, RUDE, BEHIND_V4, PORT)


def test_the_release_takes_the_bans_over_and_hands_them_back(router, released):
    daemon = router.start_daemon(ban_policy(), attach="auto")
    offend(router.client(daemon, RUDE))
    current = daemon.binary

    for binary in (released, current):
        daemon.kill()
        daemon.binary = daemon.cli = binary
        daemon.start()
        assert RUDE in bans(daemon)
        assert is_dropped(router, RUDE, PORT)
        assert is_answered(router, RUDE, SSH_PORT)
    assert_reaches(router, RUDE, BEHIND_V4, PORT)

    daemon.kill()
    daemon.detach()
    assert not list(daemon.pin_dir.glob("ban*"))
