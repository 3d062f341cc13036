"""How many streams an HTTP/2 client may open, and have reset."""

import pytest

import http2_frames as h2
from checks import assert_metric
from lab.network import CLIENTS_V4
from policies import UNLIMITED, http_policy

pytest_plugins = ["proxy_rig"]

CLIENT, OTHER = CLIENTS_V4[:2]
PROVOCATIONS = {
    "window overflow": lambda n: h2.headers(n) + h2.window_update(n, h2.LARGEST_WINDOW),
    "long body": lambda n: h2.post(n, length=1) + h2.data(n, b"ab"),
    "short body": lambda n: h2.post(n, length=2) + h2.data(n, b"a", h2.END_STREAM),
    "malformed trailers": lambda n: h2.post(n) + h2.fields(n, (":path", "/")),
    "malformed headers": lambda n: h2.headers(n, ("A", "b")),
    "with the client's own": lambda n: (
        h2.headers(n) + (h2.reset(n) if n % 4 == 1 else h2.window_update(n, h2.LARGEST_WINDOW))
    ),
}


@pytest.mark.parametrize("provoke", PROVOCATIONS.values(), ids=PROVOCATIONS)
def test_provoked_resets_count_toward_the_bound(rig, provoke):
    rig.start()
    client = h2.connect(rig)

    for done in range(0, 800, 50):
        batch = b"".join(provoke(2 * number + 1) for number in range(done, done + 50))
        if ends := h2.of_kind(h2.exchange(client, batch), h2.GOAWAY):
            break

    assert ends, "800 resets did not end the connection"
    assert ends[0].error != h2.NO_ERROR
    assert done >= 450


def hold_streams(client, count, first=1):
    """The statuses of requests whose responses the backend does not end."""
    streams = range(first, first + 2 * count, 2)
    client.send(b"".join(h2.headers(stream, path="/held") for stream in streams))
    return sorted(h2.next_frame(client, h2.HEADERS).status for _ in streams)


def test_streams_beyond_the_first_of_each_connection_are_bounded_for_each_client(rig):
    rig.start_answering("--max-client-streams", "3", workers=2)

    assert hold_streams(h2.connect(rig), 6) == [200] * 4 + [429] * 2
    for _ in range(4):
        assert hold_streams(h2.connect(rig), 2) == [200, 429]
    assert hold_streams(h2.connect(rig, secure=False), 2) == [200, 429]
    assert len(rig.testbed.backend.requests) == 9
    assert hold_streams(h2.connect(rig, OTHER), 4) == [200] * 4
    assert rig.connect().ask().status == 200


def test_surplus_is_charged_to_no_limit(rig):
    rig.start_answering("--max-client-streams", "1", policy=http_policy(4))

    assert hold_streams(h2.connect(rig), 8) == [200] * 2 + [429] * 6
    assert [rig.connect().ask().status for _ in range(3)] == [200, 200, 429]


@pytest.mark.parametrize("end", ["answer", "reset", "close"])
def test_ended_streams_make_room(rig, end):
    daemon = rig.start_answering("--max-client-streams", "2")
    client = h2.connect(rig)
    assert hold_streams(client, 3) == [200] * 3

    if end == "answer":
        rig.testbed.backend.release.set()
        assert_metric(daemon, "rlbpf_http_responses_total", 3)
        rig.testbed.backend.release.clear()
    elif end == "reset":
        h2.exchange(client, h2.reset(1) + h2.reset(3) + h2.reset(5))
    else:
        client.abort()
        assert_metric(daemon, "rlbpf_http_connections", 0)
        client = h2.connect(rig)

    assert hold_streams(client, 4, first=7) == [200] * 3 + [429]


def test_client_gets_no_more_requests_at_once_than_connections(rig):
    rig.start_answering("--max-client-connections", "3")

    assert hold_streams(h2.connect(rig), 6) == [200] * 3 + [429] * 3


def test_bound_is_at_most_a_quarter_of_the_descriptors(rig):
    daemon = rig.start_answering()
    daemon.stop()
    daemon.wrapper = ["prlimit", "--nofile=200"]
    daemon.start()

    assert hold_streams(h2.connect(rig), 60) == [200] * 51 + [429] * 9


@pytest.mark.parametrize(
    ("options", "policy"),
    [(("--trusted-proxy", CLIENT), UNLIMITED), ((), UNLIMITED | {"allow": [CLIENT]})],
    ids=["trusted", "allowed"],
)
def test_exempt_clients(rig, options, policy):
    rig.start_answering("--max-client-streams", "1", *options, policy=policy)

    assert hold_streams(h2.connect(rig), 5) == [200] * 5
    assert hold_streams(h2.connect(rig, OTHER), 3) == [200, 200, 429]


def test_streams_to_an_http2_backend_count_too(rig):
    rig.start("--max-client-streams", "1", upstreams=[rig.origin.url_with("h2c")])
    client = h2.connect(rig).send(b"".join(h2.headers(stream) for stream in (1, 3, 5)))

    assert h2.next_frame(client, h2.HEADERS).stream == 5
    assert rig.daemon.metric("rlbpf_http_streams_refused_total") == 1
