"""The tarball in roots that have none of its libraries, and the image."""

import filecmp
import os
import shutil
import signal
import socket
from contextlib import closing, suppress
from dataclasses import astuple
from pathlib import Path
from threading import Thread

import pytest

from bundle_rig import Container, make_packages
from certificates import Certificate
from checks import assert_datagrams_pass, assert_requests_pass
from key_provider import KeyProvider, answer_with
from lab import commands
from lab.cli import policy_text
from lab.http_client import HttpClient
from lab.network import CLIENTS_V4, GATEWAY_V4, INTERFACE, LOOPBACK
from lab.waiting import wait_until
from policies import UDP_PORT, http_policy, one_limit, packet_policy, udp_rule
from proxy_rig import tls_client

pytest_plugins = ["bundle_rig"]
pytestmark = [pytest.mark.package, pytest.mark.timeout(600)]

CLIENT, OTHER_CLIENT = CLIENTS_V4[:2]
# Of the host, the root gets the kernel's file systems and the testbed's folder.
ENTER = """root=$0 shared=$1 && shift && unset SSL_CERT_FILE SSL_CERT_DIR TZDIR &&
cd "$root" && mkdir -p proc sys dev ".$shared" &&
for folder in /proc /sys /dev "$shared"; do mount --rbind "$folder" ".$folder"; done &&
exec chroot "$root" "$@" """


def unpack(tarball, folder):
    folder.mkdir(parents=True)
    commands.run("tar", "--extract", "--strip-components=1", "-f", tarball, "-C", folder)
    return folder


@pytest.fixture
def name_server(testbed):
    """Every name has the address of the loopback device."""
    server = testbed.gateway.bind(LOOPBACK, 53, socket.SOCK_DGRAM)
    server.settimeout(None)
    record = bytes.fromhex("c00c 0001 0001 0000003c 0004") + socket.inet_aton(LOOPBACK)

    def serve():
        while True:
            query, sender = server.recvfrom(512)
            if sender is None:
                return
            count = int(query.endswith(b"\0\1\0\1"))  # It asks for an IPv4 address.
            head = query[:2] + bytes.fromhex(f"8180 0001 000{count} 0000 0000")
            server.sendto(head + query[12:] + record * count, sender)

    thread = Thread(target=serve, daemon=True)
    thread.start()
    yield
    with server:
        with suppress(OSError):  # It has no peer, but this still wakes the thread.
            server.shutdown(socket.SHUT_RD)
        thread.join()


def test_packages_are_reproducible_and_only_the_deb_is_printed(packages, tmp_path):
    again = make_packages(tmp_path)

    assert again.deb.parent == tmp_path
    assert again.deb.suffix == ".deb"
    for first, second in zip(astuple(packages), astuple(again), strict=True):
        assert filecmp.cmp(first, second, shallow=False), first.name


def test_bundled_libraries_come_with_licences_and_sources(packages, tmp_path):
    licences = unpack(packages.tarball, tmp_path / "rlbpf") / "share/doc/rlbpf/licences"
    sources = (licences / "SOURCES").read_text()

    for source in ("glibc", "openssl", "libbpf", "elfutils", "grpc", "tzdata", "nlohmann-json3"):
        assert f" {source}=" in sources
    for line in sources.splitlines():
        assert (licences / f"{line.split(':')[0]}.copyright").stat().st_size > 0
    assert (licences / "common-licenses/LGPL-2.1").exists()


def test_a_launcher_that_was_copied_out_says_what_to_do(packages, tmp_path):
    shutil.copy(unpack(packages.tarball, tmp_path / "whole") / "bin/rlbpf", tmp_path)

    result = commands.run(tmp_path / "rlbpf", "--version", check=False)

    assert result.returncode == 126
    assert "keep the tarball's folders together" in result.stderr


@pytest.mark.parametrize(
    "authorities", ["etc/ssl/certs/ca-certificates.crt", "etc/pki/tls/certs/ca-bundle.crt"]
)
@pytest.mark.usefixtures("name_server")
def test_the_tarball_works_and_upgrades_in_a_foreign_root(
    packages, testbed, redis, tmp_path, authorities
):
    """LAB_FOREIGN_ROOT names a root of another distribution to use in place of an empty one."""
    folder = tmp_path / "root"
    if foreign := os.environ.get("LAB_FOREIGN_ROOT"):
        commands.run("cp", "--archive", foreign, folder)
    old = unpack(packages.tarball, folder / "opt/old release")
    (folder / "opt/rlbpf").symlink_to(old.name)
    certificate = Certificate(testbed.folder, "backend.test")
    backend = KeyProvider(testbed.gateway, certificate)
    backend.answer = answer_with(b"ok")
    for name, text in {
        authorities: certificate.file.read_text(),
        "etc/hosts": f"{LOOPBACK} redis.test\n",
        "etc/resolv.conf": f"nameserver {LOOPBACK}\n",
        "etc/nsswitch.conf": "hosts: files myhostname resolve [!UNAVAIL=return] dns\n",
        # This would leave OpenSSL with no algorithms.
        "usr/lib/ssl/openssl.cnf": "openssl_conf=a\n[a]\nalg_section=b\n[b]\nfips_mode=yes\n",
    }.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    redis.start()
    sink = testbed.udp_sink(UDP_PORT)
    daemon = testbed.new_daemon()
    policy = packet_policy(udp_rule(5)) | one_limit(rate="2/year", timezone="Asia/Kathmandu")
    daemon.policy_file.write_text(policy_text(policy), "utf-16")
    daemon.wrapper = ["unshare", "--mount", "sh", "-c", ENTER, folder, testbed.folder]
    daemon.binary = "/opt/rlbpf/bin/rlbpf"
    daemon.cli = folder / "opt/rlbpf/bin/rlbpf"
    daemon.options = [
        *("--policy", daemon.policy_file, "--interface", INTERFACE),
        *("--tls-listen", ":443", *certificate.options),
        *("--upstream", f"https://backend.test:{backend.socket.getsockname()[1]}"),
        *("--redis", f"redis://redis.test:{redis.port}", "--redis-timeout", "2s"),
    ]

    def assert_limited(source, *, packets, requests):
        assert_datagrams_pass(testbed, sink, source, sent=20, passed=packets)
        with closing(HttpClient(testbed.clients, GATEWAY_V4, 443, source)) as client:
            client.connect()
            client.sock = tls_client().wrap_socket(client.sock)
            assert_requests_pass(client, sent=4, passed=requests)

    with closing(backend):
        daemon.start()
        assert Path(f"/proc/{daemon.pid}/comm").read_text() == "rlbpf\n"
        wait_until(lambda: daemon.metric("rlbpf_redis_up") == 1, "Redis is connected")
        assert_limited(CLIENT, packets=5, requests=2)
        assert redis.script_calls() > 0

        # An upgrade turns the link, and the old release is then deleted.
        new = unpack(packages.tarball, folder / "opt/new")
        (folder / "opt/rlbpf").unlink()
        (folder / "opt/rlbpf").symlink_to(new.name)
        old_pid = daemon.pid
        daemon.send_signal(signal.SIGUSR2)
        wait_until(lambda: serving_pid(daemon) not in (old_pid, None), "the successor serves")
        successor = serving_pid(daemon)
        try:
            assert daemon.wait() == 0
            shutil.rmtree(old)
            assert "old release" not in Path(f"/proc/{successor}/maps").read_text()
            assert_limited(CLIENT, packets=0, requests=0)
            assert_limited(OTHER_CLIENT, packets=5, requests=2)
            daemon.apply(one_limit(rate="2/month", timezone="America/Lima"))
        finally:
            os.kill(successor, signal.SIGKILL)


def serving_pid(daemon):
    with suppress(commands.CommandError):
        return daemon.status()["pid"]
    return None


def test_the_image_is_a_proxy_as_its_own_user(image, testbed):
    container = Container(testbed, image)
    (image / "rootfs/policy.yaml").write_text(policy_text(http_policy(2)))
    container.config["process"]["args"][1:] = [
        *("run", "--policy", "/policy.yaml", "--listen", ":8080"),
        *("--upstream", testbed.backend.url),
    ]

    container.start(lambda: " is running" in container.log)

    assert container.config["process"]["user"]["uid"] == 65532
    with closing(HttpClient(testbed.clients, GATEWAY_V4, 8080, CLIENT)) as client:
        assert_requests_pass(client, sent=5, passed=2)
    assert "api" in container.rlbpf("policy", "show").stdout
    assert container.stop() == 0


def test_the_image_is_also_in_dockers_format(image, packages, tmp_path):
    commands.run("skopeo", "copy", f"docker-archive:{packages.image}", f"dir:{tmp_path}/copy")

    assert (tmp_path / "copy/manifest.json").exists()
