"""A real redis-server that keeps nothing across a restart."""

from pathlib import Path

from lab.namespace import Namespace
from lab.network import LOOPBACK
from lab.process import Server


class Redis(Server):
    def __init__(self, host: Namespace, folder: Path, port: int) -> None:
        super().__init__(host, folder / "redis.log")
        self.port = port
        self.url = f"redis://{LOOPBACK}:{port}"
        self._folder = folder

    def start(self, *options: str) -> None:
        address = ["--bind", LOOPBACK, "--port", str(self.port)]
        storage = ["--dir", str(self._folder), "--save", ""]
        self._launch(["redis-server", *address, *storage, *options], self._is_listening)

    def command(self, *words: str) -> list[str]:
        """The lines of the answer."""
        answer = self.host.run("redis-cli", "-h", LOOPBACK, "-p", str(self.port), *words)
        return answer.strip().splitlines()

    def _is_listening(self) -> bool:
        try:
            self.host.connect(LOOPBACK, self.port).close()
        except ConnectionRefusedError:
            return False
        return True
