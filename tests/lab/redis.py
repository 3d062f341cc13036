"""A real redis-server that keeps nothing across a restart, unless told to SAVE."""

from pathlib import Path

from lab.commands import Argument
from lab.namespace import Namespace
from lab.network import LOOPBACK
from lab.process import Server


class Redis(Server):
    def __init__(self, host: Namespace, folder: Path, port: int) -> None:
        super().__init__(host, folder / "redis.log")
        self.port = port
        self.address = f"{LOOPBACK}:{port}"
        self.url = f"redis://{self.address}"
        self.folder = folder

    def start(self, *options: Argument) -> None:
        address = ["--bind", LOOPBACK, "--port", str(self.port)]
        storage = ["--dir", str(self.folder), "--save", "", "--repl-diskless-sync-delay", "0"]
        self._launch(["redis-server", *address, *storage, *options], self._is_listening)

    def start_as_sentinel(self, *settings: str) -> None:
        file = self.folder / "sentinel.conf"
        lines = [f"bind {LOOPBACK}", f"port {self.port}", f"dir {self.folder}", *settings]
        file.write_text("\n".join(lines) + "\n")
        self._launch(["redis-sentinel", file], self._is_listening)

    def command(self, *words: str) -> list[str]:
        """The lines of the answer. Options of redis-cli may come first."""
        answer = self.host.run("redis-cli", "-h", LOOPBACK, "-p", str(self.port), *words)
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
            self.host.connect(LOOPBACK, self.port).close()
        except ConnectionRefusedError:
            return False
        return True
