"""Makes the network and everything on it, and removes it all again."""

import itertools
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from functools import cached_property
from pathlib import Path
from typing import Self

from lab import commands
from lab.backend import Backend
from lab.cli import BINARY, Policy, policy_text
from lab.daemon import Daemon, Ports
from lab.front_proxy import FrontProxy
from lab.http_client import HttpClient
from lab.network import (
    CLIENTS_V4,
    GATEWAY_V4,
    GATEWAY_V6,
    INTERFACE,
    Network,
    endpoint,
    gateway_for,
)
from lab.packets import UdpSink
from lab.process import Server
from lab.redis import Redis


class Testbed:
    """A context manager. Ports are fixed, since nothing else lives in its namespaces."""

    __test__ = False  # Despite its name, not for pytest to collect.

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            self.folder = Path(tempfile.mkdtemp(prefix="rlbpf-lab-"))
            cleanup.callback(shutil.rmtree, self.folder)
            self.network = cleanup.enter_context(closing(Network()))
            self._cleanup = cleanup.pop_all()
        self.gateway = self.network.gateway
        self.clients = self.network.clients
        self.servers: list[Server] = []
        self._numbers = itertools.count()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @cached_property
    def backend(self) -> Backend:
        """The upstream of every daemon that is a proxy."""
        return self.start_backend()

    def start_backend(self) -> Backend:
        return self._cleanup.enter_context(closing(Backend(self.gateway)))

    def new_redis(self) -> Redis:
        """Not started yet."""
        number = next(self._numbers)
        redis = Redis(self.gateway, self._new_folder(f"redis-{number}"), 6379 + number)
        self.own(redis)
        return redis

    def new_daemon(self) -> Daemon:
        """Not started yet, and with no options."""
        number = next(self._numbers)
        name = f"rlbpf-{number}"
        ports = Ports(http=8080 + number, metrics=9478 + number)
        daemon = Daemon(self.gateway, self._new_folder(name), self._bpffs / name, ports)
        self.own(daemon)
        return daemon

    def new_successor(self, daemon: Daemon) -> Daemon:
        """Not started yet. It has the folders, ports and options of `daemon`, and its own log."""
        successor = Daemon(self.gateway, daemon.folder, daemon.pin_dir, daemon.ports)
        successor.log_file = self._new_folder(f"rlbpf-{next(self._numbers)}") / "rlbpf.log"
        successor.log_file.touch()
        successor.options = list(daemon.options)
        self.own(successor)
        return successor

    def start_front_proxy(self, name: str) -> FrontProxy:
        proxy = FrontProxy(self.gateway, self._new_folder(name), name)
        self.own(proxy)
        proxy.start(self.backend.server_address[1])
        return proxy

    def start_daemon(
        self,
        policy: Policy | None = None,
        *,
        attach: str | None = None,
        proxy: bool = True,
        redis: Redis | None = None,
        options: Sequence[commands.Argument] = (),
        environment: Mapping[str, str] | None = None,
        binary: Path = BINARY,
    ) -> Daemon:
        """No `policy` means the built-in one; no `attach` leaves the kernel alone."""
        daemon = self.new_daemon()
        daemon.binary = daemon.cli = binary
        if policy is not None:
            daemon.policy_file.write_text(policy_text(policy))
            daemon.options += ["--policy", daemon.policy_file]
        if attach is not None:
            daemon.options += ["--interface", INTERFACE, "--attach", attach]
        if proxy:
            daemon.options += ["--upstream", self.backend.url]
            for address in (GATEWAY_V4, GATEWAY_V6):
                daemon.options += ["--listen", endpoint(address, daemon.ports.http)]
        if redis is not None:
            # On a busy machine, the default timeout would turn a slow answer into a Redis failure.
            daemon.options += ["--redis", redis.url, "--redis-timeout", "2s"]
        daemon.options += options
        daemon.start(environment)
        return daemon

    def client(self, daemon: Daemon, source: str = CLIENTS_V4[0]) -> HttpClient:
        client = HttpClient(self.clients, gateway_for(source), daemon.ports.http, source)
        return self._cleanup.enter_context(closing(client))

    def udp_sink(self, port: int) -> UdpSink:
        return self._cleanup.enter_context(closing(UdpSink(self.gateway, port)))

    @cached_property
    def _bpffs(self) -> Path:
        """Unmounting it drops every pin, and so detaches whatever a daemon left behind."""
        folder = self._new_folder("bpffs")
        self._cleanup.callback(_unmount, folder)
        commands.run("mount", "-t", "bpf", "bpf", folder)
        return folder

    def _new_folder(self, name: str) -> Path:
        folder = self.folder / name
        folder.mkdir()
        return folder

    def own(self, server: Server) -> None:
        self.servers.append(server)
        self._cleanup.callback(server.kill)


def _unmount(folder: Path) -> None:
    if folder.is_mount():
        commands.run("umount", "--lazy", folder)
