"""Envoy with the recipe for its rate limit service."""

import os
from collections.abc import Sequence
from contextlib import closing

from lab.cli import REPOSITORY
from lab.commands import Argument
from lab.front_proxy import ENVOY_OPTIONS, find_program
from lab.http_client import HttpClient
from lab.network import LOOPBACK
from lab.process import Server
from lab.testbed import Testbed

RECIPE = REPOSITORY / "config" / "recipes" / "envoy-ratelimit.yaml"
# As the recipe has it.
RLS_PORT = 8081
_ADMIN_PORT = 9901


def recipe_for(backend_port: int, rls_ports: Sequence[int], timeout: str) -> str:
    text = RECIPE.read_text()
    line = next(each for each in text.splitlines(True) if f"port_value: {RLS_PORT}" in each)
    return (
        text.replace("port_value: 3000", f"port_value: {backend_port}")
        .replace(line, "".join(line.replace(str(RLS_PORT), str(port)) for port in rls_ports))
        .replace("timeout: 0.02s", f"timeout: {timeout}")
    )


class Envoy(Server):
    def __init__(self, testbed: Testbed) -> None:
        self._folder = testbed.folder / "envoy"
        self._folder.mkdir()
        super().__init__(testbed.gateway, self._folder / "envoy.log")
        testbed.own(self)

    def start(self, config: str) -> None:
        """Makes no request that a limit would count."""
        file = self._folder / "envoy.yaml"
        address = f"{{socket_address: {{address: {LOOPBACK}, port_value: {_ADMIN_PORT}}}}}"
        file.write_text(f"{config}\nadmin: {{address: {address}}}\n")
        command: list[Argument] = [find_program("envoy") or "envoy", "-c", file, *ENVOY_OPTIONS]
        self._launch(command, self._is_ready, {"PATH": os.environ["PATH"]})

    def outcomes(self) -> dict[str, int]:
        """Envoy's counts of its calls: `ok`, `over_limit` and `error`, each once it is above 0."""
        lines = self._admin("/stats?usedonly&filter=application.ratelimit").splitlines()
        pairs = (line.rpartition(".")[2].split(": ") for line in lines)
        return {name: int(count) for name, count in pairs}

    def _admin(self, target: str) -> str:
        with closing(HttpClient(self.host, LOOPBACK, _ADMIN_PORT)) as client:
            return client.fetch(target).body.decode()

    def _is_ready(self) -> bool:
        try:
            return "workers_started: 1" in self._admin("/stats?filter=workers_started")
        except ConnectionError:
            return False
