"""The package under a real systemd, in one virtual machine. `scripts/test systemd` runs this."""

import json
import os
import re
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
from jwt.algorithms import ECAlgorithm

from certificates import Certificate
from conftest import cannot_run
from lab import commands, debian_root, release, systemd_machine
from lab.cli import BINARY, REPOSITORY, policy_text
from mmdb import maxmind, write_mmdb
from policies import UDP_PORT, http_policy, packet_policy, two_layer_policy, udp_rule
from tokens import bearer, new_private_key

pytestmark = [pytest.mark.systemd, pytest.mark.timeout(1200)]

TOOLS = ["systemd", "dbus", "kmod", "iproute2", "python3", "curl", "logrotate", "certbot", "pebble"]
TOOLS += ["busybox", "ethtool", "iptables", "isc-dhcp-client", "nftables"]
MODULES = ("veth", "nf_tables", "nft_chain_nat", "iptable_nat", "crc32c_generic")
GATEWAY, CLIENT = "10.1.2.3", "10.1.2.9"
AS_CLIENT = "ip netns exec client"
NETWORK = f"""ip netns add client
    ip link add gate0 type veth peer name eth0 netns client
    ip address add {GATEWAY}/24 dev gate0
    ip link set gate0 up
    ip -n client address add {CLIENT}/24 dev eth0
    ip -n client link set eth0 up
    {AS_CLIENT} ethtool -K eth0 gro on"""
CONFIG_FILE, POLICY_FILE = "/etc/rlbpf/rlbpf.conf", "/etc/rlbpf/policy.yaml"
PROXY = "listen = :80\nupstream = http://127.0.0.1:3000\n"
# A request that the backend holds must outlast whatever a slow machine does meanwhile.
PROXY += "upstream-timeout = 1h\ndrain-timeout = 1h\n"
KERNEL = "interface = gate0\nmax-sources = 1024\n"
ROOMY = 100_000
UPGRADE = "systemctl kill --kill-whom=main --signal=USR2 rlbpf"
JOURNAL = "journalctl --unit rlbpf --output cat --since $(cat /run/start)"


def make_package(source, binary, folder):
    return subprocess.check_output([source / "scripts/package", binary, folder], text=True).strip()


def apt_get(folder, *arguments):
    subprocess.run(
        ["chroot", folder, "apt-get", "--yes", "--no-install-recommends", *arguments],
        env={**os.environ, **debian_root.ENVIRONMENT, "DEBIAN_FRONTEND": "noninteractive"},
        check=True,
    )


def add_packages(folder, scratch):
    """The machine has no mirror, so the libraries that the packages need are installed here."""
    packages = {
        "ours.deb": make_package(REPOSITORY, BINARY, scratch / "ours"),
        "released.deb": make_package(release.SOURCE, release.BINARY, scratch / "released"),
    }
    for name, package in packages.items():
        shutil.copy(package, folder / name)
        apt_get(
            folder,
            "satisfy",
            commands.run("dpkg-deb", "--field", package, "Depends").stdout.strip(),
        )


@pytest.fixture(scope="module")
def booted(tmp_path_factory):
    """$LAB_SYSTEMD_ROOT names a folder in which the Debian root is kept for the next run."""
    if os.geteuid() != 0:
        cannot_run("debootstrap needs root")
    if not release.BINARY.exists():
        cannot_run("the release is not built; run scripts/build-released")
    scratch = tmp_path_factory.mktemp("systemd")
    folder = Path(os.environ.get("LAB_SYSTEMD_ROOT", scratch / "root"))
    if not folder.exists():
        debian_root.bootstrap("bookworm", folder)
    apt_get(folder, "install", *TOOLS)
    add_packages(folder, scratch)
    # The newest kernel, as SYN cookies from XDP need Linux 6.9.
    newest = commands.run(REPOSITORY / "vm-tests/list-kernels").stdout.splitlines()[-1].split()
    kernel = subprocess.check_output([REPOSITORY / "vm-tests/fetch-kernel", *newest], text=True)
    with systemd_machine.boot(folder, Path(kernel.strip()), MODULES, scratch) as machine:
        machine.run(NETWORK)
        yield machine
    shutil.rmtree(scratch)


class Service:
    """rlbpf.service, as an operator and a client see it."""

    def __init__(self, machine):
        self.machine = machine

    def start(self, options=PROXY, policy=None):
        self.machine.run("test -e /usr/bin/rlbpf || dpkg --install /ours.deb")
        self.machine.write(CONFIG_FILE, f"policy = {POLICY_FILE}\nmax-keys = 1024\n{options}")
        self.write_policy(policy or http_policy(ROOMY))
        self.machine.run("systemctl start rlbpf")

    def write_policy(self, policy):
        self.machine.write(POLICY_FILE, policy_text(policy))

    def show(self, name):
        return self.machine.output(f"systemctl show --value --property {name} rlbpf")

    def status(self):
        return json.loads(self.machine.output("rlbpf status --json"))

    @property
    def journal(self):
        return self.machine.output(f"journalctl --sync; {JOURNAL}")

    def wait_for_log(self, text):
        self.machine.wait_until(f"{JOURNAL} | grep -qF '{text}'")

    def wait_for_new_daemon(self, old_pid):
        main_pid = "systemctl show --value --property MainPID rlbpf"
        self.machine.wait_until(f"{main_pid} | grep -qvxE '0|{old_pid}'")
        self.machine.run("systemctl start rlbpf")  # Waits until it is ready.

    def upgrade(self):
        old_pid = self.show("MainPID")
        self.machine.run(UPGRADE)
        self.wait_for_new_daemon(old_pid)
        return old_pid

    def statuses(self, count=1, path="/", options=""):
        urls = f"-o /dev/null http://{GATEWAY}{path} " * count
        printed = self.machine.output(f"{AS_CLIENT} curl -s -w '%{{http_code}} ' {options} {urls}")
        return [int(status) for status in printed.split()]

    def send_datagrams(self, count):
        send = f"for _ in $(seq {count}); do echo >/dev/udp/{GATEWAY}/{UDP_PORT}; done"
        self.machine.run(f"{AS_CLIENT} bash -c '{send}'")

    @contextmanager
    def client_in_background(self, command, flag_file):
        """`command` goes on while `flag_file` exists. What it printed is then added to the list."""
        printed = []
        job = f"{AS_CLIENT} {command} >{flag_file}.part; mv {flag_file}.part {flag_file}.out"
        self.machine.run(f"rm -f {flag_file}.out; (set +e; {job}) >/dev/null 2>&1 &")
        try:
            self.machine.wait_until(f"test -e {flag_file}")
            yield printed
        finally:
            self.machine.run(f"rm -f {flag_file}")
        self.machine.wait_until(f"test -e {flag_file}.out")
        printed.append(self.machine.output(f"cat {flag_file}.out"))

    @contextmanager
    def request_in_flight(self):
        """The backend answers it at the end of the block, and the client must get that answer."""
        curl = f"curl -s -o /dev/null -w '%{{http_code}}' 'http://{GATEWAY}/?held'"
        with self.client_in_background(curl, "/run/held") as printed:
            yield
        assert printed == ["200"]

    @contextmanager
    def no_request_lost(self):
        traffic = f"python3 /opt/lab/traffic.py {GATEWAY}"
        with self.client_in_background(traffic, "/run/traffic") as printed:
            yield
        outcomes = json.loads(printed[0])
        assert list(outcomes) == ["200"]
        assert outcomes["200"] > 1

    def assert_drains_on(self, verb):
        with self.request_in_flight():
            self.begin(verb)
        self.machine.run(f"systemctl {'stop' if verb == 'stop' else 'start'} rlbpf")
        assert self.show("Result") == "success"

    def begin(self, verb):
        """Returns when systemd has had time to kill what it does not wait for."""
        self.machine.run(f"systemctl --no-block {verb} rlbpf; sleep 2")
        assert self.show("ActiveState") == "deactivating"


@pytest.fixture
def machine(booted):
    """With nothing of an earlier test running or stored."""
    booted.run("date +@%s.%6N >/run/start")
    yield booted
    print(booted.output(JOURNAL))  # Shown on failure.
    booted.run("""systemctl stop rlbpf || true; systemctl reset-failed
        ! test -e /usr/bin/rlbpf || rlbpf detach; rm -rf /var/lib/rlbpf/* /var/log/rlbpf/*""")


@pytest.fixture
def service(machine):
    return Service(machine)


def test_an_upgrade_from_the_release_and_a_removal(machine, service):
    machine.run("dpkg --purge rlbpf; dpkg --install /released.deb")
    machine.run(f"printf '{PROXY}{KERNEL}' >>{CONFIG_FILE}")
    service.write_policy(two_layer_policy(5, ROOMY))
    machine.run("systemctl enable --now rlbpf")
    machine.run("rlbpf ban add 203.0.113.7")
    service.send_datagrams(5)
    files, before = machine.output(f"cat {CONFIG_FILE} {POLICY_FILE}"), service.status()

    with service.no_request_lost(), service.request_in_flight():
        installed = machine.run("dpkg --install /ours.deb")

    after = service.status()
    assert "did not take over" not in installed.stderr
    assert after["pid"] == int(service.show("MainPID")) != before["pid"]
    assert machine.output(f"readlink /proc/{after['pid']}/exe") == "/usr/bin/rlbpf"
    assert machine.output(f"cat {CONFIG_FILE} {POLICY_FILE}") == files
    assert after["policy"]["digest"] == before["policy"]["digest"]
    assert "203.0.113.7" in machine.output("rlbpf ban list")
    assert "rlbpf reload" in service.show("ExecReload")
    assert (service.show("NeedDaemonReload"), service.show("UnitFileState")) == ("no", "enabled")
    # The bucket that the release emptied is still empty.
    service.send_datagrams(3)
    assert service.status()["totals"]["packets_dropped"] == after["totals"]["packets_dropped"] + 3
    service.assert_drains_on("restart")

    machine.run("dpkg --remove rlbpf")
    machine.wait_until("! ip link show gate0 | grep -q xdp")
    assert service.show("ActiveState") == "inactive"
    machine.run("dpkg --purge rlbpf")
    assert machine.output("find /etc /var/lib /var/log /usr -name 'rlbpf*'") == ""


def test_a_stop_after_two_upgrades_drains(service):
    service.start()
    with service.no_request_lost():
        service.upgrade()
        service.upgrade()

    service.assert_drains_on("stop")

    assert "not our child" not in service.journal


def test_a_stop_also_waits_for_the_daemon_that_was_replaced(service):
    service.start()

    with service.request_in_flight():
        service.upgrade()
        service.begin("stop")


def test_a_crash_after_an_upgrade_is_restarted_while_the_old_daemon_drains(machine, service):
    service.start()

    with service.client_in_background(f"curl 'http://{GATEWAY}/?held'", "/run/held"):
        service.upgrade()
        crashed = service.show("MainPID")
        machine.run(f"kill -KILL {crashed}")
        service.wait_for_new_daemon(crashed)

    assert service.show("NRestarts") == "1"
    assert service.statuses() == [200]


def test_a_failed_upgrade_leaves_the_old_daemon_supervised(machine, service):
    service.start()
    pid = service.show("MainPID")

    with service.no_request_lost():
        # The backend has this port, which the new daemon finds out only during the handover.
        machine.run(f"echo 'listen = 127.0.0.1:3000' >>{CONFIG_FILE}; {UPGRADE}")
        service.wait_for_log("the new daemon did not start")

    assert (service.show("MainPID"), service.show("ActiveState")) == (pid, "active")
    service.assert_drains_on("stop")


def test_reload_fails_on_a_bad_policy(machine, service):
    service.start(PROXY + "control = /run/rlbpf/other.sock\n", http_policy(1))

    service.write_policy("version: 1\nlimits: {a: {rate: fast}}\n")
    assert machine.run("systemctl reload rlbpf", check=False).returncode == 1
    assert f"{POLICY_FILE}:2" in service.journal
    assert service.statuses(2) == [200, 429]

    service.write_policy({"version": 1})
    machine.run("systemctl reload rlbpf")
    assert service.statuses() == [200]


def test_the_sandbox_lets_the_kernel_half_work(machine, service):
    # The lease is taken but not used, so only its file tells of the server's address.
    machine.write("/etc/udhcpd.conf", "interface eth1\nstart 10.9.0.50\nend 10.9.0.60\n")
    machine.run(f"""echo 'nameserver 10.0.0.53' >/etc/resolv.conf
        ip link add lease0 up type veth peer name eth1 netns client
        ip -n client address add 10.9.0.1/24 dev eth1; ip -n client link set eth1 up
        systemd-run --unit dhcp {AS_CLIENT} busybox udhcpd -f
        dhclient -1 -sf /bin/true lease0; dhclient -x -sf /bin/true; systemctl stop dhcp""")
    handshakes = {"name": "web", "match": {"ports": [80]}, "count": "handshakes", "rate": "9/s"}
    service.start(PROXY + KERNEL, packet_policy(udp_rule(1), handshakes) | {"deny": ["10.0.0.0/8"]})

    assert machine.output(f"stat -c %U /proc/{service.show('MainPID')}") == "rlbpf"
    assert "resolver 10.0.0.53" in service.journal
    assert "DHCP server 10.9.0.1" in service.journal
    assert service.statuses() == [200]

    machine.run("rlbpf capture --count 1 --json >/run/captured 2>&1 &")
    machine.wait_until(
        f"{AS_CLIENT} bash -c 'echo >/dev/udp/{GATEWAY}/{UDP_PORT}'; grep -q {CLIENT} /run/captured"
    )

    cookies_in_xdp = "rlbpf status --json | grep -qE 'xdp_syn_cookies.: *true'"
    leaves_floods_to_the_kernel = "rlbpf status | grep -q 'does NAT'"
    machine.wait_until(cookies_in_xdp)
    machine.run("nft 'add table t; add chain t c { type nat hook prerouting priority 0; }'")
    machine.wait_until(leaves_floods_to_the_kernel)
    machine.run("nft delete table t")
    machine.wait_until(cookies_in_xdp)
    machine.run("iptables-legacy -t nat -A PREROUTING -j ACCEPT")
    machine.wait_until(leaves_floods_to_the_kernel)


def test_the_sandbox_lets_the_proxy_use_its_files_and_ports(machine, service, tmp_path):
    key = new_private_key("ES256", tmp_path / "public.pem")
    key_set = {"keys": [ECAlgorithm.to_jwk(key.public_key(), as_dict=True)]}
    machine.write("/opt/lab/jwks.json", json.dumps(key_set))
    write_mmdb(tmp_path / "geo.mmdb", {"10.1.2.0/24": maxmind(64500, "DE")})
    machine.run("mkdir -p /var/lib/GeoIP")
    machine.write("/var/lib/GeoIP/geo.mmdb", (tmp_path / "geo.mmdb").read_bytes())
    jwt = {"algorithms": ["ES256"], "jwks_url": "http://localhost:3000/jwks.json"}
    policy = {
        "version": 1,
        "geoip": {"country_file": "/var/lib/GeoIP/geo.mmdb"},
        "limits": {"calls": {"key": "global", "rate": "1/h"}},
        "routes": [
            {"match": {"domain": "shop"}, "limits": ["calls"]},
            {"match": {"path": "/jwks.json"}, "jwt": jwt},
            {"match": {"countries": ["DE"]}, "respond": {"status": 451}},
        ],
    }
    options = "watch = true\naccess-log = /var/log/rlbpf/access.log\nrls-listen = 127.0.0.1:8082\n"
    service.start(PROXY + options, policy)

    assert service.statuses() == [451]
    assert service.statuses(path="/jwks.json") == [403]
    assert service.statuses(path="/jwks.json", options=f"-H '{bearer(key, 'ES256')}'") == [200]
    assert machine.output("ls /var/lib/rlbpf/jwks") != ""
    assert [ask_rate_limit_service(machine) for _ in range(2)] == ["OK", "OVER_LIMIT"]

    service.write_policy({"version": 1})
    service.wait_for_log("revision 2")
    machine.wait_until("grep -q 451 /var/log/rlbpf/access.log")
    machine.run("logrotate --force /etc/logrotate.d/rlbpf")
    machine.wait_until("test -e /var/log/rlbpf/access.log")
    assert service.statuses() == [200]
    machine.wait_until("grep -q 200 /var/log/rlbpf/access.log")


def ask_rate_limit_service(machine):
    """One gRPC call, in the domain `shop` with the descriptor k=v."""
    message = b"\x0a\x04shop\x12\x08\x0a\x06\x0a\x01k\x12\x01v"
    machine.write("/run/call", len(message).to_bytes(5, "big") + message)
    url = "http://127.0.0.1:8082/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit"
    curl = "curl -s --http2-prior-knowledge -H content-type:application/grpc --data-binary"
    # After the five bytes of gRPC's frame come the tag and the value of `overall_code`.
    code = machine.output(f"{curl} @/run/call {url} | od -An -j6 -N1 -tu1")
    return {"1": "OK", "2": "OVER_LIMIT"}[code]


def start_acme_server(machine, folder):
    """Pebble is Let's Encrypt's server for tests. Gives the certbot command that uses it."""
    own = Certificate(folder, "127.0.0.1")
    machine.write("/run/acme.crt", own.file.read_text())
    machine.write("/run/acme.key", own.key_file.read_text())
    settings = {
        "listenAddress": "127.0.0.1:14000",
        "certificate": "/run/acme.crt",
        "privateKey": "/run/acme.key",
    }
    machine.write("/run/acme.json", json.dumps({"pebble": settings}))
    lenient = "PEBBLE_VA_ALWAYS_VALID=1 PEBBLE_VA_NOSLEEP=1 PEBBLE_WFE_NONCEREJECT=0"
    machine.run(f"systemd-run --unit acme env {lenient} pebble -config /run/acme.json")
    machine.wait_until("ss -ltn | grep -q :14000")
    server = "--server https://127.0.0.1:14000/dir"
    return f"env REQUESTS_CA_BUNDLE=/run/acme.crt certbot --non-interactive {server}"


def test_the_manuals_recipe_for_certbot(machine, service, tmp_path):
    manual = (REPOSITORY / "docs/deployment.md").read_text()
    recipe = re.search(r"## Certificates from certbot.*?```sh\n(.*?)```", manual, re.DOTALL)[1]
    certbot = start_acme_server(machine, tmp_path)
    account = "--agree-tos --register-unsafely-without-email"
    machine.run(f"{certbot} certonly {account} --webroot -w /opt/lab -d example.com")
    serial = "openssl x509 -noout -serial"
    issued = f"{serial} -in /etc/letsencrypt/live/example.com/cert.pem"
    served = f"openssl s_client -connect 127.0.0.1:443 | {serial}"
    service.start()
    old_pid = service.show("MainPID")

    machine.run(recipe.replace("sudo ", "env "))

    service.wait_for_new_daemon(old_pid)
    first = machine.output(issued)
    assert machine.output(served) == first

    machine.run("echo 'version: 1' | rlbpf policy apply -")
    applied = service.status()["policy"]
    machine.run(f"{certbot} renew --force-renewal --no-random-sleep-on-renew; systemctl stop acme")

    assert machine.output(served) == machine.output(issued) != first
    assert service.status()["policy"] == applied
    key = "/etc/rlbpf/tls/example.com/privkey.pem"
    assert machine.output(f"stat -c '%U:%G %a' {key}") == "root:rlbpf 640"
