"""What `policy check` says of packet rules."""

import pytest

from lab.cli import rlbpf

SSH, REPLIES = "also limits SSH", "also limits the replies"


@pytest.fixture
def check(tmp_path):
    def run(*rules):
        file = tmp_path / "policy.yaml"
        lines = (f"  - {{name: r{n}, rate: 1/s, {rule}}}\n" for n, rule in enumerate(rules))
        file.write_text("version: 1\npackets:\n" + "".join(lines))
        return rlbpf("policy", "check", "-f", file, check=False)

    return run


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ("count: handshake", "handshakes"),
        ("count: handshakes, match: {protocol: udp}", "only tcp has handshakes"),
        ("count: handshakes, match: {protocol: [tcp, udp]}", "a rule of their own"),
        ("count: handshakes, match: {syn: false}", "begin with a client's SYN"),
        ("count: handshakes, match: {reply: true}", "begin with a client's SYN"),
        ("count: handshakes, bandwidth: 1MB/s", "has only a rate"),
        ("match: {protocol: icmp, source_ports: [53]}", "only tcp, udp and sctp have ports"),
        ("match: {interfaces: [a-very-long-name]}", "from 1 to 15 characters"),
        ("match: {interfaces: ['eth*']}", "wildcards are not supported"),
        ("match: {interfaces: 'eth0,eth1'}", "write several as a list"),
        (f"match: {{interfaces: {[f'eth{n}' for n in range(65)]}}}", "more than the limit of 64"),
        ("match: {destinations: [example.com]}", "example.com"),
        (f"match: {{source_ports: {list(range(1, 515, 2))}}}", "more than the limit of 256"),
    ],
    ids=lambda text: text[:40],
)
def test_a_rule_that_cannot_work_is_refused(check, rule, cause):
    result = check(rule)

    assert result.returncode == 1
    assert "policy.yaml:3:" in result.stderr
    assert cause in result.stderr


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        (["mode: block"], [SSH, REPLIES]),
        (["mode: detect"], []),
        (["match: {protocol: udp}"], [REPLIES]),
        (["match: {protocol: udp, reply: false}"], []),
        (["match: {protocol: udp, reply: true}", "match: {protocol: udp}"], []),
        (["match: {protocol: icmp}"], []),
        (["count: handshakes"], [SSH]),
        (["match: {ports: [1-1024]}"], [SSH]),
        (["match: {ports: [22]}", "count: handshakes"], []),
        (["match: {ports: [80], destinations: [192.0.2.1]}", "match: {ports: [80]}"], []),
        (["match: {ports: [80]}", "match: {ports: [80], source_ports: [1]}"], ["unreachable"]),
        (["match: {ports: [80], interfaces: a}", "match: {ports: [80]}"], []),
        (["match: {ports: [80], interfaces: a}", "match: {ports: [80], interfaces: [a, b]}"], []),
        (
            ["match: {ports: [80], interfaces: [a, b]}", "match: {ports: [80], interfaces: b}"],
            ["unreachable"],
        ),
        (["match: {ports: [22], interfaces: a}", "match: {syn: true, interfaces: a}"], []),
        (["match: {ports: [22], interfaces: a}", "match: {syn: true}"], [SSH]),
    ],
)
def test_warnings(check, rules, expected):
    result = check(*rules)

    assert result.returncode == 0
    assert [each for each in (SSH, REPLIES, "unreachable") if each in result.stderr] == expected
