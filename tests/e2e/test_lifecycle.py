"""Starting and stopping the daemon, and the command line's manners."""

import re
import signal
import stat
from contextlib import closing

import pytest

from lab.cli import rlbpf
from lab.http_client import HttpClient
from lab.network import GATEWAY_V4, LOOPBACK, endpoint
from policies import UNLIMITED


def run_to_failure(testbed, *options):
    daemon = testbed.new_daemon()
    with testbed.gateway.entered():
        return rlbpf(*daemon.command_line("--upstream", testbed.backend.url, *options), check=False)


@pytest.mark.parametrize("stop_signal", [signal.SIGTERM, signal.SIGINT], ids=["TERM", "INT"])
def test_signal_stops_the_daemon_cleanly_despite_an_idle_connection(testbed, stop_signal):
    daemon = testbed.start_daemon(UNLIMITED)
    client = testbed.client(daemon)
    assert client.fetch().status == 200

    daemon.send_signal(stop_signal)

    assert daemon.wait() == 0
    assert client.sock.recv(1) == b""
    assert not daemon.control_socket.exists()


def test_control_socket_is_closed_to_other_users(testbed):
    daemon = testbed.start_daemon(UNLIMITED)

    assert stat.S_IMODE(daemon.control_socket.stat().st_mode) == 0o660


def test_port_0_picks_a_port_and_metrics_can_be_off(testbed):
    daemon = testbed.new_daemon()
    daemon.start_bare(
        ["--listen", f"{LOOPBACK}:0", "--upstream", testbed.backend.url, "--metrics", "off"]
    )

    (listener,) = daemon.status()["listeners"]
    port = int(listener["address"].rpartition(":")[2])
    with closing(HttpClient(testbed.gateway, LOOPBACK, port)) as client:
        assert client.fetch().status == 200


def test_invalid_policy_stops_the_start(testbed):
    file = testbed.folder / "bad.yaml"
    file.write_text("version: 1\nlimts: {}\n")

    result = run_to_failure(testbed, "--listen", f"{LOOPBACK}:0", "--policy", file)

    assert result.returncode == 1
    assert "bad.yaml:2:1: error: limts: unknown field; did you mean 'limits'?" in result.stderr


def test_port_in_use_is_named(testbed):
    with testbed.gateway.bind(GATEWAY_V4) as squatter:
        squatter.listen()
        address = endpoint(*squatter.getsockname())
        result = run_to_failure(testbed, "--listen", address)

    assert result.returncode == 1
    assert address in result.stderr


def test_tls_without_a_certificate_is_refused(testbed):
    result = run_to_failure(testbed, "--listen", f"{LOOPBACK}:0", "--tls-listen", f"{LOOPBACK}:0")

    assert result.returncode != 0
    assert "--tls-listen" in result.stderr


def test_command_without_a_daemon_names_the_socket(tmp_path):
    result = rlbpf("status", "--control", tmp_path / "absent.sock", check=False)

    assert result.returncode == 1
    assert "absent.sock" in result.stderr


@pytest.mark.parametrize("arguments", [["frobnicate"], ["policy"], ["status", "--frobnicate"]])
def test_wrong_usage_exits_with_2(arguments):
    assert rlbpf(*arguments, check=False).returncode == 2


def test_version():
    assert re.search(r"\d+\.\d+\.\d+", rlbpf("--version").stdout)


def test_status_tells_of_forgotten_programs_and_a_missing_backend(testbed):
    daemon = testbed.start_daemon(attach="auto")
    daemon.stop()
    daemon.options = ["--listen", f":{daemon.ports.http}"]
    daemon.start()

    programs, backend = daemon.status()["notices"]

    assert f"rlbpf detach --pin-dir {daemon.pin_dir}" in programs
    assert "--upstream" in backend
    daemon.detach()
    assert daemon.status()["notices"] == [backend]
