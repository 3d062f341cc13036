"""The `rig` fixture: a daemon between clients and backends that the test itself plays.

PYTEST_DONT_REWRITE, as tests import it before they name it as a plugin.
"""

import select
import shutil
import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from access_log import AccessLog
from certificates import Certificate
from conftest import cannot_run
from lab.network import CLIENTS_V4, GATEWAY_V4, LOOPBACK
from lab.waiting import TIMEOUT
from policies import UNLIMITED
from wire import OK, Wire, request

HTTP_PORT = 80
TLS_PORT = 443
CURL = ("curl", "--silent", "--show-error", "--insecure", "--http2", "--noproxy", "*")


def tls_client(version=None, protocol="http/1.1"):
    """Verifies nothing: tests compare the certificate itself."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    context.set_alpn_protocols([protocol])
    if version:
        context.minimum_version = context.maximum_version = version
    return context


class Origin:
    """A backend that does nothing until the test accepts a connection."""

    def __init__(self, bound, cleanup, backlog):
        self._cleanup = cleanup
        self.socket = cleanup.enter_context(bound)
        self.socket.listen(backlog)
        self.server_names = []  # What each TLS caller sent as SNI.
        if bound.family == socket.AF_UNIX:
            self.url = f"unix:{bound.getsockname()}"
        else:
            self.port = bound.getsockname()[1]
            self.url = self.url_with("http")

    def url_with(self, scheme):
        return f"{scheme}://{LOOPBACK}:{self.port}"

    @property
    def has_caller(self):
        return bool(select.select([self.socket], [], [], 0)[0])

    def accept(self, certificate=None, protocol="http/1.1"):
        connection, _ = self.socket.accept()
        connection.settimeout(TIMEOUT)
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate.file, certificate.key_file)
            context.set_alpn_protocols([protocol])
            context.sni_callback = lambda _, name, __: self.server_names.append(name)
            connection = context.wrap_socket(connection, server_side=True)
        return self._cleanup.enter_context(closing(Wire(connection)))


class Rig:
    def __init__(self, testbed, cleanup):
        self.testbed = testbed
        self._cleanup = cleanup
        self.origin = self.new_origin()
        self.certificate = self.new_certificate("a.test")
        self.access_log = AccessLog(testbed.folder / "access.log")
        self.in_background = cleanup.enter_context(ThreadPoolExecutor()).submit

    def new_origin(self, backlog=128):
        return Origin(self.testbed.gateway.bind(LOOPBACK), self._cleanup, backlog)

    def new_unix_origin(self):
        bound = socket.socket(socket.AF_UNIX)
        bound.settimeout(TIMEOUT)
        bound.bind(str(self.testbed.folder / "origin.sock"))
        return Origin(bound, self._cleanup, backlog=128)

    def new_certificate(self, name):
        return Certificate(self.testbed.folder, name)

    def start(self, *options, policy=UNLIMITED, upstreams=None, workers=1):
        """With one worker, as each has its own pool and its own turn among the backends."""
        own = ["--listen", f"{GATEWAY_V4}:{HTTP_PORT}", "--tls-listen", f"{GATEWAY_V4}:{TLS_PORT}"]
        own += ["--workers", str(workers), *self.certificate.options]
        for url in upstreams or [self.origin.url]:
            own += ["--upstream", url]
        self.daemon = self.testbed.start_daemon(policy, proxy=False, options=[*own, *options])
        return self.daemon

    def start_answering(self, *options, policy=UNLIMITED, workers=1):
        """In front of the lab's backend, which answers by itself."""
        upstreams = [self.testbed.backend.url]
        return self.start(*options, policy=policy, upstreams=upstreams, workers=workers)

    def connect(self, source=CLIENTS_V4[0], port=HTTP_PORT):
        connection = self.testbed.clients.connect(GATEWAY_V4, port, source)
        return self._cleanup.enter_context(closing(Wire(connection)))

    def connect_tls(
        self, context=None, name="a.test", preamble=b"", session=None, source=CLIENTS_V4[0]
    ):
        connection = self.testbed.clients.connect(GATEWAY_V4, TLS_PORT, source)
        connection.sendall(preamble)
        secured = (context or tls_client()).wrap_socket(
            connection, server_hostname=name, session=session
        )
        return self._cleanup.enter_context(closing(Wire(secured)))

    def relay(self, sent=None, answer=OK, client=None):
        """One exchange on a new backend connection: what the backend and the client received."""
        client = (client or self.connect()).send(sent or request())
        with closing(self.origin.accept()) as backend:
            return backend.answer(answer), client.message()

    def launch(self, tool, *arguments):
        """Runs a client program; the future holds its output."""
        if shutil.which(tool) is None:
            cannot_run(f"{tool} is missing; run scripts/setup")

        def run():
            with self.testbed.clients.entered():
                done = subprocess.run([tool, *arguments], capture_output=True, timeout=TIMEOUT)
            assert done.returncode == 0, done.stderr
            return done.stdout

        return self.in_background(run)


@pytest.fixture
def rig(testbed):
    with ExitStack() as cleanup:
        yield Rig(testbed, cleanup)
