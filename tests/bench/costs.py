"""The CPU that `count` and `cost` add to a plain limit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from operator import attrgetter

from bench.load import wrk
from bench.rounds import alternate, at_most, medians, ratios
from bench.servers import Limit, Measured, start_backend, start_event_backend, start_rlbpf
from lab.testbed import Testbed

AMPLE = Limit(1_000_000_000, 1_000_000_000)
USAGE = {"response_json": {"cost": {"reserve": 1000, "from": "response_json:usage.total_tokens"}}}


@dataclass(frozen=True)
class Scene:
    start_backend: Callable[[Testbed], Measured]
    variants: Mapping[str, Mapping[str, object]]  # fields of the limit
    most_to_plain: float  # in CPU a request
    wrk_arguments: tuple[str, ...] = ()


SCENES = {
    "of a request": Scene(
        start_backend,
        {"count": {"count": {"not_status": ["5xx"]}}, "fixed cost": {"cost": 5}},
        1.05,
    ),
    "of a stream": Scene(start_event_backend, USAGE, 1.25, ("/", "-c4")),
    "of a stream sent at once": Scene(start_event_backend, USAGE, 1.25, ("/at-once", "-c4")),
}


def compare(name: str, port: int, rounds: int, seconds: float) -> None:
    scene = SCENES[name]
    with Testbed() as testbed:
        scene.start_backend(testbed)
        gateways = [
            start_rlbpf(testbed, port + 2 * number, AMPLE, fields)
            for number, fields in enumerate([None, *scene.variants.values()])
        ]
        plain, *others = alternate(
            gateways, lambda gateway: wrk(gateway, seconds, *scene.wrk_arguments), rounds
        )

    print(f"{'costs ' + name:32}{'CPU, us':>9}")
    print(f"  {'plain limit':30}{medians(plain).cpu_us:9.1f}")
    for variant, result in zip(scene.variants, others, strict=True):
        to_plain = at_most(ratios(result, plain, attrgetter("cpu_us")), scene.most_to_plain)
        print(f"  {variant:30}{medians(result).cpu_us:9.1f}  {to_plain}")
    print(flush=True)
