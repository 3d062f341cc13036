"""A real redis-server that keeps nothing across a restart, unless told to SAVE."""

from pathlib import Path

from lab.commands import Argument
from lab.namespace import Namespace
from lab.network import LOOPBACK
from lab.process import Server


class Redis(Server):
    def __init__(self, host: Namespace, folder: Path, port: int) -> None:
        super().__init__(host, folder / "redis.log")
        self.ip = LOOPBACK
        self.port = port
        self.folder = folder

    @property
    def address(self) -> str:
        return f"{self.ip}:{self.port}"

    @property
    def url(self) -> str:
        return f"redis://{self.address}"

    def start(self, *options: Argument) -> None:
        address = ["--bind", self.ip, "--port", str(self.port)]
        storage = ["--dir", str(self.folder), "--save", "", "--repl-diskless-sync-delay", "0"]
        self._launch(["redis-server", *address, *storage, *options], self._is_listening)

    def start_as_sentinel(self, *settings: str) -> None:
        file = self.folder / "sentinel.conf"
        lines = [f"bind {self.ip}", f"port {self.port}", f"dir {self.folder}", *settings]
        file.write_text("\n".join(lines) + "\n")
        self._launch(["redis-sentinel", file], self._is_listening)

    def command(self, *words: str) -> list[str]:
        """The lines of the answer. Options of redis-cli may come first."""
        answer = self.host.run("redis-cli", "-h", self.ip, "-p", str(self.port), *words)
        return answer.strip().splitlines()

    def script_calls(self) -> int:
        lines = self.command("INFO", "commandstats")
        scripts = (line for line in lines if line.startswith("cmdstat_eval"))
        return sum(int(line.split("calls=")[1].split(",")[0]) for line in scripts)

    def keys_without_expiry(self) -> list[str]:
        script = """local found = {}
            for _, key in ipairs(redis.call('KEYS', '*')) do
              if redis.call('PTTL', key) == -1 then table.insert(found, key) end
            end
            return found"""
        return self.command("EVAL", script, "0")

    def _is_listening(self) -> bool:
        try:
            self.host.connect(self.ip, self.port).close()
        except ConnectionRefusedError:
            return False
        return True
