"""Keys from `jwks_url` and `jwks_file`."""

import json
import time
from contextlib import ExitStack, closing

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa

from certificates import Certificate
from key_provider import KeyProvider, answer_with, key_set
from lab.cli import policy_text, rlbpf
from lab.network import LOOPBACK
from lab.waiting import wait_for_value, wait_until
from tokens import SECRET


class Signer:
    def __init__(self, kid, algorithm="ES256", key=None, **fields):
        self.kid, self.algorithm = kid, algorithm
        self.key = key or ec.generate_private_key(ec.SECP256R1())
        public = jwt.get_algorithm_by_name(algorithm).to_jwk(self.key.public_key(), as_dict=True)
        self.jwk = public | {"kid": kid} | fields

    def token(self, algorithm=None, **header):
        header = {name: value for name, value in ({"kid": self.kid} | header).items() if value}
        return jwt.encode({"exp": time.time() + 600}, self.key, algorithm or self.algorithm, header)


OLD, NEW = Signer("old"), Signer("new")


def guarded(algorithms=("ES256",), **fields):
    return {"version": 1, "routes": [{"jwt": {"algorithms": algorithms, **fields}}]}


def accepts(client, token):
    return {200: True, 403: False}[
        client.fetch("/", headers={"Authorization": f"Bearer {token}"}).status
    ]


def notices(daemon):
    return "\n".join(daemon.status().get("notices", []))


@pytest.fixture
def new_provider(testbed):
    with ExitStack() as cleanup:
        yield lambda *how: cleanup.enter_context(closing(KeyProvider(testbed.gateway, *how)))


@pytest.fixture
def provider(new_provider):
    provider = new_provider()
    provider.publish(OLD.jwk)
    return provider


@pytest.mark.filterwarnings("ignore:The RSA key")
def test_each_key_verifies_only_what_it_is_for(testbed):
    shared = rsa.generate_private_key(65537, 2048)
    good = [
        Signer("rsa", "RS256", shared, alg="RS256", use="sig"),
        Signer("pss", "PS384", shared),
        Signer("p384", "ES384", ec.generate_private_key(ec.SECP384R1())),
        Signer("p521", "ES512", ec.generate_private_key(ec.SECP521R1())),
        Signer("ed25519", "EdDSA", ed25519.Ed25519PrivateKey.generate()),
        Signer("ed448", "EdDSA", ed448.Ed448PrivateKey.generate()),
        OLD,
    ]
    bad = [
        Signer("encrypts", use="enc"),
        Signer("derives", key_ops=["deriveKey"]),
        Signer("private", d="AQAB"),
        Signer("off the curve", y="AQAB"),
        Signer("short", "RS256", rsa.generate_private_key(65537, 1024)),
    ]
    symmetric = jwt.get_algorithm_by_name("HS256").to_jwk(SECRET, as_dict=True) | {"kid": "oct"}
    file = testbed.folder / "keys.json"
    file.write_bytes(key_set(7, {"kty": []}, symmetric, *(each.jwk for each in good + bad)))
    policy = guarded(sorted({each.algorithm for each in good}), jwks_file=str(file))
    client = testbed.client(testbed.start_daemon(policy))

    assert [each for each in good + bad if accepts(client, each.token())] == good
    assert accepts(client, OLD.token(kid=None))
    assert not accepts(client, OLD.token(kid="p384"))
    assert not accepts(client, OLD.token(kid="unknown"))
    assert not accepts(client, NEW.token(kid="old"))
    assert not accepts(client, good[0].token("PS384"))
    assert not accepts(client, good[1].token("RS512"))
    for kid in ("oct", "rsa"):
        forged = jwt.encode({"exp": time.time() + 600}, SECRET, "HS256", {"kid": kid})
        assert not accepts(client, forged)


def test_file_is_read_again(testbed):
    file = testbed.folder / "keys.json"
    file.write_bytes(key_set(OLD.jwk))
    daemon = testbed.start_daemon(guarded(jwks_file=str(file)))
    client = testbed.client(daemon)
    file.write_text("{")
    wait_until(lambda: "not JSON" in notices(daemon), "the fault shows")
    assert accepts(client, OLD.token())
    file.write_bytes(key_set(NEW.jwk))
    wait_until(lambda: accepts(client, NEW.token()), "the new key is in use")
    assert not accepts(client, OLD.token())


def test_unknown_keys_bring_one_fetch_forward(testbed, provider, new_provider):
    # Its fetches show that time has passed in which the other could have been fetched too.
    metronome = new_provider()
    policy = guarded(jwks_url=provider.url + "?p=1")
    other = guarded(jwks_url=metronome.url, jwks_refresh="1s")["routes"][0]
    policy["routes"].insert(0, other | {"match": {"path": "/other"}})
    daemon = testbed.start_daemon(policy)
    client = testbed.client(daemon)
    assert accepts(client, OLD.token())

    provider.publish(NEW.jwk)
    provider.answering.clear()
    assert not accepts(client, NEW.token())
    wait_for_value(lambda: len(provider.targets), 2)
    assert accepts(client, OLD.token())
    provider.answering.set()
    wait_until(lambda: accepts(client, NEW.token()), "the new key is in use")
    for signer, passes in ((NEW, True), (OLD, False)):
        header = f"Authorization: Bearer {signer.token()}"
        answer = daemon.control("policy", "explain", "GET", "/", "-H", header, "--json")
        assert (json.loads(answer.stdout)["verdict"] == "pass") == passes

    beats = len(metronome.targets) + 2

    def flood():
        assert not any(accepts(client, OLD.token(kid=str(time.time_ns()))) for _ in range(10))
        return len(metronome.targets) >= beats

    wait_until(flood, "a second has passed")
    assert provider.targets == ["/k?p=1"] * 2


def test_keys_outlast_an_outage_an_apply_and_a_restart(testbed, provider):
    policy = guarded(jwks_url=provider.url, jwks_refresh="1s")
    daemon = testbed.start_daemon(policy)
    provider.close()
    wait_until(lambda: "Connection refused" in notices(daemon), "the outage shows")
    assert daemon.metric("rlbpf_feed_up") == 0
    daemon.apply(policy | {"ipv6_prefix": 56})
    assert accepts(testbed.client(daemon), OLD.token())
    daemon.stop()
    daemon.start()
    assert accepts(testbed.client(daemon), OLD.token())

    daemon.stop()
    (stored,) = (daemon.folder / "state" / "jwks").iterdir()
    stored.write_bytes(stored.read_bytes()[:-1])
    daemon.start()
    daemon.wait_for_log("is damaged")
    assert not accepts(testbed.client(daemon), OLD.token())


def test_bad_answers_leave_the_last_good_set(testbed, provider):
    daemon = testbed.start_daemon(guarded(jwks_url=provider.url))
    client, body = testbed.client(daemon), key_set(NEW.jwk)
    answers = [
        ("not JSON", answer_with(b"<html>")),
        ("not JSON", answer_with(b"[" * 200_000 + b"]" * 200_000)),
        ("no keys", answer_with(key_set())),
        ("jwks_uri", answer_with(b'{"jwks_uri": "x"}')),
        ("status 500", answer_with(body, 500)),
        ("redirects", answer_with(body, 302)),
        ("larger than", answer_with(body + b" " * 2**20)),
        ("larger than", b"HTTP/1.0 200 OK\r\n\r\n" + body + b" " * 2**20),
        ("not valid HTTP", answer_with(body + b" ")[:-1]),
        ("not valid HTTP", b"SSH-2.0\r\n\r\n"),
        ("closed", b""),
    ]
    # Another period makes the daemon fetch at once.
    for minutes, (cause, provider.answer) in enumerate(answers, 10):
        daemon.apply(guarded(jwks_url=provider.url, jwks_refresh=f"{minutes}m"))
        wait_for_value(lambda: daemon.metric("rlbpf_feed_up"), 0)
        assert cause in notices(daemon)
        assert accepts(client, OLD.token())

    provider.answer = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
    provider.answer += b"1\r\n%s\r\n%x\r\n%s\r\n0\r\n\r\n" % (body[:1], len(body) - 1, body[1:])
    wait_until(lambda: accepts(client, NEW.token()), "the new key is in use")


def test_silent_provider_delays_neither_start_nor_stop(testbed, provider):
    provider.answering.clear()
    daemon = testbed.start_daemon(guarded(jwks_url=provider.url + "?key=hidden"))
    assert not accepts(testbed.client(daemon), OLD.token())
    assert "has not answered yet; every token is refused" in notices(daemon)
    assert daemon.metric("rlbpf_feed_misses_total", field="jwks_url", source=provider.url) == 1
    daemon.wait_for_log("every token is refused")
    before = time.monotonic()
    assert daemon.stop() == 0
    assert time.monotonic() - before < 5
    assert "hidden" not in daemon.log


def test_https_is_verified(testbed, new_provider):
    right, other = Certificate(testbed.folder, LOOPBACK), Certificate(testbed.folder, "b.test")
    daemon = testbed.start_daemon()
    for shown, trusted in ((right, None), (right, other), (other, other), (right, right)):
        provider = new_provider(shown)
        provider.publish(OLD.jwk)
        ca_file = trusted and str(trusted.file)
        applied = daemon.apply(guarded(jwks_url=provider.url, jwks_ca_file=ca_file))
        is_sound = shown is trusted is right
        assert accepts(testbed.client(daemon), OLD.token()) == is_sound
        for report in (applied.stdout, notices(daemon)):
            assert ("certificate is not trusted" in report) != is_sound


def test_check_fetches_nothing(testbed, provider):
    with testbed.gateway.entered():
        rlbpf("policy", "check", "-f", "-", stdin=policy_text(guarded(jwks_url=provider.url)))
    assert provider.targets == []


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"jwks_url": "http://id.test/k"}, "must use https"),
        ({"jwks_url": "http://127.0.0.1.id.test/k"}, "must use https"),
        ({"jwks_url": "id.test/k"}, "must start with https://"),
        ({"jwks_url": "https://a:b@id.test/k"}, "password"),
        ({"jwks_url": "https://id.test/k\r\nA: b"}, "percent-encode"),
        ({"jwks_url": "https://id.test", "algorithms": ["HS256"]}, "only public keys"),
        ({"jwks_url": "https://id.test", "hmac_secret": SECRET}, "exactly one"),
        ({"jwks_url": "https://id.test", "jwks_refresh": "10ms"}, "from 1s"),
        ({"jwks_url": "https://id.test", "jwks_ca_file": __file__ + "x"}, "No such file"),
        ({"jwks_file": __file__}, "not JSON"),
    ],
)
def test_mistakes(fields, cause):
    result = rlbpf("policy", "check", "-f", "-", stdin=policy_text(guarded(**fields)), check=False)
    assert result.returncode == 1
    assert cause in result.stderr
