"""One limit over many daemons: how closely it holds, and what it costs in calls to Redis."""

import os
import shutil
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor

import pytest

from conftest import cannot_run
from fleet_rig import Fleet, new_key, totals
from lab.stalls import watch_stalls
from lab.testbed import Testbed

IDLE_CALLS = 5  # a second from each daemon: its probes and heartbeats
ALGORITHMS = ("token_bucket", "fixed_window", "sliding_window")
RATE = 400
BURST = 400
QUOTA = 200
HOT_RATE = 5000


def limits():
    for algorithm in ALGORITHMS:
        lasting = {"algorithm": algorithm, "rate": f"{QUOTA}/1000d"}
        if algorithm == "token_bucket":
            lasting["burst"] = QUOTA
        yield f"exact-{algorithm}", lasting | {"sync": "exact"}
        yield f"flooded-{algorithm}", lasting
        yield f"counting-{algorithm}", lasting | {"count_denied": True}
        leased = {"algorithm": algorithm, "rate": f"{RATE}/s"}
        yield f"leased-{algorithm}", leased | ({"burst": BURST} if "burst" in lasting else {})
        yield f"hot-{algorithm}", {"algorithm": algorithm, "rate": f"{2 * HOT_RATE}/s"}


@pytest.fixture(scope="module")
def shared_testbed():
    if os.geteuid() != 0 or shutil.which("redis-server") is None:
        cannot_run("this needs root and redis-server")
    with Testbed() as testbed:
        yield testbed
        assert not any(server.crashed for server in testbed.servers)


@pytest.fixture(scope="module")
def store(shared_testbed):
    redis = shared_testbed.new_redis()
    redis.start()
    yield redis
    assert redis.keys_without_expiry() == []


@pytest.fixture(scope="module", params=[3, 10])
def fleet(request, shared_testbed, store):
    fleet = Fleet(shared_testbed, store.url, dict(limits()), size=request.param)
    fleet.wait_for_redis(up=True)
    yield fleet
    for daemon in fleet.daemons:
        daemon.kill()


@pytest.fixture(params=[Fleet.even, Fleet.skewed], ids=["even", "skewed"])
def spread(request):
    return request.param


def offer_to_each_algorithm(fleet, spread, **pace):
    def offer(algorithm):
        return fleet.offer(f"leased-{algorithm}", new_key(), turns=spread(fleet), **pace)

    with ThreadPoolExecutor(len(ALGORITHMS)) as pool:
        return dict(zip(ALGORITHMS, pool.map(offer, ALGORITHMS), strict=True))


def admitted_by_one_limiter(algorithm, rounds):
    """What a perfect limiter makes of the load that was really offered."""
    times = [each.sent for each in rounds for _ in range(each.statuses.total())]
    if algorithm == "fixed_window":
        return sum(min(count, RATE) for count in Counter(map(int, times)).values())
    admitted, full_at, window = 0, 0.0, deque([0.0] * RATE, RATE)
    for now in times:
        if algorithm == "token_bucket" and full_at - now <= (BURST - 1) / RATE:
            full_at = max(full_at, now) + 1 / RATE
            admitted += 1
        elif algorithm == "sliding_window" and now - window[0] >= 1:
            window.append(now)
            admitted += 1
    return admitted


def allowance(algorithm, start, end):
    if algorithm == "token_bucket":
        return BURST + RATE * max(1, end - start)
    if algorithm == "fixed_window":
        return RATE * (int(end) - int(start) + 1)
    return RATE * (int(end - start) + 1)


def peak_share(algorithm, rounds):
    """The most of its allowance that any span from the first of the rounds has admitted."""
    admitted, peak = 0, 0.0
    for each in rounds:
        admitted += each.admitted
        peak = max(peak, admitted / allowance(algorithm, rounds[0].sent, each.answered))
    return peak


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_exact_admits_exactly_the_limit(fleet, spread, algorithm):
    statuses = fleet.ask(f"exact-{algorithm}", new_key(), 2 * QUOTA, spread(fleet))

    assert statuses == {200: QUOTA, 429: QUOTA}


def test_leased_stays_within_the_limit_and_nearly_reaches_it(fleet, spread):
    with watch_stalls() as stalls:
        runs = offer_to_each_algorithm(fleet, spread, rate=3 * RATE, seconds=2.9)

    for algorithm, rounds in runs.items():
        admitted, ideal = totals(rounds)[200], admitted_by_one_limiter(algorithm, rounds)
        peak = max(peak_share(algorithm, rounds[first:]) for first in range(len(rounds)))
        print(f"{algorithm}: reached {admitted / ideal:.1%}, at most {peak:.1%} in any span")
        assert set(totals(rounds)) <= {200, 429}
        assert peak_share(algorithm, rounds) <= 1, algorithm
        assert peak <= (1.05 if algorithm == "token_bucket" else 1), algorithm
        # Loans lapse unspent while the machine stalls.
        assert admitted >= 0.95 * (ideal - RATE * stalls.seconds), (algorithm, stalls)


def test_a_client_at_80_percent_is_never_refused(fleet, spread):
    runs = offer_to_each_algorithm(fleet, spread, rate=0.8 * RATE, seconds=1.5)

    for algorithm, rounds in runs.items():
        assert set(totals(rounds)) == {200}, (algorithm, totals(rounds))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_hot_key_costs_a_call_per_25_requests_at_most(fleet, store, spread, algorithm):
    key, turns = new_key(), spread(fleet)
    with watch_stalls() as stalls:
        fleet.offer(f"hot-{algorithm}", key, rate=HOT_RATE, seconds=0.2, turns=turns)
        before = store.script_calls()
        rounds = fleet.offer(f"hot-{algorithm}", key, rate=HOT_RATE, seconds=0.6, turns=turns)

    calls, admitted = store.script_calls() - before, totals(rounds)[200]
    seconds = rounds[-1].answered - rounds[0].sent
    print(f"{admitted / calls:.0f} admitted per call, at {admitted / seconds:.0f}/s")
    assert set(totals(rounds)) == {200}
    # Loans lapse with time, so a machine that offers less than the rate saves no calls.
    # After a stall, each daemon takes some calls to work up to large loans again.
    regrowth = 8 * len(fleet.daemons) * stalls.count
    idle_calls = IDLE_CALLS * len(fleet.daemons) * seconds
    assert calls - idle_calls <= HOT_RATE * seconds / 25 + regrowth, (calls, seconds, stalls)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("kind", ["flooded", "counting"])
def test_calls_follow_the_time_and_not_the_size_of_a_flood(fleet, store, kind, algorithm):
    limit, key, size = f"{kind}-{algorithm}", new_key(), len(fleet.daemons)
    assert fleet.ask(limit, key, 2 * QUOTA + 50 * size)[200] <= QUOTA
    before = store.script_calls()

    rounds = fleet.offer(limit, key, rate=20_000, seconds=0.4)

    calls, seconds = store.script_calls() - before, rounds[-1].answered - rounds[0].sent
    print(f"{calls} calls for {totals(rounds)[429]} refusals in {seconds:.2f} s")
    # A daemon remembers a refusal for a quarter of a second, but reports singly the first 16
    # that count.
    assert calls <= size * ((4 + IDLE_CALLS) * seconds + 4 + (16 if kind == "counting" else 0))
