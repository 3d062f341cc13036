"""Token buckets in the proxy: counts, keys, modes and what the client is told."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from checks import assert_metric, assert_requests_pass
from lab.network import CLIENTS_V4, CLIENTS_V6
from lab.waiting import wait_until
from policies import http_policy


def test_250_requests_give_200_answers_and_50_refusals(testbed):
    daemon = testbed.start_daemon(http_policy(200))

    assert_requests_pass(testbed.client(daemon), sent=250, passed=200)
    assert len(testbed.backend.requests) == 200


def test_workers_share_one_bucket(testbed):
    daemon = testbed.start_daemon(http_policy(200), options=["--workers", "4"])
    clients = [testbed.client(daemon) for _ in range(10)]

    with ThreadPoolExecutor(len(clients)) as pool:
        batches = list(pool.map(lambda client: client.statuses(25), clients))

    assert Counter(status for batch in batches for status in batch) == {200: 200, 429: 50}
    assert len(testbed.backend.requests) == 200


def test_bucket_refills(testbed):
    client = testbed.client(testbed.start_daemon(http_policy(1, rate="10/s")))

    wait_until(lambda: client.fetch().status == 429, "the bucket is empty")
    served = len(testbed.backend.requests)
    wait_until(lambda: client.fetch().status == 200, "a token is back")

    assert len(testbed.backend.requests) == served + 1


def test_key_ip_gives_each_address_a_bucket(testbed):
    daemon = testbed.start_daemon(http_policy(2, key="ip"))

    for source in (*CLIENTS_V4[:2], *CLIENTS_V6[:2]):
        assert_requests_pass(testbed.client(daemon, source), sent=3, passed=2)


def test_key_ip_ignores_a_forwarded_address_from_an_untrusted_peer(testbed):
    client = testbed.client(testbed.start_daemon(http_policy(2)))

    assert_requests_pass(client, sent=2, passed=2)
    assert_requests_pass(client, sent=1, passed=0, headers={"X-Forwarded-For": "192.0.2.7"})


def test_key_host_is_shared_by_clients_and_apart_by_host(testbed):
    daemon = testbed.start_daemon(http_policy(3, key="host"))
    first, second = (testbed.client(daemon, source) for source in CLIENTS_V4[:2])

    assert_requests_pass(first, sent=2, passed=2, headers={"Host": "a.example.com"})
    assert_requests_pass(second, sent=2, passed=1, headers={"Host": "a.example.com"})
    assert_requests_pass(second, sent=4, passed=3, headers={"Host": "b.example.com"})


def test_key_header_is_shared_by_clients_and_apart_by_value(testbed):
    daemon = testbed.start_daemon(http_policy(3, key="header:X-Api-Key"))
    first, second = (testbed.client(daemon, source) for source in CLIENTS_V4[:2])

    assert_requests_pass(first, sent=2, passed=2, headers={"X-Api-Key": "secret-one"})
    assert_requests_pass(second, sent=2, passed=1, headers={"x-api-key": "secret-one"})
    assert_requests_pass(second, sent=4, passed=3, headers={"X-Api-Key": "secret-two"})
    assert "secret-" not in daemon.log + daemon.metrics().text


def test_headers_count_down_and_the_refusal_says_when_to_return(testbed):
    client = testbed.client(testbed.start_daemon(http_policy(3)))

    *allowed, refused = responses = [client.fetch() for _ in range(4)]

    assert [response.status for response in responses] == [200, 200, 200, 429]
    assert [response.headers["X-RateLimit-Limit"] for response in responses] == ["3"] * 4
    remaining = [response.headers["X-RateLimit-Remaining"] for response in responses]
    assert remaining == ["2", "1", "0", "0"]
    assert all(0 < int(response.headers["X-RateLimit-Reset"]) <= 180 for response in responses)
    assert all("Retry-After" not in response.headers for response in allowed)
    assert 50 <= int(refused.headers["Retry-After"]) <= 60


def test_detect_counts_but_neither_refuses_nor_adds_headers(testbed):
    daemon = testbed.start_daemon(http_policy(2) | {"mode": "detect"})
    client = testbed.client(daemon)

    responses = [client.fetch() for _ in range(5)]

    assert [response.status for response in responses] == [200] * 5
    names = {name.lower() for response in responses for name in response.headers}
    assert [name for name in names if name.startswith(("x-ratelimit", "retry-after"))] == []
    assert_metric(daemon, "rlbpf_detections_total", 3, limit="api", mode="detect")


def test_limit_overrides_the_mode_of_the_policy(testbed):
    daemon = testbed.start_daemon(http_policy(2, mode="block") | {"mode": "detect"})

    assert_requests_pass(testbed.client(daemon), sent=3, passed=2)
