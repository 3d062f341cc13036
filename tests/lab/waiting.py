"""Waiting on conditions, with one limit that slow machines can stretch."""

import os
import time
from collections.abc import Callable

TIMEOUT = 10.0 * float(os.environ.get("LAB_PATIENCE", "1"))
_POLL_INTERVAL = 0.01


def wait_until(condition: Callable[[], object], description: str) -> None:
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {TIMEOUT:g} s until {description}")
        time.sleep(_POLL_INTERVAL)


def wait_for_value(read: Callable[[], object], expected: object) -> None:
    """Like `wait_until`, but a failure names the last value seen."""
    try:
        wait_until(lambda: read() == expected, f"the value is {expected!r}")
    except TimeoutError as error:
        raise TimeoutError(f"{error}; it is {read()!r}") from None
