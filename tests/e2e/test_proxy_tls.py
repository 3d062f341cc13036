"""TLS towards clients: versions, the choice of certificate, and reloads."""

import signal
import ssl
from contextlib import suppress

import pytest

from lab.waiting import wait_until
from proxy_rig import TLS_PORT, tls_client
from wire import request

pytest_plugins = ["proxy_rig"]


def served(rig, name="a.test"):
    return rig.connect_tls(name=name).socket.getpeercert(binary_form=True)


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_version_is_served_and_resumed(rig, version):
    rig.start()
    context = tls_client(version)
    client = rig.connect_tls(context)

    seen, answer = rig.relay(client=client)

    assert (seen["x-forwarded-proto"], answer.body) == (["https"], b"ok")
    assert rig.connect_tls(context, session=client.socket.session).socket.session_reused


def test_name_chooses_exact_then_wildcard_then_the_first(rig):
    wildcard, exact = rig.new_certificate("*.b.test"), rig.new_certificate("www.b.test")
    rig.start(*wildcard.options, *exact.options)

    assert served(rig, "www.b.test") == exact.der
    assert served(rig, "api.b.test") == wildcard.der
    assert served(rig, "c.test") == served(rig, None) == rig.certificate.der


def test_sighup_renews_the_certificate_and_keeps_connections(rig):
    daemon = rig.start_answering()
    client = rig.connect_tls()

    rig.certificate.renew()
    daemon.send_signal(signal.SIGHUP)

    wait_until(lambda: served(rig) == rig.certificate.der, "the new certificate is served")
    assert client.ask().status == 200


@pytest.mark.parametrize("fault", ["garbage", "another key"])
def test_bad_reload_keeps_the_old_certificate(rig, fault):
    daemon = rig.start()
    other_key = rig.new_certificate("b.test").key_file.read_text()

    rig.certificate.key_file.write_text(other_key if fault == "another key" else fault)
    daemon.send_signal(signal.SIGHUP)

    daemon.wait_for_log(f"cannot use {rig.certificate.key_file}")
    assert served(rig) == rig.certificate.der


def test_plain_http_on_the_tls_port_goes_nowhere(rig):
    rig.start()

    with suppress(ConnectionResetError):
        assert b"200" not in rig.connect(port=TLS_PORT).send(request()).read()
    assert not rig.origin.has_caller
