"""Replaying access logs through a policy."""

import gzip
import json
import os
import pty
import random
import subprocess
from datetime import UTC, datetime

import pytest

from lab.cli import BINARY, policy_text, rlbpf
from lab.waiting import TIMEOUT
from policies import http_policy

MIDNIGHT = 1_767_225_600
HEAVY = "203.0.113.7"
LIGHT = "2001:db8::7"
# Under a burst of 3, two of these are limited.
VISITS = [(HEAVY, second) for second in range(5)] + [(LIGHT, 5)]


def moment(second):
    return datetime.fromtimestamp(MIDNIGHT + second, UTC)


def common(client, second, request="GET /a?b=c HTTP/1.1"):
    return f'{client} - - [{moment(second):%d/%b/%Y:%H:%M:%S %z}] "{request}" 200 5'


def combined(client, second):
    return common(client, second) + r' "-" "agent \"quoted\""'


def vhost(client, second):
    return "example.com:443 " + combined(client, second)


def nginx_json(client, second, **more):
    time = moment(second).isoformat()
    return json.dumps({"time_iso8601": time, "remote_addr": client, "request": "GET /a", **more})


def caddy_json(client, second):
    request = {"remote_ip": client, "method": "GET", "host": "example.com", "uri": "/a"}
    return json.dumps({"ts": MIDNIGHT + second + 0.25, "request": request, "status": 200})


def log_of(visits, line=common):
    return "".join(line(*visit) + "\n" for visit in visits)


def counts(report):
    return report["requests"], report["limited"], report["skipped"]


@pytest.fixture
def command(tmp_path):
    """The arguments for a policy and logs, each of which becomes a file."""

    def arguments(policy, *logs):
        files = [tmp_path / "policy.yaml", *(tmp_path / f"{n}.log" for n in range(len(logs)))]
        for file, content in zip(files, [policy_text(policy), *logs], strict=True):
            file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ["policy", "simulate", "-f", *files]

    return arguments


@pytest.fixture
def simulate(command):
    def run(policy, *logs, options=(), stdin=""):
        result = rlbpf(*command(policy, *logs), "--json", *options, stdin=stdin)
        assert result.stderr == ""
        return json.loads(result.stdout)

    return run


@pytest.mark.parametrize("line", [common, combined, vhost, nginx_json, caddy_json])
def test_formats(simulate, line):
    report = simulate(http_policy(3), log_of(VISITS, line))

    assert counts(report) == (6, 2, 0)
    assert (report["first"], report["last"]) == ("2026-01-01T00:00:00Z", "2026-01-01T00:00:05Z")
    (limit,) = report["limits"]
    assert (limit["name"], limit["allowed"], limit["limited"]) == ("api", 4, 2)
    assert limit["top_clients"] == [{"client": HEAVY, "count": 2}]
    assert [slot["refused"] for slot in report["chart"]] == [0, 0, 0, 1, 1, 0]


@pytest.mark.parametrize("options", [(), ("-",)])
def test_standard_input(simulate, options):
    assert counts(simulate(http_policy(3), options=options, stdin=log_of(VISITS))) == (6, 2, 0)


def test_plain_and_gzip_files_are_merged_by_time(simulate):
    visits = [(HEAVY, 60 * minute) for minute in range(100)]
    packed = gzip.compress(log_of(visits[1:50:2]).encode())

    report = simulate(http_policy(1), log_of(visits[50:]), packed, log_of(visits[:50:2]))

    assert counts(report) == (100, 0, 0)


def test_gzip_that_is_cut_off_gives_what_it_has(simulate):
    packed = gzip.compress(log_of((HEAVY, second) for second in range(2000)).encode())

    report = simulate(http_policy(1), packed[: len(packed) // 2])

    assert 0 < report["requests"] < 2000
    assert "cut off" in report["first_skipped"][-1]


def test_lines_up_to_five_minutes_late_are_put_in_order(simulate):
    visits = [(HEAVY, 60 * minute) for minute in range(60)]
    disordered = [visit for start in range(0, 60, 6) for visit in visits[start : start + 6][::-1]]

    assert simulate(http_policy(1), log_of(disordered)) == simulate(http_policy(1), log_of(visits))


def test_later_lines_are_skipped(simulate):
    report = simulate(http_policy(9), log_of((HEAVY, second) for second in (900, 901, 902, 0)))

    assert counts(report) == (3, 0, 1)
    assert "0.log:4: it is more than five minutes out of order" in report["first_skipped"][0]


def test_unreadable_lines_are_counted_and_the_first_named(simulate):
    unreadable = ["nonsense", "{", common("example.com", 1), common(HEAVY, 1, "-"), "\0"] * 2

    report = simulate(http_policy(3), log_of(VISITS) + "\n".join(unreadable))

    assert counts(report) == (6, 2, 10)
    assert [line.split(":")[1] for line in report["first_skipped"]] == ["7", "8", "9", "10", "11"]


def test_no_readable_line_or_no_file_is_a_failure(command):
    for arguments in (command(http_policy(1), "nonsense\n"), [*command(http_policy(1)), "no.log"]):
        result = rlbpf(*arguments, check=False)
        assert result.returncode == 1
        assert "; give " in result.stderr


def test_bans_begin_and_end_on_the_logs_clock(simulate):
    policy = http_policy(1, ban={"after": 2, "within": "1m", "for": "10m"})
    seconds = (0, 1, 2, 200, 400, 700)

    report = simulate(policy, log_of((HEAVY, second) for second in seconds))

    assert (report["limited"], report["bans"], report["banned"]) == (2, 1, 2)
    assert report["banned_clients"] == [{"client": HEAVY, "count": 1}]


@pytest.mark.parametrize("key", ["host", "header:X-Api-Key", "cookie:session"])
def test_says_what_the_log_lacks(simulate, key):
    (note,) = simulate(http_policy(3, key=key), log_of(VISITS))["notes"]

    assert note.startswith("api needs ")
    assert key.lower() in note.lower()


def test_host_comes_from_the_log_or_the_option(simulate):
    policy = http_policy(3, key="host")
    for report in (
        simulate(policy, log_of(VISITS, vhost)),
        simulate(policy, log_of(VISITS), options=("--host", "example.com")),
    ):
        assert report["notes"] == []
        assert report["limits"][0]["top_clients"] == [{"client": "example.com", "count": 3}]


def test_key_from_a_logged_header_is_not_shown(simulate):
    log = log_of(VISITS, lambda *visit: nginx_json(*visit, http_x_api_key="hush-hush"))

    report = simulate(http_policy(3, key="header:X-Api-Key"), log)

    assert (counts(report), report["notes"]) == ((6, 3, 0), [])
    assert "hush-hush" not in json.dumps(report)


@pytest.mark.parametrize("algorithm", ["token_bucket", "sliding_window", "fixed_window"])
@pytest.mark.parametrize(
    ("field", "others"), [("spares_99_percent", 9), ("spares_99_9_percent", 0)]
)
def test_sparing_rate_is_the_lowest_that_spares(simulate, algorithm, field, others):
    """The report names ten limited clients at most, so 1% of them must be fewer."""
    chance = random.Random(1)
    visits = [
        (f"10.0.{number // 256}.{number % 256}", second)
        for number in range(900)
        for second in chance.sample(range(600), 2 if number % 20 else chance.randrange(5, 200))
    ]
    log = log_of(sorted(visits, key=lambda visit: visit[1]))

    def replay(count):
        limit = {"algorithm": algorithm, "rate": f"{count:g}/m"}
        limit |= {"burst": 5} if algorithm == "token_bucket" else {}
        return simulate(http_policy(1) | {"limits": {"api": limit}}, log)["limits"][0]

    (window,) = replay(1)["windows"]
    count = float(window[field].removesuffix("/m"))
    lower = round(count * 0.99, 2) if algorithm == "token_bucket" else count - 1

    assert (window["clients"], window["sampled"]) == (900, False)
    assert len(replay(count)["top_clients"]) <= others
    assert len(replay(lower)["top_clients"]) > others


def test_says_when_only_a_larger_burst_would_spare(simulate):
    report = simulate(http_policy(3), log_of([(HEAVY, 0)] * 8))

    assert report["limits"][0]["windows"][0]["spares_99_percent"] == "a burst of 8"


def test_report_for_people(command):
    text = rlbpf(*command(http_policy(3), log_of(VISITS))).stdout

    for part in ("6 requests", "2 limited (33.33%)", "█", "would have spared 99%", HEAVY):
        assert part in text


def test_progress_bar_is_drawn_on_a_terminal_and_erased(command):
    screen, terminal = pty.openpty()
    arguments = [BINARY, *command(http_policy(3), log_of(VISITS))]
    subprocess.run(arguments, stdout=subprocess.PIPE, stderr=terminal, timeout=TIMEOUT, check=True)
    os.write(terminal, b"end")
    drawn = b""
    while not drawn.endswith(b"end"):
        drawn += os.read(screen, 4096)
    os.close(terminal)
    os.close(screen)

    assert drawn.endswith(b"#] 100%\r\x1b[Kend")


def test_own_access_log_replays_to_the_same_decisions(testbed, simulate):
    log = testbed.folder / "access.log"
    daemon = testbed.start_daemon(http_policy(3), options=["--access-log", log])
    assert testbed.client(daemon).statuses(7).count(429) == 4
    daemon.stop()

    assert counts(simulate(http_policy(3), log.read_text())) == (7, 4, 0)


def test_a_path_that_is_not_ascii_meets_its_route_however_it_is_logged(simulate):
    policy = http_policy(1) | {"routes": [{"match": {"path": "/caf%C3%A9"}, "limits": ["api"]}]}
    escaped = common(HEAVY, 0, r"GET /caf\xC3\xA9 HTTP/1.1")
    raw = nginx_json(HEAVY, 0).replace("/a", "/café")

    assert counts(simulate(policy, f"{escaped}\n{raw}\n")) == (2, 1, 0)
