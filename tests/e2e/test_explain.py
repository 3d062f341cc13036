"""What one request would get, from a policy file and from the daemon."""

import json

import pytest

from checks import assert_requests_pass
from lab.cli import rlbpf
from lab.network import CLIENTS_V4
from policies import http_policy

POLICY = """\
version: 1
allow: [192.0.2.128/25]
deny: [203.0.113.0/24]
client_ip: {trusted_proxies: [10.0.0.0/8]}
limits:
  login: {algorithm: sliding_window, rate: 5/m}
  partner: {key: "header:X-Api-Key", rate: 10/s, burst: 20, missing_key: reject}
routes:
  - match: {methods: [POST], path: /login}
    limits: [login]
  - match: {hosts: ["*.example.com"]}
    limits: [partner]
    upstream: ["http://127.0.0.1:9000"]
"""


@pytest.fixture(params=["file", "daemon"])
def ask(request):
    if request.param == "file":
        return lambda *words, **how: rlbpf(
            "policy", "explain", "-f", "-", *words, stdin=POLICY, **how
        )
    daemon = request.getfixturevalue("testbed").start_daemon(POLICY)
    return lambda *words, **how: daemon.control("policy", "explain", *words, **how)


@pytest.fixture
def explain(ask):
    return lambda *words: json.loads(ask(*words, "--json").stdout)


def test_route_limit_and_key(explain, ask):
    answer = explain("POST", "https://Example.com/a/../login?x=1", "--from", "198.51.100.7")

    assert (answer["host"], answer["path"], answer["verdict"]) == ("example.com", "/login", "pass")
    assert answer["route"].startswith("routes[0] at ")
    (limit,) = answer["limits"]
    assert (limit["name"], limit["key"], limit["windows"]) == ("login", "198.51.100.7", ["5/m"])
    assert "login: sliding_window 5/m for ip 192.0.2.1" in ask("POST", "/login").stdout
    assert "none, so it is not limited" in ask("GET", "/login").stdout


def test_client_address_and_the_lists(explain):
    def client(peer):
        answer = explain("-H", "X-Forwarded-For: 203.0.113.9", "POST", "/login", "--from", peer)
        return answer["client"], answer["client_source"], answer["verdict"]

    assert client("10.0.0.1") == ("203.0.113.9", "forwarded", "denied")
    assert client("198.51.100.7") == ("198.51.100.7", "peer", "pass")
    assert "allow list" in explain("POST", "/login", "--from", "192.0.2.200")["limits"][0]["note"]


def test_secret_key_and_missing_key(explain):
    answer = explain("GET", "http://api.example.com/", "-H", "x-api-key: hush-hush")

    assert answer["limits"][0]["windows"] == ["10/s, burst 20"]
    assert answer["upstream"] == ["http://127.0.0.1:9000"]
    assert "hush-hush" not in json.dumps(answer)
    assert explain("GET", "http://api.example.com/")["verdict"] == "bad_key"


def test_control_characters_are_escaped(ask):
    assert ask("GET", "/a%1b[2J\x1b[H\x07\x9b").stdout.replace("\n", "").isprintable()


def test_mistakes_say_what_to_write(ask):
    assert "such as 203.0.113.7" in ask("GET", "/", "--from", "me", check=False).stderr
    assert "-H 'Name: value'" in ask("GET", "/", "-H", "Name", check=False).stderr


def test_daemon_knows_its_bans_and_charges_nothing(testbed):
    daemon = testbed.start_daemon(http_policy(1))
    daemon.control("ban", "add", CLIENTS_V4[1])

    for client, verdict in zip(CLIENTS_V4, ("pass", "banned"), strict=False):
        answer = daemon.control("policy", "explain", "GET", "/", "--from", client, "--json")
        assert json.loads(answer.stdout)["verdict"] == verdict
    assert_requests_pass(testbed.client(daemon), sent=2, passed=1)


def test_another_reading_shows_its_route_and_keeps_the_upstream(explain, ask):
    url = "https://www.example.com/Login.json"
    answer = explain("POST", url, "-H", "X-Api-Key: k")

    assert answer["upstream"] == ["http://127.0.0.1:9000"]
    assert [limit["name"] for limit in answer["limits"]] == ["partner", "login"]
    (reading,) = answer["readings"]
    assert (reading["path"], reading["kinds"]) == ("/login", ["case", "suffix"])
    assert "POST /login (case, suffix), which meets routes[0]" in ask("POST", url).stdout
    assert explain("POST", "https://example.com/Login")["upstream"] == []
