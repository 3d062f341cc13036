"""PROXY headers name the client, when a trusted proxy sends them."""

import select
import struct
from ipaddress import ip_address

import pytest

from lab.network import CLIENTS_V4
from policies import http_policy
from wire import request

pytest_plugins = ["proxy_rig"]

TRUSTED, STRANGER = CLIENTS_V4[:2]
OPTIONS = ("--proxy-protocol", "--trusted-proxy", TRUSTED)
SIGNATURE = b"\r\n\r\n\0\r\nQUIT\n"


def v1(client):
    return f"PROXY TCP{ip_address(client).version} {client} {client} 4000 80\r\n".encode()


def v2(client, extensions=b""):
    rest = ip_address(client).packed * 2 + struct.pack("!HH", 4000, 80) + extensions
    return SIGNATURE + struct.pack("!BBH", 0x21, 0x21 if ":" in client else 0x11, len(rest)) + rest


def test_header_names_the_client_in_plain_and_before_tls(rig):
    rig.start(*OPTIONS)

    for header, address in [
        *((form(client), client) for form in (v1, v2) for client in ("192.0.2.1", "2001:db8::7")),
        (v2("192.0.2.1", b"\x04\0\2ab"), "192.0.2.1"),
        (b"PROXY UNKNOWN\r\n", TRUSTED),
        (SIGNATURE + b"\x20\0\0\0", TRUSTED),
        (b"", TRUSTED),
    ]:
        plain, _ = rig.relay(header + request())
        secure, _ = rig.relay(client=rig.connect_tls(preamble=header))
        assert plain["x-forwarded-for"] == secure["x-forwarded-for"] == [address], header


@pytest.mark.parametrize("form", [v1, v2])
def test_header_may_come_a_byte_at_a_time(rig, form):
    rig.start(*OPTIONS)
    client = rig.connect()
    for byte in form("192.0.2.1"):
        client.send(bytes([byte]))
        assert select.select([client.socket], [], [], 0.003)[0] == []

    assert rig.relay(client=client)[0]["x-forwarded-for"] == ["192.0.2.1"]


def test_each_named_client_has_its_own_budget(rig):
    rig.start_answering(*OPTIONS, policy=http_policy(1))
    headers = [v1("192.0.2.1"), v2("192.0.2.1"), v2("192.0.2.2")]

    assert [rig.connect().ask(header + request()).status for header in headers] == [200, 429, 200]


@pytest.mark.parametrize(("options", "source"), [(OPTIONS, STRANGER), (OPTIONS[1:], TRUSTED)])
def test_header_needs_both_the_option_and_trust(rig, options, source):
    rig.start(*options)

    for form in (v1, v2):
        assert rig.connect(source).ask(form("192.0.2.1") + request()).status == 400
    assert not rig.origin.has_caller


def test_malformed_or_unfinished_header_closes_the_connection(rig):
    rig.start(*OPTIONS, "--header-timeout", "200ms")

    for header in (b"PROXY TCP4 a b 1 2\r\n", SIGNATURE + b"\x31\x11\0\0", b"PROXY TC"):
        assert rig.connect().send(header).ends(), header


def test_a_count_of_hops_trusts_nobody_with_a_header(rig):
    rig.start("--proxy-protocol", "--xff-trusted-hops", "1")

    assert rig.connect().ask(v1("203.0.113.7") + request()).status == 400
