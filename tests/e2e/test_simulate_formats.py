"""The formats, wrappers and compressions of the logs that `policy simulate` reads."""

import bz2
import gzip
import json
import lzma
import subprocess

import pytest

from lab.cli import policy_text, rlbpf

CLIENT, PROXY, SERVER = "198.51.100.23", "192.0.2.10", "10.1.0.5"
HOST = "shop.example"
LOCAL, ISO, UNIX = "02/Mar/2026:10:20:30 +0000", "2026-03-02T10:20:30.250Z", 1_772_446_830
TARGET = "/pay?to=me"
REQUEST = f"POST {TARGET} HTTP/1.1"
COMBINED = f'{CLIENT} - - [{LOCAL}] "{REQUEST}" 402 700 "-" "tool/1"'
PROXIED = COMBINED.replace(CLIENT, PROXY)
IIS_HEADER = (
    "#Software: Microsoft Internet Information Services 10.0\n#Date: 2026-03-02 10:00:00\n"
    "#Fields: date time s-ip cs-method cs-uri-stem cs-uri-query c-ip cs(User-Agent) cs-host "
    "sc-status sc-bytes cs-bytes\n"
)
IIS = f"2026-03-02 10:20:30 {SERVER} POST /pay to=me {CLIENT} tool/1 {HOST} 402 700 30"
CLOUDFRONT_HEADER = (
    "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip cs-method cs(Host) "
    "cs-uri-stem sc-status cs(Referer) cs(User-Agent) cs-uri-query cs(Cookie) x-edge-result-type "
    "x-edge-request-id x-host-header cs-protocol cs-bytes time-taken x-forwarded-for\n"
)
CLOUDFRONT = (
    f"2026-03-02 10:20:30 AMS1 700 {CLIENT} POST d1.cloudfront.net /pay 402 - tool/1 to=%256De - "
    f"Miss id {HOST} https 30 0.1 -"
).replace(" ", "\t")
ENVOY_HEADERS = f'"tool/1" "id" "{HOST}" "{SERVER}:80"'
ENVOY_JSON = {"start_time": ISO, "method": "POST", "response_code": 402, "bytes_sent": 700}
ENVOY_JSON |= {"bytes_received": 30, "downstream_local_address": f"{SERVER}:80"}
ENVOY_JSON |= {"downstream_remote_address": f"{CLIENT}:5000", "upstream_host": f"{SERVER}:80"}
NGINX_JSON = {"time": ISO, "remote_addr": CLIENT, "request": REQUEST, "status": "402"}
NGINX_JSON |= {"body_bytes_sent": "700"}

# A format's name, a line of it, and whether that gives the host and the request's bytes.
SAMPLES = [
    ("common", COMBINED.removesuffix(' "-" "tool/1"'), False, False),
    ("combined", COMBINED, False, False),
    ("combined", COMBINED.replace("- - ", "- ann [x] lee "), False, False),
    ("vhost", f"{HOST}:443 {COMBINED}", True, False),
    ("ingress-nginx", f"{COMBINED} 30 0.004 [web-80] [] {SERVER}:80 9 0.004 200 id", False, True),
    ("traefik", f'{COMBINED} 7 "web@docker" "http://{SERVER}:80" 1ms', False, False),
    (
        "haproxy",
        f"{CLIENT}:5000 [02/Mar/2026:10:20:30.250] in~ web/a 0/0/0/1/+1 402 +700 - - ---- "
        f'1/1/0/0/0 0/0 {{{PROXY}|a b}} "POST https://{HOST}{TARGET} HTTP/2.0"',
        True,
        False,
    ),
    ("envoy", f'[{ISO}] "{REQUEST}" 402 - 30 700 2 1 "{CLIENT}" {ENVOY_HEADERS}', True, True),
    (
        "istio",
        f'[{ISO}] "{REQUEST}" 402 - via_upstream - "TLS error: 1 2" 30 700 2 - "-" {ENVOY_HEADERS} '
        f"inbound|80|| 127.0.0.6:1 {SERVER}:80 {CLIENT}:5000 - default",
        True,
        True,
    ),
    (
        "alb",
        f"h2 {ISO} app/shop/50dc {CLIENT}:5000 {SERVER}:80 0.0 0.1 0.0 402 200 30 700 "
        f'"POST https://{HOST}:443{TARGET} HTTP/2.0" "tool/1" - - - "Root=1" "-" "-" 0 {ISO}',
        True,
        True,
    ),
    ("w3c", IIS_HEADER + IIS, True, True),
    ("w3c", IIS_HEADER.replace("date ", "") + IIS.removeprefix("2026-03-02 "), True, True),
    ("cloudfront", CLOUDFRONT_HEADER + CLOUDFRONT, True, True),
    ("cloudfront", CLOUDFRONT + "\tTLSv1.3", True, True),
    ("envoy-json", ENVOY_JSON | {"path": TARGET, "authority": HOST}, True, True),
    ("envoy-json", ENVOY_JSON | {"x-envoy-origin-path": TARGET, ":authority": HOST}, True, True),
    (
        "kong",
        {
            "service": {"host": "backend.internal", "path": "/"},
            "tries": [{"ip": SERVER}],
            "request": {"uri": TARGET, "url": f"http://{HOST}:8000/", "method": "POST", "size": 30},
            "response": {"status": 402, "size": 700, "headers": {"host": "other"}},
            "client_ip": CLIENT,
            "started_at": UNIX * 1000 + 250,
        },
        True,
        True,
    ),
    (
        "ecs",
        {
            "@timestamp": ISO,
            "destination": {"ip": SERVER},
            "host": {"name": "gw", "ip": [SERVER]},
            "http": {"request": {"method": "POST", "body": {"bytes": 30}}},
            "http.response.status_code": 402,
            "http.response.body.bytes": 700,
            "source": {"ip": CLIENT},
            "url": {"path": "/pay", "query": "to=me", "domain": HOST},
        },
        True,
        True,
    ),
    (
        "cloudflare",
        {
            "OriginIP": SERVER,
            "ClientIP": CLIENT,
            "ClientRequestHost": HOST,
            "ClientRequestMethod": "POST",
            "ClientRequestURI": TARGET,
            "ClientRequestBytes": 30,
            "EdgeStartTimestamp": UNIX * 10**9,
            "EdgeResponseStatus": 402,
            "EdgeResponseBytes": 700,
        },
        True,
        True,
    ),
    ("json", {"host": "gw-01", "http_host": HOST, **NGINX_JSON, "request_length": 30}, True, True),
    ("json", {"upstream": {"client_ip": SERVER, "host": "a"}, "my": NGINX_JSON}, False, False),
    (
        "json",
        NGINX_JSON | {"remote_addr": "", "client": {"ip": CLIENT, "host": "pc"}},
        False,
        False,
    ),
    ("json", json.dumps(NGINX_JSON).replace("}", ",},"), False, False),
    ("w3c", IIS_HEADER + IIS.replace("to=me", "to=me&at:"), True, True),
]


def as_line(sample):
    return (sample if isinstance(sample, str) else json.dumps(sample)) + "\n"


@pytest.fixture
def run(tmp_path):
    """Replays logs through a limit for each thing that a line can give."""

    def simulate(*logs, options=("--json",), **policy):
        limits = {
            "client": {"rate": "1/h"},
            "host": {"rate": "1/h", "key": "host"},
            "sent": {"rate": "9999/h", "cost": {"from": "response_bytes"}},
            "received": {"rate": "9999/h", "cost": {"from": "request_bytes"}},
            "refused": {"rate": "9999/h", "count": {"status": [402]}},
        }
        match = {"path": "/pay", "methods": ["POST"], "query": {"to": "me"}}
        names = policy.pop("limits", ["client"])
        policy |= {"version": 1, "routes": [{"match": match, "limits": names}]}
        policy["limits"] = {name: limits[name] for name in names}
        files = [tmp_path / f"{number}.log" for number in range(len(logs))]
        for file, log in zip(files, logs, strict=True):
            file.write_bytes(log if isinstance(log, bytes) else log.encode())
        command = ["policy", "simulate", "-f", "-", *files, *options]
        return rlbpf(*command, stdin=policy_text(policy), check=False)

    return simulate


def report_of(result):
    assert (result.returncode, result.stderr) == (0, "")
    return json.loads(result.stdout)


def limited_keys(result):
    return [each["client"] for each in report_of(result)["limits"][0]["top_clients"]]


@pytest.mark.parametrize(("name", "sample", "has_host", "has_request_bytes"), SAMPLES)
def test_format_is_recognised_and_read(run, name, sample, has_host, has_request_bytes):
    line = as_line(sample)

    report = report_of(run(line, limits=["sent", "received", "refused"]))

    assert [(each["name"], each["requests"]) for each in report["formats"]] == [(name, 1)]
    assert (report["first"], report["skipped"]) == ("2026-03-02T10:20:30Z", 0)
    costs = {limit["name"]: limit["cost"] for limit in report["limits"]}
    assert (costs["sent"], costs["refused"]) == (700, 1)
    assert (costs["received"] == 30) == has_request_bytes
    assert limited_keys(run(line * 2, options=("--json", "--format", name))) == [CLIENT]
    assert (limited_keys(run(line * 2, limits=["host"])) == [HOST]) == has_host


def in_docker(text):
    return json.dumps({"log": text, "stream": "stdout", "time": ISO}) + "\n"


WRAPPERS = [
    ("Mar 02 10:20:30 gw nginx[812]: ", ["syslog"]),
    ("Mar  2 10:20:30.123456 gw nginx: ", ["syslog"]),
    ("2026-03-02T10:20:30+0000 gw nginx[812]: ", ["syslog"]),
    ("Mon 2026-03-02 10:20:30 UTC gw nginx.service[812]: ", ["syslog"]),
    ("1772446830.123456 gw nginx[812]: ", ["syslog"]),
    ("<134>Mar  2 10:20:30 haproxy[7]: ", ["syslog"]),
    (f'<134>1 {ISO} gw nginx 812 - [a@1 b="c d"] ', ["syslog"]),
    (f"{ISO} ", ["timestamp"]),
    ("web-1  | ", ["compose"]),
    (f"\x1b[36mweb_1 |\x1b[0m {ISO} ", ["compose", "timestamp"]),
    (f"{ISO} stdout F ", ["cri"]),
    (f"[pod/web-5d/nginx] {ISO} ", ["kubectl", "timestamp"]),
    (in_docker, ["docker-json"]),
    (lambda line: as_line({"_HOSTNAME": "gw", "MESSAGE": line.strip()}), ["journald-json"]),
]


@pytest.mark.parametrize(("wrap", "names"), WRAPPERS)
def test_wrappers_are_taken_off_every_format(run, wrap, names):
    lines = [as_line(sample) for name, sample, *_ in SAMPLES if name not in {"w3c", "cloudfront"}]

    report = report_of(
        run("".join(wrap(line) if callable(wrap) else wrap + line for line in lines))
    )

    assert (report["requests"], report["skipped"]) == (len(lines), 0)
    assert report["limits"][0]["top_clients"] == [{"client": CLIENT, "count": len(lines) - 1}]
    assert {tuple(each["wrappers"]) for each in report["formats"]} == {tuple(names)}
    assert "host" not in [field["name"] for field in report["formats"][1]["fields"]]


def test_lines_that_a_container_runtime_split_are_joined(run):
    line = as_line({"padding": "x " * 9000, **NGINX_JSON})
    first, rest = line[:16384], line[16384:]

    log = f"{ISO} stdout P {first}\n{ISO} stdout F {rest}" + in_docker(first) + in_docker(rest)

    assert limited_keys(run(log)) == [CLIENT]


@pytest.mark.parametrize(
    "sample",
    [
        f'{PROXIED} "{CLIENT}"',
        f'{PROXIED} rt=0.1 "203.0.113.9, {CLIENT}"',
        f'{PROXIED} xff="{CLIENT}"',
        f"203.0.113.9, {CLIENT}, {PROXIED}",
        f"203.0.113.9, {CLIENT} {PROXIED}",
        f'[{ISO}] "{REQUEST}" 402 - 30 700 2 1 "203.0.113.9,{CLIENT},{PROXY}" {ENVOY_HEADERS}',
        NGINX_JSON | {"remote_addr": PROXY, "x_forward_for": f"{CLIENT}, {PROXY}"},
        IIS_HEADER.replace("cs-bytes", "cs-bytes X-Forwarded-For")
        + f"{IIS.replace(CLIENT, PROXY)} 203.0.113.9,+{CLIENT}",
    ],
)
def test_client_behind_a_trusted_proxy(run, sample):
    log = as_line(sample) * 2

    assert limited_keys(run(log, client_ip={"trusted_proxies": [PROXY]})) == [CLIENT]
    assert "client_ip.trusted_proxies" in report_of(run(log))["notes"][0]


@pytest.mark.parametrize(
    "ending",
    [
        f'"{HOST}" "{CLIENT}"',
        f'"{SERVER}:8080"',
        f'upstream="{SERVER}"',
        f'7 "web@docker" "http://{SERVER}:80" 1ms',
    ],
)
def test_no_other_field_is_taken_for_x_forwarded_for(run, ending):
    report = report_of(run(f"{PROXIED} {ending}\n", client_ip={"trusted_proxies": [PROXY]}))

    assert [note.lower() for note in report["notes"]] == [
        "client_ip needs x-forwarded-for, which the log lacks"
    ]


def test_two_leading_addresses_get_a_note_unless_the_format_is_given(run):
    log = f"{SERVER} {COMBINED}\n"

    assert "two addresses" in report_of(run(log))["notes"][0]
    assert report_of(run(log, options=("--json", "--format", "vhost")))["notes"] == []


def test_ipv6_client_loses_the_port_that_haproxy_appends(run):
    line = next(sample for name, sample, *_ in SAMPLES if name == "haproxy")

    report = report_of(run(as_line(line.replace(CLIENT, "2001:db8::7")), deny=["2001:db8::7"]))

    assert report["denied"] == 1


def test_report_names_the_format_and_its_fields(run):
    text = run(in_docker(as_line(NGINX_JSON)), options=()).stdout

    assert "0.log as json, wrapped in docker-json\n" in text
    assert ["client", "remote_addr"] in [line.split() for line in text.splitlines()]


@pytest.mark.parametrize(
    ("log_format", "line"),
    [
        (
            '$remote_addr - - [$time_local] "$request" $status $bytes_sent "$http_referer" '
            '"$http_user_agent" "$host" "$http_x_forwarded_for"',
            f'web-1  | {PROXIED} "{HOST}" "{CLIENT}"',
        ),
        (
            "log_format short '$time_local $upstream_addr $http_x_forwarded_for '\n"
            "    '$request ${remote_addr}';",
            f"{LOCAL} {SERVER}:80, {SERVER}:81 : b:1 203.0.113.9, {CLIENT} {REQUEST} {PROXY}",
        ),
        (
            "$time_iso8601 | $remote_addr | $request_method $scheme://$host$uri$is_args$args",
            f"2026-03-02T11:20:30+01:00 | {CLIENT} | POST https://{HOST}{TARGET}",
        ),
        (
            """log_format j escape=json '{"a":"$http_user_agent","t":$msec,'
            '"c":"$remote_addr","r":"$request"}';""",
            rf'{{"a":"\",\"t\":","t":{UNIX}.250,"c":"{CLIENT}","r":"{REQUEST}"}}',
        ),
    ],
)
def test_nginx_log_format(run, log_format, line):
    options = ("--json", "--format", log_format)

    result = run(f"{line}\n" * 2, options=options, client_ip={"trusted_proxies": [PROXY]})

    assert limited_keys(result) == [CLIENT]
    assert report_of(result)["first"] == "2026-03-02T10:20:30Z"


@pytest.mark.parametrize(
    ("log_format", "cause"),
    [
        ("haprxy", "did you mean 'haproxy'"),
        ("$remote_addr $request", "needs $time_local"),
        ("$msec$remote_addr $request", "nothing between $msec and $remote_addr"),
        ("$msec|$remote_addr|$request", "0.log:1: it does not match the log_format"),
        ("kong", "0.log:1: it is not JSON"),
    ],
)
def test_wrong_format_is_refused(run, log_format, cause):
    result = run(COMBINED, options=("--format", log_format))

    assert (result.returncode, cause in result.stderr) == (1, True)


def zstd(data):
    return subprocess.run(["zstd", "-c"], input=data, capture_output=True, check=True).stdout


COMPRESSIONS = {"gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress, "zstd": zstd}


@pytest.mark.parametrize("name", COMPRESSIONS)
def test_compressed_streams_follow_one_another_and_may_be_cut_off(run, name):
    stream = COMPRESSIONS[name](as_line(COMBINED).encode() * 3000)

    whole = report_of(run(stream + stream + b"\0" * 4))
    cut = report_of(run(stream + stream[:20]))

    assert (whole["requests"], whole["skipped"]) == (6000, 0)
    assert (cut["requests"], cut["skipped"]) == (3000, 1)
    assert cut["first_skipped"][0].endswith(f":3001: the {name} data is cut off here")


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: b"\0" * 300_000 + text.encode(),
    ],
)
def test_encodings_and_line_ends(run, encode):
    report = report_of(run(encode(IIS_HEADER + as_line(IIS) * 3000)))

    assert (report["requests"], report["skipped"]) == (3000, 0)


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        ("2026/03/02 10:20:30 [error] 7#7: *1 open() failed", "no log format that rlbpf knows"),
        ("starting\n" + COMBINED.replace(CLIENT, HOST), "a host name will not do"),
        (f"{CLIENT}:1 [02/Mar/2026:10:20:30.250] in web/a 0/0/5 7 -- 1/1/0/0/0 0/0", "TCP log"),
        (f'[{ISO}] "{REQUEST}" 402 - 30 700 2 1 "-" {ENVOY_HEADERS}', "no client address"),
        (IIS, "no #Fields line"),
        (as_line({"time": ISO, "request": REQUEST, "server": {"ip": SERVER}}), "no client address"),
        (json.dumps(NGINX_JSON, indent=2), "jq -c"),
        (b"PK\x03\x04\0\0", "zip archive"),
        (b"\xfd7zXZ\0" + b"?" * 99, "the xz data is damaged"),
        pytest.param("x" * 2_000_000, "longer than 1 MiB", id="long"),
    ],
)
def test_unreadable_file_fails_the_run_beside_a_good_one(run, log, cause):
    result = run(COMBINED, log)

    assert result.returncode == 1
    assert "1.log:" in result.stderr
    assert cause in result.stderr


def test_freshly_rotated_log_is_only_noted(run):
    (note,) = report_of(run("", COMBINED, IIS_HEADER))["notes"]

    assert note.endswith("0.log and 1 more are empty")


def test_many_short_files_are_replayed_in_order(tmp_path):
    for minute in range(60):
        line = COMBINED.replace("10:20:30", f"10:{minute:02}:30")
        (tmp_path / f"{59 - minute}.log").write_text(f"{line}\n" * 3)
    policy = {"version": 1, "limits": {"a": {"rate": "3/m"}}, "routes": [{"limits": ["a"]}]}

    result = rlbpf(
        "policy", "simulate", "-f", "-", "--json", *tmp_path.iterdir(), stdin=policy_text(policy)
    )

    report = report_of(result)
    assert (report["requests"], report["limited"], report["formats"][0]["files"]) == (180, 0, 60)
