"""`count`: wrong passwords cost, and right ones do not, however they are sent."""

from collections import Counter

import pytest

from lab.network import CLIENTS_V4
from lab.waiting import wait_for_value
from policies import one_limit
from wire import CHUNKED, request, response

pytest_plugins = ["proxy_rig"]

FAILURES = {"status": [401, 403]}
ALGORITHMS = ("token_bucket", "fixed_window", "sliding_window")


def at_once(rig, target, count, source):
    clients = [rig.connect(source) for _ in range(count)]
    for client in clients:
        client.send(request(target=target))
    return Counter(client.message().status for client in clients)


@pytest.mark.parametrize("sync", ["local", "exact", "leased", "async"])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_only_failures_count_even_in_parallel(rig, redis, algorithm, sync):
    redis.start()
    policy = one_limit(algorithm=algorithm, rate="5/1000d", count=FAILURES, sync=sync)
    options = ("--redis", redis.url, "--redis-timeout", "2s")
    daemon = rig.start_answering(*options, policy=policy, workers=2)
    wait_for_value(lambda: daemon.metric("rlbpf_redis_up"), 1)
    honest, guesser = CLIENTS_V4[:2]
    assert at_once(rig, "/", 50, honest) == {200: 50}
    assert at_once(rig, "/status/401", 50, guesser) == {401: 5, 429: 45}
    assert rig.connect(guesser).ask().status == 429
    assert at_once(rig, "/status/403", 6, honest) == {403: 5, 429: 1}
    assert daemon.metric("rlbpf_limit_cost_total", limit="a") == 10
    assert daemon.metric("rlbpf_limit_refunds_total", limit="a") == 50


@pytest.mark.parametrize(("status", "cost"), [("401 No", 1), ("200 OK", 0)])
def test_a_client_that_leaves_pays_what_the_backend_answers(rig, status, cost):
    daemon = rig.start(policy=one_limit(rate="1/h", count=FAILURES))
    client = rig.connect().send(request())
    backend = rig.origin.accept()
    backend.message()
    client.abort()
    wait_for_value(lambda: daemon.metric("rlbpf_http_responses_total", code="499"), 1)
    backend.send(response("Content-Length: 0", status=status))
    settled = ("rlbpf_limit_cost_total", "rlbpf_limit_refunds_total")
    wait_for_value(lambda: [daemon.metric(name) for name in settled], [cost, 1 - cost])


def test_a_long_download_gives_its_reserve_back_with_its_head(rig):
    daemon = rig.start(policy=one_limit(rate="1/h", count=FAILURES))
    client = rig.connect().send(request())
    rig.origin.accept().answer(response(CHUNKED))
    assert client.head().status == 200
    wait_for_value(lambda: daemon.metric("rlbpf_limit_refunds_total"), 1)


def test_the_gateways_own_502_can_be_free(rig):
    policy = one_limit(rate="2/h", count={"not_status": ["5xx"]})
    rig.start(policy=policy, upstreams=["http://127.0.0.1:1"])
    assert [rig.connect().ask().status for _ in range(5)] == [502] * 5


def test_guessed_keys_count_as_the_gateways_own_401s(rig):
    policy = one_limit(rate="2/h", count=FAILURES)
    policy["limits"]["keyed"] = {"key": "bearer", "rate": "9/s", "missing_key": "reject"}
    policy["routes"][0]["limits"].append("keyed")
    rig.start_answering(policy=policy)
    assert [rig.connect().ask().status for _ in range(3)] == [401, 401, 429]
