"""What a call of Envoy's rate limit service costs rlbpf, Redis and Envoy."""

import argparse
import os
import re
from collections.abc import Sequence

from bench.load import Counts, checks, grpc_calls, wrk
from bench.rounds import Round, alternate, at_most, medians, ratios
from bench.servers import BACKEND_PORT, GATEWAY_CPU, OTHER_CPU, Measured, start_backend
from lab.cli import BINARY, policy_text
from lab.commands import Argument
from lab.envoy import recipe_for
from lab.front_proxy import ENVOY_OPTIONS, FRONT_PORT, find_program
from lab.network import LOOPBACK, endpoint
from lab.redis import Redis
from lab.testbed import Testbed

SECONDS = 0.5
AMPLE = 1_000_000
METHOD = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit"
KEY_HEADER = "x-api-key: hot"
RATELIMIT_FILE = f"""\
domain: edge
descriptors:
  - key: api_key
    rate_limit: {{unit: second, requests_per_unit: {AMPLE}}}
"""
# The same limit, for HTTP checks.
_LIMIT = {"algorithm": "fixed_window", "rate": f"{AMPLE}/s", "key": "header:X-Api-Key"}
CHECK_POLICY = policy_text(
    {"version": 1, "limits": {"key": _LIMIT}, "routes": [{"limits": ["key"]}]}
)
LOCAL_LIMITER = f"""\
                  - name: envoy.filters.http.local_ratelimit
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.local_ratelimit.v3.LocalRateLimit
                      stat_prefix: local
                      token_bucket: {{max_tokens: {AMPLE}, tokens_per_fill: {AMPLE}, fill_interval: 1s}}
                      filter_enabled: {{default_value: {{numerator: 100}}}}
                      filter_enforced: {{default_value: {{numerator: 100}}}}
                      enable_x_ratelimit_headers: DRAFT_VERSION_03
"""  # noqa: E501


def _field(number: int, content: bytes) -> bytes:
    return bytes([number << 3 | 2, len(content)]) + content


_CALL = _field(1, b"edge") + _field(2, _field(1, _field(1, b"api_key") + _field(2, b"hot")))
MESSAGE = len(_CALL).to_bytes(5) + _CALL


def start_service(
    testbed: Testbed, name: str, port: int, *options: Argument, cpu: int = GATEWAY_CPU
) -> Measured:
    server = Measured(testbed, name, port)
    is_check = "check" in name
    return server.start(
        cpu,
        *(BINARY, "run", "--workers", "1", "--metrics", "off"),
        *("--control", server.folder / "control", "--state-dir", server.folder),
        *("--check-listen" if is_check else "--rls-listen", endpoint(LOOPBACK, port)),
        *("--policy", server.write("policy.yaml", CHECK_POLICY if is_check else RATELIMIT_FILE)),
        *options,
    )


def start_envoy(testbed: Testbed, name: str, port: int, service: Measured | None) -> Measured:
    """A call that fails or is late refuses its request, so that it cannot flatter the figures."""
    config = recipe_for(BACKEND_PORT, [service.port if service else 1], "2s")
    config = config.replace(f"port_value: {FRONT_PORT}}}", f"port_value: {port}}}")
    config = re.sub(r"( +)domain: edge\n", r"\g<0>\1failure_mode_deny: true\n", config)
    if service is None:
        before_router = r" +- name: envoy.filters.http.ratelimit.*?\n(?= +- name:)"
        config = re.sub(before_router, LOCAL_LIMITER, config, count=1, flags=re.DOTALL)
    server = Measured(testbed, name, port)
    program = find_program("envoy") or "envoy"
    return server.start(
        GATEWAY_CPU, program, "-c", server.write("envoy.yaml", config), *ENVOY_OPTIONS
    )


def show(title: str, servers: Sequence[Measured], results: Sequence[Sequence[Round]]) -> None:
    print(f"{title:28} per second  CPU, us")
    for server, result in zip(servers, map(medians, results), strict=True):
        print(f"  {server.name:26}{result.per_second:11,.0f}{result.cpu_us:9.1f}")


def compare_with_checks(testbed: Testbed, redis: Redis, shared: Sequence[str], rounds: int) -> None:
    servers = [
        start_service(testbed, "check over h2c", 8000),
        start_service(testbed, "check over HTTP 1.1", 8001),
        start_service(testbed, "call", 8002),
        start_service(testbed, "call with Redis", 8003, *shared),
    ]
    shared_calls = []

    def load(server: Measured) -> Counts:
        if server in servers[:2]:
            return checks(server, SECONDS, KEY_HEADER, http1=server is servers[1])
        counts = grpc_calls(server, SECONDS, METHOD, MESSAGE)
        if server is servers[3]:
            shared_calls.append(counts.requests)
        return counts

    before = redis.script_calls()
    results = alternate(servers, load, rounds)
    redis_calls = redis.script_calls() - before
    if redis_calls == 0:
        raise RuntimeError(f"no call reached Redis\n{servers[3].log}")

    show("One hot key", servers, results)
    for server, result in zip(servers[:2], results, strict=False):
        cost = ratios(results[2], result, lambda each: each.cpu_us)
        print(f"  CPU of a call to a {server.name}: {at_most(cost, 1.5)}")
    each = sum(shared_calls) / redis_calls
    print(f"  Redis calls: 1 in {each:,.0f} (at most 1 in 25: {'met' if each >= 25 else 'MISSED'})")
    print()


def compare_in_envoy(testbed: Testbed, shared: Sequence[str], rounds: int) -> None:
    """Envoy has one CPU. rlbpf shares the other with wrk, Redis and the backend."""
    start_backend(testbed)
    service = start_service(testbed, "service", 8004, *shared, cpu=OTHER_CPU)
    envoys = [
        start_envoy(testbed, "its local limiter", 8005, None),
        start_envoy(testbed, "rlbpf and Redis", 8006, service),
    ]
    results = alternate(envoys, lambda envoy: wrk(envoy, SECONDS, "/", "-H", KEY_HEADER), rounds)

    show("Requests through Envoy with", envoys, results)
    share = ratios(results[1], results[0], lambda each: each.per_second)
    print(f"  rlbpf to local: {share.median:.2f}x, spread {share.low:.2f}-{share.high:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=13)
    rounds = parser.parse_args().rounds
    with Testbed() as testbed:
        redis = testbed.new_redis()
        redis.start()
        os.sched_setaffinity(redis.pid, {OTHER_CPU})
        # A call that timed out would be counted locally, and flatter the figures.
        shared = ["--redis", redis.url, "--redis-timeout", "1s"]
        compare_with_checks(testbed, redis, shared, rounds)
        compare_in_envoy(testbed, shared, rounds)


if __name__ == "__main__":
    main()
