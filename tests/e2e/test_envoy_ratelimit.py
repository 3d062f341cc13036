"""Real Envoy on the shipped recipe, with two daemons and Redis as its rate limit service."""

import re
import signal
import time
from contextlib import closing

import pytest
import yaml

from ban_rig import POLITE, RUDE, SSH_PORT, bans, is_answered, is_dropped
from conftest import cannot_run
from lab.cli import REPOSITORY
from lab.envoy import RECIPE, RLS_PORT, Envoy, recipe_for
from lab.front_proxy import FRONT_PORT, find_program
from lab.http_client import HttpClient
from lab.network import GATEWAY_V4, LOOPBACK, endpoint
from lab.waiting import wait_for_value, wait_until

PORTS = [RLS_PORT, RLS_PORT + 1]
# A busy machine cannot keep Envoy's 20 ms.
ENVOY_TIMEOUT = "1s"
# Longer than Envoy waits, so only the deadline of each call can end a wait in time.
OPTIONS = ["--workers", "1", "--redis-timeout", "1100ms"]
YEAR = 365 * 86400
RATELIMIT_FILE = """\
domain: edge
descriptors:
  - key: remote_address
    rate_limit: {unit: year, requests_per_unit: 1000}
  - key: api_key
    rate_limit:
      unit: year
      requests_per_unit: 6
  - key: api_key
    value: partner
    rate_limit:
      unlimited: true
"""


class Site:
    def __init__(self, testbed, redis):
        self._testbed, self._redis = testbed, redis
        self.envoy = Envoy(testbed)
        self.daemons = []

    def start(self, policy, attach=None, edit=lambda recipe: recipe):
        """Only the first daemon is attached, as an interface takes one."""
        for port in PORTS:
            daemon = self._testbed.start_daemon(
                policy,
                proxy=False,
                attach=None if self.daemons else attach,
                options=[*OPTIONS, "--rls-listen", endpoint(LOOPBACK, port)],
                environment={"REDIS_URL": self._redis.address},
            )
            self.daemons.append(daemon)
        self.wait_for_redis(up=1)
        self.envoy.start(
            edit(recipe_for(self._testbed.backend.server_address[1], PORTS, ENVOY_TIMEOUT))
        )

    def wait_for_redis(self, up):
        for daemon in self.daemons:
            wait_for_value(lambda daemon=daemon: daemon.metric("rlbpf_redis_up"), up)

    def fetch(self, count, key=None, source=POLITE):
        headers = {"X-Api-Key": key} if key else {}
        with closing(HttpClient(self._testbed.clients, GATEWAY_V4, FRONT_PORT, source)) as client:
            return [client.fetch(headers=headers) for _ in range(count)]

    def statuses(self, count, key=None, source=POLITE):
        return [answer.status for answer in self.fetch(count, key, source)]


@pytest.fixture
def site(testbed, redis):
    if find_program("envoy") is None:
        cannot_run("envoy is missing; run scripts/setup")
    redis.start()
    return Site(testbed, redis)


def test_two_daemons_keep_one_limit_of_a_ratelimit_file(site, testbed):
    site.start(RATELIMIT_FILE)

    answers = site.fetch(10, "ann")

    assert [each.status for each in answers] == [200] * 6 + [429] * 4
    assert [int(each.headers["x-ratelimit-remaining"]) for each in answers[:7]] == [
        *range(5, -1, -1),
        0,
    ]
    assert answers[0].headers["x-ratelimit-limit"].startswith("6, 1000;w=")
    reset = int(answers[-1].headers["x-ratelimit-reset"])
    assert reset == pytest.approx(YEAR - time.time() % YEAR, abs=30)
    assert len(testbed.backend.requests) == 6
    assert site.statuses(1, "bob") + site.statuses(9, "partner") == [200] * 10
    assert [daemon.metric("rlbpf_rls_calls_total") for daemon in site.daemons] == [10, 10]
    assert site.envoy.outcomes() == {"ok": 16, "over_limit": 4}


def test_the_documented_policy_has_a_sliding_window_and_bans_in_the_kernel(site, testbed):
    page = (REPOSITORY / "docs" / "envoy.md").read_text()
    policy = yaml.safe_load(re.search(r"^```yaml\n(version.*?)^```", page, re.M | re.S)[1])
    policy["limits"]["key"]["rate"] = "4/h"
    policy["limits"]["client"] |= {"rate": "1/h", "burst": 10}
    policy["limits"]["client"]["ban"]["after"] = 3
    site.start(policy, attach="xdp")

    answers = site.fetch(6, "ann")
    assert [each.status for each in answers] == [200] * 4 + [429] * 2
    # A fixed window would end on the hour.
    assert int(answers[-1].headers["x-ratelimit-reset"]) > 3500

    assert site.statuses(12, source=RUDE) == [200] * 10 + [429] * 2
    assert bans(site.daemons[0]) == {}
    with testbed.clients.connect(GATEWAY_V4, FRONT_PORT, RUDE) as connection:
        connection.sendall(b"GET / HTTP/1.1\r\nHost: site\r\n\r\n" * 4)
        wait_until(lambda: is_dropped(testbed, RUDE, FRONT_PORT), "the kernel drops it")
    assert int(bans(site.daemons[0])[RUDE]["packets_dropped"]) > 0
    assert is_answered(testbed, RUDE, SSH_PORT)
    assert site.statuses(1) == [200]


@pytest.mark.parametrize("fault", [signal.SIGSTOP, signal.SIGKILL], ids=["stopped", "killed"])
def test_every_call_is_answered_without_redis(site, redis, fault):
    site.start(RATELIMIT_FILE)
    assert site.statuses(2, "ann") == [200] * 2

    redis.send_signal(fault)
    if fault == signal.SIGKILL:
        redis.wait()

    # Each daemon counts alone.
    assert site.statuses(40, "bob") == [200] * 12 + [429] * 28
    site.wait_for_redis(up=0)
    assert site.statuses(2, "bob") + site.statuses(2, "eve") == [429] * 2 + [200] * 2
    assert site.envoy.outcomes() == {"ok": 16, "over_limit": 30}


def test_envoy_runs_the_patches_for_istio(site):
    filters = yaml.safe_load_all(RECIPE.with_name("istio-ratelimit.yaml").read_text())
    call, descriptors = (each["spec"]["configPatches"][0]["patch"]["value"] for each in filters)
    call["typed_config"]["timeout"] = ENVOY_TIMEOUT

    def patch(recipe):
        config = yaml.safe_load(recipe)
        resources = config["static_resources"]
        manager = resources["listeners"][0]["filter_chains"][0]["filters"][0]["typed_config"]
        manager["http_filters"][0] = call
        manager["route_config"]["virtual_hosts"][0] |= descriptors
        resources["clusters"][0]["name"] = "outbound|8081||rlbpf.default.svc.cluster.local"
        return yaml.safe_dump(config)

    site.start(RATELIMIT_FILE, edit=patch)

    assert site.statuses(7, "ann") == [200] * 6 + [429]


def test_variables_that_are_not_read_get_a_warning(testbed, redis):
    socket = testbed.folder / "redis.sock"
    redis.start("--unixsocket", socket)
    left_over = {"REDIS_AUTH": "hunter2", "REDIS_TLS": "false", "SHADOW_MODE": "true"}
    daemon = testbed.start_daemon(
        RATELIMIT_FILE,
        proxy=False,
        options=["--rls-listen", endpoint(LOOPBACK, RLS_PORT)],
        environment={"REDIS_URL": str(socket), "REDIS_TYPE": "SINGLE", **left_over},
    )

    wait_for_value(lambda: daemon.metric("rlbpf_redis_up"), 1)
    assert re.findall(r"(\w+) is set, but", daemon.log) == ["REDIS_AUTH", "SHADOW_MODE"]
    assert "hunter2" not in daemon.log
