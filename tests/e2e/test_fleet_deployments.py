"""The ways to reach Redis: logins, TLS, a Unix socket, Sentinel and Cluster."""

import json
import time

import pytest

from ban_rig import OTHER, bans
from certificates import Certificate
from checks import assert_metric, assert_timely
from fleet_checks import (
    LIMITS,
    SHARED,
    WITHOUT_REDIS,
    assert_no_long_wait,
    assert_sharing_resumes,
    try_new_key,
)
from fleet_rig import Fleet, fleet_policy, new_key, totals
from lab.cli import rlbpf
from lab.network import LOOPBACK
from lab.waiting import wait_for_value, wait_until
from policies import bucket
from redis_rig import (
    add_documented_user,
    assert_nothing_was_denied,
    documented_acl,
    node_id,
    numbers_as_text,
    start_cluster,
    wait_for_line,
)

SECRET = "hunter2"
PASSWORD = f"{SECRET}@/:x"
IN_URL = f"{SECRET}%40%2F%3Ax"
TLS_PORT = "6443"
SECOND_LOOPBACK = "127.0.0.2"
ALGORITHMS = {
    name: {"algorithm": name, "rate": "3/1000d", "sync": "exact", "fail_mode": "fail_close"}
    for name in ("token_bucket", "fixed_window", "sliding_window")
}


def everything_said_by(daemon):
    status = daemon.control("status", check=False)
    metrics = daemon.probe("/metrics").body.decode()
    return daemon.log + status.stdout + status.stderr + json.dumps(daemon.status()) + metrics


def assert_shares(testbed, url, *options):
    fleet = Fleet(testbed, url, LIMITS, options=["--log-level", "debug", *options])
    assert try_new_key(fleet) == SHARED
    assert SECRET not in everything_said_by(fleet.daemons[0])
    return fleet


def assert_shares_everything(testbed, url, *options):
    fleet = Fleet(testbed, url, LIMITS | ALGORITHMS, options=options)
    for limit in ALGORITHMS:
        assert try_new_key(fleet, limit) == SHARED
    fleet.daemons[0].control("ban", "add", OTHER)
    wait_for_value(lambda: set(bans(fleet.daemons[1])), {OTHER})
    fleet.wait_for_redis(up=True)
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


def test_the_documented_acl_with_a_database_number(testbed, redis):
    redis.start()

    assert_shares_everything(testbed, f"redis://{add_documented_user(redis)}@{redis.address}/5")
    assert_nothing_was_denied(redis)


def test_an_acl_with_only_what_the_release_used(testbed, redis):
    redis.start()
    commands = "ping eval evalsha time get set del pexpire pttl zadd zrem zscore zcard zrange"
    allowed = [f"+{name}" for name in f"{commands} zrangebyscore zremrangebyscore".split()]
    redis.command("ACL", "SETUSER", "gate", "on", f">{SECRET}", "~rl:*", *allowed)

    fleet = assert_shares_everything(testbed, f"redis://gate:{SECRET}@{redis.address}")

    for daemon in fleet.daemons:
        daemon.apply(fleet_policy({"async": bucket(100, sync="async")}))
    assert 95 <= fleet.ask("async", new_key(), 300)[200] <= 105


def test_two_prefixes_keep_counts_and_bans_apart(testbed, redis):
    redis.start()
    production, staging = (
        Fleet(testbed, redis.url, LIMITS, options=["--redis-prefix", name])
        for name in ("prod", "staging")
    )
    key = new_key()

    for fleet, address in (production, OTHER), (staging, "192.0.2.1"):
        assert fleet.ask("fail_close", key, 8) == SHARED
        fleet.daemons[0].control("ban", "add", address)
        wait_for_value(lambda fleet=fleet: set(bans(fleet.daemons[1])), {address})


def test_numbers_may_come_as_text(testbed, redis):
    redis.start()

    with numbers_as_text(redis) as url:
        fleet = assert_shares_everything(testbed, url)
        assert [daemon.metric("rlbpf_redis_errors_total") for daemon in fleet.daemons] == [0, 0]


@pytest.mark.parametrize("fate", ["killed", "demoted"])
def test_failover_by_dns(testbed, redis, fate):
    successor = testbed.new_redis()
    successor.ip, successor.port = SECOND_LOOPBACK, redis.port
    redis.start()
    successor.start()
    hosts = testbed.folder / "hosts"
    hosts.write_text(f"{redis.ip} redis.test\n")
    daemon = testbed.new_daemon()
    with_own_hosts = 'mount --bind "$0" /etc/hosts && exec "$@"'
    daemon.wrapper = ["unshare", "--mount", "sh", "-c", with_own_hosts, hosts]
    daemon.options += ["--redis", f"redis://redis.test:{redis.port}", "--redis-timeout", "500ms"]
    daemon.start()
    assert_metric(daemon, "rlbpf_redis_up", 1)

    if fate == "killed":
        redis.kill()
    else:
        redis.command("REPLICAOF", LOOPBACK, "1")
    assert_metric(daemon, "rlbpf_redis_up", 0)
    with hosts.open("r+") as file:  # In place, so that the name is never missing.
        file.write(successor.ip)
    moved_at = time.monotonic()
    assert_metric(daemon, "rlbpf_redis_up", 1)

    seconds = time.monotonic() - moved_at
    print(f"sharing resumed after {seconds:.2f} s")
    assert successor.script_calls() > 0
    assert_timely(seconds <= 2, f"sharing resumed after {seconds:.2f} s")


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
    assert redis.command("DBSIZE") == ["0"]
    assert len(redis.command("-n", "5", "KEYS", "rl:fail_close:*")) == 1
    assert_is_refused(testbed, f"{redis.url}/99", "out of range")


def test_unix_socket(testbed, redis):
    path = redis.folder / "redis.sock"
    redis.start("--unixsocket", path, "--requirepass", PASSWORD)
    wait_until(path.exists, "the socket exists")

    assert_shares(testbed, f"unix://{path}?db=2&password={IN_URL}")


def start_with_tls(redis, certificate, *options):
    files = ["--tls-cert-file", certificate.file, "--tls-key-file", certificate.key_file]
    redis.start("--tls-port", TLS_PORT, "--tls-auth-clients", "no", *files, *options)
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


def test_tls_with_a_client_certificate(testbed, redis):
    server, client = Certificate(redis.folder, LOOPBACK), Certificate(redis.folder, "gate.example")
    demand = ["--tls-auth-clients", "yes", "--tls-ca-cert-file", client.file]
    url, trust = start_with_tls(redis, server, *demand), ["--redis-ca", server.file]
    both = redis.folder / "both.pem"
    both.write_bytes(client.file.read_bytes() + client.key_file.read_bytes())

    assert_shares(testbed, url, *trust, "--redis-cert", client.file, "--redis-key", client.key_file)
    assert_shares(testbed, url, *trust, "--redis-cert", both)
    assert_is_refused(testbed, url, "--redis-cert", *trust)


def test_tls_options_that_cannot_work_stop_the_start(testbed):
    one, other = (Certificate(testbed.folder, name) for name in ("one.example", "other.example"))
    for scheme, options, complaint in [
        ("rediss", ["--redis-key", one.key_file], "needs --redis-cert"),
        ("rediss", ["--redis-cert", one.file], "cannot read the key"),
        ("rediss", ["--redis-cert", one.file, "--redis-key", other.key_file], "mismatch"),
        ("rediss", ["--redis-cert", testbed.folder / "absent"], "cannot read a PEM certificate"),
        ("rediss", ["--redis-server-name", "a b"], "not a host's name"),
        ("redis", ["--redis-server-name", one.name], "starts with rediss"),
    ]:
        command = testbed.new_daemon().command_line("--redis", f"{scheme}://{LOOPBACK}", *options)
        with testbed.gateway.entered():
            result = rlbpf(*command, check=False)

        assert result.returncode != 0
        assert complaint in result.stderr


def test_tls_to_a_node_that_announces_an_address(testbed, redis):
    certificate = Certificate(redis.folder, "redis.example")
    cluster = [
        "--cluster-enabled",
        "yes",
        "--tls-cluster",
        "yes",
        "--cluster-announce-ip",
        LOOPBACK,
    ]
    start_with_tls(redis, certificate, *cluster, "--tls-ca-cert-file", certificate.file)
    redis.command("CLUSTER", "ADDSLOTSRANGE", "0", "16383")
    wait_for_line(redis, "CLUSTER INFO", "cluster_state:ok")
    url, trust = f"rediss+cluster://{LOOPBACK}:{TLS_PORT}", ["--redis-ca", certificate.file]

    assert_shares(testbed, url, *trust, "--redis-server-name", certificate.name)
    assert_is_refused(testbed, url, "mismatch", *trust, "--redis-server-name", "other.example")
    assert_is_refused(testbed, url, "mismatch", *trust)


def start_sentinel(testbed, master):
    sentinel = testbed.new_redis()
    sentinel.start_as_sentinel(f"sentinel monitor main {LOOPBACK} {master.port} 1")
    return sentinel


def test_the_documented_acls_with_sentinel(testbed, redis):
    redis.start()
    sentinel, login = start_sentinel(testbed, redis), add_documented_user(redis)
    assert sentinel.command(*documented_acl("rlbpf-sentinel", SECRET)) == ["OK"]
    query = f"sentinel_username=rlbpf-sentinel&sentinel_password={SECRET}"
    url = f"redis+sentinel://{login}@{sentinel.address}/main/3?{query}"

    assert_shares_everything(testbed, url)
    assert_nothing_was_denied(redis, sentinel)

    redis.command("ACL", "SETUSER", "rlbpf", "-role")
    assert_shares(testbed, url)
    sentinel.command("ACL", "SETUSER", "rlbpf-sentinel", "-sentinel")
    assert_is_refused(testbed, url, "NOPERM")


def test_a_replica_that_takes_writes_is_not_taken_for_the_master(testbed, redis):
    redis.start("--replica-read-only", "no")
    url = f"redis+sentinel://{start_sentinel(testbed, redis).address}/main"
    fleet = assert_shares(testbed, url)

    redis.command("REPLICAOF", LOOPBACK, "1")

    fleet.wait_for_redis(up=False)
    assert_is_refused(testbed, url, "ROLE is not master")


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
    (counter,) = redis.command("KEYS", "rl:quota:*")
    digest = ["EVAL", "return redis.sha1hex(redis.call('GET', KEYS[1]) or '')", "1", counter]
    wait_for_value(lambda: replica.command(*digest), redis.command(*digest))

    with fleet.load("leased", "exact") as rounds:
        redis.kill()
        sentinel.wait_for_log("+promoted-slave")
        assert_sharing_resumes(fleet)

    assert_no_long_wait(rounds, 0)
    assert set(totals(rounds)) == {200}
    assert fleet.ask("quota", key, 100) == {200: 60, 429: 40}


def key_held_by(node, fleet):
    """A client's key that has used one of its quota, and the name of its counter."""
    while True:
        before, key = set(node.command("KEYS", "rl:quota:*")), new_key()
        assert fleet.ask("quota", key, 1) == {200: 1}
        if added := set(node.command("KEYS", "rl:quota:*")) - before:
            return key, added.pop()


@pytest.mark.usefixtures("redis")
def test_cluster_follows_a_moving_slot_and_a_lost_master(testbed):
    doomed, source, target, replica = nodes = start_cluster(testbed, with_replica=True)
    url = f"redis+cluster://{add_documented_user(*nodes)}@{doomed.address}"
    fleet = assert_shares_everything(testbed, url)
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
    assert_nothing_was_denied(*nodes)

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


@pytest.mark.usefixtures("redis")
def test_a_master_without_a_replica_takes_all_keys_with_it_only_under_full_coverage(testbed):
    doomed, *others = start_cluster(testbed)
    fleet = assert_shares(testbed, f"redis+cluster://{others[0].address}")
    (lost, _), (kept, _) = key_held_by(doomed, fleet), key_held_by(others[0], fleet)

    doomed.kill()
    wait_until(
        lambda: "cluster-require-full-coverage" in fleet.daemons[0].status()["redis"]["detail"],
        "status names the setting",
    )
    wait_for_line(others[0], "CLUSTER INFO", "cluster_state:fail")
    assert fleet.ask("quota", kept, 2) == {503: 2}

    for node in others:
        node.command("CONFIG", "SET", "cluster-require-full-coverage", "no")
    for daemon in fleet.daemons:
        wait_until(
            lambda daemon=daemon: "CLUSTERDOWN" not in daemon.status()["redis"]["detail"],
            "the other masters serve",
        )
        assert doomed.address in daemon.status()["redis"]["detail"]
    assert fleet.ask("quota", kept, 100) == {200: 99, 429: 1}
    assert fleet.ask("quota", lost, 2) == {503: 2}


@pytest.mark.usefixtures("redis")
def test_cluster_with_nameless_nodes_a_tagged_prefix_and_the_wrong_url(testbed):
    nodes = start_cluster(testbed, "--cluster-preferred-endpoint-type", "hostname")
    assert "?" in nodes[0].command("CLUSTER", "SLOTS")
    # No other node is at the address of the first one asked.
    assert nodes[0].command("CONFIG", "SET", "bind", f"{LOOPBACK} {SECOND_LOOPBACK}") == ["OK"]
    url = f"redis+cluster://{SECOND_LOOPBACK}:{nodes[0].port}"

    tagged = assert_shares_everything(testbed, url, "--redis-prefix", "{rl}")
    assert [daemon.stop() for daemon in tagged.daemons] == [0, 0]
    (stranger, _) = (node for node in nodes if node.command("DBSIZE") == ["0"])
    assert_is_refused(testbed, stranger.url, "needs a redis+cluster://", "--redis-prefix", "{rl}")

    fleet = assert_shares_everything(testbed, url)
    assert fleet.ask("quota", new_key, 60) == {200: 60}
    assert all(node.command("KEYS", "rl:quota:*") for node in nodes)
