"""Each example of docs/recipes.md does what the page says."""

import json
import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import jsonschema
import jwt
import pytest
import yaml
from cryptography.hazmat.primitives.asymmetric import rsa

from checks import assert_requests_pass, assert_timely, assert_unless_late
from key_provider import KeyProvider
from lab.cli import REPOSITORY, rlbpf
from lab.network import CLIENTS_V4, CLIENTS_V6
from lab.waiting import wait_for_value
from mmdb import maxmind, write_mmdb
from policy_schema import read_schema
from tokens import SECRET, token

PAGE = (REPOSITORY / "docs" / "recipes.md").read_text()
EXAMPLES = {
    re.sub(r"\W+", "_", title.lower()): example
    for title, example in re.findall(r"^## ([^\n]+)\n.*?^```yaml\n(.*?)^```", PAGE, re.M | re.S)
}
FORM = {"Content-Type": "application/x-www-form-urlencoded"}
JSON = {"Content-Type": "application/json"}


@pytest.fixture
def start(request, testbed, monkeypatch):
    """Checks and runs the example that the test is named after. Gives a client for each source."""

    def run(sources=CLIENTS_V4, replacing=()):
        example = EXAMPLES[request.node.originalname.removeprefix("test_")]
        jsonschema.validate(yaml.safe_load(example), read_schema(REPOSITORY))
        for written, local in replacing:
            example = example.replace(written, local)
        monkeypatch.setenv("JWT_SECRET", SECRET)
        verdict = json.loads(rlbpf("policy", "check", "--json", "-", stdin=example).stdout)
        assert [each for each in verdict["diagnostics"] if "forgeable" not in each["message"]] == []
        run.daemon = testbed.start_daemon(example)
        return [testbed.client(run.daemon, source) for source in sources]

    return run


def post(client, target, body, headers):
    return client.fetch(target, method="POST", headers=headers, body=body.encode()).status


def authorization(credential):
    return {"Authorization": f"Bearer {credential}"}


def test_every_example_has_a_test():
    assert len(EXAMPLES) == PAGE.count("```yaml") == PAGE.count("\n## ")
    assert [name for name in EXAMPLES if f"test_{name}" not in globals()] == []


def test_failed_logins(start, testbed):
    first, second, sprayer, _ = start()

    def log_in(client, name, status):
        testbed.backend.forced_path = f"/status/{status}"
        return post(client, "/login", f"username={name}&password=x", FORM)

    assert [log_in(first, "ann", 200) for _ in range(25)] == [200] * 25
    assert [log_in(first, "ann", 401) for _ in range(6)] == [401] * 5 + [429]
    assert (log_in(second, "ANN", 200), log_in(first, "bob", 200)) == (429, 200)
    assert [log_in(sprayer, f"user{n}", 403) for n in range(21)] == [403] * 20 + [429]


def test_free_server_errors(start):
    client, *_ = start()

    assert (
        client.statuses(11, "/status/500") + client.statuses(2, "/drop") == [500] * 11 + [502] * 2
    )
    assert_requests_pass(client, sent=11, passed=10)


def test_a_cost_for_each_route(start):
    client, *_ = start()

    assert_requests_pass(client, sent=3, passed=2, target="/export")
    assert_requests_pass(client, sent=21, passed=20)
    assert_requests_pass(client, sent=3, passed=3, target="/status")


def test_a_cost_from_a_header(start):
    client, *_ = start()

    sizes = ["-1", "ten", "98", "3", "0", "1", "0"]
    statuses = [client.fetch(headers={"X-Batch-Size": size}).status for size in sizes]

    assert statuses == [400, 400, 200, 429, 200, 200, 429]


def test_a_budget_of_bytes(start):
    client, *_ = start()

    assert_requests_pass(client, sent=3, passed=2, target="/bytes/3000000")
    sizes = [990_000, 10_001, 10_000]
    assert [post(client, "/", "a" * size, JSON) for size in sizes] == [200, 429, 200]


def test_tokens_from_the_response(start):
    client, *_ = start()

    def use(key, tokens):
        usage = json.dumps({"usage": {"total_tokens": tokens}})
        return post(client, "/json", usage, JSON | authorization(key))

    assert [use("small", 10) for _ in range(120)] == [200] * 120
    assert [use("large", 60_000) for _ in range(3)] == [200, 200, 429]
    assert client.fetch().status == 401


def test_waiting_instead_of_refusing(start):
    clients = start([CLIENTS_V4[0]] * 8)
    for client in clients:
        client.connect()
    began = time.monotonic()
    for client in clients:
        client.request("GET", "/")
    took = time.monotonic() - began

    def finish(client):
        return client.getresponse().status, time.monotonic() - began

    with ThreadPoolExecutor(len(clients)) as pool:
        answers = sorted(pool.map(finish, clients))

    statuses = [status for status, _ in answers]
    took = max(took, answers[-1][1])
    assert_unless_late(statuses == [200] * 6 + [429] * 2, statuses, took=took, within=0.2)
    lateness = [seconds - 0.2 * turn for turn, (_, seconds) in enumerate(answers[:6])]
    assert min(lateness) > -0.01
    assert_timely(max(lateness) < 0.2, f"the turns came late by {lateness}")


def test_a_plan_by_claim(start):
    client, *_ = start()

    assert_requests_pass(client, sent=101, passed=100, headers=authorization(token(org="a")))
    answer = client.fetch(headers=authorization(token(org="a", plan="pro")))

    assert (answer.status, answer.headers["X-RateLimit-Remaining"]) == (200, "9999")
    today = datetime.now(ZoneInfo("Europe/Berlin")).replace(hour=0, minute=0, second=0)
    first = (today.replace(day=28) + timedelta(days=4)).replace(day=1)
    reset = time.time() + int(answer.headers["X-RateLimit-Reset"])
    assert reset == pytest.approx(first.timestamp(), abs=60)


def test_a_budget_for_each_network(start):
    clients = start([*CLIENTS_V4[:3], CLIENTS_V6[0]])

    for client, passed in zip(clients, [10, 10, 5, 10], strict=True):
        assert_requests_pass(client, sent=11, passed=passed)


def test_a_key_from_the_path(start):
    first, second, *_ = start()

    assert_requests_pass(first, sent=2, passed=2, target="/orgs/a/export")
    assert_requests_pass(second, sent=2, passed=1, target="/orgs/a/export")
    assert_requests_pass(second, sent=4, passed=3, target="/orgs/b/export")


def test_a_key_from_json(start, testbed):
    clients = start()
    body = '{"user": {"phone": "+4930123"}}'

    assert [post(client, "/send-code", body, JSON) for client in clients] == [200] * 3 + [429]
    assert testbed.backend.requests[0].body == body.encode()
    assert post(clients[0], "/send-code", body.replace("123", "456"), JSON) == 200
    assert post(clients[0], "/send-code", "{}", JSON) == 401
    made_up = [post(clients[3], "/send-code", body.replace("123", str(n)), JSON) for n in range(21)]
    assert made_up == [200] * 20 + [429]


def test_networks_and_countries(start, testbed):
    places = [(64500, "DE"), (64500, "AT"), (64501, "FR"), (64502, "DE")]
    records = {f"{ip}/32": maxmind(*place) for ip, place in zip(CLIENTS_V4, places, strict=True)}
    file = write_mmdb(testbed.folder / "places", records)
    clients = start(replacing=[("asn.mmdb", file), ("country.mmdb", file)])

    for client, passed in zip(clients, [20, 10, 5, 20], strict=True):
        assert_requests_pass(client, sent=20, passed=passed)


def test_keys_from_an_identity_provider(start, testbed):
    key, other_key = (rsa.generate_private_key(65537, 2048) for _ in range(2))
    with closing(KeyProvider(testbed.gateway)) as provider:
        provider.publish(jwt.algorithms.RSAAlgorithm.to_jwk(key.public_key(), as_dict=True))
        client, *_ = start(replacing=[("https://id.example.com/keys", provider.url)])
        wait_for_value(lambda: start.daemon.metric("rlbpf_feed_loaded"), 1)

        for user in ("ann", "bob"):
            headers = authorization(token(key, "RS256", sub=user))
            assert_requests_pass(client, sent=11, passed=10, headers=headers)
        assert (
            client.fetch(headers=authorization(token(other_key, "RS256", sub="eve"))).status == 401
        )
