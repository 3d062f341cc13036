"""Assertions that several topics share."""

from lab.packets import send_udp
from lab.udp_sender import Stream
from lab.waiting import wait_for_value


class LateError(AssertionError):
    pass


def assert_timely(holds, description):
    """For a claim about elapsed time alone. The test fails if it is broken three times.

    A lost request or a wrong count is a fault however slow the machine is, and needs `assert`.
    """
    if not holds:
        raise LateError(description)


def assert_unless_late(holds, description, *, took, within):
    """For what holds only `within` so many seconds. A test that `took` longer proves nothing."""
    if not holds:
        assert_timely(took < within, f"{description}, but {took:.2f} s had passed")
        raise AssertionError(description)


def assert_datagrams_pass(testbed, sink, source, *, sent, passed):
    before = sink.received(source)
    send_udp(testbed.clients, Stream(source, sink.port, count=sent))
    wait_for_value(lambda: sink.received(source) - before, passed)


def assert_requests_pass(client, *, sent, passed, **request):
    statuses = client.statuses(sent, **request)
    assert statuses == [200] * passed + [429] * (sent - passed), statuses


def assert_metric(daemon, name, expected, **labels):
    wait_for_value(lambda: daemon.metric(name, **labels), expected)
