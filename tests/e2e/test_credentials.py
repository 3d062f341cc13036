"""Keys, tokens and addresses as a client may vary, guess or leave them out."""

import base64
import hashlib
import json

import pytest

import tokens
from lab.network import CLIENTS_V4
from lab.waiting import wait_until
from wire import request

pytest_plugins = ["proxy_rig"]

JWT = {"algorithms": ["HS256"], "hmac_secret": tokens.SECRET}
P256_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551
ORIGINS = "Access-Control-Allow-Origin"
PREFLIGHT = {"Origin": "https://a.test", "Access-Control-Request-Method": "PUT"}


def policy(limits, route=None, **top):
    routes = [{"limits": list(limits), **(route or {})}]
    return {"version": 1, "limits": limits, "routes": routes, **top}


def bearer(credential):
    return {"Authorization": f"Bearer {credential}"}


def twin_of(token):
    signed, signature = token.rsplit(".", 1)
    pair = base64.urlsafe_b64decode(signature + "==")
    twin = pair[:32] + (P256_ORDER - int.from_bytes(pair[32:])).to_bytes(32)
    return f"{signed}.{base64.urlsafe_b64encode(twin).decode().rstrip('=')}"


@pytest.mark.parametrize("key", ["bearer", "header:Authorization"])
def test_both_forms_of_an_es256_signature_share_a_budget(testbed, key):
    public = testbed.folder / "public.pem"
    private = tokens.new_private_key("ES256", public)
    jwt = {"algorithms": ["ES256"], "public_key_file": str(public)}
    client = testbed.client(
        testbed.start_daemon(policy({"a": {"rate": "2/h", "key": key}}, {"jwt": jwt}))
    )
    for user in range(8):
        token = tokens.token(private, "ES256", sub=str(user))
        forms = [token, twin_of(token)] * 2
        assert [client.fetch(headers=bearer(form)).status for form in forms] == [200, 200, 429, 429]


@pytest.mark.parametrize(
    ("name", "first", "same", "other"),
    [
        ("org.id", {"org": {"id": 1}}, {"org": {"id": 1, "x": 2}}, {"org": {"id": 2}}),
        ("orgs.id", {"orgs": [{"id": 1}, {"id": 2}]}, {"orgs": [{"id": 2}]}, {"orgs": [{"id": 3}]}),
        ("groups", {"groups": list("abcdefg")}, {"groups": "g"}, {"groups": ["h"]}),
        ("a.test/o.id", {"a.test/o": {"id": 1}}, {"a.test/o.id": 1}, {"a.test/o": {"id": 2}}),
    ],
)
def test_a_nested_or_listed_claim_is_a_key(testbed, name, first, same, other):
    limits = {"a": {"rate": "1/h", "key": f"claim:{name}"}}
    jwt = {**JWT, "required_claims": [name]}
    client = testbed.client(testbed.start_daemon(policy(limits, {"jwt": jwt})))
    sent = [bearer(tokens.token(**claims)) for claims in (first, same, other, {})]
    assert [client.fetch(headers=headers).status for headers in sent] == [200, 429, 200, 403]


def test_guessing_keys_spends_the_address_and_earns_a_ban(testbed):
    keys = testbed.folder / "keys.csv"
    keys.write_text(f"key,key_hash\nplain,\n,{hashlib.sha256(b'hashed').hexdigest()}\n")
    limits = {
        "key": {"rate": "9/h", "key": "bearer", "keys_file": str(keys), "unknown_keys": "reject"},
        "ip": {"rate": "3/h", "ban": {"after": 2, "within": "1h", "for": "1h"}},
    }
    daemon = testbed.start_daemon(policy(limits))
    guesser, owner = (testbed.client(daemon, source) for source in CLIENTS_V4[:2])

    guesses = [guesser.fetch(headers=bearer(guess)).status for guess in range(5)]

    assert guesses == [401, 401, 401, 429, 429]
    bans = json.loads(daemon.control("ban", "list", "--json").stdout)["bans"]
    assert [ban["address"] for ban in bans] == [CLIENTS_V4[0]]
    assert [owner.fetch(headers=bearer(key)).status for key in ("plain", "hashed")] == [200, 200]


def test_a_browser_can_read_every_refusal_and_its_preflight_may_pass(testbed):
    limits = {"a": {"rate": "9/h", "key": "bearer", "missing_key": "reject"}}
    routes = [
        {"match": {"path": "/key"}, "limits": ["a"]},
        {"match": {"path": "/strict"}, "jwt": JWT},
        {"limits": ["a"], "jwt": {**JWT, "allow_preflight": True, "status": 401}},
    ]
    daemon = testbed.start_daemon(
        policy(
            limits,
            routes=routes,
            response={"extra_headers": {ORIGINS: "*"}},
            deny=["192.0.2.1"],
            client_ip={"trusted_proxies": [CLIENTS_V4[0]]},
        )
    )
    daemon.control("ban", "add", "192.0.2.2")
    client = testbed.client(daemon)
    cases = [
        ("GET", "/key", {}, 401),
        ("GET", "/", {}, 401),
        ("GET", "/", {"X-Forwarded-For": "192.0.2.1"}, 403),
        ("GET", "/", {"X-Forwarded-For": "192.0.2.2"}, 429),
        ("OPTIONS", "/strict", PREFLIGHT, 403),
        ("OPTIONS", "/", {}, 401),
        ("GET", "/", PREFLIGHT, 401),
        ("OPTIONS", "/?_method=GET", PREFLIGHT, 401),
    ]
    for method, target, headers, status in cases:
        answer = client.fetch(target, method=method, headers=headers)
        assert (answer.status, answer.headers[ORIGINS]) == (status, "*"), (method, target)
    assert client.fetch().headers["WWW-Authenticate"] == "Bearer"
    assert client.fetch(method="OPTIONS", headers=PREFLIGHT).status == 200


def test_a_nat64_client_is_banned_alone_and_an_unreadable_one_is_reported(testbed):
    limits = {"a": {"rate": "1/h", "ban": {"after": 1, "within": "1h", "for": "1h"}}}
    daemon = testbed.start_daemon(policy(limits, client_ip={"trusted_proxies": [CLIENTS_V4[0]]}))
    client = testbed.client(daemon)

    def ask(address):
        return client.fetch(headers={"X-Forwarded-For": address})

    assert [ask("64:ff9b::192.0.2.1").status for _ in range(2)] == [200, 429]
    assert b"banned" in ask("64:ff9b::192.0.2.1").body
    assert b"banned" in ask("192.0.2.1").body
    assert ask("64:ff9b::192.0.2.2").status == 200
    assert not daemon.status()["notices"]

    assert ask("somebody").status == 200
    assert daemon.metric("rlbpf_unreadable_client_addresses_total") == 1
    assert "could not be read" in daemon.status()["notices"][0]
    wait_until(lambda: "X-Forwarded-For: somebody" in daemon.log, "the header is logged")


@pytest.mark.parametrize("trusted", [False, True])
def test_rerouting_headers_pass_from_a_trusted_proxy_alone(rig, trusted):
    rig.start(*(["--trusted-proxy", CLIENTS_V4[0]] if trusted else []))
    names = ["SCRIPT_NAME", "X-Original-URL", "X_Rewrite_URL", "Proxy", "X.Forwarded.Prefix"]

    received, _ = rig.relay(request(*(f"{name}: /x" for name in names), "X-Original-Id: 1"))

    assert [bool(received[name.lower()]) for name in names] == [trusted] * len(names)
    assert received["x-original-id"] == ["1"]
