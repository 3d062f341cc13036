"""When a pooled connection is given up, and when a backend is."""

import time

import pytest

from checks import assert_timely, assert_unless_late
from lab.waiting import wait_for_value, wait_until
from wire import post, request

pytest_plugins = ["proxy_rig"]

FAULTS = {"/drop": 502, "/garbage": 502, "/silent": 504}
IMPATIENT = ["--upstream-timeout", "200ms", "--connect-timeout", "300ms"]


@pytest.mark.parametrize(
    ("options", "least", "most"),
    [((), 1.3, 2), (("--upstream-idle-timeout", "300ms"), 0.2, 1)],
    ids=["default", "option"],
)
def test_pooled_connection_is_closed_before_common_backends_would(rig, options, least, most):
    rig.start(*options)
    client = rig.connect().send(request())
    pooled = rig.origin.accept()
    started = time.monotonic()
    pooled.answer()
    client.message()

    assert pooled.ends()

    took = time.monotonic() - started
    assert took > least
    assert_timely(took < most, f"it was kept for {took:.2f} s")
    assert rig.relay(post(2, body=b"ab"), client=client)[1].status == 200


class Pair:
    """Two backends that take turns, and a client that aims its requests at the first."""

    def __init__(self, rig, fault):
        self.first, self.second = rig.testbed.start_backend(), rig.testbed.start_backend()
        options = IMPATIENT if fault == "/silent" else []
        rig.start(*options, upstreams=[self.first.url, self.second.url])
        self._rig = rig

    def ask_first(self, target):
        status = self._rig.connect().ask(post(0, target=target)).status
        assert self.served_by(1) == [self.second.url]
        return status

    def served_by(self, count):
        answers = [self._rig.connect().ask(post(0)) for _ in range(count)]
        return [url for answer in answers for url in answer["x-backend"]]

    def probes(self):
        return [seen.target for seen in self.first.requests if seen.method == "OPTIONS"]


@pytest.mark.parametrize("fault", FAULTS)
def test_client_cannot_sideline_a_healthy_backend(rig, fault):
    pair = Pair(rig, fault)

    assert [pair.ask_first(fault) for _ in range(3)] == [FAULTS[fault]] * 3

    wait_for_value(pair.probes, ["/"])
    assert pair.served_by(6) == [pair.first.url, pair.second.url] * 3


def test_any_status_answers_the_probe(rig):
    pair = Pair(rig, "/drop")
    assert [pair.ask_first("/drop") for _ in range(2)] == [502] * 2
    client = rig.connect().send(post(0, target="/silent"))
    wait_for_value(lambda: len(pair.first.requests), 3)
    pair.first.forced_path = "/status/501"

    pair.first.release.set()

    assert client.message().status == 502
    wait_for_value(pair.probes, ["/"])
    assert pair.served_by(6) == [pair.second.url, pair.first.url] * 3


def test_an_answer_restarts_the_count_of_failures(rig):
    pair = Pair(rig, "/drop")

    assert [pair.ask_first(target) for target in ["/drop", "/drop", "/"] * 2] == [502, 502, 200] * 2
    assert pair.probes() == []


@pytest.mark.parametrize("fault", FAULTS)
def test_backend_that_fails_the_probe_too_is_skipped(rig, fault):
    pair = Pair(rig, fault)
    pair.first.forced_path = fault
    assert [pair.ask_first("/") for _ in range(3)] == [FAULTS[fault]] * 3
    started = time.monotonic()

    wait_until(lambda: pair.served_by(2) == [pair.second.url] * 2, "the first is skipped")

    assert set(pair.probes()) == {"/"}
    skipped = pair.served_by(6) == [pair.second.url] * 6
    assert_unless_late(skipped, "it was tried again", took=time.monotonic() - started, within=5)


def test_lone_backend_is_neither_probed_nor_skipped(rig):
    rig.start_answering()

    assert [rig.connect().ask(post(0, target="/drop")).status for _ in range(5)] == [502] * 5
    assert rig.connect().ask(post(0)).status == 200
    assert {seen.method for seen in rig.testbed.backend.requests} == {"POST"}
