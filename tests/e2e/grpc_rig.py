"""The `grpc_rig` fixture: grpcio's client and server, with the daemon between them.

grpcio opens sockets on threads of its own, which are in neither of the lab's namespaces. So it
uses Unix sockets alone, and bridges carry its bytes to and from the daemon.

PYTEST_DONT_REWRITE, as tests import it before they name it as a plugin.
"""

import itertools
import queue
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import grpc
import pytest

from lab.network import CLIENTS_V4, GATEWAY_V4
from lab.waiting import TIMEOUT
from proxy_rig import HTTP_PORT, TLS_PORT

_OPTIONS = [("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0)]


def _in_thread(function, *arguments):
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread


def _copy(source, sink):
    with suppress(OSError):
        while piece := source.recv(1 << 16):
            sink.sendall(piece)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)


def _join(near, connect):
    with near, suppress(OSError), connect() as far:
        far.settimeout(None)
        back = _in_thread(_copy, far, near)
        _copy(near, far)
        back.join()


def _bridge(listener, connect):
    """Joins each connection that `listener` takes to a new one from `connect`."""
    listener.settimeout(None)
    with suppress(OSError):
        while True:
            near, _ = listener.accept()
            if near.family != socket.AF_UNIX:
                near.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            _in_thread(_join, near, connect)


def _start_bridge(listener, connect, cleanup):
    _in_thread(_bridge, listener, connect)
    cleanup.callback(listener.shutdown, socket.SHUT_RDWR)


def bridge_from(path, connect, cleanup):
    """Makes a Unix socket at `path` that leads to wherever `connect` does."""
    listener = cleanup.enter_context(socket.socket(socket.AF_UNIX))
    listener.bind(path)
    listener.listen()
    _start_bridge(listener, connect, cleanup)


class Service:
    """Its messages are bytes, so that it needs no generated code."""

    def __init__(self):
        self.calls = []  # The metadata of each call of Echo.
        self.waiting = queue.Queue()  # An event for each call of Wait, set when that call ends.

    def handler(self):
        methods = {
            "Echo": grpc.unary_unary_rpc_method_handler(self._echo),
            "Fail": grpc.unary_stream_rpc_method_handler(self._fail),
            "Wait": grpc.unary_unary_rpc_method_handler(self._wait),
            "Split": grpc.unary_stream_rpc_method_handler(lambda text, _: iter(text.split())),
            "Flood": grpc.unary_stream_rpc_method_handler(lambda *_: iter([bytes(1 << 20)] * 8)),
            "Join": grpc.stream_unary_rpc_method_handler(lambda pieces, _: b"".join(pieces)),
            "First": grpc.stream_unary_rpc_method_handler(lambda pieces, _: next(pieces)),
            "Chat": grpc.stream_stream_rpc_method_handler(lambda pieces, _: pieces),
        }
        return grpc.method_handlers_generic_handler("lab.Test", methods)

    def _echo(self, message, context):
        metadata = context.invocation_metadata()
        self.calls.append(dict(metadata))
        echoed = [(name, value) for name, value in metadata if name.startswith("echo-")]
        context.send_initial_metadata(echoed)
        context.set_trailing_metadata(echoed[::-1])
        return message

    def _fail(self, text, context):
        yield from text.split()
        context.set_trailing_metadata([("detail-bin", b"\0\xff")])
        context.abort(grpc.StatusCode.FAILED_PRECONDITION, "100% naïve")

    def _wait(self, message, context):
        ended = threading.Event()
        context.add_callback(ended.set)
        self.waiting.put(ended)
        ended.wait(2 * TIMEOUT)
        return message


class Stub:
    """Each method returns grpcio's future or iterator, which also tells how the call ended."""

    def __init__(self, channel):
        self.channel = channel

    def unary(self, method, message=b"", timeout=TIMEOUT, **how):
        call = self.channel.unary_unary(f"/lab.Test/{method}")
        return call.future(message, timeout=timeout, **how)

    def download(self, method, message):
        return self.channel.unary_stream(f"/lab.Test/{method}")(message, timeout=TIMEOUT)

    def upload(self, method, messages):
        call = self.channel.stream_unary(f"/lab.Test/{method}")
        return call.future(iter(messages), timeout=TIMEOUT)

    def chat(self, messages):
        return self.channel.stream_stream("/lab.Test/Chat")(iter(messages), timeout=TIMEOUT)


class GrpcRig:
    def __init__(self, rig, cleanup):
        self.service = Service()
        self._rig = rig
        self._cleanup = cleanup
        self._paths = (str(rig.testbed.folder / f"grpc-{n}.sock") for n in itertools.count())
        _start_bridge(rig.origin.socket, self._connect_to_server, cleanup)

    def start(self, *options, secure=False, **how):
        """The server, the daemon and a client: with TLS on both sides, or on neither."""
        certificate = self._rig.new_certificate("b.test") if secure else None
        self.start_server(certificate)
        if secure:
            options += ("--upstream-ca", certificate.file, "--upstream-server-name", "b.test")
        url = self._rig.origin.url_with("h2" if secure else "h2c")
        self._rig.start(*options, upstreams=[url], **how)
        return self.connect(secure=secure)

    def start_server(self, certificate=None):
        """It takes new connections in place of any earlier one."""
        threads = self._cleanup.enter_context(ThreadPoolExecutor(32))
        self.server = grpc.server(threads, [self.service.handler()], options=_OPTIONS)
        self._server_path = next(self._paths)
        address = f"unix:{self._server_path}"
        if certificate:
            pair = (certificate.key_file.read_bytes(), certificate.file.read_bytes())
            self.server.add_secure_port(address, grpc.ssl_server_credentials([pair]))
        else:
            self.server.add_insecure_port(address)
        self.server.start()
        self._cleanup.callback(self.server.stop, None)

    def connect(self, source=CLIENTS_V4[0], *, secure=False):
        path = next(self._paths)
        clients, port = self._rig.testbed.clients, TLS_PORT if secure else HTTP_PORT
        bridge_from(path, lambda: clients.connect(GATEWAY_V4, port, source), self._cleanup)
        options = [*_OPTIONS, ("grpc.default_authority", "a.test"), ("grpc.enable_retries", 0)]
        if secure:
            trust = grpc.ssl_channel_credentials(self._rig.certificate.file.read_bytes())
            channel = grpc.secure_channel(f"unix:{path}", trust, options)
        else:
            channel = grpc.insecure_channel(f"unix:{path}", options)
        return Stub(self._cleanup.enter_context(channel))

    def _connect_to_server(self):
        connection = socket.socket(socket.AF_UNIX)
        try:
            connection.connect(self._server_path)
        except OSError:
            connection.close()
            raise
        return connection


@pytest.fixture
def grpc_rig(rig):
    with ExitStack() as cleanup:
        yield GrpcRig(rig, cleanup)
