"""run --takeover, with connections and packets arriving all the while."""

import json
import time
from contextlib import contextmanager, suppress
from datetime import datetime

import pytest

from checks import assert_datagrams_pass, assert_unless_late
from lab.backend import FIRST_PART, GREETING, LAST_PART
from lab.network import CLIENTS_V4, GATEWAY_V4, endpoint
from lab.waiting import wait_until
from policies import UDP_PORT, UNLIMITED, http_policy, packet_policy, udp_rule
from traffic import steady_datagrams, steady_requests

VISITOR, LIMITED, DENIED, NEWCOMER = CLIENTS_V4
POLICY = packet_policy(udp_rule(5)) | {"deny": [DENIED]}
# How long a daemon that is stopping waits for a connection's request.
GRACE_SECONDS = 0.3


@contextmanager
def steady_traffic(testbed, daemon):
    with steady_datagrams(testbed, LIMITED, DENIED), steady_requests(testbed, daemon, VISITOR):
        yield


def take_over(testbed, old, *options):
    new = testbed.new_successor(old)
    new.options += options
    new.take_over()
    return new


def test_no_request_fails_and_no_packet_slips_through(testbed, hook):
    sink = testbed.udp_sink(UDP_PORT)
    old = testbed.start_daemon(POLICY, attach=hook)

    with steady_traffic(testbed, old):
        new = take_over(testbed, old)
        assert old.wait() == 0

    assert (sink.received(LIMITED), sink.received(DENIED)) == (5, 0)
    old.wait_for_log("a new daemon has taken over")
    new.apply(packet_policy(udp_rule(3)))
    assert_datagrams_pass(testbed, sink, NEWCOMER, sent=10, passed=3)
    assert new.probe("/readyz").status == 200


def test_the_number_of_workers_may_change(testbed):
    daemon = testbed.start_daemon(UNLIMITED, options=["--workers", "3"])

    for workers in ("1", "5", "2"):
        with steady_traffic(testbed, daemon):
            old, daemon = daemon, take_over(testbed, daemon, "--workers", workers)
            assert old.wait() == 0


def test_a_response_in_flight_finishes(testbed):
    old = testbed.start_daemon(UNLIMITED)
    client = testbed.client(old)
    client.request("GET", "/held")
    response = client.getresponse()
    assert response.read(len(FIRST_PART)) == FIRST_PART

    new = take_over(testbed, old)
    old.wait_for_log("stopping")
    with steady_traffic(testbed, new):
        pass
    testbed.backend.release.set()

    assert response.read() == LAST_PART
    assert old.wait() == 0
    assert new.status()["ready"]


def test_a_connection_that_has_yet_to_send_its_request_is_served(testbed):
    old = testbed.start_daemon(UNLIMITED, options=["--log-format", "json"])
    client = testbed.client(old)
    client.connect()

    take_over(testbed, old)
    old.wait_for_log("stopping")

    body = None
    with suppress(ConnectionError):
        body = client.fetch().body

    (line,) = (line for line in old.log.splitlines() if '"stopping"' in line)
    took = time.time() - datetime.fromisoformat(json.loads(line)["time"]).timestamp()
    assert_unless_late(body == GREETING, "the request was lost", took=took, within=GRACE_SECONDS)
    assert old.wait() == 0


@pytest.mark.parametrize("fault", ["certificate", "policy"])
def test_the_old_daemon_goes_on_if_the_new_one_cannot_start(testbed, fault):
    sink = testbed.udp_sink(UDP_PORT)
    old = testbed.start_daemon(POLICY, attach="auto")
    garbage = testbed.folder / "garbage"
    garbage.write_text("neither a certificate nor a policy\n")
    tls = ["--tls-listen", endpoint(GATEWAY_V4, 8443), "--tls-cert", garbage, "--tls-key", garbage]
    # With no stored policy to fall back on, this fails after the kernel's maps are opened.
    policy = ["--policy", garbage, "--state-dir", testbed.folder / "empty"]
    options = tls if fault == "certificate" else policy

    with steady_traffic(testbed, old):
        with pytest.raises(RuntimeError, match="garbage"):
            take_over(testbed, old, *options)
        wait_until(lambda: old.control("status", check=False).returncode == 0, "control is back")

    assert (sink.received(LIMITED), sink.received(DENIED)) == (5, 0)
    old.apply(packet_policy(udp_rule(3)) | http_policy(1))
    assert_datagrams_pass(testbed, sink, NEWCOMER, sent=10, passed=3)
    assert testbed.client(old).statuses(2) == [200, 429]
    take_over(testbed, old)
    assert old.wait() == 0


def test_with_no_daemon_to_replace_it_just_starts(testbed):
    first = testbed.new_daemon()
    first.take_over()
    assert first.status()["ready"]

    first.kill()
    assert take_over(testbed, first).status()["ready"]
