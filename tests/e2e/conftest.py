import os
import shutil

import pytest

from lab import release
from lab.cli import BINARY
from lab.testbed import Testbed


def cannot_run(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(f"CANNOT RUN: {reason}", pytrace=False)
    pytest.skip(f"CANNOT RUN: {reason}")


def pytest_terminal_summary(terminalreporter):
    if skipped := terminalreporter.stats.get("skipped"):
        message = f"WARNING: {len(skipped)} tests COULD NOT RUN; under CI=true they fail"
        terminalreporter.write_sep("!", message, red=True, bold=True)


@pytest.fixture(scope="session", autouse=True)
def _binary():
    if not BINARY.exists():
        pytest.exit(f"{BINARY} does not exist; run scripts/build", returncode=1)


@pytest.fixture
def root():
    if os.geteuid() != 0:
        cannot_run("network namespaces and BPF need root")


@pytest.fixture
def testbed(root):
    with Testbed() as testbed:
        yield testbed
        for server in testbed.servers:
            print(f"--- {server.log_file.parent.name} ---\n{server.log}")  # Shown on failure.
        assert [server.log_file.parent.name for server in testbed.servers if server.crashed] == []


@pytest.fixture
def redis(testbed):
    """Not started yet."""
    if shutil.which("redis-server") is None:
        cannot_run("redis-server is missing; run scripts/setup")
    return testbed.new_redis()


@pytest.fixture
def released():
    """The binary of the last release."""
    if not release.BINARY.exists():
        cannot_run(f"the release, {release.COMMIT}, is not built; run scripts/build-released")
    return release.BINARY


@pytest.fixture(params=["xdp", "tc"])
def hook(request):
    return request.param


@pytest.fixture
def two_cpus():
    cpus = sorted(os.sched_getaffinity(0))
    if len(cpus) < 2:
        cannot_run("this needs two CPUs")
    return cpus[:2]
