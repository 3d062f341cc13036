"""What programs read from the release is still there: JSON, metrics, logs and refusals.

One tour of every command is made with the release and with this build, and the two are compared.
"""

import json
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from ban_rig import OTHER, POLITE, RUDE
from help_pages import help_pages
from lab import release
from lab.cli import BINARY, policy_text, rlbpf
from lab.network import CLIENTS_V6
from lab.waiting import wait_until
from policies import bucket, packet_policy, udp_rule
from released_rig import assert_nothing_lost, leaves, start_sharing
from traffic import steady_datagrams

BAN = {"after": 2, "within": "1m", "for": "10m"}
ACCESS_LOG = f'{RUDE} - - [10/Oct/2025:13:55:36 +0000] "GET /login HTTP/1.1" 200 1\n' * 5 + "?\n"


def policy(burst):
    return packet_policy(udp_rule(5)) | {
        # The unused limit earns a warning, so that the lists of diagnostics are not empty.
        "limits": {"api": bucket(burst), "login": bucket(1, ban=BAN), "unused": bucket(1)},
        "routes": [
            {"match": {"path": "/login"}, "limits": ["login"]},
            {"limits": ["api"], "upstream": "http://127.0.0.1:1"},
        ],
    }


def json_facts(subject, text):
    for path, value in leaves(json.loads(text)):
        yield subject, path, "number" if type(value) in (int, float) else type(value).__name__


def metric_facts(metrics):
    for name, kind in re.findall(r"^# TYPE (\S+) (\S+)", metrics.text, re.MULTILINE):
        yield "metric", name, kind
    for sample in metrics.samples:
        for label, value in sample.labels.items():
            yield "label", sample.name, label, "any" if label == "version" else value


class Tour:
    """Uses a daemon as an operator would, and notes the form of all that comes back."""

    def __init__(self, testbed, redis, *, binary, cli):
        self.facts = set()
        self._testbed = testbed
        self._access_log = testbed.folder / "access.log"
        self._access_log.unlink(missing_ok=True)
        redis.command("FLUSHALL")
        logs = ["--access-log", self._access_log, "--log-format", "json"]
        self._daemon = start_sharing(
            testbed, redis, policy(1), attach="tc", options=logs, binary=binary
        )
        self._daemon.cli = cli

        self._change_policies()
        self._send_traffic()
        self._inspect()
        self._leave()

    def _run(self, command, *arguments, needs_daemon=True, check=True, stdin=""):
        if needs_daemon:
            arguments += ("--control", self._daemon.control_socket)
        words = (*command.split(), "--json", *arguments)
        with self._daemon.host.entered():
            result = rlbpf(*words, check=check, stdin=stdin, binary=self._daemon.cli)
        self.facts |= {(command, "exits with", result.returncode)}
        self.facts.update(json_facts(command, result.stdout))
        return json.loads(result.stdout)

    def _change_policies(self):
        self._run("policy check", "-", needs_daemon=False, stdin=policy_text(policy(2)))
        self._run("policy check", "-", needs_daemon=False, check=False, stdin="version: 0")
        self._run("policy apply", "-", "--try", "1h", stdin=policy_text(policy(2)))
        self._run("policy confirm")
        assert self._run("policy rollback", "1")["revision"] == 3

    def _send_traffic(self):
        client = self._testbed.client(self._daemon, POLITE)
        for response in (client.fetch("/login", headers={"User-Agent": "tour"}) for _ in range(2)):
            self.facts |= {("header", response.status, name.lower()) for name in response.headers}
        self.facts.update(json_facts("refusal", response.body))

        watcher = self._testbed.client(self._daemon, RUDE)
        with steady_datagrams(self._testbed, CLIENTS_V6[0]), ThreadPoolExecutor() as pool:

            def top_is_full():
                top = pool.submit(self._run, "top", "--interval", "200ms")
                while not top.done():
                    watcher.fetch()
                return top.result()["sources"] and top.result()["keys"]

            wait_until(top_is_full, "top shows a source and a key")

    def _inspect(self):
        self._run("ban add", OTHER, "--for", "1h", "--reason", "scraping")
        assert [ban["address"] for ban in self._run("ban list")["bans"]] == [OTHER]
        self._run("ban remove", OTHER)
        assert self._run("key show", "api", RUDE)["windows"][0]["remaining"] == 0
        assert self._run("key reset", "api", RUDE)["windows"][0]["remaining"] == 1
        self._run("policy explain", "GET", "/", "--from", RUDE)
        self._run("policy show")
        self._run("policy history")
        self._run("status")
        self._run("doctor", "--pin-dir", self._daemon.pin_dir, check=False)
        file = self._daemon.policy_file
        self._run("policy simulate", "-f", file, needs_daemon=False, stdin=ACCESS_LOG)
        self.facts.update(metric_facts(self._daemon.metrics()))

    def _leave(self):
        assert self._daemon.stop() == 0
        self._run("detach", "--pin-dir", self._daemon.pin_dir, needs_daemon=False)
        for subject, text in ("log", self._daemon.log), ("access", self._access_log.read_text()):
            for line in text.splitlines():
                self.facts.update(json_facts(subject, line))


def test_the_tour_meets_every_released_command_and_metric(testbed, redis, released):
    redis.start()
    reporting = [words for words, page in help_pages(binary=released) if "\n  --json" in page]
    exposition = "".join(file.read_text() for file in release.SOURCE.glob("daemon/metrics/*.cpp"))
    metrics = re.findall(r'"((?:rlbpf|process)_\w+)"', exposition)

    facts = Tour(testbed, redis, binary=released, cli=released).facts

    assert_nothing_lost([" ".join(words) for words in reporting], [fact[0] for fact in facts])
    assert_nothing_lost(metrics, [fact[1] for fact in facts if fact[0] == "metric"])


@pytest.mark.parametrize("driver", ["current", "released"])
def test_every_field_and_metric_remains_under_either_cli(testbed, redis, released, driver):
    redis.start()
    before = Tour(testbed, redis, binary=released, cli=released)

    after = Tour(testbed, redis, binary=BINARY, cli=released if driver == "released" else BINARY)

    assert_nothing_lost(before.facts, after.facts)
