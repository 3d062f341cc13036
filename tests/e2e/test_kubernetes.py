"""The manifests: before a real API server, and their containers under runc."""

import json
import os
import ssl
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import pytest
import yaml

from certificates import Certificate
from checks import assert_datagrams_pass
from conftest import cannot_run
from lab import commands
from lab.cli import REPOSITORY, policy_text, rlbpf
from lab.http_client import HttpClient
from lab.metrics import Metrics
from lab.network import CLIENTS_V4, INTERFACE, LOOPBACK
from lab.process import Server
from lab.waiting import wait_until
from pod_rig import MANIFESTS, Pod, objects_of, write_config_map
from policies import UDP_PORT, packet_policy, udp_rule
from rls_rig import GRPC_PORT, RlsRig, descriptor

pytest_plugins = ["bundle_rig"]

PACKETS, SERVICE = "packet-limiter.yaml", "rate-limit-service.yaml"
KUBERNETES = Path(os.environ.get("LAB_KUBERNETES", REPOSITORY / "build/kubernetes")) / "bin"
ENVOY_POD = "10.1.0.5"


@pytest.mark.parametrize(("name", "kind"), [(PACKETS, "DaemonSet"), (SERVICE, "Deployment")])
def test_a_manifest_has_a_valid_policy_and_this_version(name, kind):
    objects = objects_of(name)
    [container] = objects[kind]["spec"]["template"]["spec"]["containers"]

    rlbpf("policy", "check", "-", stdin=objects["ConfigMap"]["data"]["policy.yaml"])
    assert container["image"].endswith(":" + rlbpf("--version").stdout.split()[1])


def test_the_service_is_where_the_istio_recipe_looks():
    objects = objects_of(SERVICE)
    name, [port] = objects["Service"]["metadata"], objects["Service"]["spec"]["ports"]
    [route] = yaml.safe_load(objects["ConfigMap"]["data"]["policy.yaml"])["routes"]
    recipe = (REPOSITORY / "config/recipes/istio-ratelimit.yaml").read_text()
    labels = objects["Deployment"]["spec"]["template"]["metadata"]["labels"]

    assert f"outbound|{port['port']}||{name['name']}.{name['namespace']}.svc" in recipe
    assert f"domain: {route['match']['domain']}\n" in recipe
    assert port["name"] == "grpc"
    assert objects["Service"]["spec"]["selector"] == labels


class ApiServer(Server):
    """With its etcd. There is no node, so nothing is scheduled."""

    PORT, TOKEN = 6443, "lab"

    def __init__(self, testbed):
        super().__init__(testbed.gateway, testbed.folder / "apiserver.log")
        self._certificate = Certificate(testbed.folder, LOOPBACK)
        key, tokens = self._certificate.key_file, testbed.folder / "tokens.csv"
        tokens.write_text(f"{self.TOKEN},lab,1,system:masters\n")
        etcd = Server(testbed.gateway, testbed.folder / "etcd.log")
        testbed.own(etcd)
        etcd._launch(
            [KUBERNETES / "etcd", "--data-dir", testbed.folder / "etcd"],
            lambda: "ready to serve client requests" in etcd.log,
        )
        options = {
            "etcd-servers": f"http://{LOOPBACK}:2379",
            "bind-address": LOOPBACK,
            "advertise-address": CLIENTS_V4[0],
            "endpoint-reconciler-type": "none",
            "tls-cert-file": self._certificate.file,
            "tls-private-key-file": key,
            "token-auth-file": tokens,
            "service-account-issuer": "lab",
            "service-account-key-file": self._certificate.file,
            "service-account-signing-key-file": key,
            "service-cluster-ip-range": "10.96.0.0/24",
        }
        testbed.own(self)
        self._launch(
            [KUBERNETES / "kube-apiserver", *(f"--{k}={v}" for k, v in options.items())],
            self._is_ready,
        )

    def create(self, each):
        """Refuses unknown fields, as `kubectl apply` does."""
        group = "api/v1" if each["apiVersion"] == "v1" else f"apis/{each['apiVersion']}"
        if namespace := each["metadata"].get("namespace"):
            group += f"/namespaces/{namespace}"
        plural = (each["kind"].lower() + "s").replace("ys", "ies")
        return self.ask("POST", f"/{group}/{plural}?fieldValidation=Strict", each)

    def ask(self, method, target, content=None):
        kind = "strategic-merge-patch+json" if method == "PATCH" else "json"
        headers = {"Authorization": f"Bearer {self.TOKEN}", "Content-Type": f"application/{kind}"}
        context = ssl.create_default_context(cafile=self._certificate.file)
        with closing(HttpClient(self.host, LOOPBACK, self.PORT)) as client:
            client.connect()
            client.sock = context.wrap_socket(client.sock, server_hostname=LOOPBACK)
            body = content and json.dumps(content).encode()
            return client.fetch(target, method=method, headers=headers, body=body)

    def _is_ready(self):
        with suppress(OSError):
            return self.ask("GET", "/api/v1/namespaces/default").status == 200
        return False


@pytest.mark.package
def test_an_api_server_accepts_every_object_with_no_warning(testbed):
    if not (KUBERNETES / "kube-apiserver").exists():
        cannot_run("kube-apiserver is missing; install micromamba, then scripts/setup package-test")
    server = ApiServer(testbed)
    strictest = {"metadata": {"labels": {"pod-security.kubernetes.io/warn": "restricted"}}}
    assert server.ask("PATCH", "/api/v1/namespaces/default", strictest).status == 200

    for file in sorted(MANIFESTS.iterdir()):
        for each in objects_of(file.name).values():
            answer = server.create(each)
            assert (answer.status, answer.headers["Warning"]) == (201, None), answer.body

    # The server does check: it warns of the DaemonSet's privileges, and refuses a misspelt field.
    misplaced = objects_of(PACKETS)["DaemonSet"]
    misplaced["metadata"]["namespace"] = "default"
    assert "restricted" in server.create(misplaced).headers["Warning"]
    misplaced["spec"]["template"]["spec"]["hostNetworks"] = True
    assert b"unknown field" in server.create(misplaced).body


@pytest.fixture
def packet_pod(image, testbed):
    objects = objects_of(PACKETS)
    testbed.gateway.ip(f"link property add dev {INTERFACE} altname eth0")
    pod = Pod(testbed, image, objects["DaemonSet"], objects["ConfigMap"])
    bpffs = pod.node / "sys/fs/bpf"
    bpffs.mkdir(parents=True)
    commands.run("mount", "-t", "bpf", "-o", "mode=700", "bpf", bpffs)
    yield pod
    commands.run("umount", "--lazy", bpffs)


@pytest.mark.package
@pytest.mark.timeout(600)
def test_the_daemon_set_limits_packets_across_pods(packet_pod, testbed):
    pod, sink = packet_pod, testbed.udp_sink(UDP_PORT)
    drained, between, banned, fresh = CLIENTS_V4
    pod.create()
    assert testbed.network.xdp_mode() == "xdp"

    write_config_map(pod.policy_folder, {"policy.yaml": policy_text(packet_policy(udp_rule(5)))})
    wait_until(lambda: "udp" in pod.rlbpf("policy", "show").stdout, "the ConfigMap is applied")
    assert_datagrams_pass(testbed, sink, drained, sent=20, passed=5)
    pod.rlbpf("ban", "add", banned, "--for", "1h")

    assert pod.stop() == 0
    assert_datagrams_pass(testbed, sink, between, sent=20, passed=5)

    pod.create()
    assert banned in pod.rlbpf("ban", "list").stdout
    for source, passed in ((drained, 0), (banned, 0), (fresh, 5)):
        assert_datagrams_pass(testbed, sink, source, sent=20, passed=passed)
    assert [sink.received(source) for source in CLIENTS_V4] == [5, 5, 0, 5]

    # The way to remove it that the manual gives.
    assert pod.stop() == 0
    with testbed.gateway.entered():
        rlbpf("detach", "--pin-dir", pod.node / "sys/fs/bpf/rlbpf")
    wait_until(lambda: testbed.network.xdp_mode() is None, "the program is off the interface")


def is_connected(pod):
    with closing(HttpClient(pod.host, LOOPBACK, pod.port("metrics"))) as client:
        return Metrics(client.fetch("/metrics").body.decode()).total("rlbpf_redis_up") == 1


@pytest.mark.package
@pytest.mark.timeout(600)
def test_the_deployment_answers_envoy_across_pods(image, testbed, redis):
    objects = objects_of(SERVICE)
    redis.start()
    testbed.clients.ip(f"address add {ENVOY_POD}/32 dev eth0")
    testbed.gateway.ip(f"route add {ENVOY_POD} dev {INTERFACE}")
    secrets = {"rlbpf-redis": {"url": redis.url}}
    pod = Pod(testbed, image, objects["Deployment"], objects["ConfigMap"], secrets)
    pod.create()
    assert pod.port(objects["Service"]["spec"]["ports"][0]["targetPort"]) == GRPC_PORT

    with ExitStack() as cleanup:
        rig = RlsRig(testbed, cleanup)

        def verdict(key, hits):
            descriptors = descriptor(remote_address="192.0.2.1"), descriptor(api_key=key, hits=hits)
            return rig.caller(ENVOY_POD).ask(*descriptors, domain="edge").overall_code.name

        assert [verdict("a", 600), verdict("a", 600)] == ["OK", "OVER_LIMIT"]
        assert rig.caller(CLIENTS_V4[0]).send(b"").code().name == "PERMISSION_DENIED"

        policy = objects["ConfigMap"]["data"]["policy.yaml"].replace("1000/m", "7/h")
        write_config_map(pod.policy_folder, {"policy.yaml": policy})
        wait_until(lambda: "7/h" in pod.rlbpf("policy", "show").stdout, "the ConfigMap is applied")
        assert verdict("b", 7) == "OK"

        assert pod.stop() == 0
        pod.create()
        wait_until(lambda: is_connected(pod), "the new pod has reached Redis")
        assert [verdict("b", 7), verdict("c", 7)] == ["OVER_LIMIT", "OK"]
