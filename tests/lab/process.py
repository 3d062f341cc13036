"""Servers that run in the background, with their output in a file."""

import signal
import subprocess
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from lab.commands import Argument
from lab.namespace import Namespace
from lab.waiting import TIMEOUT, wait_until

# Whatever ends the thread that started a child, kill -9 included, ends the child too.
DIE_WITH_PARENT = ("setpriv", "--pdeathsig", "KILL")


class Server:
    """Can be stopped and started again; the log keeps every run."""

    def __init__(self, host: Namespace, log_file: Path) -> None:
        self.host = host
        self.log_file = log_file
        self._process: subprocess.Popen[bytes] | None = None
        log_file.touch()

    @property
    def log(self) -> str:
        return self.log_file.read_text(errors="replace")

    @property
    def pid(self) -> int:
        return self._started().pid

    @property
    def crashed(self) -> bool:
        """Whether it ended without being told to."""
        return self._process is not None and self._process.poll() is not None

    def wait_for_log(self, text: str) -> None:
        """A line is written some time after the event that it tells of."""
        wait_until(lambda: text in self.log, f"the log says {text!r}")

    def send_signal(self, number: signal.Signals) -> None:
        self._started().send_signal(number)

    def wait(self) -> int:
        status = self._started().wait(TIMEOUT)
        self._process = None
        return status

    def stop(self) -> int:
        self.send_signal(signal.SIGTERM)
        return self.wait()

    def kill(self) -> None:
        if self._process is not None:
            self._process.kill()
            self.wait()

    def _launch(
        self,
        command: Sequence[Argument],
        is_ready: Callable[[], bool],
        environment: Mapping[str, str] | None = None,
    ) -> None:
        with self.log_file.open("ab") as log, self.host.entered():
            self._process = subprocess.Popen(
                [*DIE_WITH_PARENT, *command],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C is for the owner, which stops things in order.
            )
        wait_until(lambda: self.crashed or is_ready(), f"{command[0]} is ready")
        if self.crashed:
            raise RuntimeError(f"{command[0]} exited with {self.wait()} at start:\n{self.log}")

    def _started(self) -> subprocess.Popen[bytes]:
        if self._process is None:
            raise RuntimeError(f"the server that logs to {self.log_file} is not running")
        return self._process
