"""`rlbpf policy check`, which needs no daemon and no root."""

import re

import pytest

from lab.cli import REPOSITORY, rlbpf


@pytest.fixture
def check(tmp_path):
    def run(text):
        file = tmp_path / "policy.yaml"
        file.write_text(text)
        return rlbpf("policy", "check", "-f", file, check=False)

    return run


@pytest.mark.parametrize("text", ["version: 1\n", '{"version": 1}'], ids=["yaml", "json"])
def test_only_the_version_is_required(check, text):
    assert check(text).returncode == 0


def test_default_policy_is_valid_and_commented(check):
    text = (REPOSITORY / "config" / "default.yaml").read_text()

    assert check(text).returncode == 0
    assert re.search(r"^\s*# ", text, re.MULTILINE)


def test_policy_in_the_readme_is_valid_and_short(check):
    readme = (REPOSITORY / "README.md").read_text()
    policy = re.search(r"^```yaml\n(.*?)^```", readme, re.MULTILINE | re.DOTALL)[1]

    result = check(policy)

    assert result.returncode == 0, result.stderr
    assert len([line for line in policy.splitlines() if line]) <= 10


def test_misspelt_field_gets_its_place_and_the_nearest_name(check, tmp_path):
    result = check("version: 1\nlimits:\n  api:\n    rate: 1/s\n    brust: 5\n")

    assert result.returncode == 1
    assert (
        f"{tmp_path}/policy.yaml:5:5: error: limits.api.brust: unknown field; did you mean 'burst'?"
        in result.stderr.splitlines()
    )


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("version: 1\nmode: blokc\n", 2, ["mode", "'block'"]),
        ("version: 1\nlimits:\n  api: {rate: fast}\n", 3, ["limits.api.rate"]),
        ("version: 1\nlimits:\n  api: {rate: 1/s, burst: -1}\n", 3, ["limits.api.burst"]),
        ("version: 1\nlimits:\n  api: {rate: 1/s}\nroutes:\n  - limits: [apj]\n", 5, ["'api'"]),
        (
            "version: 1\npackets:\n  - name: a\n    rate: 1/s\n"
            "    match: {protocol: udp, ports: [70000]}\n",
            5,
            ["ports"],
        ),
        ("version: 99\n", 1, ["version"]),
        ("version: 1\nmode: a: b\n", 2, []),
    ],
    ids=["choice", "rate", "burst", "limit-name", "port", "version", "syntax"],
)
def test_bad_value_gets_its_place(check, text, line, words):
    result = check(text)

    assert result.returncode == 1
    assert re.search(rf"policy\.yaml:{line}:\d+: error: ", result.stderr)
    assert [word for word in words if word not in result.stderr] == []


def test_missing_file_is_named(tmp_path):
    result = rlbpf("policy", "check", "-f", tmp_path / "absent.yaml", check=False)

    assert result.returncode == 1
    assert "absent.yaml" in result.stderr
