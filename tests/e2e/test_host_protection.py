"""A deny list cuts off neither the host nor its operator."""

import json
from contextlib import closing

import pytest

from ban_rig import SSH_PORT, is_answered, is_dropped
from checks import assert_datagrams_pass, assert_requests_pass
from lab import commands
from lab.cli import BINARY, clean_environment, policy_text, rlbpf
from lab.http_client import HttpClient
from lab.network import CLIENTS_V4, CLIENTS_V6, GATEWAY_V4, INTERFACE, LOOPBACK, endpoint
from lab.waiting import wait_for_value, wait_until
from policies import UDP_PORT, UNLIMITED, two_layer_policy

NEIGHBOUR, BAD_NEIGHBOUR = CLIENTS_V4[:2]
# Within WIDE, but outside the gateway's own network.
STRANGER, SERVER = "198.51.101.7", "198.51.102.53"
WIDE = "198.51.0.0/16"
DENYING = UNLIMITED | {"deny": [WIDE]}
LEFT_OUT = f"{WIDE} does not apply to this host's network 198.51.100.0/24"


@pytest.fixture(autouse=True)
def _distant_clients(testbed):
    testbed.clients.ip(*(f"address add {each}/32 dev eth0" for each in (STRANGER, SERVER)))
    testbed.gateway.ip(f"route add {WIDE} dev {INTERFACE}")


def verdict(daemon, address):
    explained = daemon.control("policy", "explain", "GET", "http://x/", "--from", address, "--json")
    return json.loads(explained.stdout)["verdict"]


def test_kernel_spares_own_networks_from_wide_entries_only(testbed, hook):
    sink = testbed.udp_sink(UDP_PORT)
    deny = [WIDE, BAD_NEIGHBOUR, "2000::/3", CLIENTS_V6[1]]
    testbed.start_daemon(two_layer_policy(5, 3) | {"deny": deny}, attach=hook)

    for source in (NEIGHBOUR, CLIENTS_V6[0]):
        assert_datagrams_pass(testbed, sink, source, sent=20, passed=5)
    for source in (STRANGER, BAD_NEIGHBOUR, CLIENTS_V6[1]):
        assert is_dropped(testbed, source, SSH_PORT)


def test_proxy_spares_own_networks_and_loopback_but_limits_them(testbed):
    deny = ["0.0.0.0/0", "127.0.0.0/8", LOOPBACK, BAD_NEIGHBOUR]
    daemon = testbed.start_daemon(
        two_layer_policy(5, 3) | {"deny": deny}, options=["--listen", endpoint(LOOPBACK, 8000)]
    )

    assert_requests_pass(testbed.client(daemon, NEIGHBOUR), sent=5, passed=3)
    with closing(HttpClient(testbed.gateway, LOOPBACK, 8000)) as local:
        assert_requests_pass(local, sent=5, passed=3)
    for source in (STRANGER, BAD_NEIGHBOUR):
        assert testbed.client(daemon, source).fetch().status == 403


def test_allow_still_beats_a_wider_entry(testbed):
    daemon = testbed.start_daemon(DENYING | {"allow": ["198.51.100.0/23"]})

    assert testbed.client(daemon, STRANGER).fetch().status == 200
    assert testbed.client(daemon, SERVER).fetch().status == 403


def test_the_gap_ends_where_the_network_does(testbed):
    daemon = testbed.start_daemon(DENYING)

    for address in ("198.50.255.255", "198.51.100.0", "198.51.100.255", "198.52.0.0"):
        assert verdict(daemon, address) == "pass", address
    for address in ("198.51.0.0", "198.51.99.255", "198.51.101.0", "198.51.255.255"):
        assert verdict(daemon, address) != "pass", address


HOST_FILES = {
    "/run/systemd/resolve/resolv.conf": f"# nameserver {STRANGER}\nnameserver {SERVER}\n".encode(),
    "/run/systemd/netif/leases/2": f"ROUTER={STRANGER}\nSERVER_ADDRESS={SERVER}\n".encode(),
    "/run/NetworkManager/devices/2": f"[dhcp4]\ndhcp4.dhcp_server_identifier={SERVER}\n".encode(),
    "/var/lib/dhcp/dhclient.leases": "".join(
        f"lease {{\n  option dhcp-server-identifier {each};\n}}\n" for each in (STRANGER, SERVER)
    ).encode(),
    "/var/lib/dhcpcd/wan0.lease": bytes(236)
    + bytes([99, 130, 83, 99, 53, 1, 5, 0, 54, 4, *map(int, SERVER.split(".")), 255]),
}


@pytest.mark.parametrize("path", HOST_FILES)
def test_resolvers_and_dhcp_servers_are_spared(testbed, path):
    daemon = testbed.new_daemon()
    root = daemon.folder / "root"
    for folder in ("run", "var/lib"):
        (root / folder).mkdir(parents=True)
    file = root / path.lstrip("/")
    file.parent.mkdir(parents=True)
    file.write_bytes(HOST_FILES[path])
    mounts = f"mount -n --bind {root}/run /run && mount -n --bind {root}/var/lib /var/lib"
    daemon.wrapper = ["unshare", "--mount", "sh", "-c", f'{mounts} && exec "$@"', "sh"]
    daemon.policy_file.write_text(policy_text(DENYING))
    daemon.options += ["--policy", daemon.policy_file, "--interface", INTERFACE]

    daemon.start()

    assert is_answered(testbed, SERVER, SSH_PORT)
    assert is_dropped(testbed, STRANGER, SSH_PORT)
    assert f"{'resolver' if 'resolv' in path else 'DHCP server'} {SERVER}" in daemon.log


@pytest.mark.parametrize("attach", ["auto", None])
def test_gaps_follow_the_hosts_addresses_and_keep_the_counts(testbed, attach):
    daemon = testbed.start_daemon(two_layer_policy(5, 3) | {"deny": [WIDE]}, attach=attach)
    neighbour = testbed.client(daemon, NEIGHBOUR)
    assert_requests_pass(neighbour, sent=2, passed=2)

    testbed.gateway.ip(f"address add 198.51.101.1/24 dev {INTERFACE}")
    daemon.wait_for_log("network 198.51.101.0/24")
    assert testbed.client(daemon, STRANGER).fetch().status == 200
    assert_requests_pass(neighbour, sent=3, passed=1)

    testbed.gateway.ip(f"address del 198.51.101.1/24 dev {INTERFACE}")
    wait_until(lambda: verdict(daemon, STRANGER) != "pass", "the network is denied again")
    wait_for_value(lambda: is_dropped(testbed, STRANGER, SSH_PORT), attach is not None)


def test_check_and_apply_say_what_they_loaded_and_left_out(testbed):
    daemon = testbed.start_daemon(UNLIMITED)
    (daemon.folder / "feed.netset").write_text(f"127.0.0.0/8\n{WIDE}\n203.0.113.0/24\n")
    policy = UNLIMITED | {"deny": [BAD_NEIGHBOUR], "deny_files": ["feed.netset"]}
    daemon.policy_file.write_text(policy_text(policy))

    with testbed.gateway.entered():
        checked = rlbpf("policy", "check", daemon.policy_file)

    assert '"deny_entries": 4' in rlbpf("policy", "check", "--json", daemon.policy_file).stdout
    for result in (checked, daemon.apply(policy)):
        assert "4 entries loaded, 2 with this host's addresses left out" in result.stdout
        assert LEFT_OUT in result.stderr
        assert "127.0.0.0/8 does not apply to this host's loopback" in result.stderr


def apply_over_ssh(daemon, source, policy, *options):
    daemon.policy_file.write_text(policy_text(policy))
    environment = clean_environment() | {"SSH_CONNECTION": f"{source} 50000 {GATEWAY_V4} 22"}
    command = [BINARY, "policy", "apply", daemon.policy_file, "--control", daemon.control_socket]
    with daemon.host.entered():
        return commands.run(*command, *options, check=False, environment=environment)


def test_denying_the_operator_needs_force(testbed):
    daemon = testbed.start_daemon(UNLIMITED, attach="auto")

    refused = apply_over_ssh(daemon, STRANGER, DENYING)
    tried = apply_over_ssh(daemon, STRANGER, DENYING, "--dry-run")

    assert (refused.returncode, tried.returncode) == (1, 0)
    assert all(STRANGER in each.stderr and "--force" in each.stderr for each in (refused, tried))
    assert is_answered(testbed, STRANGER, SSH_PORT)
    assert apply_over_ssh(daemon, STRANGER, DENYING, "--force").returncode == 0
    assert is_dropped(testbed, STRANGER, SSH_PORT)


@pytest.mark.parametrize(
    ("source", "fields", "attach"),
    [
        (NEIGHBOUR, {}, "auto"),
        (STRANGER, {"allow": [STRANGER]}, "auto"),
        (STRANGER, {"mode": "detect"}, "auto"),
        (STRANGER, {}, None),
    ],
    ids=["own network", "allowed", "only detected", "only a proxy"],
)
def test_an_apply_that_keeps_ssh_needs_no_force(testbed, source, fields, attach):
    daemon = testbed.start_daemon(UNLIMITED, attach=attach)

    assert apply_over_ssh(daemon, source, DENYING | fields).returncode == 0
    assert is_answered(testbed, source, SSH_PORT)
