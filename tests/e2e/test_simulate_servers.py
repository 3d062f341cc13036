"""`policy simulate` on logs that real servers write."""

import json
import os
from contextlib import closing, suppress

import pytest

from conftest import cannot_run
from lab.backend import GREETING
from lab.cli import policy_text, rlbpf
from lab.front_proxy import ENVOY_OPTIONS, find_program
from lab.http_client import HttpClient
from lab.network import CLIENTS_V4, GATEWAY_V4, LOOPBACK
from lab.nginx import nginx_arguments
from lab.process import Server
from lab.waiting import wait_until

PORT = 8088
HOST = "shop.example"
NGINX_FORMAT = (
    "log_format own '$msec $host $upstream_addr \"$http_user_agent\" '\n"
    "    '$request $status $body_bytes_sent $remote_addr';"
)
POLICY = {
    "version": 1,
    "limits": {
        "client": {"rate": "1/h"},
        "sent": {"rate": "9999/h", "cost": {"from": "response_bytes"}, "count": {"status": [200]}},
    },
    "routes": [{"match": {"path": "/pay", "query": {"to": "me"}}, "limits": ["client", "sent"]}],
}


def nginx(folder, backend, log_format):
    return nginx_arguments(
        folder,
        f"{NGINX_FORMAT} server {{ listen {PORT}; access_log {folder}/out.log {log_format};"
        f"location / {{ proxy_pass http://{backend}; }} }}",
    )


def haproxy(folder, backend, log_format):
    (folder / "config").write_text(
        f"global\n maxconn 50\n log stdout format {log_format} local0\n"
        "listen web\n mode http\n log global\n option httplog\n"
        " timeout client 9s\n timeout server 9s\n timeout connect 9s\n"
        f" capture request header User-Agent len 64\n bind :{PORT}\n server a {backend}\n"
    )
    return ["-db", "-f", folder / "config"]


def caddy(folder, backend, _):
    (folder / "Caddyfile").write_text(
        f"{{\nadmin off\nauto_https off\n}}\n:{PORT} {{\nlog\nreverse_proxy {backend}\n}}\n"
    )
    return ["run", "--config", folder / "Caddyfile"]


def traefik(folder, backend, log_format):
    http = {
        "routers": {"web": {"rule": "PathPrefix(`/`)", "service": "web"}},
        "services": {"web": {"loadBalancer": {"servers": [{"url": f"http://{backend}"}]}}},
    }
    (folder / "routes.yaml").write_text(json.dumps({"http": http}))
    return [
        f"--entryPoints.web.address=:{PORT}",
        f"--providers.file.filename={folder}/routes.yaml",
        "--global.checkNewVersion=false",
        f"--accesslog.format={log_format}",
    ]


ENVOY_JSON = {
    "start_time": "%START_TIME%",
    "method": "%REQ(:METHOD)%",
    "x-envoy-origin-path": "%REQ(X-ENVOY-ORIGINAL-PATH?:PATH)%",
    ":authority": "%REQ(:AUTHORITY)%",
    "response_code": "%RESPONSE_CODE%",
    "bytes_sent": "%BYTES_SENT%",
    "x-forwarded-for": "%REQ(X-FORWARDED-FOR)%",
    "downstream_local_address": "%DOWNSTREAM_LOCAL_ADDRESS%",
    "downstream_remote_address": "%DOWNSTREAM_REMOTE_ADDRESS%",
}
ISTIO_TEXT = (
    '[%START_TIME%] "%REQ(:METHOD)% %REQ(:PATH)% %PROTOCOL%" %RESPONSE_CODE% %RESPONSE_FLAGS% '
    '%RESPONSE_CODE_DETAILS% %CONNECTION_TERMINATION_DETAILS% "%UPSTREAM_TRANSPORT_FAILURE_REASON%"'
    " %BYTES_RECEIVED% %BYTES_SENT% %DURATION% %RESP(X-ENVOY-UPSTREAM-SERVICE-TIME)% "
    '"%REQ(X-FORWARDED-FOR)%" "%REQ(USER-AGENT)%" "%REQ(X-REQUEST-ID)%" "%REQ(:AUTHORITY)%" '
    '"%UPSTREAM_HOST%" %UPSTREAM_CLUSTER% %UPSTREAM_LOCAL_ADDRESS% %DOWNSTREAM_LOCAL_ADDRESS% '
    "%DOWNSTREAM_REMOTE_ADDRESS% %REQUESTED_SERVER_NAME% %ROUTE_NAME%\n"
)


def envoy(folder, backend, log_format):
    def extension(name, **fields):
        kind = f"type.googleapis.com/envoy.extensions.{name}"
        return {"name": name, "typed_config": {"@type": kind, **fields}}

    def address(host, port):
        return {"address": {"socket_address": {"address": host, "port_value": int(port)}}}

    route = {"match": {"prefix": "/"}, "route": {"cluster": "web"}}
    log = {"path": f"{folder}/out.log"} | ({"log_format": log_format} if log_format else {})
    manager = extension(
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="web",
        use_remote_address=True,
        access_log=[extension("access_loggers.file.v3.FileAccessLog", **log)],
        route_config={"virtual_hosts": [{"name": "web", "domains": ["*"], "routes": [route]}]},
        http_filters=[extension("filters.http.router.v3.Router")],
    )
    endpoints = [{"lb_endpoints": [{"endpoint": address(*backend.split(":"))}]}]
    resources = {
        "listeners": [address(GATEWAY_V4, PORT) | {"filter_chains": [{"filters": [manager]}]}],
        "clusters": [
            {"name": "web", "load_assignment": {"cluster_name": "web", "endpoints": endpoints}}
        ],
    }
    (folder / "envoy.json").write_text(json.dumps({"static_resources": resources}))
    return ["-c", folder / "envoy.json", "--file-flush-interval-msec", "20", *ENVOY_OPTIONS]


class LoggingServer(Server):
    def start(self, command):
        environment = {"PATH": os.environ["PATH"], "HOME": str(self.log_file.parent)}
        self._launch(command, self._is_routing, environment)

    def _is_routing(self):
        with suppress(ConnectionError), closing(HttpClient(self.host, GATEWAY_V4, PORT)) as client:
            return client.fetch("/ready").status == 200
        return False


@pytest.mark.parametrize(
    ("configure", "log_format", "name"),
    [
        (nginx, "combined", "combined"),
        (nginx, "own", "log_format"),
        (haproxy, "raw", "haproxy"),
        (haproxy, "rfc3164", "haproxy"),
        (haproxy, "rfc5424", "haproxy"),
        (caddy, None, "caddy"),
        (traefik, "common", "traefik"),
        (traefik, "json", "traefik-json"),
        (envoy, None, "envoy"),
        (envoy, {"text_format_source": {"inline_string": ISTIO_TEXT}}, "istio"),
        (envoy, {"json_format": ENVOY_JSON}, "envoy-json"),
    ],
)
def test_log_of_a_real_server(testbed, configure, log_format, name):
    program = find_program(configure.__name__)
    if program is None:
        cannot_run(f"{configure.__name__} is missing; run scripts/setup")
    folder = testbed.folder / "server"
    folder.mkdir()
    server = LoggingServer(testbed.gateway, folder / "out.log")
    testbed.own(server)
    backend = f"{LOOPBACK}:{testbed.backend.server_address[1]}"
    server.start([program, *configure(folder, backend, log_format)])
    for source in (CLIENTS_V4[0], CLIENTS_V4[1], CLIENTS_V4[1]):
        with closing(HttpClient(testbed.clients, GATEWAY_V4, PORT, source)) as client:
            headers = {"Host": HOST, "User-Agent": 'a "quoted" [tool]'}
            assert client.fetch("/pay?to=me", headers=headers).status == 200
    wait_until(lambda: server.log.count("/pay?to=me") == 3, "the requests are logged")

    options = ["--format", NGINX_FORMAT] if name == "log_format" else []
    command = ["policy", "simulate", "-f", "-", server.log_file, "--json", *options]
    report = json.loads(rlbpf(*command, stdin=policy_text(POLICY)).stdout)

    limits = {limit["name"]: limit for limit in report["limits"]}
    assert ([each["name"] for each in report["formats"]], report["notes"]) == ([name], [])
    assert limits["client"]["top_clients"] == [{"client": CLIENTS_V4[1], "count": 1}]
    if name == "haproxy":  # It counts the response's head too.
        assert limits["sent"]["cost"] > 2 * len(GREETING)
    else:
        assert limits["sent"]["cost"] == 2 * len(GREETING)
