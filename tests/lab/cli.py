"""The rlbpf binary as a command."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from lab import commands

REPOSITORY = Path(__file__).resolve().parents[2]
BINARY = Path(os.environ.get("LAB_BINARY", REPOSITORY / "build" / "rlbpf"))

# A policy's text, or its fields, which are written as JSON.
Policy = str | Mapping[str, object]


def policy_text(policy: Policy) -> str:
    return policy if isinstance(policy, str) else json.dumps(policy, indent=2) + "\n"


def clean_environment() -> dict[str, str]:
    """Without the settings that could point rlbpf at the user's own daemon or Redis."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("RLBPF_") and name != "REDIS_URL"
    }


def rlbpf(
    *arguments: commands.Argument,
    check: bool = True,
    stdin: str = "",
    binary: commands.Argument = BINARY,
) -> commands.Result:
    return commands.run(
        binary, *arguments, check=check, stdin=stdin, environment=clean_environment()
    )
