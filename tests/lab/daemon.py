"""A running `rlbpf run`, with a control socket, state and pins of its own."""

import json
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lab.cli import BINARY, Policy, clean_environment, policy_text, rlbpf
from lab.commands import Argument, Result
from lab.http_client import HttpClient, Response
from lab.metrics import Metrics
from lab.namespace import Namespace
from lab.network import LOOPBACK, endpoint
from lab.process import Server


@dataclass(frozen=True)
class Ports:
    http: int
    metrics: int


class Daemon(Server):
    def __init__(self, host: Namespace, folder: Path, pin_dir: Path, ports: Ports) -> None:
        super().__init__(host, folder / "rlbpf.log")
        self.binary: Argument = BINARY
        self.cli: Argument = BINARY
        self.wrapper: list[Argument] = []
        self.folder = folder
        self.pin_dir = pin_dir
        self.ports = ports
        self.control_socket = folder / "control.sock"
        self.policy_file = folder / "policy.yaml"
        self.options: list[Argument] = []

    def command_line(self, *options: Argument) -> list[Argument]:
        """The arguments of `rlbpf` that keep a daemon off the host's own folders."""
        return [
            "run",
            *("--control", self.control_socket),
            *("--state-dir", self.folder / "state"),
            *("--pin-dir", self.pin_dir),
            *options,
        ]

    def start(self, environment: Mapping[str, str] | None = None) -> None:
        """Runs with `options`, and returns once /readyz answers 200."""
        metrics = endpoint(LOOPBACK, self.ports.metrics)
        self._launch(
            [*self.wrapper, self.binary, *self.command_line("--metrics", metrics, *self.options)],
            self._is_ready,
            {**clean_environment(), **(environment or {})},
        )

    def take_over(self) -> None:
        """Returns once this daemon serves. /readyz cannot tell, as the old one answers it too."""
        metrics = endpoint(LOOPBACK, self.ports.metrics)
        self._launch(
            [self.binary, *self.command_line("--takeover", "--metrics", metrics, *self.options)],
            lambda: " is running" in self.log,
            clean_environment(),
        )

    def start_bare(self, options: Sequence[Argument], *, ready: bool = True) -> None:
        """Runs with no `--metrics` of the lab's, and returns once `status` reports `ready`."""
        self._launch(
            [self.binary, *self.command_line(*options)],
            lambda: self._readiness() == ready,
            clean_environment(),
        )

    def control(self, *arguments: Argument, check: bool = True, stdin: str = "") -> Result:
        arguments += ("--control", self.control_socket)
        return rlbpf(*arguments, check=check, stdin=stdin, binary=self.cli)

    def apply(self, policy: Policy, *options: str, check: bool = True) -> Result:
        file = self.folder / "applied.yaml"
        file.write_text(policy_text(policy))
        return self.control("policy", "apply", "-f", file, *options, check=check)

    def status(self) -> Any:
        return json.loads(self.control("status", "--json").stdout)

    def detach(self) -> Result:
        with self.host.entered():
            return rlbpf("detach", "--pin-dir", self.pin_dir, binary=self.cli)

    def probe(self, target: str) -> Response:
        with closing(HttpClient(self.host, LOOPBACK, self.ports.metrics)) as client:
            return client.fetch(target)

    def metrics(self) -> Metrics:
        return Metrics(self.probe("/metrics").body.decode())

    def metric(self, name: str, **labels: str) -> float:
        return self.metrics().total(name, **labels)

    def peak_memory(self) -> int:
        """The most that has been resident, in bytes."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024

    def _is_ready(self) -> bool:
        try:
            return self.probe("/readyz").status == 200
        except ConnectionError:
            return False

    def _readiness(self) -> bool | None:
        result = self.control("status", "--json", check=False)
        return bool(json.loads(result.stdout)["ready"]) if result.returncode == 0 else None
