"""The policy language, with every test run alone and through Redis."""

import hashlib
import json
import time
from urllib.parse import quote

import pytest

from checks import assert_metric
from lab.network import CLIENTS_V4, CLIENTS_V6
from lab.waiting import wait_for_value, wait_until
from sites import Site, budget, forwarded, within_one_window
from tokens import SECRET, bearer

ALGORITHMS = ["token_bucket", "fixed_window", "sliding_window"]
FIRST, SECOND, THIRD, _ = CLIENTS_V4
JWT = {"algorithms": ["HS256"], "hmac_secret": SECRET}


def quota(count, **fields):
    """Its period is so long that no test sees a refill or a boundary."""
    return {"rate": f"{count}/1000d", **fields}


def policy_of(limits, routes=None, **fields):
    """Without `routes`, each limit guards the path of its name."""
    routes = routes or [{"match": {"path": f"/{name}"}, "limits": [name]} for name in limits]
    limits = {name: {"sync": "exact"} | limit for name, limit in limits.items()}
    return {"version": 1, "limits": limits, "routes": routes, **fields}


@pytest.fixture(params=["alone", "redis"])
def start(request, testbed):
    redis = request.getfixturevalue("redis") if request.param == "redis" else None
    if redis:
        redis.start()
    sites = []

    def start(limits, routes=None, options=(), **fields):
        sites.append(Site(testbed, policy_of(limits, routes, **fields), redis, options=options))
        return sites[-1]

    yield start
    # Counting locally after a Redis failure would pass the same tests.
    for site in sites:
        assert site.daemon.metric("rlbpf_redis_errors_total") == 0


def test_each_algorithm_counts_down_and_keeps_its_count_through_an_apply(start):
    def limits(count):
        return {name: quota(count, algorithm=name) for name in ALGORITHMS}

    site = start(limits(3))
    for name in ALGORITHMS:
        answers = [site.send(f"/{name}") for _ in range(4)]
        assert [answer.status for answer in answers] == [200, 200, 200, 429], name
        assert [budget(answer) for answer in answers] == [(3, 2), (3, 1), (3, 0), (3, 0)], name
        assert site.status(f"/{name}", source=SECOND) == 200, name
        assert not site.redis or site.redis.command("KEYS", f"rl:{name}:{FIRST}:*")

    site.daemon.apply(policy_of(limits(3) | {"other": quota(1)}))
    assert [site.status(f"/{name}") for name in ALGORITHMS] == [429] * 3

    site.daemon.apply(policy_of(limits(5)))
    assert site.passed(4, "/fixed_window") == 2
    assert site.passed(4, "/sliding_window") == 2
    assert site.passed(4, "/token_bucket") <= 2


def test_waiting_for_retry_after_is_enough_under_each_algorithm(start):
    site = start({name: {"algorithm": name, "rate": "2/s"} for name in ALGORITHMS})
    waits = []

    def is_refused(name):
        answer = site.send(f"/{name}")
        waits.append(int(answer.headers.get("Retry-After", 0)))
        return answer.status == 429

    for name in ALGORITHMS:
        wait_until(lambda name=name: is_refused(name), f"{name} refuses")
    assert max(waits) == 1
    time.sleep(1)
    assert [site.status(f"/{name}") for name in ALGORITHMS] == [200] * 3


def test_only_a_fixed_window_starts_afresh_at_a_boundary(start):
    limits = {name: {"algorithm": name, "rate": "1/h", "key": "query:k"} for name in ALGORITHMS}
    site = start(limits, response={"reset": "unix"})

    def resets(number):
        answers = {name: site.send(f"/{name}?k={number}") for name in ALGORITHMS}
        return {name: int(each.headers["X-RateLimit-Reset"]) for name, each in answers.items()}

    before = int(time.time())
    hour, reset = within_one_window(3600, resets)
    assert reset.pop("fixed_window") == (hour + 1) * 3600
    assert all(before <= each - 3600 <= time.time() + 1 for each in reset.values())


def test_every_window_of_a_limit_must_pass(start):
    rates = {"short": ["2/500d", "9/1000d"], "long": ["9/500d", "3/1000d"]}
    site = start(
        {
            f"{name}-{tight}": {"algorithm": name, "rate": rate}
            for name in ALGORITHMS
            for tight, rate in rates.items()
        }
    )
    for name in ALGORITHMS:
        for tight, count in [("short", 2), ("long", 3)]:
            assert budget(site.send(f"/{name}-{tight}")) == (count, count - 1), name
            assert site.passed(5, f"/{name}-{tight}") == count - 1, name


def test_concurrency_counts_requests_in_flight(testbed):
    limits = {"held": {"algorithm": "concurrency", "max": 2, "sync": "local"}}
    site = Site(testbed, policy_of(limits, [{"limits": ["held"]}]))
    held = [site.hold(), site.hold()]
    assert [response.status for response in held] == [200, 200]

    refusal = site.send()
    assert (refusal.status, refusal.headers["Retry-After"]) == (429, "1")
    assert site.status(source=SECOND) == 200

    testbed.backend.release.set()
    wait_for_value(lambda: [site.status() for _ in range(5)], [200] * 5)


def test_each_kind_of_key_tells_its_values_apart(start):
    keys = {
        "global": "global",
        "host": "host",
        "header": "header:X-Key",
        "cookie": "cookie:session",
        "query": "query:key",
        "both": ["host", "ip"],
    }
    site = start({name: quota(1, key=key) for name, key in keys.items()})

    assert site.status("/global") == 200
    assert site.status("/global", host="b.test", source=SECOND) == 429

    hosts = ["a.test", "A.Test", "a.test:8080", "a.test.", "b.test"]
    assert [site.status("/host", host=host) for host in hosts] == [200, 429, 429, 429, 200]
    assert site.status("http://A.test:80/host", host="c.test") in (400, 429)

    lines = ["X-Key: a", "x-key: a", "X-Key:   a ", "X-Key: A"]
    assert [site.status("/header", line) for line in lines] == [200, 429, 429, 200]
    for values in ["aa", "ab", "ca"]:
        assert site.status("/header", *(f"X-Key: {value}" for value in values)) == 429
    assert site.status("/header", *(f"X-Key: {value}" for value in "vwxyz")) == 400

    cookies = ["session=a", "x=1; session=a", "session=new; session=a", "session=b"]
    assert [site.status("/cookie", f"Cookie: {each}") for each in cookies] == [200, 429, 429, 200]

    queries = ["key=a", "x=1&key=a", "key=%61", "%6bey=a", "key=new&key=a", "key=b"]
    assert [site.status(f"/query?{each}") for each in queries] == [200, 429, 429, 429, 429, 200]

    assert site.passed(2, "/both") == 1
    assert site.passed(2, "/both", host="b.test") == 1
    assert site.passed(2, "/both", source=SECOND) == 1


def test_jwt_guards_a_route_and_a_claim_is_a_key(start, testbed):
    site = start({"user": quota(2, key="claim:sub")}, [{"jwt": JWT, "limits": ["user"]}])

    assert site.status() == 403
    for _ in range(3):
        assert site.status("/", bearer(SECRET[::-1], sub="one")) == 403
    assert testbed.backend.requests == []

    assert [site.status("/", bearer(sub="one", jti=each)) for each in "abc"] == [200, 200, 429]
    assert site.passed(3, "/", bearer(sub="two")) == 2


def test_missing_key_is_skipped_counted_by_address_or_rejected(start):
    choices = ["skip", "ip", "reject"]
    site = start({each: quota(1, key="header:X-Key", missing_key=each) for each in choices})

    assert site.passed(3, "/skip") == 3
    assert site.passed(2, "/ip") == 1
    assert site.status("/ip", "X-Key: ") == 429
    assert site.status("/ip", f"X-Key: {SECOND}") == 200
    assert site.passed(2, "/ip", source=SECOND) == 1
    assert site.status("/reject") == 401
    assert site.passed(2, "/reject", "X-Key: a") == 1


def test_keys_file_gives_rates_and_unknown_keys_follow_the_limit(start, tmp_path):
    file = tmp_path / "keys.csv"
    file.write_text("id,key,rate\ngold,gold-secret,3/1000d\nfree,free-secret,\n")
    choices = ["default", "skip", "reject"]
    fields = {"key": "header:X-Key", "keys_file": str(file)}
    site = start({each: quota(1, unknown_keys=each, **fields) for each in choices})

    for each in choices:
        assert site.passed(5, f"/{each}", "X-Key: gold-secret") == 3
        assert site.passed(5, f"/{each}", "X-Key: free-secret") == 5
    assert site.passed(3, "/default", "X-Key: unknown") == 1
    assert site.passed(3, "/skip", "X-Key: unknown") == 3
    assert site.status("/reject", "X-Key: unknown") == 401
    assert site.status("/skip", "X-Key: unknown", "X-Key: gold-secret") == 429
    assert not site.redis or site.redis.command("KEYS", "rl:default:gold:*")


def test_modes(start):
    lenient = ["detect", "shadow", "off"]
    limits = {mode: quota(1, mode=mode) for mode in ["block", *lenient]}
    routes = policy_of(limits)["routes"] + [{"limits": ["block"], "mode": "detect"}]
    site = start(limits, routes)

    assert site.passed(3, "/block") == 1
    assert site.passed(3, "/lenient-route") == 3
    for mode in lenient:
        answers = [site.send(f"/{mode}") for _ in range(3)]
        assert [(answer.status, budget(answer)) for answer in answers] == [(200, None)] * 3
    for mode, count in [("detect", 2), ("shadow", 2), ("off", 0)]:
        assert_metric(site.daemon, "rlbpf_detections_total", count, limit=mode, mode=mode)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_blocked_client_drains_a_site_wide_limit_only_with_count_denied(start, algorithm):
    limits = {
        "client": quota(1, algorithm=algorithm, key=["ip", "host"]),
        "site": quota(5, algorithm=algorithm, key="global"),
        "strict": quota(5, algorithm=algorithm, key="global", count_denied=True),
    }
    hosts = ["site", "strict"]
    site = start(
        limits, [{"match": {"hosts": [each]}, "limits": [each, "client"]} for each in hosts]
    )

    for host, expected in [("site", 200), ("strict", 429)]:
        assert site.passed(10, host=host) == 1
        assert site.status(host=host, source=SECOND) == expected


def test_exempt_skips_one_limit_and_allow_skips_all(start):
    limits = {"tight": quota(1, exempt=[SECOND, "2001:db8::/32"]), "loose": quota(3)}
    site = start(limits, [{"limits": list(limits)}], allow=[THIRD])

    sources = [FIRST, SECOND, CLIENTS_V6[0], THIRD]
    assert [site.passed(5, source=source) for source in sources] == [1, 3, 3, 5]


def test_response_is_shaped_by_the_policy_and_then_the_route(start):
    response = {
        "headers": ["ietf-draft-10"],
        "status": 503,
        "content_type": "text/plain",
        "body": "{name} {count} {limit} {window} {retry_after}",
        "extra_headers": {"Access-Control-Allow-Origin": "*"},
    }
    quiet = {"match": {"path": "/quiet"}, "response": {"headers": [], "status": 420}}
    routes = [quiet | {"limits": ["api"]}, {"limits": ["api"]}]
    site = start({"api": {"algorithm": "sliding_window", "rate": "1/h"}}, routes, response=response)

    allowed, refused, quietly = site.send(), site.send(), site.send("/quiet")

    assert allowed.headers["RateLimit-Policy"] == '"api";q=1;w=3600'
    assert allowed.headers["RateLimit"].startswith('"api";r=0;t=')
    assert budget(allowed) is None
    assert "Access-Control-Allow-Origin" not in allowed.headers
    assert (refused.status, refused.headers["Content-Type"]) == (503, "text/plain")
    assert refused.body.decode() == f"api 2 1 hour {refused.headers['Retry-After']}"
    assert (quietly.status, quietly.headers["RateLimit"]) == (420, None)
    assert quietly.headers["Access-Control-Allow-Origin"] == "*"


def test_variables_come_from_the_command_that_reads_the_file(start, monkeypatch):
    limits = {"api": quota("${API_QUOTA:-2}")}
    site = start(limits)
    assert budget(site.send("/api")) == (2, 1)

    monkeypatch.setenv("API_QUOTA", "7")
    site.daemon.apply(policy_of(limits))
    assert budget(site.send("/api", source=SECOND)) == (7, 6)

    unset = site.daemon.apply(policy_of({"api": quota("${UNSET_QUOTA}")}), check=False)
    assert unset.returncode == 1
    assert "UNSET_QUOTA" in unset.stderr


def test_no_form_of_a_client_address_gets_a_fresh_bucket(start):
    site = start({"api": quota(1)}, client_ip={"trusted_proxies": [FIRST, "10.0.0.0/8"]})

    def status(*values, source=FIRST):
        return site.status("/api", *map(forwarded, values), source=source)

    assert status("192.0.2.1") == 200
    for values in [
        ["192.0.2.1:4711"],
        ["::ffff:192.0.2.1"],
        ["[::FFFF:c000:201]:443"],
        ["192.0.2.99, 192.0.2.1, 10.0.0.1"],
        ["192.0.2.99", "192.0.2.1", "10.0.0.1"],
        ["garbage,192.0.2.1"],
    ]:
        assert status(*values) == 429, values

    assert status("2001:db8:a::1") == 200
    for value in ["[2001:db8:a::1]", "[2001:DB8:A:0::1]:443", "2001:db8:a:0:ffff::2"]:
        assert status(value) == 429, value
    assert status("2001:db8:a:1::1") == 200

    assert status() == 200
    for value in ["unknown", "192.0.2.50, garbage", "999.1.1.1", ","]:
        assert status(value) == 429, value

    assert [status(f"192.0.2.{host}", source=SECOND) for host in (60, 61)] == [200, 429]


def test_no_spelling_misses_a_route(start, testbed):
    match = {"hosts": ["a.test"], "path": "/login"}
    site = start({"login": quota(1)}, [{"match": match, "limits": ["login"]}])

    assert site.status("/v1/../%6cogin") == 200
    assert testbed.backend.requests[0].target == "/v1/../%6cogin"
    for target in ["/login", "//login", "/./login?x", "/v1/%2e%2e/login", "http://a.test/login"]:
        assert site.status(target) == 429, target
    for host in ["A.TEST", "a.test:8080", "a.test.", "A.test.:80"]:
        assert site.status("/login", host=host) == 429, host


def test_credentials_in_a_keys_file_are_found_as_written(testbed):
    keys = testbed.folder / "keys.csv"
    keys.write_text(f"key,key_hash\nApiKey a,\n,{hashlib.sha256(b'ApiKey b').hexdigest()}\n")
    limit = quota(1, key="header:Authorization", keys_file=str(keys), unknown_keys="reject")
    site = Site(testbed, policy_of({"api": limit}))

    sent = ["ApiKey a", "apikey  a", "ApiKey b", "ApiKey b", "ApiKey c"]
    statuses = [site.status("/api", f"Authorization: {each}") for each in sent]
    assert statuses == [200, 429, 200, 429, 401]


def test_made_up_keys_do_not_free_a_limited_key(start):
    limits = {name: quota(3, algorithm=name, key="query:key") for name in ALGORITHMS}
    site = start(limits, options=["--max-keys", "128"])
    for name in ALGORITHMS:
        assert site.passed(4, f"/{name}?key=real") == 3

    for number in range(1500):
        site.send(f"/{ALGORITHMS[number % 3]}?key={number}")

    assert [site.status(f"/{name}?key=real") for name in ALGORITHMS] == [429] * 3
    assert site.redis or site.daemon.metric("rlbpf_evictions_total") > 0


def test_text_from_a_request_stays_text(start):
    hostile = 'secret"\r\nX-Injected: 1\r\nFLUSHALL\r\n\x1b[2J\0{name}%s*'
    limits = {"api": quota(1, key=["host", "query:key"])}
    site = start(limits, [{"limits": ["api"]}], options=["--log-format", "json"])
    target = f"/{quote(hostile)}?key={quote(hostile)}"

    answers = [site.send(target, forwarded('"}{name}')) for _ in range(2)]

    assert [answer.status for answer in answers] == [200, 429]
    assert not any("X-Injected" in answer.headers for answer in answers)
    assert json.loads(answers[1].body) == {"error": "rate limit exceeded"}
    site.daemon.wait_for_log("Rate limit exceeded")
    assert all(json.loads(line) for line in site.daemon.log.splitlines())
    assert "secret" not in site.daemon.log + site.daemon.metrics().text
    if site.redis:
        (key,) = site.redis.command("KEYS", "rl:[^@]*")
        assert key.isprintable()
        assert "secret" not in key
