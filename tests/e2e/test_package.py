"""What is installed: by `cmake --install`, and by the package in a root with no build tools."""

import fcntl
import json
import os
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from threading import Event

import pytest

from checks import assert_datagrams_pass, assert_requests_pass
from lab import commands
from lab.cli import BINARY, REPOSITORY, policy_text
from lab.http_client import HttpClient
from lab.network import CLIENTS_V4, GATEWAY_V4, INTERFACE
from lab.process import Server
from lab.waiting import wait_until
from policies import UDP_PORT, two_layer_policy

CLIENT, OTHER_CLIENT = CLIENTS_V4[:2]
BUILD = REPOSITORY / "build"
ROOT_ENVIRONMENT = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "LC_ALL": "C"}

# Stands in for systemd. It takes the commands, user and capabilities from the installed unit.
SYSTEMCTL = r"""#!/bin/sh
setting() { sed -n "s/^$1=[-+]*//p" /usr/lib/systemd/system/rlbpf.service; }
main_pid() { rlbpf status --json 2>/dev/null | tr -d ' ' | sed -n 's/.*"pid":\([0-9]*\).*/\1/p'; }
case $* in
start*)
    setting ExecStartPre | sh -e || exit
    user=$(setting User)
    install -d -o "$user" -g "$user" /run/rlbpf /var/lib/rlbpf /var/log/rlbpf
    caps=-all$(setting AmbientCapabilities | tr -d ' ' | tr A-Z a-z | sed 's/cap_/,+/g')
    env -i $(setting Environment) /usr/bin/setpriv --reuid "$user" --regid "$user" --clear-groups \
        --no-new-privs --inh-caps "$caps" --ambient-caps "$caps" --bounding-set "$caps" \
        $(setting ExecStart) >>/var/log/journal.txt 2>&1 &
    ;;
show*) main_pid ;;
*is-active*) [ -n "$(main_pid)" ] ;;
kill*) kill -s "${3#--signal=}" "$(main_pid)" ;;
stop*)
    pid=$(main_pid)
    [ -n "$pid" ] || exit 0
    kill "$pid"
    while [ -e "/proc/$pid/exe" ]; do sleep 0.1; done
    ;;
esac
"""

# The mounts are those of a booted system, where only root may enter /sys/fs/bpf.
BOOT = """cd "$1" && mount -t proc proc proc && mount -t sysfs -o ro sysfs sys &&
mount -t bpf -o mode=700 bpf sys/fs/bpf && mount -t tmpfs -o mode=755 tmpfs run &&
mkdir -p run/systemd/system && echo booted && exec sleep infinity"""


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


@pytest.fixture
def debian_root(root):
    """Minimal, with the package installed from /rlbpf.deb and its dependencies from the mirror."""
    release = ("Label: Debian", "Codename: bookworm")
    mirror = run_slowly("apt-get", "indextargets", "--format", "$(REPO_URI)", *release).split()[0]
    with tempfile.TemporaryDirectory(prefix="rlbpf-package-") as scratch:
        folder = Path(scratch) / "root"
        if bootstrapped := os.environ.get("LAB_DEBIAN_ROOT"):
            run_slowly("cp", "--archive", bootstrapped, folder)
        else:
            run_slowly("debootstrap", "--variant=minbase", "bookworm", folder, mirror)
        package = run_slowly(REPOSITORY / "scripts/package", BINARY, scratch)
        shutil.copy(package, folder / "rlbpf.deb")
        run_slowly(
            *("chroot", folder, "apt-get", "install", "--yes", "--no-install-recommends"),
            *("/rlbpf.deb", "logrotate"),
            env={**os.environ, **ROOT_ENVIRONMENT, "DEBIAN_FRONTEND": "noninteractive"},
        )
        yield folder


class Machine(Server):
    """A root with mounts and process ids of its own, which all end with it."""

    def __init__(self, testbed, folder):
        super().__init__(testbed.gateway, testbed.folder / "machine.log")
        self.folder = folder
        testbed.own(self)
        systemctl = folder / "usr/local/bin/systemctl"
        systemctl.write_text(SYSTEMCTL)
        systemctl.chmod(0o755)
        unshare = ["unshare", "--mount", "--pid", "--kill-child"]
        self._launch([*unshare, "sh", "-c", BOOT, "boot", folder], lambda: "booted" in self.log)

    def run(self, script, check=True):
        inside = f"/proc/{self.pid}/ns"
        return commands.run(
            *("nsenter", f"--mount={inside}/mnt", f"--net={inside}/net"),
            *(f"--pid={inside}/pid_for_children", "chroot", self.folder, "sh", "-ec", script),
            check=check,
            environment=ROOT_ENVIRONMENT,
        )

    def status(self):
        return json.loads(self.run("rlbpf status --json", check=False).stdout or "{}")

    def start_service(self):
        self.run("systemctl start rlbpf")
        try:
            wait_until(lambda: self.status().get("ready"), "the service is ready")
        finally:
            print((self.folder / "var/log/journal.txt").read_text())


def is_attached(testbed):
    return "xdp" in testbed.gateway.run("ip", "link", "show", INTERFACE)


def web_client(testbed, source):
    return closing(HttpClient(testbed.clients, GATEWAY_V4, 80, source))


def statuses_during(testbed, action):
    """Of requests on new connections."""
    statuses, done = set(), Event()

    def keep_asking():
        while not done.wait(0.01):
            with web_client(testbed, OTHER_CLIENT) as client:
                statuses.update(client.statuses(1))

    with ThreadPoolExecutor() as pool:
        asking = pool.submit(keep_asking)
        try:
            action()
        finally:
            done.set()
        asking.result()
    return statuses


@pytest.mark.package
@pytest.mark.timeout(1200)
def test_a_package_from_install_to_purge(debian_root, testbed):
    machine = Machine(testbed, debian_root)
    sink = testbed.udp_sink(UDP_PORT)
    access_log = debian_root / "var/log/rlbpf/access.log"
    assert machine.run("which cc gcc clang cmake make bpftool", check=False).stdout == ""

    # Unconfigured, it touches nothing.
    machine.start_service()
    assert not is_attached(testbed)
    machine.run("systemctl stop rlbpf")

    # Configured, it limits both layers without root.
    (debian_root / "etc/rlbpf/policy.yaml").write_text(policy_text(two_layer_policy(5, 2)))
    with (debian_root / "etc/rlbpf/rlbpf.conf").open("a") as config:
        config.write(f"interface = {INTERFACE}\nlisten = :80\nupstream = {testbed.backend.url}\n")
        config.write("access-log = /var/log/rlbpf/access.log\n")
    machine.start_service()
    old_pid = machine.status()["pid"]
    assert machine.run(f"stat -c %U /proc/{old_pid}").stdout == "rlbpf\n"
    assert is_attached(testbed)
    assert_datagrams_pass(testbed, sink, CLIENT, sent=20, passed=5)
    with web_client(testbed, CLIENT) as client:
        assert_requests_pass(client, sent=5, passed=2)

    # The log rotates.
    wait_until(lambda: access_log.read_text().count("\n") == 5, "the requests are logged")
    machine.run("logrotate --force /etc/logrotate.d/rlbpf")
    wait_until(access_log.exists, "the log is opened anew")
    assert access_log.with_suffix(".log.1").read_text().count("\n") == 5

    # An upgrade refuses no connection, and an empty bucket stays empty.
    assert statuses_during(testbed, lambda: machine.run("dpkg --install /rlbpf.deb")) == {200, 429}
    new_pid = machine.status()["pid"]
    assert new_pid != old_pid
    assert machine.run(f"readlink /proc/{new_pid}/exe").stdout == "/usr/bin/rlbpf\n"
    assert_datagrams_pass(testbed, sink, CLIENT, sent=20, passed=0)
    assert_datagrams_pass(testbed, sink, OTHER_CLIENT, sent=20, passed=5)
    assert sink.received(CLIENT) == 5

    # Removal detaches, and a purge leaves no data.
    machine.run("dpkg --remove rlbpf")
    wait_until(lambda: not is_attached(testbed), "the program is off the interface")
    assert_datagrams_pass(testbed, sink, CLIENT, sent=20, passed=20)
    machine.run("dpkg --purge rlbpf")
    assert machine.run("find /etc /var/lib /var/log /usr -name 'rlbpf*'").stdout == ""
