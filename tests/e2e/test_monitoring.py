"""The dashboard and the alert rules, against a real Prometheus that scrapes the daemon."""

import json
import re
from contextlib import closing
from urllib.parse import urlencode

import pytest

from checks import assert_datagrams_pass, assert_requests_pass
from lab import commands
from lab.cli import REPOSITORY
from lab.http_client import HttpClient
from lab.network import CLIENTS_V4, LOOPBACK
from lab.process import Server
from lab.waiting import wait_for_value
from policies import UDP_PORT, two_layer_policy

ALERTS = REPOSITORY / "config/alerts.yaml"
DASHBOARD = REPOSITORY / "config/grafana-dashboard.json"
CLIENT = CLIENTS_V4[0]


class Prometheus(Server):
    PORT = 9090

    def __init__(self, testbed, daemon):
        folder = testbed.folder / "prometheus"
        folder.mkdir()
        super().__init__(testbed.gateway, folder / "prometheus.log")
        testbed.own(self)
        targets = [{"targets": [f"{LOOPBACK}:{daemon.ports.metrics}"]}]
        config = {
            "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
            "rule_files": [str(ALERTS)],
            "scrape_configs": [{"job_name": "rlbpf", "static_configs": targets}],
        }
        (folder / "config.yaml").write_text(json.dumps(config))
        options = [
            f"--config.file={folder}/config.yaml",
            f"--storage.tsdb.path={folder}/data",
            f"--web.listen-address={LOOPBACK}:{self.PORT}",
        ]
        self._launch(["prometheus", *options], lambda: "ready to receive web requests" in self.log)

    def ask(self, path, **parameters):
        with closing(HttpClient(self.host, LOOPBACK, self.PORT)) as client:
            response = client.fetch(f"/api/v1/{path}?{urlencode(parameters)}")
        assert response.status == 200, (parameters, response.body)
        return json.loads(response.body)["data"]

    def without_data(self, queries):
        return [query for query in queries if not self.ask("query", query=query)["result"]]

    def rules(self):
        return self.ask("rules")["groups"][0]["rules"]

    def raised_alerts(self):
        return {rule["name"] for rule in self.rules() if rule["state"] != "inactive"}


def dashboard_queries():
    return [
        target["expr"].replace("$instance", ".+").replace("$__rate_interval", "1m")
        for panel in json.loads(DASHBOARD.read_text())["panels"]
        for target in panel["targets"]
    ]


@pytest.fixture
def daemon(testbed, redis):
    """With every part that has metrics, and traffic through both layers."""
    redis.start()
    daemon = testbed.start_daemon(two_layer_policy(5, 2), attach="xdp", redis=redis)
    assert_datagrams_pass(testbed, testbed.udp_sink(UDP_PORT), CLIENT, sent=20, passed=5)
    assert_requests_pass(testbed.client(daemon, CLIENT), sent=6, passed=2)
    return daemon


def test_promtool_accepts_the_rules():
    commands.run("promtool", "check", "rules", "--lint-fatal", ALERTS)


def test_promtool_accepts_the_metrics(daemon):
    commands.run("promtool", "check", "metrics", stdin=daemon.metrics().text)


def test_every_query_finds_data_and_alerts_follow_faults(testbed, daemon, redis):
    prometheus = Prometheus(testbed, daemon)
    # An alert on a misspelt name would stay silent for ever.
    selectors = [
        selector
        for rule in prometheus.rules()
        for selector in re.findall(r"\b(?:up|rlbpf_\w+|process_\w+)\b(?:\{.*?\})?", rule["query"])
    ]

    wait_for_value(lambda: prometheus.without_data(["up"]), [])
    wait_for_value(lambda: prometheus.without_data(dashboard_queries() + selectors), [])
    wait_for_value(lambda: {rule["health"] for rule in prometheus.rules()}, {"ok"})
    assert prometheus.raised_alerts() == set()

    redis.stop()
    wait_for_value(prometheus.raised_alerts, {"RlbpfRedisDown"})
    daemon.stop()
    wait_for_value(prometheus.raised_alerts, {"RlbpfDown"})
