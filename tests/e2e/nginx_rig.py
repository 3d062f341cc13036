"""The `twins` fixture: real nginx, and beside it a daemon with the policy imported from it.

PYTEST_DONT_REWRITE, as tests import it before they name it as a plugin.
"""

from contextlib import ExitStack, closing
from dataclasses import dataclass, field

import pytest

from lab import commands
from lab.cli import rlbpf
from lab.http_client import HttpClient
from lab.network import CLIENTS_V4, gateway_for
from lab.nginx import Nginx

NGINX_PORT = 81
LISTEN = f"listen {NGINX_PORT}; listen [::]:{NGINX_PORT};"


@dataclass(frozen=True)
class Ask:
    target: str = "/"
    host: str = "a.test"
    source: str = CLIENTS_V4[0]
    method: str = "GET"
    headers: dict[str, str] = field(default_factory=dict)


def import_policy(path="-", stdin=""):
    """The result, whose policy has passed `policy check`."""
    imported = rlbpf("policy", "import", "--from", "nginx", path, stdin=stdin)
    rlbpf("policy", "check", "-", stdin=imported.stdout)
    return imported


class Twins:
    def __init__(self, testbed):
        self.testbed = testbed
        self.nginx = Nginx(testbed.gateway, testbed.folder / "nginx")
        testbed.own(self.nginx)
        self.ports = ()

    def spelled_out(self, text):
        """With directives in place of the words LISTEN and PASS."""
        proxy_pass = f"proxy_pass {self.testbed.backend.url};"
        return text.replace("LISTEN", LISTEN).replace("PASS", proxy_pass)

    def start(self, http, *, from_dump=False):
        main = self.nginx.folder / "main.conf"
        self.nginx.start(self.spelled_out(http), NGINX_PORT)
        print(main.read_text())  # Shown on failure, like the policy.
        imported = import_policy(stdin=self._dump(main)) if from_dump else import_policy(main)
        print(imported.stdout, imported.stderr)
        self.ports = (NGINX_PORT, self.testbed.start_daemon(imported.stdout).ports.http)

    def agreed_statuses(self, asks):
        """Fails at the first request to which the two give different statuses."""
        theirs, ours = (self._statuses(port, asks) for port in self.ports)
        for number, ask in enumerate(asks):
            assert theirs[number] == ours[number], (
                f"request {number}, {ask}: nginx gave {theirs[number]}, rlbpf {ours[number]}"
            )
        return theirs

    def _statuses(self, port, asks):
        with ExitStack() as cleanup:
            clients = {}
            for source in {ask.source for ask in asks}:
                client = HttpClient(self.testbed.clients, gateway_for(source), port, source)
                clients[source] = cleanup.enter_context(closing(client))
            return [
                clients[ask.source]
                .fetch(ask.target, method=ask.method, headers={"Host": ask.host, **ask.headers})
                .status
                for ask in asks
            ]

    def _dump(self, main):
        """As `nginx -T 2>&1` prints it."""
        arguments = ("-T", "-p", self.nginx.folder, "-e", "stderr", "-c", main)
        with self.testbed.gateway.entered():
            dump = commands.run("/usr/sbin/nginx", *arguments)
        return dump.stderr + dump.stdout


@pytest.fixture
def twins(testbed):
    return Twins(testbed)
