"""With `count: handshakes`, only a client's own connections spend its tokens."""

import select
import socket
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import pytest

from lab.forgery import ACK, SYN, Forger
from lab.network import CLIENTS_V4, CLIENTS_V6, gateway_for
from lab.stalls import watch_stalls
from lab.waiting import wait_for_value, wait_until
from policies import bucket, packet_policy

PORT = 443
NEVER, WHEN_FULL, ALWAYS = 0, 1, 2  # values of tcp_syncookies
FAMILIES = pytest.mark.parametrize("clients", [CLIENTS_V4, CLIENTS_V6], ids=["ipv4", "ipv6"])


def start(testbed, hook, **terms):
    rule = {"name": "web", "match": {"ports": [PORT]}, "count": "handshakes", **terms}
    return testbed.start_daemon(packet_policy(rule), attach=hook, proxy=False)


def packets(daemon, action):
    return daemon.metric("rlbpf_packets_total", rule="web", action=action)


def set_cookies(testbed, value):
    with testbed.gateway.entered():
        Path("/proc/sys/net/ipv4/tcp_syncookies").write_text(str(value))


def outgoing_rule(host, verb, client, source_ports):
    """Keeps the host's TCP from sending anything from these ports."""
    family = "-6" if ":" in client else "-4"
    host.run("ip", family, "rule", verb, "pref", "9", "sport", source_ports, "prohibit")


@pytest.fixture
def listener(testbed):
    with testbed.gateway.bind("::", PORT) as listening:
        listening.listen(128)
        listening.setblocking(False)
        yield listening


def dial(testbed, source):
    caller = testbed.clients.bind(source)
    caller.setblocking(False)
    caller.connect_ex((gateway_for(source), PORT))
    return caller


def visit(testbed, listener, source):
    with testbed.clients.connect(gateway_for(source), PORT, source) as caller:
        caller.sendall(b"x")
        assert select.select([listener], [], [], 10)[0], "the connection was not accepted"
        # A close with unread data resets, and a late packet's cookie could then open a second one.
        with listener.accept()[0] as accepted:
            accepted.settimeout(10)
            assert accepted.recv(1) == b"x"


def accept_all(listener):
    count = 0
    with suppress(BlockingIOError):
        while True:
            listener.accept()[0].close()
            count += 1
    return count


@pytest.mark.vm
@FAMILIES
def test_forged_packets_spend_nothing_and_real_connections_all(testbed, hook, listener, clients):
    """The forged SYNs soon fill the listener's queue, so later connections come by cookie."""
    set_cookies(testbed, WHEN_FULL)
    daemon = start(testbed, hook, **bucket(20), new_sources="5/s")
    victim, newcomer = clients[:2]
    is_v6 = ":" in victim
    # It would reset the forged connections, which a client that is far away does only later.
    outgoing_rule(testbed.clients, "add", victim, "1000-1999")

    with closing(Forger(testbed.clients, socket.AF_INET6 if is_v6 else socket.AF_INET)) as forger:
        for turn in range(20):
            for port in range(1000 + 15 * turn, 1015 + 15 * turn):
                forger.send(victim, port, PORT, SYN)
                forger.send(victim, port, PORT, ACK, ack=port * 3_000_000)
                stranger = f"2001:db8:{port}::9" if is_v6 else f"198.51.100.{100 + port % 150}"
                forger.send(stranger, port, PORT, SYN)
            visit(testbed, listener, victim)
    visit(testbed, listener, newcomer)
    assert packets(daemon, "dropped") == 0
    assert packets(daemon, "passed") >= 600

    with dial(testbed, victim):
        wait_until(lambda: packets(daemon, "dropped") > 0, "the SYN is dropped")
        assert accept_all(listener) == 0


@FAMILIES
def test_a_listener_that_waits_for_data_charges_once(testbed, hook, listener, clients):
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_DEFER_ACCEPT, 30)
    daemon = start(testbed, hook, **bucket(10))

    for _ in range(10):
        visit(testbed, listener, clients[0])

    assert packets(daemon, "dropped") == 0


def test_sending_every_syn_first_gains_nothing(testbed, hook, listener):
    daemon = start(testbed, hook, **bucket(10))
    client = CLIENTS_V4[0]
    outgoing_rule(testbed.gateway, "add", client, str(PORT))

    with ExitStack() as cleanup:
        for _ in range(30):
            cleanup.enter_context(dial(testbed, client))
        wait_for_value(lambda: packets(daemon, "passed") >= 30, True)
        outgoing_rule(testbed.gateway, "del", client, str(PORT))
        wait_until(lambda: packets(daemon, "dropped") >= 20, "all have tried again")

        assert accept_all(listener) == 10


@pytest.mark.parametrize("cookies", [NEVER, ALWAYS])
def test_a_source_that_connects_too_fast_gets_its_due(testbed, hook, listener, cookies):
    rate, burst, accepted = 200, 200, 0
    set_cookies(testbed, cookies)
    daemon = start(testbed, hook, rate=f"{rate}/s", burst=burst)

    with watch_stalls() as stalls:
        started = time.monotonic()
        while (took := time.monotonic() - started) < 2:
            with dial(testbed, CLIENTS_V4[0]) as caller:
                select.select([], [caller], [], 0.002)
                with suppress(OSError):
                    caller.send(b"x")
                accepted += accept_all(listener)

    due = burst + rate * took
    print(f"{accepted / due:.1%} of its due")
    assert 0.97 * (due - rate * stalls.seconds) <= accepted <= 1.05 * due
    is_warned = any("tcp_syncookies" in notice for notice in daemon.status()["notices"])
    assert is_warned == (cookies == NEVER)
