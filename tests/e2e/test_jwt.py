"""Tokens that another library made, under every algorithm."""

import base64
import hashlib
import hmac
import json
import time

import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from lab.cli import rlbpf

SECRET = "s" * 64
RSA = rsa.generate_private_key(65537, 2048)
KEYS = {
    **{f"HS{bits}": SECRET for bits in (256, 384, 512)},
    **{f"{family}{bits}": RSA for family in ("RS", "PS") for bits in (256, 384, 512)},
    "ES256": ec.generate_private_key(ec.SECP256R1()),
    "ES384": ec.generate_private_key(ec.SECP384R1()),
    "ES512": ec.generate_private_key(ec.SECP521R1()),
    "EdDSA": ed25519.Ed25519PrivateKey.generate(),
}


def public_pem(key):
    return key.public_key().public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )


def key_fields(folder, algorithm):
    if algorithm.startswith("HS"):
        return {"hmac_secret": SECRET}
    file = folder / f"{algorithm}.pem"
    file.write_bytes(public_pem(KEYS[algorithm]))
    return {"public_key_file": str(file)}


def encoded(data):
    return (
        base64.urlsafe_b64encode(data if isinstance(data, bytes) else json.dumps(data).encode())
        .decode()
        .rstrip("=")
    )


def status(client, token, target="/"):
    return client.fetch(target, headers={"Authorization": token}).status


def test_each_algorithm_takes_only_its_own_intact_tokens(testbed):
    routes = [
        {
            "match": {"path": f"/{name}"},
            "jwt": {"algorithms": [name], **key_fields(testbed.folder, name)},
        }
        for name in KEYS
    ]
    client = testbed.client(testbed.start_daemon({"version": 1, "routes": routes}))
    claims = {"exp": time.time() + 3600}
    tokens = {name: jwt.encode(claims, key, name) for name, key in KEYS.items()}

    for name, token in tokens.items():
        assert [route for route in KEYS if status(client, token, f"/{route}") == 200] == [name]
        header, payload, signature = token.split(".")
        for damaged in (
            f"{header}.{encoded(claims | {'admin': True})}.{signature}",
            f"{header}.{payload}.{signature[:-4]}",
            f"{header}.{payload}.",
            f"{token}=",
            f"{token}.{signature}",
            f"{encoded({'alg': 'none'})}.{payload}.",
        ):
            assert status(client, damaged, f"/{name}") == 403, damaged

    signed = f"{encoded({'alg': 'HS256'})}.{encoded(claims)}"
    keyed_by_public_key = hmac.digest(public_pem(RSA), signed.encode(), hashlib.sha256)
    assert status(client, f"{signed}.{encoded(keyed_by_public_key)}", "/RS256") == 403


def test_claims(testbed):
    check = {
        "algorithms": ["HS256"],
        "hmac_secret": SECRET,
        "issuer": "us",
        "audience": "api",
        "required_claims": ["sub"],
        "leeway": "2m",
    }
    client = testbed.client(testbed.start_daemon({"version": 1, "routes": [{"jwt": check}]}))
    now = int(time.time())
    good = {"exp": now + 600, "iss": "us", "aud": "api", "sub": "a"}
    accepted = [{}, {"aud": ["web", "api"]}, {"exp": now - 30}, {"nbf": now + 60}]
    refused = [
        {"exp": None},
        {"exp": str(now + 600)},
        {"exp": now - 130},
        {"nbf": now + 600},
        {"iss": "them"},
        {"aud": None},
        {"aud": ["web"]},
        {"sub": None},
    ]

    for change in accepted + refused:
        token = jwt.api_jws.encode(json.dumps(good | change).encode(), SECRET, "HS256")
        assert status(client, f"bEaReR {token}") == (200 if change in accepted else 403), change


@pytest.mark.parametrize(
    ("algorithm", "key", "cause"),
    [
        ("none", "HS256", "'none' is not supported"),
        ("RS256", "HS256", "does not fit RS256"),
        ("HS256", "RS256", "does not fit HS256"),
        ("ES256", "ES384", "does not fit ES256"),
    ],
)
def test_a_key_that_does_not_fit_fails_the_load(tmp_path, algorithm, key, cause):
    policy = {
        "version": 1,
        "routes": [{"jwt": {"algorithms": [algorithm], **key_fields(tmp_path, key)}}],
    }

    assert cause in rlbpf("policy", "check", "-", stdin=json.dumps(policy), check=False).stderr
