"""A packet rule with `sync: leased`, on three gateways."""

import socket
import time

from lab.network import CLIENTS_V4
from lab.stalls import watch_stalls
from policies import UDP_PORT, packet_policy, udp_rule

FLOODER, MODEST = CLIENTS_V4[:2]
RATE = 500
BURST = 500
SECONDS = 10


def start_gateway(testbed, redis, number):
    """On a veth of its own. Returns its address."""
    near, far = f"wan{number}", f"eth{number}"
    address, mac = f"203.0.113.{number}", f"02:00:00:00:01:0{number}"
    testbed.gateway.ip(
        f"link add {near} address {mac} type veth peer name {far} netns {testbed.clients.path}",
        f"address add {address}/32 dev {near}",
        f"link set {near} up",
    )
    # The way back to the clients is another interface.
    for scope in ("all", near):
        testbed.gateway.run("tee", f"/proc/sys/net/ipv4/conf/{scope}/rp_filter", stdin="0")
    testbed.clients.ip(
        f"link set {far} up",
        f"route add {address} dev {far}",
        f"neighbour add {address} lladdr {mac} dev {far}",
    )
    policy = packet_policy(udp_rule(BURST, rate=f"{RATE}/s", sync="leased"))
    options = ["--interface", near, "--attach", "tc"]
    testbed.start_daemon(policy, proxy=False, redis=redis, options=options)
    return address


def test_a_source_that_floods_three_gateways_gets_one_limit(testbed, redis):
    redis.start()
    gateways = [start_gateway(testbed, redis, number) for number in (1, 2, 3)]
    sink = testbed.udp_sink(UDP_PORT)

    rounds = 0
    with (
        testbed.clients.bind(FLOODER, kind=socket.SOCK_DGRAM) as flooder,
        testbed.clients.bind(MODEST, kind=socket.SOCK_DGRAM) as modest,
        watch_stalls() as stalls,
    ):
        started = time.monotonic()
        while (elapsed := time.monotonic() - started) < SECONDS:
            for gateway in gateways * 10:
                flooder.sendto(b"x", (gateway, UDP_PORT))
            for gateway in gateways:
                modest.sendto(b"x", (gateway, UDP_PORT))
            rounds += 1
            time.sleep(len(gateways) / (0.8 * RATE))

    passed, limit = sink.received(FLOODER), BURST + RATE * elapsed
    print(f"the flood got {passed / limit:.1%} of one limit, for {redis.script_calls()} calls")
    # In a stall the flood may collect nothing, or each gateway may limit alone.
    adrift = RATE * stalls.seconds
    assert 0.9 * (limit - adrift) <= passed <= 1.2 * limit + (len(gateways) - 1) * adrift, stalls
    assert sink.received(MODEST) == rounds * len(gateways)
    assert redis.script_calls() <= 2 * len(gateways) * (10 * elapsed + 20)
    assert redis.keys_without_expiry() == []
