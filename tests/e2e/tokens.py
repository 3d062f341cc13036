"""JSON Web Tokens, signed by an implementation other than rlbpf's."""

import time

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

SECRET = "a-shared-secret-that-is-long-enough"


def token(key=SECRET, algorithm="HS256", expires_in=3600, **claims):
    if expires_in is not None:
        claims["exp"] = int(time.time()) + expires_in
    return jwt.encode(claims, key, algorithm)


def bearer(*arguments, **claims):
    return f"Authorization: Bearer {token(*arguments, **claims)}"


def new_private_key(algorithm, public_key_file):
    if algorithm == "ES256":
        key = ec.generate_private_key(ec.SECP256R1())
    else:
        key = rsa.generate_private_key(65537, 2048)
    public_key_file.write_bytes(
        key.public_key().public_bytes(
            serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
        )
    )
    return key
