"""Backends on Unix sockets, and https backends whose name is not their address."""

import ssl

import pytest

from lab.network import LOOPBACK
from wire import post, request

pytest_plugins = ["proxy_rig"]


def routed(**routes):
    """Each route has the path /NAME."""
    listed = [{"match": {"path": f"/{name}"}, **route} for name, route in routes.items()]
    return {"version": 1, "routes": listed}


@pytest.mark.parametrize("given_by", ["option", "route"])
def test_unix_backend_serves_requests_on_one_connection(rig, given_by):
    origin = rig.new_unix_origin()
    if given_by == "option":
        rig.start(upstreams=[origin.url])
    else:
        rig.start(policy=routed(app={"upstream": [origin.url]}))
    client = rig.connect().send(post(2, target="/app", body=b"ab"))
    backend = origin.accept()

    seen = backend.answer()
    assert (seen["host"], seen.body, client.message().body) == (["a.test"], b"ab", b"ok")

    client.send(b"GET /app HTTP/1.0\r\n\r\n")
    assert backend.answer()["host"] == ["localhost"]
    assert client.message().body == b"ok"


def test_unix_backend_may_appear_after_the_start(rig):
    rig.start(upstreams=[f"unix:{rig.testbed.folder}/origin.sock"])
    assert rig.connect().ask().status == 502

    rig.origin = rig.new_unix_origin()

    assert rig.relay()[1].status == 200


def test_dead_unix_backend_costs_no_request(rig):
    dead = rig.new_unix_origin()
    dead.socket.close()
    rig.start(upstreams=[dead.url, rig.testbed.backend.url])

    assert [rig.connect().ask(post(2, body=b"ab")).status for _ in range(4)] == [200] * 4


def assert_handshake_fails(rig, target, certificate):
    client = rig.connect().send(request(target=target))
    with pytest.raises((ssl.SSLError, ConnectionError)):
        rig.origin.accept(certificate)
    assert client.message().status == 502


@pytest.mark.parametrize("given_by", ["option", "route"])
def test_server_name_is_sent_and_verified_in_place_of_the_address(rig, given_by):
    named, *others = (rig.new_certificate(name) for name in ("b.test", "c.test", LOOPBACK))
    authorities = rig.testbed.folder / "authorities.pem"
    authorities.write_text("".join(each.file.read_text() for each in (named, *others)))
    url = rig.origin.url_with("https")
    if given_by == "option":
        rig.start("--upstream-ca", authorities, "--upstream-server-name", "b.test", upstreams=[url])
    else:
        route = {"upstream": [url], "upstream_server_name": "b.test"}
        rig.start("--upstream-ca", authorities, policy=routed(app=route))

    for certificate in others:
        assert_handshake_fails(rig, "/app", certificate)
    client = rig.connect().send(request(target="/app"))

    assert rig.origin.accept(named).answer()["host"] == ["a.test"]
    assert client.message().status == 200
    assert rig.origin.server_names == ["b.test"] * 3


def test_connection_verified_for_one_name_serves_no_other(rig):
    certificate = rig.new_certificate("b.test")
    upstream = [rig.origin.url_with("https")]
    policy = routed(
        named={"upstream": upstream, "upstream_server_name": "c.test"},
        unnamed={"upstream": upstream},
    )
    options = ["--upstream-ca", certificate.file, "--upstream-server-name", "b.test"]
    rig.start(*options, policy=policy, upstreams=upstream)
    client = rig.connect().send(request())
    rig.origin.accept(certificate).answer()
    assert client.message().status == 200

    assert_handshake_fails(rig, "/named", certificate)
    assert_handshake_fails(rig, "/unnamed", certificate)
    assert rig.origin.server_names == ["b.test", "c.test", None]
