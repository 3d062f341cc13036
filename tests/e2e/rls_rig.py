"""A daemon that serves Envoy's rate limit service alone, and clients that others generated."""

import itertools
import json
from contextlib import closing

import grpc
import hpack
from envoy_data_plane.envoy.extensions.common.ratelimit import v3 as common
from envoy_data_plane.envoy.service.ratelimit import v3 as service
from grpclib.health.v1 import health_pb2

import http2_frames as h2
from grpc_rig import bridge_from
from lab.http_client import HttpClient
from lab.network import GATEWAY_V4, LOOPBACK, endpoint
from lab.waiting import TIMEOUT
from wire import Wire

GRPC_PORT, JSON_PORT = 8081, 8082
METHOD = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit"
SERVER_NAME = "rls.test"


def descriptor(*, override=None, hits=None, negative=False, **entries):
    """`override` is a count and the number of a unit."""
    return common.RateLimitDescriptor(
        entries=[common.RateLimitDescriptorEntry(key=k, value=v) for k, v in entries.items()],
        limit=override and common.RateLimitDescriptorRateLimitOverride(*override),
        hits_addend=hits,
        is_negative_hits=negative,
    )


def call(*descriptors, domain="d", hits=0):
    return service.RateLimitRequest(domain=domain, descriptors=list(descriptors), hits_addend=hits)


def framed(message):
    return b"\0" + len(message).to_bytes(4) + message


def call_head(stream, *extra):
    grpc_type = ("content-type", "application/grpc")
    return h2.headers(stream, grpc_type, *extra, method="POST", path=METHOD, flags=h2.END_HEADERS)


def grpc_status(wire):
    return next(
        f.fields["grpc-status"] for f in h2.frames(wire) if "grpc-status" in (f.fields or {})
    )


class Caller:
    def __init__(self, channel):
        self._channel = channel

    def ask(self, *descriptors, **how):
        stub = service.RateLimitServiceSyncStub(self._channel)
        return stub.should_rate_limit(call(*descriptors, **how))

    def send(self, message, method=METHOD, **how):
        """Returns grpcio's future, which tells how the call ended."""
        return self._channel.unary_unary(method).future(bytes(message), timeout=TIMEOUT, **how)

    def health(self, name):
        question = health_pb2.HealthCheckRequest(service=name).SerializeToString()
        sent = self.send(question, "/grpc.health.v1.Health/Check")
        if sent.code() != grpc.StatusCode.OK:
            return sent.code().name
        answer = health_pb2.HealthCheckResponse.FromString(sent.result())
        return answer.ServingStatus.Name(answer.status)


class RlsRig:
    """Without a `source`, a client comes from the gateway's own loopback."""

    def __init__(self, testbed, cleanup):
        self._testbed = testbed
        self._cleanup = cleanup
        self._paths = (str(testbed.folder / f"rls-{n}.sock") for n in itertools.count())

    def start(self, policy, *options, **how):
        for address in (LOOPBACK, GATEWAY_V4):
            options += ("--rls-listen", endpoint(address, GRPC_PORT))
            options += ("--rls-http-listen", endpoint(address, JSON_PORT))
        self.daemon = self._testbed.start_daemon(policy, proxy=False, options=options, **how)
        return self.daemon

    def caller(self, source=None, trust=None, certificate=None):
        path = next(self._paths)
        host, address = self._way_from(source)
        bridge_from(path, lambda: host.connect(address, GRPC_PORT, source), self._cleanup)
        options = [("grpc.default_authority", SERVER_NAME), ("grpc.enable_http_proxy", 0)]
        if trust is None:
            channel = grpc.insecure_channel(f"unix:{path}", options)
        else:
            files = [trust.file, *([certificate.key_file, certificate.file] if certificate else [])]
            credentials = grpc.ssl_channel_credentials(*(file.read_bytes() for file in files))
            channel = grpc.secure_channel(f"unix:{path}", credentials, options)
        return Caller(self._cleanup.enter_context(channel))

    def wire(self):
        """For HTTP/2 frame by frame."""
        wire = Wire(self._testbed.gateway.connect(LOOPBACK, GRPC_PORT))
        self._cleanup.callback(wire.close)
        wire.decoder = hpack.Decoder()
        return wire.send(h2.PREFACE + bytes(h2.Frame(h2.SETTINGS)))

    def fetch(self, target, body=None, source=None, port=JSON_PORT):
        body = json.dumps(body).encode() if isinstance(body, dict) else body
        with closing(HttpClient(*self._way_from(source), port, source)) as client:
            return client.fetch(target, method="POST" if body else "GET", body=body)

    def calls(self, code):
        return self.daemon.metric("rlbpf_rls_calls_total", code=code)

    def _way_from(self, source):
        testbed = self._testbed
        return (testbed.clients, GATEWAY_V4) if source else (testbed.gateway, LOOPBACK)
