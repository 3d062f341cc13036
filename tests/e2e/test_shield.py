"""SecurityPolicy files against what Elchi Shield documents."""

import json
import time
from pathlib import Path

import pytest

from checks import assert_metric
from lab.cli import rlbpf
from lab.network import CLIENTS_V4
from lab.waiting import wait_until
from sites import Site, budget, forwarded
from tokens import SECRET, bearer, new_private_key, token

EXAMPLE = Path(__file__).with_name("shield_example.yaml").read_text()
HS256 = {"algorithms": ["HS256"], "hmac_secret": SECRET}
OTHER_ENGINES = [
    *("coraza", "bot", "ip_reputation", "api_key", "hmac_sign"),
    *("http_signature", "jwks", "xfcc", "graphql", "openapi"),
]


def shield(*domains, **spec):
    head = {"apiVersion": "sentinel.elchi.io/v1", "kind": "SecurityPolicy"}
    return head | {"metadata": {"name": "test"}, "spec": {"domains": domains, **spec}}


def limited(burst, jwt=None, **fields):
    """Refills too slowly for a test to see, and its burst tells it apart in the headers."""
    engines = {"rate_limit": {"requests_per_second": 0.001, "burst": burst, **fields}}
    return {"engines": engines | ({"jwt": jwt} if jwt else {})}


def domain(policy, *routes, host="*"):
    return {"hosts": [host], "policy": policy, "routes": routes}


def route(policy, **match):
    return {"match": match, "policy": policy}


def burst_of(response):
    return (budget(response) or [None])[0]


def check(policy):
    return rlbpf("policy", "check", "-f", "-", stdin=json.dumps(policy), check=False)


def assert_bucket(site, burst, rate, *request):
    """Spends a bucket, allowing for what it regains meanwhile."""
    started = time.monotonic()
    answers = [site.send(*request)]
    assert budget(answers[0]) == (burst, burst - 1)
    while answers[-1].status == 200 and len(answers) < 20 * burst:
        answers.append(site.send(*request))
    assert burst <= len(answers) - 1 <= burst + rate * (time.monotonic() - started)
    assert (answers[-1].status, answers[-1].headers["Retry-After"]) == (429, "1")
    wait_until(lambda: site.status(*request) == 200, "the bucket refills")


def test_the_example_of_shields_page(testbed, tmp_path):
    file = tmp_path / "jwt-pub.pem"
    key = new_private_key("RS256", file)
    policy = EXAMPLE.replace("/etc/elchi/elchi-shield/keys/jwt-pub.pem", str(file))
    site = Site(testbed, policy, host="gateway.example.com")
    claims = {"iss": "https://auth.example.com/", "aud": "partner-api"}
    signed = bearer(key, "RS256", **claims)

    assert_bucket(site, 200, 100, "/v1/items")
    assert_bucket(site, 20, 10, "/partner/x", signed, "X-Api-Key: one")
    assert budget(site.send("/partner/x", signed, "X-Api-Key: two")) == (20, 19)
    assert site.passed(30, "/partner/x", signed) == 30
    assert site.status("/partner/x", "X-Api-Key: two") == 403
    for change, status in [
        ({"iss": "other"}, 403),
        ({"aud": "other"}, 403),
        ({"expires_in": -1}, 200),
        ({"expires_in": -31}, 403),
    ]:
        assert site.status("/partner/x", bearer(key, "RS256", **claims | change)) == status, change

    assert site.passed(60, "/beta/x") == 60
    wait_until(lambda: site.daemon.metric("rlbpf_detections_total"), "a detection is counted")
    assert budget(site.send("/other")) is None
    assert budget(site.send("/v1/items", host="other.example.com")) is None


def test_hosts_rank_exact_then_longest_suffix_then_any(testbed):
    hosts = ["*", "*.test", "*.b.test", "a.b.test", "::1"]
    domains = [domain(limited(burst), host=host) for burst, host in enumerate(hosts, 1)]
    site = Site(testbed, shield(*domains))

    expected = {"test": 1, "b.test": 2, "x.y.b.test": 3, "A.B.test.:8080": 4, "[::1]:80": 5}
    assert {host: burst_of(site.send(host=host)) for host in expected} == expected


def test_routes_rank_by_path_and_filters_do_not_rank(testbed):
    tests = [
        {"name": "X-A", "exact": "1"},
        {"name": "X-B", "contains": "mid"},
        {"name": "X-C", "regex": "^[0-9]+$"},
        {"name": "X-D", "present": True},
    ]
    matches = [
        {"methods": ["POST"]},
        {"path_prefix": "/a"},
        {"path_prefix": "/a/b"},
        {"path_regex": "b/[0-9]"},
        {"path_exact": "/a/b/1"},
        {"path_prefix": "/a", "methods": ["PUT"]},
        {"path_exact": "/type", "content_type": ["image/*", "application/json"]},
        {"path_exact": "/headers", "headers": tests},
    ]
    routes = [route(limited(burst), **match) for burst, match in enumerate(matches, 1)]
    site = Site(testbed, shield(domain(limited(99), *routes), exclude=["/a/free"]))

    expected = {
        "/": 99,
        "/apiary": 2,
        "/a/b": 3,
        "/a/b/2": 4,
        "/a/b/1": 5,
        "//a/x/../%62/1": 4,  # With its dots unresolved it meets the regex too, which is stricter.
        "//x/../a/b/./%31": 5,
        "/a/b/1/": 5,  # Without its slash it meets the exact path too, which has had more requests.
        "/a/%2562/1": 2,
        "/a/free": None,
        "/a/free/x": 2,
        "/type": 99,
    }
    assert {path: burst_of(site.send(path)) for path in expected} == expected
    assert burst_of(site.send("/", method="POST")) == 1
    assert burst_of(site.send("/a", method="POST")) == 2
    assert burst_of(site.send("/a", method="PUT")) == 2
    for content_type in ["image/png", "Application/JSON; charset=utf-8"]:
        assert burst_of(site.send("/type", f"Content-Type: {content_type}")) == 7
    lines = ["X-A: 1", "X-B: amidst", "X-C: 42", "X-D: x"]
    assert burst_of(site.send("/headers", *lines)) == 8
    for absent in lines:
        assert burst_of(site.send("/headers", *(set(lines) - {absent}))) == 99


def test_inherited_limits_are_shared_and_written_ones_independent(testbed):
    routes = [
        route({"mode": "block"}, path_exact="/inherits"),
        route(limited(2), path_exact="/own"),
        route(limited(2), path_exact="/twin"),
        route({"engines": {"jwt": HS256}}, path_exact="/replaced"),
        *(route({"mode": mode}, path_exact=f"/{mode}") for mode in ["detect", "shadow", "off"]),
    ]
    domains = [domain(limited(2), *routes), domain({}, host="b.test"), domain({}, host="c.test")]
    site = Site(testbed, shield(*domains, defaults=limited(3)))

    assert [site.status(path) for path in ["/", "/inherits"] * 2] == [200, 200, 429, 429]
    assert [site.passed(3, path) for path in ["/own", "/twin"]] == [2, 2]
    assert site.passed(3, "/replaced", bearer()) == 3
    assert [site.status(host=host) for host in ["b.test", "c.test"] * 2] == [200, 200, 200, 429]
    for mode, detections in [("detect", 2), ("shadow", 2), ("off", 0)]:
        assert site.passed(2, f"/{mode}") == 2
        assert_metric(site.daemon, "rlbpf_detections_total", detections, mode=mode)
    for name in ["test", "any", "any_own"]:
        assert_metric(
            site.daemon, "rlbpf_requests_total", 1 + (name == "any"), limit=name, action="limited"
        )


def test_keys_and_default_bursts(testbed):
    routes = [
        route(limited(1, header="X-Key"), path_exact="/ip"),
        route(limited(1, key="host"), path_exact="/host"),
        route(limited(0), path_exact="/slow"),
        route(limited(0, requests_per_second=7), path_exact="/fast"),
    ]
    site = Site(testbed, shield(domain({}, *routes)))

    assert [site.status("/ip", f"X-Key: {value}") for value in "ab"] == [200, 429]
    assert site.status("/ip", source=CLIENTS_V4[1]) == 200
    assert site.status("/host") == 200
    assert site.status("/host", host="A.test:80", source=CLIENTS_V4[1]) == 429
    assert site.status("/host", host="b.test") == 200
    assert [burst_of(site.send(path)) for path in ["/slow", "/fast"]] == [1, 7]


def test_refusal_takes_no_token(testbed):
    site = Site(testbed, shield(domain(limited(1, requests_per_second=2))))
    wait_until(lambda: site.status() == 429, "the bucket is empty")
    for _ in range(50):
        site.send()

    wait_until(lambda: site.status() == 200, "the bucket refills")


@pytest.mark.parametrize(
    ("hops", "same", "other"),
    [
        (0, "192.0.2.8, 192.0.2.9", None),
        (1, "192.0.2.9, 192.0.2.2", "192.0.2.1, 192.0.2.9"),
        (2, "192.0.2.8, 192.0.2.1, 192.0.2.9", "192.0.2.9, 192.0.2.2"),
        (5, "192.0.2.1", "192.0.2.2"),
    ],
)
def test_trusted_hops_count_from_the_right(testbed, hops, same, other):
    site = Site(testbed, shield(domain(limited(1))), options=["--xff-trusted-hops", str(hops)])

    assert site.status("/", forwarded("192.0.2.1, 192.0.2.2")) == 200
    assert site.status("/", forwarded(same)) == 429
    assert other is None or site.status("/", forwarded(other)) == 200


def test_jwt_is_verified(testbed, tmp_path):
    file = tmp_path / "key.pem"
    key = new_private_key("ES256", file)
    blocks = {
        "/": HS256,
        "/es": {"algorithms": ["ES256"], "public_key_file": str(file)},
        "/named": HS256 | {"header_name": "X-Token", "required_claims": ["sub"]},
    }
    routes = [route({"engines": {"jwt": jwt}}, path_exact=path) for path, jwt in blocks.items()]
    routes.append(route({"mode": "detect"}, path_exact="/detect"))
    site = Site(testbed, shield(domain(limited(2, HS256), *routes), exclude=["/free"]))

    for scheme in ["", "Bearer ", "bEARER "]:
        assert site.status("/", f"Authorization: {scheme}{token()}") == 200
    for line in [bearer(expires_in=None), bearer(expires_in=-1), bearer(None, "none")]:
        assert site.status("/", line) == 403
    assert site.status("/es", bearer(key, "ES256")) == 200
    assert site.status("/es", bearer(new_private_key("ES256", tmp_path / "x"), "ES256")) == 403
    assert site.status("/es", bearer()) == 403
    assert site.status("/named", f"X-Token: {token(sub='one')}") == 200
    assert site.status("/named", f"X-Token: {token()}") == 403
    assert site.status("/named", bearer(sub="one")) == 403
    assert site.status("/free") == 200

    # A 403 spends a token, and beats a 429.
    assert [site.status("/limited") for _ in range(3)] == [403] * 3
    assert site.status("/limited", bearer()) == 429
    assert site.status("/detect") == 200


def test_fail_mode_is_inherited_and_says_what_to_do_without_redis(testbed, redis):
    opened = route({"fail_mode": "fail_open"}, path_exact="/open")
    policy = shield(domain(limited(1), opened), defaults={"fail_mode": "fail_close"})
    site = Site(testbed, policy, redis)

    assert site.status() == 503
    assert site.passed(3, "/open") == 3


def test_folder_is_merged_and_a_host_may_be_in_one_domain_only(testbed, tmp_path):
    names = ["a.yaml", "b.yml", "c.json"]
    for burst, name in enumerate(names, 1):
        (tmp_path / name).write_text(json.dumps(shield(domain(limited(burst), host=name))))
    (tmp_path / "notes.txt").write_text("not: [a policy")
    site = Site(testbed, None)

    site.daemon.control("policy", "apply", "-f", tmp_path)
    assert [burst_of(site.send(host=name)) for name in names] == [1, 2, 3]

    (tmp_path / "d.yaml").write_text(json.dumps(shield(domain({}, host="a.yaml"))))
    result = site.daemon.control("policy", "apply", "-f", tmp_path, check=False)
    assert result.returncode == 1
    assert "d.yaml" in result.stderr
    assert "already" in result.stderr


@pytest.mark.parametrize(
    ("named", "policy"),
    [
        *((engine, {"engines": {engine: {}}}) for engine in OTHER_ENGINES),
        ("checks", {"checks": {"headers": {"required": ["X-A"]}}}),
        ("requests_per_second", {"engines": {"rate_limit": {"burst": 1}}}),
        ("requests_per_second", limited(1, requests_per_second=0)),
        ("burst", limited(-1)),
        ("header", limited(1, key="header")),
        ("key", limited(1, key="cookie")),
        ("algorithms", limited(1, {"hmac_secret": SECRET})),
        ("none", limited(1, HS256 | {"algorithms": ["none"]})),
        ("RS256", limited(1, HS256 | {"algorithms": ["RS256"]})),
        ("public_key_file", limited(1, HS256 | {"public_key_file": "key.pem"})),
        ("leeway", limited(1, HS256 | {"leeway": "6m"})),
    ],
)
def test_what_cannot_be_enforced_is_refused_by_name(named, policy):
    result = check(shield(domain(policy)))

    assert result.returncode == 1
    assert named in result.stderr


def test_tuning_fields_get_a_warning():
    tuning = {"timeout": "1s", "log_level": "info", "sampling_rate": 1, "max_request_body_bytes": 9}

    result = check(shield(domain(limited(1) | tuning)))

    assert result.returncode == 0
    assert [name for name in tuning if name not in result.stdout + result.stderr] == []


def test_a_fractional_rate_and_an_empty_list_are_read_as_shield_reads_them(testbed):
    engines = {"rate_limit": {"requests_per_second": 1.667, "burst": 7}}
    site = Site(testbed, shield(domain({}, route({"engines": engines}, methods=[]))))

    assert burst_of(site.send()) == 7
    assert "1.667/s" in site.daemon.control("policy", "explain", "GET", "/").stdout


def test_a_token_has_one_budget_however_it_is_sent(testbed):
    site = Site(testbed, shield(domain(limited(2, HS256, key="header", header="Authorization"))))
    signed = token()

    spellings = [f"Bearer {signed}", f"bearer   {signed}", signed]
    assert [site.status("/", f"Authorization: {each}") for each in spellings] == [200, 200, 429]


def test_no_reading_of_a_path_gets_past_jwt(testbed):
    site = Site(testbed, shield(domain({}, route(limited(9, HS256), path_prefix="/admin/"))))

    for target in ("/admin/..%2Fopen", "/admin/../open", "/open/../admin/a"):
        assert site.status(target) == 403, target
    assert site.status("/open") == 200
