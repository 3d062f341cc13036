"""rlbpf, nginx, HAProxy and the floor as gateways with one worker each, and their backends."""

import ctypes
import os
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from lab import commands
from lab.cli import BINARY, REPOSITORY, clean_environment, policy_text
from lab.commands import Argument
from lab.network import LOOPBACK
from lab.process import Server
from lab.testbed import Testbed

GATEWAY_CPU, OTHER_CPU = sorted(os.sched_getaffinity(0))[:2]
BACKEND_PORT = 7000
LARGE_BYTES = 100 << 10
FLOOR_BINARY = REPOSITORY / "build" / "tests" / "bench" / "bench_floor"

GRPC_BACKEND_PORT = 7001
# nghttpd chooses the content type by the suffix.
GRPC_METHOD = "/bench.Greeter/Hello.grpc"
# Both the request and the response: not compressed, 7 bytes long, with "hello" in field 1.
GRPC_MESSAGE = b"\0\0\0\0\x07\x0a\x05hello"


@dataclass(frozen=True)
class Limit:
    """For each address."""

    per_second: int
    burst: int


@dataclass(frozen=True)
class Concurrency:
    """For each address."""

    most: int


class Measured(Server):
    """A server of one process, held to one CPU. It serves HTTP on `port` and HTTPS on the next."""

    def __init__(self, testbed: Testbed, name: str, port: int) -> None:
        self.name = name
        self.port = port
        self.folder = testbed.folder / f"{name.replace(' ', '-')}-{port}"
        self.folder.mkdir()
        super().__init__(testbed.gateway, self.folder / "log")
        testbed.own(self)

    def start(self, cpu: int, *command: Argument) -> "Measured":
        self._launch(["taskset", "-c", str(cpu), *command], self._is_listening, clean_environment())
        return self

    def write(self, name: str, text: str) -> Path:
        file = self.folder / name
        file.write_text(text)
        return file

    def cpu_seconds(self) -> float:
        """User and system time of all its threads, those that have ended too."""
        clock = ctypes.c_int()
        if error := ctypes.CDLL(None).clock_getcpuclockid(self.pid, ctypes.byref(clock)):
            raise OSError(error, f"{self.name} has no CPU clock:\n{self.log}")
        return time.clock_gettime(clock.value)

    def memory(self, kind: str = "VmRSS") -> int:
        return (
            int(Path(f"/proc/{self.pid}/status").read_text().split(f"{kind}:")[1].split()[0]) << 10
        )

    def _is_listening(self) -> bool:
        try:
            self.host.connect(LOOPBACK, self.port).close()
        except ConnectionRefusedError:
            return False
        return True


def certificate(testbed: Testbed) -> Path:
    """With its key, in one file."""
    file = testbed.folder / "bench.pem"
    if not file.exists():
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        file.write_text(
            commands.run(
                "openssl", "req", "-x509", *key, "-subj", "/CN=bench", "-keyout", "-"
            ).stdout
        )
    return file


def _start_nginx(server: Measured, cpu: int, http: str) -> Measured:
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    temporary = " ".join(f"{kind}_temp_path {server.folder};" for kind in kinds)
    config = f"""
        daemon off; master_process off; pid {server.folder}/pid; error_log stderr crit;
        events {{ worker_connections 12000; }}
        http {{
            access_log off; keepalive_requests 100000000; {temporary}
            {http}
        }}"""
    return server.start(cpu, "nginx", "-e", "stderr", "-c", server.write("nginx.conf", config))


def start_backend(testbed: Testbed) -> Measured:
    server = Measured(testbed, "backend", BACKEND_PORT)
    large = server.write("large", "x" * LARGE_BYTES)
    site = f"""sendfile on; open_file_cache max=8;
        server {{
            listen {LOOPBACK}:{BACKEND_PORT} backlog=4096;
            location / {{ return 200 "hello from the backend\\n"; }}
            location = /large {{ alias {large}; }}
        }}"""
    return _start_nginx(server, OTHER_CPU, site)


def start_event_backend(testbed: Testbed) -> Measured:
    program = Path(__file__).with_name("event_backend.py")
    server = Measured(testbed, "event backend", BACKEND_PORT)
    return server.start(OTHER_CPU, sys.executable, program, LOOPBACK, str(BACKEND_PORT))


def start_grpc_backend(testbed: Testbed) -> Measured:
    """nghttpd, which reads a call to its end and answers with a file and a trailer."""
    server = Measured(testbed, "gRPC backend", GRPC_BACKEND_PORT)
    answer = server.folder / GRPC_METHOD.lstrip("/")
    answer.parent.mkdir()
    answer.write_bytes(GRPC_MESSAGE)
    return server.start(
        OTHER_CPU,
        *("nghttpd", "--no-tls", "--address", LOOPBACK, "--htdocs", server.folder),
        *("--mime-types-file", server.write("mime.types", "application/grpc grpc\n")),
        *("--no-content-length", "--trailer", "grpc-status: 0", str(GRPC_BACKEND_PORT)),
    )


def start_floor(testbed: Testbed, port: int, *, refuses: bool = False) -> Measured:
    backend = [] if refuses else [str(BACKEND_PORT)]
    return Measured(testbed, "floor", port).start(GATEWAY_CPU, FLOOR_BINARY, str(port), *backend)


def start_nginx(testbed: Testbed, port: int, limit: Limit, *, grpc: bool = False) -> Measured:
    passing = """proxy_pass http://backend; proxy_http_version 1.1; proxy_set_header Connection "";
        proxy_set_header Host $host; proxy_set_header X-Forwarded-For $remote_addr;
        proxy_buffer_size 64k; proxy_buffers 8 64k; proxy_max_temp_file_size 0;"""
    if grpc:
        passing = "grpc_pass grpc://backend; grpc_set_header X-Forwarded-For $remote_addr;"
    site = f"""limit_req_zone $binary_remote_addr zone=ip:10m rate={limit.per_second}r/s;
        upstream backend {{ server {LOOPBACK}:{GRPC_BACKEND_PORT if grpc else BACKEND_PORT};
            keepalive 256; keepalive_requests 100000000; }}
        server {{
            listen {port} {"http2" * grpc} backlog=4096; listen {port + 1} ssl http2 backlog=4096;
            ssl_certificate {certificate(testbed)}; ssl_certificate_key {certificate(testbed)};
            ssl_protocols TLSv1.2 TLSv1.3;
            location / {{
                limit_req zone=ip burst={limit.burst} nodelay; limit_req_status 429;
                {passing}
            }}
        }}"""
    return _start_nginx(Measured(testbed, "nginx", port), GATEWAY_CPU, site)


def start_haproxy(
    testbed: Testbed, port: int, limit: Limit, *, rejects: bool = False, grpc: bool = False
) -> Measured:
    """With `rejects` it closes a limited client's connection, and refuses its new ones."""
    server = Measured(testbed, "HAProxy, reject" if rejects else "HAProxy", port)
    period = max(1, limit.burst // limit.per_second)
    over = f"if {{ sc_http_req_rate(0) gt {limit.burst} }}"
    refusal = f"http-request deny deny_status 429 {over}"
    if rejects:
        refusal = f"tcp-request connection reject {over}\n http-request reject {over}"
    protocol = "proto h2" * grpc
    config = f"""
        global
            nbthread 1
            maxconn 10500
            no strict-limits
            tune.bufsize 65536
        defaults
            mode http
            timeout client 75s
            timeout server 60s
            timeout connect 5s
        frontend site
            bind :{port} {protocol}
            bind :{port + 1} ssl crt {certificate(testbed)} alpn h2,http/1.1
            option forwardfor
            stick-table type ip size 1m expire 10m store http_req_rate({period}s)
            tcp-request connection track-sc0 src
            {refusal}
            default_backend backend
        backend backend
            http-reuse always
            server one {LOOPBACK}:{GRPC_BACKEND_PORT if grpc else BACKEND_PORT} {protocol}
"""
    return server.start(GATEWAY_CPU, "haproxy", "-db", "-f", server.write("haproxy.cfg", config))


def start_rlbpf(
    testbed: Testbed,
    port: int,
    limit: Limit | Concurrency,
    fields: Mapping[str, object] | None = None,
    options: Sequence[Argument] = (),
    *,
    grpc: bool = False,
) -> Measured:
    """`fields` are added to the limit."""
    server = Measured(testbed, "rlbpf", port)
    if isinstance(limit, Limit):
        terms = {"rate": f"{limit.per_second}/s", "burst": limit.burst, **(fields or {})}
    else:
        terms = {"algorithm": "concurrency", "max": limit.most, **(fields or {})}
    scheme, backend_port = ("h2c", GRPC_BACKEND_PORT) if grpc else ("http", BACKEND_PORT)
    policy = {"version": 1, "limits": {"ip": terms}, "routes": [{"limits": ["ip"]}]}
    return server.start(
        GATEWAY_CPU,
        *(BINARY, "run", "--workers", "1", "--metrics", "off"),
        *("--control", server.folder / "control", "--state-dir", server.folder),
        *("--listen", f"0.0.0.0:{port}", "--upstream", f"{scheme}://{LOOPBACK}:{backend_port}"),
        *("--tls-listen", f"0.0.0.0:{port + 1}", "--tls-cert", certificate(testbed)),
        *("--policy", server.write("policy.json", policy_text(policy)), *options),
    )
