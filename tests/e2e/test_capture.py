"""`rlbpf capture`: the packets that the kernel drops, and the rule that dropped each."""

import fcntl
import json
import os
import re
import shutil
import signal
import socket
import struct
import subprocess
import time
from contextlib import contextmanager

import pytest

from checks import assert_datagrams_pass, assert_metric
from conftest import cannot_run
from lab import commands
from lab.cli import BINARY, clean_environment
from lab.network import CLIENTS_V4, CLIENTS_V6, GATEWAY_V4, GATEWAY_V6, INTERFACE
from lab.packets import send_syns, send_udp
from lab.process import DIE_WITH_PARENT
from lab.udp_sender import Stream
from lab.waiting import TIMEOUT
from policies import UDP_PORT, UNLIMITED, bucket, packet_policy, udp_rule

LIMITED, DENIED, BANNED, OTHER = CLIENTS_V4
POLICY = packet_policy(udp_rule(1)) | {"deny": [DENIED]}


@pytest.fixture
def tshark():
    if shutil.which("tshark") is None:
        cannot_run("tshark is missing; run scripts/setup")

    def read(file, *fields, stdin=None):
        command = ["tshark", "-n", "-r", file, "-T", "fields", *(f"-e{name}" for name in fields)]
        output = subprocess.check_output(command, stdin=stdin, text=True, timeout=TIMEOUT)
        return [line.split("\t") for line in output.splitlines()]

    return read


@contextmanager
def capturing(daemon, *options):
    """Enters once the capture is on."""
    command = [*DIE_WITH_PARENT, BINARY, "capture", "--control", daemon.control_socket, *options]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=clean_environment(), text=True, **pipes) as process:
        try:
            assert "capturing dropped packets" in process.stderr.readline()
            yield process
        finally:
            process.kill()


def finish(process, status=0):
    output, errors = process.communicate(timeout=TIMEOUT)
    assert process.returncode == status, errors
    return output.splitlines(), errors


def send(testbed, source, count, **fields):
    send_udp(testbed.clients, Stream(source, UDP_PORT, count=count, **fields))


def largest_ring(daemon):
    """The size of the largest ring buffer that the daemon holds."""
    maps = json.loads(commands.run("bpftool", "--json", "map", "show").stdout)
    descriptors = commands.run("grep", "-rsh", "^map_id", f"/proc/{daemon.pid}/fdinfo", check=False)
    held = {int(number) for number in re.findall(r"\d+", descriptors.stdout)}
    return max(m["max_entries"] for m in maps if m["id"] in held and m["name"] == "capture_ring")


@pytest.mark.vm
def test_each_drop_is_shown_with_its_rule(testbed, hook):
    daemon = testbed.start_daemon(POLICY, attach=hook, proxy=False)
    daemon.control("ban", "add", BANNED)

    with capturing(daemon, "--json", "--count", "6") as capture:
        send(testbed, LIMITED, 3)
        send(testbed, CLIENTS_V6[0], 2, payload_size=1000)
        send_syns(testbed.clients, DENIED, 80, 1)
        send(testbed, BANNED, 2)
        lines, errors = finish(capture)

    packets = [json.loads(line) for line in lines]
    fields = (
        "rule",
        "protocol",
        "source",
        "destination",
        "destination_port",
        "tcp_flags",
        "length",
    )
    assert [tuple(packet[field] for field in fields) for packet in packets] == [
        *[("udp", "udp", LIMITED, GATEWAY_V4, UDP_PORT, "", 74)] * 2,
        ("udp", "udp", CLIENTS_V6[0], GATEWAY_V6, UDP_PORT, "", 1062),
        ("deny", "tcp", DENIED, GATEWAY_V4, 80, "SYN", 74),
        *[("ban", "udp", BANNED, GATEWAY_V4, UDP_PORT, "", 74)] * 2,
    ]
    assert [len(bytes.fromhex(packet["data"])) for packet in packets[1:3]] == [74, 512]
    assert errors == "6 captured, 0 lost\n"


def test_a_refused_handshake_names_its_rule(testbed, hook):
    match = {"protocol": "tcp", "ports": [80]}
    rule = {"name": "web", "match": match, "count": "handshakes", **bucket(1)}
    daemon = testbed.start_daemon(packet_policy(rule), attach=hook, proxy=False)

    with (
        testbed.gateway.bind(GATEWAY_V4, 80) as listener,
        capturing(daemon, "--count=1") as capture,
    ):
        listener.listen()
        with testbed.clients.connect(GATEWAY_V4, 80, LIMITED), listener.accept()[0]:
            send_syns(testbed.clients, LIMITED, 80, 1)
            (line,), _ = finish(capture)

    expected = rf"{INTERFACE} dropped by web: tcp {LIMITED}:\d+ > {GATEWAY_V4}:80 SYN, 74 bytes"
    assert re.fullmatch(rf"[\d-]+T[\d:]+\.\d{{6}}Z {expected}", line)


def test_tshark_reads_a_file_with_both_framings(testbed, hook, tshark):
    set_interface, tun_without_header = 0x400454CA, 0x1001
    with testbed.gateway.entered():
        tun = os.open("/dev/net/tun", os.O_RDWR)
    with os.fdopen(tun, "wb", buffering=0) as tunnel:
        fcntl.ioctl(tunnel, set_interface, struct.pack("16sH22x", b"tun0", tun_without_header))
        testbed.gateway.ip("link set tun0 up")
        attach = {"xdp": "xdp-generic", "tc": "tc"}[hook]
        options = ["--interface", "tun0"]
        daemon = testbed.start_daemon(POLICY, attach=attach, proxy=False, options=options)
        file = testbed.folder / "dropped.pcapng"
        ends = socket.inet_aton(DENIED) + socket.inet_aton(GATEWAY_V4)
        bare = struct.pack("!BxH4xBB2x8s4H", 0x45, 28, 64, socket.IPPROTO_UDP, ends, 9, 7, 8, 0)

        started = time.time()
        with capturing(daemon, "--count", "2", "-w", file) as capture:
            send(testbed, LIMITED, 2, payload_size=999)
            tunnel.write(bare)
            finish(capture)

    fields = ("frame.interface_name", "frame.comment", "ip.src", "udp.dstport", "frame.len")
    assert tshark(file, *fields, "eth.type") == [
        [INTERFACE, "dropped by udp", LIMITED, str(UDP_PORT), "1041", "0x0800"],
        ["tun0", "dropped by deny", DENIED, "7", "28", ""],
    ]
    assert all(started < float(at) < time.time() for (at,) in tshark(file, "frame.time_epoch"))
    assert file.stat().st_mode & 0o777 == 0o600


def test_tshark_reads_a_pipe(testbed, tshark):
    daemon = testbed.start_daemon(POLICY, attach="xdp", proxy=False)

    with capturing(daemon, "--count", "3", "-w", "-") as capture:
        send(testbed, DENIED, 3)
        assert tshark("-", "frame.comment", stdin=capture.stdout) == [["dropped by deny"]] * 3


@pytest.mark.parametrize(
    ("options", "flooder", "wanted"),
    [
        (["--source", f"{OTHER}/32"], LIMITED, OTHER),
        (["--source", "::/0"], LIMITED, CLIENTS_V6[0]),
        (["--rule", "udp"], DENIED, OTHER),
    ],
)
def test_a_flood_does_not_hide_what_is_asked_for(testbed, options, flooder, wanted):
    testbed.udp_sink(UDP_PORT)
    daemon = testbed.start_daemon(POLICY, attach="xdp", proxy=False)

    with capturing(daemon, "--json", "--count", "20", *options) as capture:
        flood = Stream(flooder, UDP_PORT, count=30_000)
        send_udp(testbed.clients, flood, Stream(wanted, UDP_PORT, count=21, per_second=100))
        lines, errors = finish(capture)

    assert [json.loads(line)["source"] for line in lines] == [wanted] * 20
    assert errors == "20 captured, 0 lost\n"


def test_the_rate_is_bounded_and_the_rest_counted_as_lost(testbed):
    sent, per_second = 30_000, 2000
    testbed.udp_sink(UDP_PORT)
    daemon = testbed.start_daemon(POLICY, attach="xdp", proxy=False)

    with capturing(daemon, "--rule", "udp", "-w", testbed.folder / "flood.pcapng") as capture:
        started = time.monotonic()
        send(testbed, LIMITED, sent, cpu=min(os.sched_getaffinity(0)))
        assert_metric(daemon, "rlbpf_packets_total", sent - 1, rule="udp", action="dropped")
        seconds = time.monotonic() - started
        assert "too fast" in capture.stderr.readline()
        # The note of this comes after all the packets.
        daemon.apply(UNLIMITED)
        assert "drops nothing" in capture.stderr.readline()
        capture.send_signal(signal.SIGINT)
        _, errors = finish(capture)

    captured, lost = map(int, re.fullmatch(r"(\d+) captured, (\d+) lost\n", errors).groups())
    assert captured + lost == sent - 1
    assert per_second <= captured <= per_second * (1 + seconds)


def test_a_daemon_that_stops_ends_the_capture_and_goes_on_enforcing(testbed):
    sink = testbed.udp_sink(UDP_PORT)
    daemon = testbed.start_daemon(POLICY, attach="xdp", proxy=False)

    with capturing(daemon) as capture:
        assert daemon.stop() == 0
        assert "the daemon" in finish(capture, status=1)[1]

    assert "the capture has ended" in daemon.log
    assert_datagrams_pass(testbed, sink, LIMITED, sent=5, passed=1)


def test_it_follows_its_rule_through_applies_and_keeps_buckets_and_counts(testbed):
    sink = testbed.udp_sink(UDP_PORT)
    daemon = testbed.start_daemon(POLICY, attach="xdp", proxy=False)
    assert_datagrams_pass(testbed, sink, LIMITED, sent=2, passed=1)
    first = udp_rule(1, name="first", match={"protocol": "udp", "sources": [OTHER]})

    with capturing(daemon, "--rule", "udp", "--json") as capture:
        send(testbed, LIMITED, 1)
        daemon.apply(packet_policy(first, udp_rule(1)))
        send(testbed, OTHER, 5)
        send(testbed, LIMITED, 2)
        assert_metric(daemon, "rlbpf_packets_total", 4, rule="udp", action="dropped")
        daemon.apply(packet_policy(first))
        assert "drops nothing by the rule 'udp'" in capture.stderr.readline()
        capture.send_signal(signal.SIGINT)
        lines, errors = finish(capture)

    assert [json.loads(line)["source"] for line in lines] == [LIMITED] * 3
    assert errors == "3 captured, 0 lost\n"
    daemon.wait_for_log("the capture has ended")
    assert_metric(daemon, "rlbpf_packets_total", 4, rule="first", action="dropped")


def test_top_still_weighs_sources_during_a_capture(testbed):
    daemon = testbed.start_daemon(POLICY, attach="xdp", proxy=False)
    command = [BINARY, "top", "--json", "--interval", "1500ms", "--control", daemon.control_socket]

    with (
        capturing(daemon, "--rule", "ban"),
        subprocess.Popen(command, stdout=subprocess.PIPE) as watch,
    ):
        send(testbed, DENIED, 1_000_000, seconds=0.7)
        top = json.load(watch.stdout)

    counted = top["rules"][0]["refused_per_second"]
    assert top["sources"][0]["refused_per_second"] == pytest.approx(counted, rel=0.2)


def test_one_capture_at_a_time_and_a_killed_one_is_turned_off(testbed):
    daemon = testbed.start_daemon(POLICY, attach="xdp", proxy=False)
    ring_while_off = largest_ring(daemon)

    with capturing(daemon):
        assert largest_ring(daemon) > ring_while_off
        assert "another capture is running" in daemon.control("capture", check=False).stderr

    daemon.wait_for_log("the capture has ended")
    assert largest_ring(daemon) == ring_while_off <= 1 << 16
    with capturing(daemon, "--count", "1") as capture:
        send(testbed, DENIED, 1)
        assert len(finish(capture)[0]) == 1


def test_mistakes_are_named_and_leave_the_file_alone(testbed):
    policy = packet_policy(udp_rule(1), udp_rule(1, name="trial", mode="detect", match={}))
    daemon = testbed.start_daemon(policy, attach="xdp", proxy=False)
    proxy_alone = testbed.start_daemon()
    file = testbed.folder / "earlier.pcapng"
    file.write_text("earlier")

    for asked, options, error in [
        (daemon, ["--rule", "upd", "-w", file], "named 'upd' is in block mode; these are: udp, "),
        (daemon, ["--rule", "trial"], "named 'trial' is in block mode"),
        (daemon, ["--source", "198.51.100.0/33"], "--source: "),
        (daemon, ["-w", file / "below"], f"cannot write {file}/below"),
        (proxy_alone, [], "no --interface"),
    ]:
        result = asked.control("capture", *options, check=False)
        assert (result.returncode, error in result.stderr) == (1, True), result.stderr
    assert file.read_text() == "earlier"
    for options in (["--count", "0"], ["--count=-1"], ["--json", "-w", file]):
        assert daemon.control("capture", *options, check=False).returncode == 2
