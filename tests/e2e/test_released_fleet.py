"""Halfway through an upgrade, a released gateway and one of this build share a Redis."""

import base64
from socket import SOCK_DGRAM

import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from ban_rig import OTHER, POLITE, RUDE, ban_policy, bans, offend
from fleet_rig import Fleet, new_key, totals
from lab.cli import BINARY
from lab.network import CLIENTS_V4, CLIENTS_V6, GATEWAY_V4
from lab.waiting import wait_for_value, wait_until
from policies import UDP_PORT, packet_policy, udp_rule
from released_rig import assert_nothing_lost, start_sharing
from sites import within_one_window
from tokens import SECRET, token

ALGORITHMS = ("token_bucket", "fixed_window", "sliding_window")
# Too few for a loan, so that `leased` is exact too.
QUOTA = 6
P256_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551


def es256_token(half):
    """Signers give a signature whose `s` is in the lower or the upper half, at random."""
    signed, _, signature = token(ec.generate_private_key(ec.SECP256R1()), "ES256").rpartition(".")
    pair = base64.urlsafe_b64decode(signature + "==")
    s = int.from_bytes(pair[32:])
    pair = pair[:32] + half(s, P256_ORDER - s).to_bytes(32)
    return f"{signed}.{base64.urlsafe_b64encode(pair).decode().rstrip('=')}"


def authorization(value):
    return {"key": "header:Authorization", "headers": {"Authorization": value}}


def cookie(value):
    return {"key": "cookie:session", "headers": {"Cookie": f"theme=dark; session={value}"}}


# Each as ordinary clients send it.
KEYS = {
    "ipv4": {"key": "ip"},
    "ipv6": {"key": "ip", "source": CLIENTS_V6[0]},
    "host": {"key": "host", "headers": {"Host": "Example.com:8080"}},
    "global": {"key": "global"},
    "header": {"key": "header:X-Api-Key", "headers": {"X-Api-Key": "k-3F9a"}},
    "keys-file": {"key": "header:X-Api-Key", "headers": {"X-Api-Key": "listed"}},
    "bearer": authorization("Bearer k-3F9a"),
    "bearer-hs256": authorization(f"Bearer {token(sub='ada')}"),
    "bearer-es256-low": authorization(f"Bearer {es256_token(min)}"),
    "bearer-es256-high": authorization(f"Bearer {es256_token(max)}"),
    "basic": authorization(f"Basic {base64.b64encode(b'ada:password1').decode()}"),
    "cookie": cookie("3F9a77b1"),
    "cookie-escaped": cookie("s%3A3F9a.77b1%2Bx"),
    "cookie-quoted": cookie('"3F9a77b1=="'),
    "query": {"key": "query:api_key", "query": "?api_key=k%2B3F9a"},
    "claim": authorization(f"Bearer {token(sub='ada')}") | {"key": "claim:sub"},
    "claim-number": authorization(f"Bearer {token(user=42)}") | {"key": "claim:user"},
    "combined": authorization("Bearer k-3F9a") | {"key": ["header:Authorization", "host", "ip"]},
}


def lasting_limits(quota, **fields):
    return {
        f"{algorithm}-{sync}": {"algorithm": algorithm, "sync": sync, "rate": f"{quota}/1000d"}
        | fields
        for algorithm in ALGORITHMS
        for sync in ("leased", "exact")
    }


def policy_of(limits, **route):
    routes = [{"match": {"path": f"/{name}"}, "limits": [name], **route} for name in limits]
    return {"version": 1, "limits": limits, "routes": routes}


@pytest.fixture(autouse=True)
def _started_redis(redis):
    redis.start()


@pytest.fixture(params=["released-first", "current-first"])
def binaries(request, released):
    return (released, BINARY) if request.param == "released-first" else (BINARY, released)


@pytest.mark.parametrize("kind", KEYS)
def test_a_client_has_one_budget_on_both(testbed, redis, released, kind):
    case = KEYS[kind]
    fields, route = {"key": case["key"], "missing_key": "reject"}, {}
    if kind == "keys-file":
        (keys := testbed.folder / "keys.csv").write_text("id,key\nacme,listed\n")
        fields["keys_file"] = str(keys)
    if kind.startswith("claim"):
        route["jwt"] = {"algorithms": ["HS256"], "hmac_secret": SECRET}
    limits = lasting_limits(QUOTA, **fields)
    clients = [
        testbed.client(
            start_sharing(testbed, redis, policy_of(limits, **route), binary=binary),
            case.get("source", CLIENTS_V4[0]),
        )
        for binary in (released, BINARY)
    ]

    for name in limits:
        request = {"target": f"/{name}{case.get('query', '')}", "headers": case.get("headers")}
        statuses = [client.fetch(**request).status for client in clients * QUOTA]
        assert statuses == [200] * QUOTA + [429] * QUOTA, name


def test_loans_to_both_stay_within_one_limit(testbed, redis, released):
    quota = 1000
    limits = lasting_limits(quota)
    fleet = Fleet(testbed, redis.url, limits, first=released)
    fleet.wait_for_redis(up=True)

    for name in limits:
        key, rounds = new_key(), []

        def is_used_up(name=name, key=key, rounds=rounds):
            rounds += fleet.offer(name, key, rate=5000, seconds=0.3)
            return totals(rounds)[429] and totals(rounds)[200] >= 0.95 * quota

        wait_until(is_used_up, f"{name} has admitted 95% of its limit, and refuses")
        assert set(totals(rounds)) == {200, 429}, name
        assert totals(rounds)[200] <= quota, name


def test_every_window_keeps_its_name_in_redis(testbed, redis, released):
    rates = ["100/s", "200/m", "300/90s", "400/h", "500/d"]
    limits = {name: {"algorithm": name, "rate": rates, "sync": "exact"} for name in ALGORITHMS}
    old, new = (
        testbed.client(start_sharing(testbed, redis, policy_of(limits), binary=binary))
        for binary in (released, BINARY)
    )

    for name in limits:

        def keys_made_by(client, name=name):
            redis.command("FLUSHALL")
            assert client.fetch(f"/{name}").status == 200
            return redis.command("KEYS", f"rl:{name}:*")

        _, (before, after) = within_one_window(1, lambda _: (keys_made_by(old), keys_made_by(new)))
        assert len(before) == len(rates)
        assert_nothing_lost(before, after)


def test_bans_and_removals_cross_over(testbed, redis, binaries):
    def terms(daemon):
        return {
            address: [ban[field] for field in ("manual", "reason", "covers")]
            for address, ban in bans(daemon).items()
        }

    first = start_sharing(testbed, redis, ban_policy(), binary=binaries[0])
    first.control("ban", "add", "2001:db8:bad::/48", "--reason", "scraping")
    first.control("ban", "add", POLITE)
    first.control("ban", "remove", POLITE)
    offend(testbed.client(first, RUDE))
    wait_for_value(lambda: set(bans(first)), {"2001:db8:bad::/48", RUDE})

    second = start_sharing(testbed, redis, ban_policy(), binary=binaries[1])

    wait_for_value(lambda: terms(second), terms(first))
    first.control("ban", "add", OTHER)
    second.control("ban", "remove", RUDE)
    for daemon in (first, second):
        wait_for_value(lambda daemon=daemon: set(bans(daemon)), {"2001:db8:bad::/48", OTHER})
    assert testbed.client(second, OTHER).fetch().status == 429


@pytest.mark.parametrize("unit", ["p1", "b1"])
def test_a_packet_debt_crosses_over(testbed, redis, binaries, unit):
    burst, payload = 1000, bytes(1000)
    rule = udp_rule(burst, sync="leased")
    if unit == "b1":
        del rule["rate"], rule["burst"]
        rule |= {"bandwidth": "1kbit/s", "bandwidth_burst": burst * len(payload)}
    testbed.udp_sink(UDP_PORT)

    def start(binary):
        settings = {"attach": "tc", "proxy": False, "binary": binary}
        return start_sharing(testbed, redis, packet_policy(rule), **settings)

    def packets(daemon, action):
        return daemon.metric("rlbpf_packets_total", rule="udp", action=action)

    def send_until_dropped(daemon, at_once):
        def is_dropping():
            for _ in range(at_once):
                sender.sendto(payload, (GATEWAY_V4, UDP_PORT))
            return packets(daemon, "dropped")

        wait_until(is_dropping, "a datagram is dropped")

    def seconds_owed():
        return int(*redis.command("TTL", f"rl:@packets:udp:{RUDE}:{unit}"))

    with testbed.clients.bind(RUDE, kind=SOCK_DGRAM) as sender:
        first = start(binaries[0])
        send_until_dropped(first, at_once=50)
        refill_seconds = burst * (3600 if unit == "p1" else len(payload) / 125)
        wait_until(lambda: seconds_owed() > 0.7 * refill_seconds, "Redis holds the debt")
        assert first.stop() == 0
        first.detach()

        second = start(binaries[1])
        send_until_dropped(second, at_once=2)

    # Its own bucket was full, so only the debt can have stopped the source this early.
    assert packets(second, "passed") < 0.6 * burst
