"""Commands that run to their end."""

import subprocess
from collections.abc import Mapping
from pathlib import Path

from lab.waiting import TIMEOUT

Argument = str | Path
Result = subprocess.CompletedProcess[str]


class CommandError(RuntimeError):
    """A command that had to succeed did not."""


def run(
    *command: Argument,
    check: bool = True,
    stdin: str = "",
    environment: Mapping[str, str] | None = None,
) -> Result:
    result = subprocess.run(
        command,
        input=stdin,
        env=environment,
        capture_output=True,
        text=True,
        timeout=TIMEOUT,
        check=False,
    )
    if check and result.returncode != 0:
        words = " ".join(map(str, command))
        raise CommandError(f"`{words}` exited with {result.returncode}:\n{result.stderr}")
    return result
