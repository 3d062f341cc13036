"""Looking into a running daemon: top, key, doctor, the access log, gRPC and the service manager."""

import json
import os
import pty
import select
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

from checks import assert_requests_pass, assert_unless_late
from lab.backend import GREETING
from lab.cli import BINARY, rlbpf
from lab.network import CLIENTS_V4, CLIENTS_V6
from lab.stalls import watch_stalls
from lab.waiting import TIMEOUT, wait_for_value, wait_until
from policies import UDP_PORT, http_policy, two_layer_policy
from tokens import SECRET, token
from traffic import steady_datagrams

HEAVY, LIGHT, *_ = CLIENTS_V4


def top_during(daemon, traffic, *options):
    with ThreadPoolExecutor() as pool:
        view = pool.submit(daemon.control, "top", "--interval", "1s", *options)
        while not view.done():
            traffic()
        return view.result().stdout


def budget(daemon, key, action="show"):
    return json.loads(daemon.control("key", action, "api", key, "--json").stdout)


def remaining(daemon, key):
    return budget(daemon, key)["windows"][0]["remaining"]


def test_top_ranks_sources(testbed, hook):
    daemon = testbed.start_daemon(two_layer_policy(packets=5, requests=2), attach=hook)
    testbed.udp_sink(UDP_PORT)

    with steady_datagrams(testbed, LIGHT, *[HEAVY] * 10), watch_stalls() as stalls:
        top = json.loads(daemon.control("top", "--interval", "1s", "--json").stdout)

    # The kernel keeps only its latest samples, and `top` reads them five times a second.
    in_time = {"took": stalls.seconds, "within": 0.2}
    assert_unless_late(top["sources"], "top saw no source", **in_time)
    rule, source = top["rules"][0], top["sources"][0]
    assert (rule["name"], source["name"], source["client"]) == ("udp", "udp", HEAVY)
    share = source["refused_per_second"] / rule["refused_per_second"]
    assert_unless_late(0.5 < share < 1.5, f"the samples give {share:.0%} of the count", **in_time)


def test_top_ranks_keys(testbed):
    daemon = testbed.start_daemon(http_policy(2))
    heavy, light = testbed.client(daemon, HEAVY), testbed.client(daemon, LIGHT)

    top = json.loads(top_during(daemon, lambda: heavy.statuses(5) + light.statuses(1), "--json"))

    assert [(row["name"], row["client"]) for row in top["keys"]] == [("api", HEAVY), ("api", LIGHT)]
    refused = sum(row["refused_per_second"] for row in top["keys"])
    assert refused == pytest.approx(top["limits"][0]["refused_per_second"], rel=0.3)


def test_top_shows_no_control_character(testbed):
    policy = http_policy(2, key="claim:sub")
    policy["routes"][0]["jwt"] = {"algorithms": ["HS256"], "hmac_secret": SECRET}
    daemon = testbed.start_daemon(policy)
    client = testbed.client(daemon)
    headers = {"Authorization": "Bearer " + token(sub="user\x1b[2J\x07\x9b")}

    text = top_during(daemon, lambda: client.fetch(headers=headers))

    assert "KEY" in text
    assert (text + daemon.log).replace("\n", "").isprintable()


def test_top_shows_no_secret(testbed):
    daemon = testbed.start_daemon(http_policy(2, key=["host", "query:user"]))
    client = testbed.client(daemon)

    text = top_during(daemon, lambda: client.fetch("/?user=hush"))

    assert "KEY" in text
    assert "hush" not in text


def test_top_redraws_on_a_terminal(testbed):
    daemon = testbed.start_daemon(http_policy(2))
    screen, terminal = pty.openpty()
    command = [BINARY, "top", "--interval", "100ms", "--control", daemon.control_socket]
    drawn = b""
    with subprocess.Popen(command, stdout=terminal) as top:
        while drawn.count(b"\x1b[H") < 2 and select.select([screen], [], [], TIMEOUT)[0]:
            drawn += os.read(screen, 4096)
        top.terminate()
    os.close(terminal)
    os.close(screen)

    assert drawn.count(b"\x1b[H") >= 2
    assert b"no traffic" in drawn


@pytest.mark.parametrize("source", [HEAVY, CLIENTS_V6[0]])
def test_key_show_charges_nothing_and_reset_restores_one_key(testbed, source):
    daemon = testbed.start_daemon(http_policy(5))
    client = testbed.client(daemon, source)
    client.statuses(2)
    testbed.client(daemon, LIGHT).statuses(1)

    assert [remaining(daemon, source) for _ in range(2)] == [3, 3]
    assert "counted on this gateway" in daemon.control("key", "reset", "api", source).stdout
    assert_requests_pass(client, sent=6, passed=5)
    assert remaining(daemon, LIGHT) == 4


def test_secret_key_is_found_by_value_and_never_shown(testbed):
    daemon = testbed.start_daemon(http_policy(5, key="header:X-Api-Key"))
    testbed.client(daemon).fetch(headers={"X-Api-Key": "hush-hush"})

    assert remaining(daemon, "hush-hush") == 4
    assert "hush" not in json.dumps(budget(daemon, "hush-hush", "reset")) + daemon.log


def test_key_of_several_parts(testbed):
    daemon = testbed.start_daemon(http_policy(5, key=["ip", "header:X-Api-Key"]))
    testbed.client(daemon, HEAVY).fetch(headers={"X-Api-Key": "one"})

    assert remaining(daemon, f"{HEAVY},one") == 4


def test_key_mistakes(testbed):
    daemon = testbed.start_daemon(http_policy(5))

    assert "did you mean 'api'?" in daemon.control("key", "show", "apis", HEAVY, check=False).stderr
    assert "counts by address" in daemon.control("key", "show", "api", "me", check=False).stderr


@pytest.mark.parametrize("sync", ["exact", "leased"])
@pytest.mark.parametrize("algorithm", ["token_bucket", "sliding_window", "fixed_window"])
def test_key_show_and_reset_across_the_fleet(testbed, redis, algorithm, sync):
    redis.start()
    limit = {"algorithm": algorithm, "rate": "3/1000d", "sync": sync}
    policy = http_policy(1) | {"limits": {"api": limit}}
    serving, other = (testbed.start_daemon(policy, redis=redis) for _ in range(2))
    for daemon in (serving, other):
        wait_until(lambda daemon=daemon: daemon.status()["redis"]["up"], "Redis is up")
    client = testbed.client(serving, HEAVY)
    assert_requests_pass(client, sent=5, passed=3)

    assert budget(other, HEAVY)["shared"]
    assert remaining(other, HEAVY) == 0
    assert budget(other, HEAVY, "reset")["windows"][0]["remaining"] == 3
    wait_until(lambda: client.fetch().status == 200, "the other gateway forgets the key")
    assert_requests_pass(client, sent=4, passed=2)


def findings(result):
    return {each["subject"]: each["state"] for each in json.loads(result.stdout)["findings"]}


def test_doctor_without_a_daemon_warns(testbed):
    with testbed.gateway.entered():
        result = rlbpf("doctor", "--json", "--control", testbed.folder / "none.sock")

    assert {"programs": "ok", "daemon": "warning"}.items() <= findings(result).items()
    assert testbed.network.xdp_mode() is None


def test_doctor_fails_while_redis_is_down(testbed, redis):
    daemon = testbed.start_daemon(http_policy(1), attach="xdp", redis=redis)

    result = daemon.control("doctor", "--json", "--pin-dir", daemon.pin_dir, check=False)

    assert result.returncode == 1
    expected = {"pin folder": "ok", "daemon": "ok", "attachment": "ok", "Redis": "problem"}
    assert expected.items() <= findings(result).items()
    assert "check the server and --redis" in daemon.control("doctor", check=False).stdout


def entries(log, count):
    wait_for_value(lambda: log.read_text().count("\n"), count)
    return [json.loads(line) for line in log.read_text().splitlines()]


def test_access_log_fields(testbed):
    log = testbed.folder / "access.log"
    daemon = testbed.start_daemon(http_policy(1), options=["--access-log", log])
    headers = {"Host": "example.com", "User-Agent": 'a "b"\t\xff'}

    testbed.client(daemon, HEAVY).statuses(2, "/page?token=hush", headers=headers)

    passed, limited = entries(log, 2)
    request = {"client": HEAVY, "method": "GET", "host": "example.com", "path": "/page"}
    assert (request | {"verdict": "pass", "status": 200}).items() <= passed.items()
    assert {"verdict": "limited", "limit": "api", "status": 429}.items() <= limited.items()
    assert passed["user_agent"].startswith('a "b"\t')
    assert passed["bytes"] == len(GREETING)
    assert "hush" not in log.read_text()
    assert log.stat().st_mode & 0o777 == 0o640


def test_access_log_is_opened_anew_on_sigusr1(testbed):
    log = testbed.folder / "access.log"
    daemon = testbed.start_daemon(http_policy(9), options=["--access-log", log])
    client = testbed.client(daemon)
    client.fetch("/before")
    entries(log, 1)

    rotated = log.rename(log.with_suffix(".1"))
    daemon.send_signal(signal.SIGUSR1)
    wait_until(log.exists, "there is a new log")
    client.fetch("/after")

    assert [entries(file, 1)[0]["path"] for file in (log, rotated)] == ["/after", "/before"]


def call(daemon, method, message):
    """The messages of the answer, as bytes."""
    command = ["curl", "--silent", "--http2-prior-knowledge", "--noproxy", "*"]
    command += ["--unix-socket", daemon.control_socket, "--data-binary", "@-"]
    command += ["-H", "Content-Type: application/grpc", "-H", "TE: trailers"]
    frame = len(message).to_bytes(5) + message
    return subprocess.check_output(
        [*command, f"http://localhost/{method}"], input=frame, timeout=TIMEOUT
    )[5:]


def test_grpc_health_and_reflection(testbed):
    daemon = testbed.start_daemon(http_policy(1))
    serving, list_services = b"\x08\x01", b"\x3a\x00"
    describe_control = b"\x22\x10rlbpf.v1.Control"
    reflection = "grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo"

    assert call(daemon, "grpc.health.v1.Health/Check", b"") == serving
    assert b"rlbpf.v1.Control" in call(daemon, reflection, list_services)
    assert b"ApplyPolicy" in call(daemon, reflection, describe_control)


def test_service_manager_follows_a_replacement_by_sigusr2(testbed):
    path = testbed.folder / "notify.sock"
    with closing(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)) as manager:
        manager.bind(str(path))
        manager.settimeout(TIMEOUT)
        daemon = testbed.start_daemon(http_policy(9), environment={"NOTIFY_SOCKET": str(path)})
        assert manager.recv(256).decode() == f"MAINPID={daemon.pid}\nREADY=1"

        daemon.send_signal(signal.SIGUSR2)
        state = dict(line.split("=") for line in manager.recv(256).decode().splitlines())
        successor = int(state["MAINPID"])
        try:
            assert successor != daemon.pid
            assert daemon.wait() == 0
            assert daemon.status()["pid"] == successor
            assert testbed.client(daemon).fetch().status == 200
            assert select.select([manager], [], [], 0)[0] == []
            os.kill(successor, signal.SIGTERM)
            assert manager.recv(256).startswith(b"STOPPING=1\n")
        finally:
            with suppress(ProcessLookupError):
                os.kill(successor, signal.SIGKILL)
