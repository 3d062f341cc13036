"""Comparing what the release offers with what this build does."""

from checks import assert_metric


def assert_nothing_lost(released, current):
    """Both are collections of facts. This build may add to them."""
    assert released, "nothing was learnt about the release"
    lost = sorted(set(released) - set(current), key=str)
    assert not lost, "the release has these, and this build does not:\n" + "\n".join(map(str, lost))


def leaves(value, path=""):
    """Each plain value within a JSON value, with its path. A list's members share a path."""
    if isinstance(value, dict):
        for name, member in value.items():
            yield from leaves(member, f"{path}.{name}")
    elif isinstance(value, list):
        for member in value:
            yield from leaves(member, f"{path}[]")
    else:
        yield path, value


def start_sharing(testbed, redis, policy, **settings):
    daemon = testbed.start_daemon(policy, redis=redis, **settings)
    assert_metric(daemon, "rlbpf_redis_up", 1)
    return daemon
