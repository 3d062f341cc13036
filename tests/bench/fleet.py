"""What sharing through Redis costs a gateway."""

import os
import re

from bench.load import Counts, wrk
from bench.rounds import alternate, at_least, medians, ratios
from bench.servers import OTHER_CPU, Limit, Measured, start_backend, start_rlbpf
from lab.distance import Distance
from lab.network import LOOPBACK
from lab.redis import Redis
from lab.testbed import Testbed

ROUNDS = 15
SECONDS = 1
AMPLE = Limit(1_000_000, 1_000_000)
KEY_COUNTS = {"hot keys": 8, "100,000 slow keys": 100_000}
TARGETS = {
    "hot keys": {"leased": 0.9},
    "100,000 slow keys": {"async": 0.95, "async, 40 ms away": 0.95},
}

# For wrk. The requests are made beforehand, as it shares its CPU with Redis and the backend.
ROTATE_KEYS = """
local requests, count, turn = {}, %d, 0
function init()
  for i = 1, count do
    requests[i] = wrk.format(nil, nil, {Host = "bench", ["X-Key"] = "key" .. i})
  end
  math.randomseed(os.time())
  turn = math.random(count)
end
function request()
  turn = turn %% count + 1
  return requests[turn]
end
"""


def script_calls(redis: Redis) -> int:
    found = re.search(
        r"cmdstat_evalsha:calls=(\d+)", "\n".join(redis.command("info", "commandstats"))
    )
    return int(found[1]) if found else 0


def compare(testbed: Testbed, redis: Redis, gateways: dict[str, Measured], scene: str) -> None:
    script = testbed.folder / "keys.lua"
    script.write_text(ROTATE_KEYS % KEY_COUNTS[scene])
    totals = {gateway: [0, 0] for gateway in gateways.values()}

    def load(gateway: Measured) -> Counts:
        before = script_calls(redis)
        counts = wrk(gateway, SECONDS, "/", "-s", script)
        totals[gateway][0] += counts.requests
        totals[gateway][1] += script_calls(redis) - before
        return counts

    rounds = dict(zip(gateways, alternate(list(gateways.values()), load, ROUNDS), strict=True))
    results = {name: medians(each) for name, each in rounds.items()}
    print(f"{scene:20} requests/s  CPU, us  p99, ms  calls/request  to no Redis")
    for name, result in results.items():
        requests, calls = totals[gateways[name]]
        figures = f"{result.per_second:11,.0f}{result.cpu_us:9.1f}{result.p99_ms:9.2f}"
        share = result.per_second / results["no Redis"].per_second
        print(f"  {name:18}{figures}{calls / requests:15.3f}{share:12.2f}x")
    for name, least in TARGETS[scene].items():
        shares = ratios(rounds[name], rounds["no Redis"], lambda each: each.per_second)
        print(f"  {name}: {at_least(shares, least)}")
    print()


def main() -> None:
    with Testbed() as testbed:
        start_backend(testbed)
        redis = testbed.new_redis()
        redis.start()
        os.sched_setaffinity(redis.pid, {OTHER_CPU})
        key = {"key": "header:X-Key"}
        # A call that timed out would be counted locally, and flatter the figures.
        shared = ["--redis", redis.url, "--redis-timeout", "2s"]
        far = Distance(testbed.gateway, redis.port, 0.040)
        gateways = {
            "no Redis": start_rlbpf(testbed, 8000, AMPLE, key),
            "async": start_rlbpf(testbed, 8006, AMPLE, key | {"sync": "async"}, shared),
            "async, 40 ms away": start_rlbpf(
                testbed,
                8008,
                AMPLE,
                key | {"sync": "async"},
                ["--redis", f"redis://{LOOPBACK}:{far.port}"],
            ),
            "leased": start_rlbpf(testbed, 8002, AMPLE, key | {"sync": "leased"}, shared),
            "exact": start_rlbpf(testbed, 8004, AMPLE, key | {"sync": "exact"}, shared),
        }
        for scene in KEY_COUNTS:
            compare(testbed, redis, gateways, scene)


if __name__ == "__main__":
    main()
