"""Replaying logs through limits with costs, counted statuses, waits and calendars."""

import json
import random
from datetime import UTC, datetime

import pytest

from lab.cli import policy_text, rlbpf
from policies import one_limit

NEW_YEAR = 1_767_225_600
DAY = 86400


def common(second, status=200, size=5):
    time = f"{datetime.fromtimestamp(NEW_YEAR + second, UTC):%d/%b/%Y:%H:%M:%S %z}"
    return f'203.0.113.7 - - [{time}] "GET / HTTP/1.1" {status} {size}\n'


def as_json(second, **fields):
    line = {"msec": NEW_YEAR + second, "remote_addr": "203.0.113.7", "request": "GET /"}
    return json.dumps(line | fields) + "\n"


@pytest.fixture
def simulate(tmp_path):
    def run(lines, **limit):
        file = tmp_path / "policy.yaml"
        file.write_text(policy_text(one_limit(**limit)))
        output = rlbpf("policy", "simulate", "-f", file, "--json", stdin="".join(lines)).stdout
        return json.loads(output)

    return run


def suggestion(report):
    return report["limits"][0]["windows"][0]["spares_99_percent"]


@pytest.mark.parametrize("line", [common, as_json])
def test_only_counted_statuses_cost(simulate, line):
    lines = [line(n, status=status) for n, status in enumerate([200] * 9 + [401] * 3 + [200])]

    report = simulate(lines, algorithm="sliding_window", rate="2/h", count={"status": [401]})

    assert (report["limited"], report["limits"][0]["cost"], report["notes"]) == (2, 2, [])
    assert suggestion(report) == "4/h"  # The last request needs room beside three failures.


@pytest.mark.parametrize(
    ("source", "lines", "cost"),
    [
        ("response_bytes", [common(0, size=40_000_000), common(1, size=7)], 40_000_007),
        ("response_bytes", [as_json(0, status=200, body_bytes_sent="700")], 700),
        ("request_bytes", [as_json(0, status=200, request_length=300)], 300),
        ("header:X-Cost", [as_json(0, http_x_cost="25")], 25),
    ],
)
def test_costs_that_a_log_gives(simulate, source, lines, cost):
    report = simulate(lines, rate="100000000/d", cost={"from": source})

    assert (report["limits"][0]["cost"], report["notes"]) == (cost, [])


@pytest.mark.parametrize(
    "source",
    ["response_json:a.b", "response_header:X", "response_bytes", "request_bytes", "header:X"],
)
def test_other_costs_are_their_reserve_and_say_so(simulate, source):
    lines = [as_json(0, status=status) for status in (200, 502, 200)]

    report = simulate(lines, rate="25/d", cost={"from": source, "reserve": 10})

    assert (report["limited"], report["limits"][0]["cost"]) == (1, 20)
    assert report["notes"] == [
        f"a needs {source}, which the log lacks; each request costs its reserve of 10"
    ]


def test_missing_statuses_keys_and_conditions_are_named(simulate):
    limit = {"key": "form:name", "count": {"status": 401}, "when": {"headers": {"X-A": "b"}}}

    notes = " ".join(simulate([as_json(0)], rate="1/s", **limit)["notes"])

    for lacking in ("form:name", "the status", "the header x-a"):
        assert f"a needs {lacking}, which the log lacks" in notes


@pytest.mark.parametrize(
    ("limit", "waits"),
    [
        ({"rate": "1/s", "burst": 1}, [1, 2, 3, 4]),
        ({"rate": "2/3s", "algorithm": "fixed_window"}, [3, 3]),
        ({"rate": "2/3s", "algorithm": "sliding_window"}, [3, 3]),
    ],
)
def test_waits(simulate, limit, waits):
    report = simulate([common(0)] * 7, wait="4s", **limit)

    passed_at_once = limit.get("burst", 2)
    assert (report["waited"], report["limited"]) == (len(waits), 7 - passed_at_once - len(waits))
    assert report["longest_wait_seconds"] == pytest.approx(max(waits), abs=0.01)
    assert report["mean_wait_seconds"] == pytest.approx(sum(waits) / len(waits), abs=0.01)
    assert sum(slot["refused"] for slot in report["chart"]) == report["limited"]


def test_months_follow_the_calendar(simulate):
    # In Berlin, February begins an hour before it does in UTC, and lasts 28 days.
    february = 31 * DAY - 3600
    seconds = [february - 1] * 2 + [february] * 2 + [february + 28 * DAY - 1, february + 28 * DAY]

    report = simulate(map(common, seconds), rate="2/month", timezone="Europe/Berlin")

    assert (report["limited"], suggestion(report)) == (1, "3/month")


@pytest.mark.parametrize("algorithm", ["token_bucket", "fixed_window", "sliding_window"])
def test_the_suggested_rate_is_the_lowest_that_refuses_nothing(simulate, algorithm):
    dice = random.Random(algorithm)
    lines = [
        common(second, dice.choice([200, 500]), dice.randint(1, 90))
        for second in sorted(dice.sample(range(900), 300))
    ]
    limit = {
        "algorithm": algorithm,
        "cost": {"from": "response_bytes", "reserve": 20},
        "count": {"not_status": "5xx"},
    } | ({"burst": 200} if algorithm == "token_bucket" else {})

    count = float(suggestion(simulate(lines, rate="100/m", **limit)).removesuffix("/m"))

    assert simulate(lines, rate=f"{count:g}/m", **limit)["limited"] == 0
    assert simulate(lines, rate=f"{count - 1:g}/m", **limit)["limited"] > 0
