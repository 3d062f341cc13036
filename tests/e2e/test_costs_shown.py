"""Costs, waits and a route's own terms in explain, key, top and the notices about checks."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from lab.cli import policy_text, rlbpf
from lab.network import CLIENTS_V4
from lab.waiting import wait_for_value
from policies import UNLIMITED, one_limit

FIRST, SECOND, *_ = CLIENTS_V4
BY_BYTES = {"from": "response_bytes", "reserve": 10}


def explain(policy, *words):
    return rlbpf("policy", "explain", "-f", "-", *words, stdin=policy_text(policy)).stdout


def explained_limit(policy, *words):
    return json.loads(explain(policy, *words, "--json"))["limits"][0]


def test_explain_shows_the_terms_as_written():
    policy = one_limit(rate="10/s", wait="2s", cost=BY_BYTES, count={"status": [401, "5xx"]})
    own = {"name": "a", "cost": 5, "burst": 30}
    policy["routes"].insert(0, {"match": {"path": "/own"}, "limits": [own]})

    for path, lines in {
        "/": ["10/s, burst 10 ", "takes 10 now; its cost is from response_bytes", "up to 2s"],
        "/own": ["10/s, burst 30 ", "costs 5", "statuses 401, 500-599", "its own cost and burst"],
    }.items():
        text = explain(policy, "GET", path)
        assert [line for line in lines if line not in text] == [], text


def test_explain_shows_calendars_and_bad_costs():
    policy = one_limit(rate=["5/week", "9/month"], timezone="Asia/Tokyo", cost={"from": "header:N"})

    limit = explained_limit(policy, "GET", "/", "-H", "N: 3")
    assert limit["windows"] == ["5/week in Asia/Tokyo", "9/month in Asia/Tokyo"]
    assert limit["cost"] == 3
    assert "header:N is not a whole number" in explain(policy, "GET", "/", "-H", "N: -3")


def test_explain_says_which_condition_skips_a_limit():
    policy = one_limit(rate="1/s", when={"path_prefix": "/api"}, unless={"methods": ["HEAD"]})

    assert explained_limit(policy, "GET", "/api/a")["note"] == ""
    assert "'when'" in explained_limit(policy, "GET", "/")["note"]
    assert "'unless'" in explained_limit(policy, "HEAD", "/api/a")["note"]


def test_explain_and_key_find_a_key_in_the_body(testbed, tmp_path):
    policy = one_limit(rate="5/h", key="form:name")
    daemon = testbed.start_daemon(policy)
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    testbed.client(daemon).fetch(method="POST", headers=form, body=b"name=ann")
    (tmp_path / "large").write_text("a" * 300_000 + "&name=ann")

    budget = json.loads(daemon.control("key", "show", "a", "Ann", "--json").stdout)

    assert budget["windows"][0]["remaining"] == 4
    assert explained_limit(policy, "POST", "/", "--data", "name=ann")["key"] == budget["key"]
    assert (
        budget["key"] in daemon.control("policy", "explain", "POST", "/", "-d", "name=ann").stdout
    )
    assert "form:name is missing" in explain(policy, "POST", "/")
    assert "too large" in explain(policy, "POST", "/", "--data", f"@{tmp_path}/large")


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize(
    ("algorithm", "field"), [("token_bucket", "burst"), ("sliding_window", "max")]
)
def test_key_follows_a_limits_prefix_and_a_routes_terms(
    testbed, redis, algorithm, field, is_shared
):
    policy = one_limit(algorithm=algorithm, rate="2/h", ipv4_prefix=24, sync="exact")
    policy["routes"].insert(0, {"match": {"path": "/own"}, "limits": [{"name": "a", field: 9}]})
    if is_shared:
        redis.start()
    daemon = testbed.start_daemon(policy, redis=redis if is_shared else None)
    if is_shared:
        wait_for_value(lambda: daemon.metric("rlbpf_redis_up"), 1)
    assert testbed.client(daemon, FIRST).statuses(5, "/own") == [200] * 5

    def windows(action):
        budget = json.loads(daemon.control("key", action, "a", SECOND, "--json").stdout)
        assert budget["key"] == "198.51.100.0/24"
        return [(each["limit"], each["used"], each["remaining"]) for each in budget["windows"]]

    assert windows("show") == [(2, 5, 0), (9, 5, 4)]
    assert "3 over" in daemon.control("key", "show", "a", FIRST).stdout
    assert windows("reset") == [(2, 0, 2), (9, 0, 9)]


def test_top_ranks_keys_by_their_settled_cost(testbed):
    daemon = testbed.start_daemon(one_limit(rate="1000000000/s", cost=BY_BYTES))
    busy, costly = testbed.client(daemon, FIRST), testbed.client(daemon, SECOND)

    with ThreadPoolExecutor() as pool:
        views = [pool.submit(daemon.control, "top", option) for option in ("--json", "--once")]
        while not all(view.done() for view in views):
            busy.statuses(3, "/bytes/20")
            costly.fetch("/bytes/5000")

    top = json.loads(views[0].result().stdout)
    assert [row["client"] for row in top["keys"]] == [FIRST, SECOND]
    assert [row["client"] for row in top["costly_keys"]] == [SECOND, FIRST]
    each = [row["cost_per_second"] / row["passed_per_second"] for row in top["keys"]]
    assert each == pytest.approx([20, 5000], rel=0.3)
    assert top["limits"][0]["cost_per_second"] > top["keys"][0]["cost_per_second"]
    assert "COST/S" in views[1].result().stdout


@pytest.mark.parametrize("when", ["start", "apply"])
def test_checks_warn_of_each_limit_that_they_weaken(testbed, when):
    limits = {
        "logins": {"rate": "5/m", "count": {"status": 401}},
        "bytes": {"rate": "99/m", "cost": BY_BYTES},
        "names": {"rate": "5/m", "key": "json:name"},
        "places": {"algorithm": "concurrency", "max": 2},
        "uploads": {"rate": "99/m"},
        "whole": {"rate": "5/m", "cost": 2, "wait": "1s"},
    }
    own = {"name": "uploads", "cost": {"from": "request_bytes"}}
    routes = [{"match": {"path": "/up"}, "limits": [own]}, {"limits": list(limits)}]
    policy = {"version": 1, "limits": limits, "routes": routes}
    first = policy if when == "start" else UNLIMITED
    daemon = testbed.start_daemon(first, options=["--check-listen", "127.0.0.1:9470"])
    printed = daemon.apply(policy) if when == "apply" else None

    notices = [each for each in daemon.status()["notices"] if "--check-listen" in each]

    assert sorted(each.split("'")[1] for each in notices) == sorted(set(limits) - {"whole"})
    wait_for_value(lambda: [daemon.log.count(each) for each in notices], [1] * len(notices))
    assert printed is None or all(each in printed.stdout + printed.stderr for each in notices)
    daemon.apply(UNLIMITED)
    assert "--check-listen" not in " ".join(daemon.status()["notices"])
