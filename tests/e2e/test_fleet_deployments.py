"""The ways to reach Redis: logins, TLS, a Unix socket, Sentinel and Cluster."""

import json
import time

import pytest

from certificates import Certificate
from fleet_checks import (
    LIMITS,
    SHARED,
    WITHOUT_REDIS,
    assert_no_long_wait,
    assert_sharing_resumes,
    try_new_key,
)
from fleet_rig import Fleet, new_key, totals
from lab.cli import rlbpf
from lab.network import LOOPBACK
from lab.waiting import wait_for_value, wait_until

SECRET = "hunter2"
PASSWORD = f"{SECRET}@/:x"
IN_URL = f"{SECRET}%40%2F%3Ax"
TLS_PORT = "6443"


def everything_said_by(daemon):
    status = daemon.control("status", check=False)
    metrics = daemon.probe("/metrics").body.decode()
    return daemon.log + status.stdout + status.stderr + json.dumps(daemon.status()) + metrics


def assert_shares(testbed, url, *options):
    fleet = Fleet(testbed, url, LIMITS, options=["--log-level", "debug", *options])
    assert try_new_key(fleet) == SHARED
    assert SECRET not in everything_said_by(fleet.daemons[0])
    return fleet


def assert_is_refused(testbed, url, reason, *options):
    fleet = Fleet(testbed, url, LIMITS, size=1, options=["--log-level", "debug", *options])
    assert try_new_key(fleet) == WITHOUT_REDIS["fail_close"]
    fleet.daemons[0].wait_for_log("is unavailable")
    assert reason in fleet.daemons[0].log
    assert SECRET not in everything_said_by(fleet.daemons[0])


def test_password(testbed, redis):
    redis.start("--requirepass", PASSWORD)

    assert_shares(testbed, f"redis://:{IN_URL}@{redis.address}")
    assert_is_refused(testbed, f"redis://:{SECRET}@{redis.address}", "refused the user or password")
    assert_is_refused(testbed, redis.url, "NOAUTH")


def test_acl_user_confined_to_the_prefix(testbed, redis):
    redis.start()
    redis.command("ACL", "SETUSER", "gate", "on", f">{PASSWORD}", "~rl:*", "+@all", "-@dangerous")
    redis.command("ACL", "SETUSER", "default", "off")
    url = f"redis://gate:{IN_URL}@{redis.address}"

    assert_shares(testbed, url)
    assert_is_refused(testbed, url, "NOPERM", "--redis-prefix", "other")


def test_a_server_that_quotes_the_password_is_not_repeated(testbed, redis):
    redis.start("--rename-command", "AUTH", "")

    assert_is_refused(testbed, f"redis://:{SECRET}@{redis.address}", "refused the user or password")


@pytest.mark.parametrize(
    "url",
    [
        f"http://:{SECRET}@{LOOPBACK}",
        f"redis://user:{SECRET}",
        f"redis://{LOOPBACK}/{SECRET}",
        f"redis://{LOOPBACK}?pasword={SECRET}",
        f"redis+sentinel://:{SECRET}@{LOOPBACK}",
    ],
)
def test_a_malformed_url_is_not_quoted(testbed, url):
    with testbed.gateway.entered():
        result = rlbpf(*testbed.new_daemon().command_line("--redis", url), check=False)

    assert result.returncode != 0
    assert "redis" in result.stderr.lower()
    assert SECRET not in result.stdout + result.stderr


def test_database_number(testbed, redis):
    redis.start()

    assert_shares(testbed, f"{redis.url}/5")
    assert (redis.command("DBSIZE"), redis.command("-n", "5", "DBSIZE")) == (["0"], ["1"])
    assert_is_refused(testbed, f"{redis.url}/99", "out of range")


def test_unix_socket(testbed, redis):
    path = redis.folder / "redis.sock"
    redis.start("--unixsocket", path, "--requirepass", PASSWORD)
    wait_until(path.exists, "the socket exists")

    assert_shares(testbed, f"unix://{path}?db=2&password={IN_URL}")


def start_with_tls(redis, certificate):
    files = ["--tls-cert-file", certificate.file, "--tls-key-file", certificate.key_file]
    redis.start("--tls-port", TLS_PORT, "--tls-auth-clients", "no", *files)
    wait_for_value(lambda: redis.command("PING"), ["PONG"])
    return f"rediss://{LOOPBACK}:{TLS_PORT}"


def test_tls_verifies_the_authority(testbed, redis):
    certificate = Certificate(redis.folder, LOOPBACK)
    stranger = Certificate(testbed.folder, LOOPBACK)
    url = start_with_tls(redis, certificate)

    assert_shares(testbed, url, "--redis-ca", certificate.file)
    assert_is_refused(testbed, url, "certificate", "--redis-ca", stranger.file)
    assert_is_refused(testbed, url, "certificate")


def test_tls_verifies_the_name(testbed, redis):
    certificate = Certificate(redis.folder, "other.example")
    url = start_with_tls(redis, certificate)

    assert_is_refused(testbed, url, "certificate", "--redis-ca", certificate.file)


def wait_for_line(redis, command, text):
    wait_until(lambda: text in str(redis.command(*command.split())), f"{command} says {text}")


def test_sentinel_failover(testbed, redis):
    replica, sentinel, absent = (testbed.new_redis() for _ in range(3))
    redis.start()
    replica.start("--replicaof", LOOPBACK, str(redis.port))
    wait_for_line(replica, "INFO replication", "master_link_status:up")
    sentinel.start_as_sentinel(
        f"requirepass {SECRET}",
        f"sentinel monitor main {LOOPBACK} {redis.port} 1",
        "sentinel down-after-milliseconds main 1000",
        "sentinel failover-timeout main 2000",
    )
    sentinel.wait_for_log("+slave")
    hosts = f"redis+sentinel://{absent.address},{sentinel.address}"
    assert_is_refused(testbed, f"{hosts}/other?sentinel_password={SECRET}", "no master named")
    fleet, key = assert_shares(testbed, f"{hosts}/main?sentinel_password={SECRET}"), new_key()
    assert fleet.ask("quota", key, 40) == {200: 40}
    wait_for_value(lambda: replica.command("DBSIZE"), ["2"])

    with fleet.load("leased", "exact") as rounds:
        redis.kill()
        sentinel.wait_for_log("+promoted-slave")
        assert_sharing_resumes(fleet)

    assert_no_long_wait(rounds, 0)
    assert set(totals(rounds)) == {200}
    assert fleet.ask("quota", key, 100) == {200: 60, 429: 40}


def node_id(node):
    return node.command("CLUSTER", "MYID")[0]


def start_cluster(testbed):
    """Three masters, and a replica of the first."""
    nodes = [testbed.new_redis() for _ in range(4)]
    for epoch, node in enumerate(nodes, 1):
        node.start("--cluster-enabled", "yes", "--cluster-node-timeout", "1000")
        node.command("CLUSTER", "SET-CONFIG-EPOCH", str(epoch))
    for node, slots in zip(nodes, ["0 5000", "5001 10000", "10001 16383"], strict=False):
        node.command("CLUSTER", "ADDSLOTSRANGE", *slots.split())
    for number, node in enumerate(nodes):
        for other in nodes[:number]:
            node.command("CLUSTER", "MEET", LOOPBACK, str(other.port))
    wait_for_value(lambda: nodes[3].command("CLUSTER", "REPLICATE", node_id(nodes[0])), ["OK"])
    wait_for_line(nodes[3], "INFO replication", "master_link_status:up")
    for node in nodes:
        wait_for_line(node, "CLUSTER INFO", "cluster_state:ok")
        wait_for_line(node, "CLUSTER NODES", "slave")
    return nodes


def key_held_by(node, fleet):
    """A client's key that has used one of its quota, and the name of its counter."""
    while True:
        before, key = set(node.command("KEYS", "rl:quota:*")), new_key()
        assert fleet.ask("quota", key, 1) == {200: 1}
        if added := set(node.command("KEYS", "rl:quota:*")) - before:
            return key, added.pop()


@pytest.mark.usefixtures("redis")
def test_cluster_follows_a_moving_slot_and_a_lost_master(testbed):
    doomed, source, target, replica = start_cluster(testbed)
    fleet = assert_shares(testbed, f"redis+cluster://{doomed.address}")
    key, counter = key_held_by(source, fleet)
    (slot,) = source.command("CLUSTER", "KEYSLOT", counter)

    target.command("CLUSTER", "SETSLOT", slot, "IMPORTING", node_id(source))
    source.command("CLUSTER", "SETSLOT", slot, "MIGRATING", node_id(target))
    for name in source.command("CLUSTER", "GETKEYSINSLOT", slot, "100"):
        assert source.command("MIGRATE", LOOPBACK, str(target.port), name, "0", "5000") == ["OK"]
    assert fleet.ask("quota", key, 39) == {200: 39}
    wait_for_line(source, "INFO errorstats", "errorstat_ASK")

    for node in (target, source, doomed):
        node.command("CLUSTER", "SETSLOT", slot, "NODE", node_id(target))
    assert fleet.ask("quota", key, 100) == {200: 60, 429: 40}
    wait_for_line(source, "INFO errorstats", "errorstat_MOVED")
    assert [daemon.metric("rlbpf_redis_errors_total") for daemon in fleet.daemons] == [0, 0]

    key, counter = key_held_by(doomed, fleet)
    wait_until(lambda: counter in replica.command("KEYS", "*"), "the replica has the counter")
    with fleet.load("leased", "exact") as rounds:
        doomed.kill()
        killed_at = time.monotonic()
        fleet.wait_for_redis(up=False)
        wait_for_line(replica, "ROLE", "master")
        for node in (source, target, replica):
            wait_for_line(node, "CLUSTER INFO", "cluster_state:ok")
        print(f"the cluster healed after {time.monotonic() - killed_at:.2f} s")
        assert_sharing_resumes(fleet)

    assert_no_long_wait(rounds, 0)
    assert set(totals(rounds)) == {200}
    assert fleet.ask("quota", key, 100) == {200: 99, 429: 1}
