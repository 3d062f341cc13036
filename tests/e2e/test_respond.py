"""Routes that answer by themselves, and routes that match a scheme."""

import json
from contextlib import closing

import pytest

import http2_frames as h2
from lab.cli import policy_text, rlbpf
from lab.front_proxy import CHECK_PORT
from lab.http_client import HttpClient
from lab.network import CLIENTS_V4, LOOPBACK, endpoint
from policies import bucket
from tokens import SECRET, bearer
from wire import post, request

pytest_plugins = ["proxy_rig"]

TRUSTED, STRANGER = CLIENTS_V4[:2]


def policy_of(*routes, **fields):
    return {"version": 1, "routes": list(routes), **fields}


def redirect(location):
    return {"status": 301, "headers": {"Location": location}}


TO_HTTPS = policy_of({"match": {"scheme": "http"}, "respond": redirect("https://{host}{uri}")})


def get(rig, target, host=b"a.test"):
    return rig.connect().ask(b"GET %b HTTP/1.1\r\nHost: %b\r\n\r\n" % (target, host))


def test_status_headers_and_body_are_sent_and_the_connection_is_kept(rig):
    respond = {"status": 410, "headers": {"X-Why": "moved"}, "body": "gone from {path}\n"}
    rig.start(*rig.access_log.options, policy=policy_of({"respond": respond}))
    client = rig.connect()

    for sent in (request(), post(2, body=b"ab")):
        answer = client.ask(sent)
        assert (answer.status, answer["x-why"]) == (410, ["moved"])
        assert answer.body == b"gone from {path}\n"
        assert answer["content-type"][0].startswith("text/plain")
    assert client.send(request(method="HEAD")).head()["content-length"] == ["17"]
    assert client.ask().status == 410
    assert rig.access_log.statuses(4) == [410] * 4
    assert not rig.origin.has_caller


def test_content_type_may_be_given_and_204_has_no_body(rig):
    as_json = {"status": 200, "headers": {"Content-Type": "application/json"}, "body": "{}"}
    empty = {"match": {"path": "/empty"}, "respond": {"status": 204}}
    rig.start(policy=policy_of(empty, {"respond": as_json}))
    client = rig.connect()

    answer = client.ask(request(target="/empty"))
    assert (answer.status, answer["content-length"], answer["transfer-encoding"]) == (204, [], [])
    answer = client.ask()
    assert (answer["content-type"], answer.body) == (["application/json"], b"{}")


def test_placeholders(rig):
    names = ("scheme", "host", "uri", "path", "query")
    headers = {f"x-{name}": f"<{{{name}}}>" for name in names}
    rig.start(policy=policy_of({"respond": {"status": 200, "headers": headers}}))

    def values(fields):
        return [dict(fields)[name][1:-1] for name in headers]

    plain = get(rig, b"/a%20b?c=%2F&d").fields
    assert values(plain) == ["http", "a.test", "/a%20b?c=%2F&d", "/a%20b", "c=%2F&d"]
    secure = h2.next_frame(h2.connect(rig).send(h2.headers(1, path="/a")), h2.HEADERS).fields
    assert values(secure) == ["https", "a.test", "/a", "/a", ""]


def test_text_from_the_request_stays_text(rig):
    rig.start(policy=TO_HTTPS)

    for target, uri in {
        b"/a%0d%0aSet-Cookie:%20b=c": "/a%0d%0aSet-Cookie:%20b=c",
        b"/{host}?{query}{uri}": "/%7Bhost%7D?%7Bquery%7D%7Buri%7D",
        b'/"<a>`': "/%22%3Ca%3E%60",
        b"/a\\b": "/a%5Cb",
        "/é?é".encode(): "/%C3%A9?%C3%A9",
        b"http://a.test/b?c": "/b?c",
    }.items():
        answer = get(rig, target)
        assert (answer.status, answer["location"]) == (301, [f"https://a.test{uri}"]), target
        assert answer["set-cookie"] == []


def test_host_cannot_add_to_the_url(rig):
    rig.start(policy=TO_HTTPS)

    assert get(rig, b"/a", b"a.test:80")["location"] == ["https://a.test/a"]
    assert get(rig, b"/a", b"[2001:db8::1]:80")["location"] == ["https://[2001:db8::1]/a"]
    for host in (b"a.test@b.test", b"b.test/", b"b.test\\", b"b.test#", b"b.test?", b"{uri}"):
        answer = get(rig, b"/a", host)
        for location in answer["location"]:
            authority = location.removeprefix("https://").removesuffix("/a")
            assert set(authority).isdisjoint("@/\\#?{}"), location
        assert answer.status in (301, 400)


@pytest.mark.parametrize("location", ["{uri}", "{path}", "{path}/"])
def test_relative_redirect_stays_on_the_site(rig, location):
    rig.start(policy=policy_of({"respond": redirect(location)}))

    for target in (
        b"//b.test/",
        b"///b.test",
        b"/\\b.test",
        b"/\\/b.test",
        b"http://a.test//b.test",
    ):
        (sent,) = get(rig, target)["location"]
        assert (sent[0], sent[1] in "/\\") == ("/", False), target


def test_limits_and_tokens_apply_first(rig):
    jwt = {"algorithms": ["HS256"], "hmac_secret": SECRET}
    policy = policy_of(
        {"match": {"path": "/signed"}, "jwt": jwt, "respond": {"status": 204}},
        {"limits": ["api"], "respond": redirect("/elsewhere")},
        limits={"api": bucket(2)},
        deny=[STRANGER],
    )
    rig.start(policy=policy)
    client = rig.connect()

    assert client.ask(request(target="/signed")).status == 403
    assert client.ask(request(bearer(), target="/signed")).status == 204
    answers = [client.ask() for _ in range(3)]
    assert [answer.status for answer in answers] == [301, 301, 429]
    assert (answers[0]["x-ratelimit-remaining"], answers[2]["location"]) == (["1"], [])
    assert rig.connect(STRANGER).ask().status == 403


def test_refusal_holds_for_other_readings_of_its_path_and_a_redirect_does_not(rig):
    policy = policy_of(
        {"match": {"path": "/admin"}, "respond": {"status": 404}},
        {"match": {"path": "/old"}, "respond": redirect("/old/")},
        {"match": {"path_prefix": "/"}},
    )
    rig.start_answering(policy=policy)

    for target in (b"/admin", b"/ADMIN/", b"/admin.json", b"/admin;a", b"//admin", b"/%61dmin"):
        assert get(rig, target).status == 404, target
    assert rig.testbed.backend.requests == []
    assert [get(rig, path).status for path in (b"/old", b"/old/", b"/admins")] == [301, 200, 200]


def test_scheme_is_the_listeners_whatever_a_stranger_claims(rig):
    rig.start_answering(policy=TO_HTTPS)

    assert rig.connect().ask(request(target="/a?b"))["location"] == ["https://a.test/a?b"]
    assert rig.connect().ask(request("X-Forwarded-Proto: https")).status == 301
    assert rig.connect().ask(request(target="https://a.test/")).status == 301
    claims_https = h2.connect(rig, secure=False).send(h2.headers(1))
    assert h2.next_frame(claims_https, h2.HEADERS).status == 301
    assert rig.connect_tls().ask(request("X-Forwarded-Proto: http")).status == 200


def test_trusted_proxy_names_the_scheme(rig):
    secure = {"match": {"scheme": "https"}, "respond": redirect("{scheme}://b.test/")}
    rig.start_answering("--trusted-proxy", TRUSTED, policy=policy_of(secure))

    for claim in ("https", "HTTPS"):
        answer = rig.connect().ask(request(f"X-Forwarded-Proto: {claim}"))
        assert answer["location"] == ["https://b.test/"]
    assert rig.connect().ask(request("X-Forwarded-Proto: javascript")).status == 200
    assert rig.connect_tls().ask(request("X-Forwarded-Proto: http")).status == 200
    assert rig.connect_tls().ask().status == 301
    assert rig.connect(STRANGER).ask(request("X-Forwarded-Proto: https")).status == 200


def test_check_names_the_scheme(rig):
    rig.start("--check-listen", endpoint(LOOPBACK, CHECK_PORT), policy=TO_HTTPS)
    about = {"X-Forwarded-Host": "b.test", "X-Forwarded-Uri": "/a?b", "X-Forwarded-For": STRANGER}

    with closing(HttpClient(rig.testbed.gateway, LOOPBACK, CHECK_PORT)) as asker:
        plain, secure = (
            asker.fetch(headers=about | {"X-Forwarded-Proto": scheme})
            for scheme in ("http", "https")
        )

    assert (plain.status, plain.headers["Location"]) == (301, "https://b.test/a?b")
    assert secure.status == 200


@pytest.mark.parametrize("source", ["file", "daemon"])
def test_explain_takes_the_scheme_from_the_url(rig, source):
    def explain(url):
        words = ("policy", "explain", "GET", url, "--json")
        if source == "daemon":
            return json.loads(rig.daemon.control(*words).stdout)
        return json.loads(rlbpf(*words, "-f", "-", stdin=policy_text(TO_HTTPS)).stdout)

    if source == "daemon":
        rig.start(policy=TO_HTTPS)

    assert explain("http://a.test/")["responds"] == 301
    assert not explain("https://a.test/").get("responds")


@pytest.mark.parametrize(
    ("route", "named"),
    [
        ({"match": {"scheme": "ftp"}}, "'ftp'"),
        ({"respond": {"status": 99}}, "status"),
        ({"respond": redirect("/{url}")}, "{url}"),
        ({"respond": redirect("/a\r\nB: c")}, "Location"),
        ({"respond": {"status": 200, "headers": {"Content-Length": "5"}}}, "Content-Length"),
    ],
)
def test_mistakes_are_named(route, named):
    result = rlbpf("policy", "check", "-f", "-", stdin=policy_text(policy_of(route)), check=False)

    assert result.returncode != 0
    assert named in result.stderr
    assert "unknown field" not in result.stderr
