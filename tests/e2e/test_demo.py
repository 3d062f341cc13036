"""The demo of `scripts/run`: its figures are right, and it leaves nothing behind."""

import os
import re
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from checks import assert_timely
from lab.cli import REPOSITORY
from lab.network import CLIENTS_V4
from lab.stalls import watch_stalls
from lab.waiting import TIMEOUT

ROW = re.compile(
    r"^  (polite client|packet flood|HTTP flood|banned flood)((?: +[\d,]+){4})", re.MULTILINE
)
FLOOD_SECONDS = re.compile(r"send at once for ([\d.]+) s")
BAN = re.compile(r"^  (\d[\d.]+) +\S+ +(\d+) +listening ports", re.MULTILINE)


@pytest.fixture
def folder(root):
    # pytest's own folders have names too long for a Unix socket below them.
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


@pytest.fixture
def demo(folder):
    environment = os.environ | {"TMPDIR": str(folder), "PYTHONPATH": str(REPOSITORY / "tests")}
    command = [sys.executable, "-B", REPOSITORY / "scripts" / "demo.py"]
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        yield process
        process.terminate()


def assert_nothing_left(folder):
    assert list(folder.iterdir()) == []
    assert str(folder) not in Path("/proc/mounts").read_text()
    for command_line in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(FileNotFoundError, ProcessLookupError):
            assert bytes(folder) not in command_line.read_bytes()


def test_demo_measures_every_policy(demo, folder):
    with watch_stalls() as stalls:
        output, _ = demo.communicate(timeout=3 * TIMEOUT)

    assert demo.returncode == 0
    rows = ROW.findall(output)
    assert len(rows) == 8
    # A flood that is held up leaves tokens uncollected.
    flooding = 1 - stalls.seconds / float(FLOOD_SECONDS.search(output)[1])
    outpaced = []
    for traffic, counts in rows:
        sent, passed, limit, _ = map(int, counts.replace(",", "").split())
        if traffic == "polite client":
            assert passed == sent > 0
        elif traffic == "banned flood":
            assert 0 < passed < limit
            outpaced.append(sent > limit)
        else:
            assert 0.9 * flooding * min(limit, sent) <= passed <= 1.02 * limit + 1, output
            outpaced.append(sent > 1.02 * limit + 1)
    ((banned, dropped),) = BAN.findall(output)
    assert banned == CLIENTS_V4[3]
    assert int(dropped) > 0
    assert_nothing_left(folder)
    assert_timely(all(outpaced), f"a flood was sent more slowly than its limit:\n{output}")


def test_ctrl_c_removes_everything(demo, folder):
    assert any("per source" in line for line in demo.stdout)

    os.killpg(demo.pid, signal.SIGINT)

    assert demo.wait(TIMEOUT) == 128 + signal.SIGINT
    assert_nothing_left(folder)
