"""What is installed: by `cmake --install`, and by the package in a root with no build tools."""

import fcntl
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from lab import commands, debian_root
from lab.cli import BINARY, REPOSITORY
from lab.network import INTERFACE

BUILD = REPOSITORY / "build"


def run_slowly(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr
    return result.stdout.strip()


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prefix")
    run_slowly(REPOSITORY / "packaging/install-files", BINARY, folder)
    (folder / "bin").mkdir()
    shutil.copy(BINARY, folder / "bin/rlbpf")
    return folder


def test_systemd_accepts_the_unit(prefix):
    result = commands.run(
        *("systemd-analyze", "verify", prefix / "lib/systemd/system/rlbpf.service"),
        environment={**os.environ, "MANPATH": str(prefix / "share/man")},
    )

    assert "rlbpf" not in result.stdout + result.stderr


def test_the_man_page_reaches_every_level_of_commands(prefix):
    result = commands.run("man", "--warnings", "-l", prefix / "share/man/man8/rlbpf.8")

    assert result.stderr == ""
    for words in ("rlbpf policy apply", "--dry-run", "rlbpf ban add", "--drain-timeout D"):
        assert words in result.stdout


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("pol", ["policy"]),
        ("ban ", ["add", "remove", "list"]),
        ("policy apply policy.yaml --dr", ["--dry-run"]),
        ("policy check --fi", ["--file"]),
        ("policy apply ", []),
    ],
)
def test_completion(prefix, line, offered):
    script = """source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
        _rlbpf "$1"; echo "${COMPREPLY[@]}" """
    completion = prefix / "share/bash-completion/completions/rlbpf"

    result = commands.run("bash", "-c", script, completion, BINARY, *line.split(" "))

    assert result.stdout.split() == offered


def test_the_config_as_shipped_attaches_to_nothing(testbed, prefix):
    daemon = testbed.start_daemon(
        proxy=False, options=["--config", prefix / "etc/rlbpf/rlbpf.conf"]
    )

    assert [listener["kind"] for listener in daemon.status()["listeners"]] == ["metrics"]
    assert not daemon.pin_dir.exists()


def test_the_options_in_the_configs_comments_exist(prefix):
    lines = (prefix / "etc/rlbpf/rlbpf.conf").read_text().splitlines()
    names = [line[1:].split()[0] for line in lines if line[:1] == "#" and line[1:2].isalpha()]
    usage = commands.run(BINARY, "run", "--help").stdout

    assert names
    assert [name for name in names if f"  --{name} " not in usage] == []


@pytest.mark.package
def test_cmake_installs_a_binary_that_needs_no_checkout(testbed):
    folder = testbed.folder / "prefix"
    with (BUILD / ".lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        run_slowly("cmake", "--install", BUILD, "--prefix", folder)
    (BUILD / "install_manifest.txt").unlink()
    hide_checkout = 'cd / && mount -t tmpfs tmpfs "$0" && exec "$@"'
    daemon = testbed.new_daemon()
    daemon.binary = folder / "bin/rlbpf"
    daemon.wrapper = ["unshare", "--mount", "sh", "-c", hide_checkout, REPOSITORY]
    daemon.options = ["--interface", INTERFACE, "--upstream", testbed.backend.url]
    daemon.options += ["--listen", f":{daemon.ports.http}"]

    daemon.start()

    assert testbed.client(daemon).statuses(1) == [200]
    assert daemon.metric("rlbpf_attached") == 1
    assert str(daemon.binary) in (folder / "lib/systemd/system/rlbpf.service").read_text()


@pytest.mark.package
@pytest.mark.timeout(1200)
def test_the_package_brings_all_that_it_needs_to_a_minimal_root(root):
    """test_systemd.py runs the service, in a root that has more in it."""
    environment = {**os.environ, **debian_root.ENVIRONMENT, "DEBIAN_FRONTEND": "noninteractive"}
    with tempfile.TemporaryDirectory(prefix="rlbpf-package-") as scratch:
        folder = Path(scratch) / "root"

        def inside(script):
            return run_slowly("chroot", folder, "sh", "-ec", script, env=environment)

        debian_root.bootstrap("bookworm", folder)
        package = run_slowly(REPOSITORY / "scripts/package", BINARY, scratch)
        shutil.copy(package, folder / "package.deb")

        inside("apt-get install --yes --no-install-recommends /package.deb")

        assert inside("which cc gcc clang cmake make bpftool || true") == ""
        assert '"valid": true' in inside("rlbpf policy check --json /etc/rlbpf/policy.yaml")
        inside("dpkg --purge rlbpf")
        assert inside("find /etc /var/lib /var/log /usr -name 'rlbpf*'") == ""
