"""nginx in the foreground, with everything that it writes in one folder."""

from pathlib import Path

from lab.commands import Argument
from lab.namespace import Namespace
from lab.network import LOOPBACK
from lab.process import Server


def nginx_arguments(folder: Path, http: str) -> list[Argument]:
    """Writes main.conf, with `http` as the rest of its http block."""
    main = folder / "main.conf"
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    main.write_text(
        "daemon off; master_process off; pid nginx.pid; events {}\n"
        "http { access_log off;\n"
        + "".join(f"{kind}_temp_path {kind};\n" for kind in kinds)
        + f"{http} }}\n"
    )
    return ["-p", folder, "-e", "stderr", "-c", main]


class Nginx(Server):
    def __init__(self, host: Namespace, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        super().__init__(host, folder / "nginx.log")
        self.folder = folder

    def start(self, http: str, port: int, address: str = LOOPBACK) -> None:
        """Returns once it accepts connections there."""
        command = ["/usr/sbin/nginx", *nginx_arguments(self.folder, http)]
        self._launch(command, lambda: self._accepts(address, port))

    def _accepts(self, address: str, port: int) -> bool:
        try:
            self.host.connect(address, port).close()
        except ConnectionError:
            return False
        return True
