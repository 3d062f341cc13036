"""nginx, Caddy, Envoy or Traefik, running its recipe from config/recipes."""

import os
import shutil
import sys
from contextlib import closing
from pathlib import Path

from lab.cli import REPOSITORY
from lab.commands import Argument
from lab.http_client import HttpClient
from lab.namespace import Namespace
from lab.network import LOOPBACK
from lab.nginx import nginx_arguments
from lab.process import Server

RECIPES = {
    "nginx": "nginx.conf",
    "caddy": "Caddyfile",
    "envoy": "envoy.yaml",
    "traefik": "traefik.yaml",
}
# As the recipes have them.
FRONT_PORT = 80
CHECK_PORT = 9470
_APPLICATION_PORT = 3000
ENVOY_OPTIONS = ("--concurrency", "1", "--disable-hot-restart", "-l", "warn")


def find_program(name: str) -> str | None:
    folders = [str(Path(sys.executable).parent), *os.get_exec_path(), "/usr/sbin"]
    return shutil.which(name, path=os.pathsep.join(folders))


class FrontProxy(Server):
    def __init__(self, host: Namespace, folder: Path, name: str) -> None:
        super().__init__(host, folder / f"{name}.log")
        self.name = name
        self._folder = folder

    def start(self, backend_port: int) -> None:
        """Returns after one request for /ready, which may have reached the backend."""
        text = (REPOSITORY / "config" / "recipes" / RECIPES[self.name]).read_text()
        recipe = self._folder / RECIPES[self.name]
        recipe.write_text(text.replace(str(_APPLICATION_PORT), str(backend_port)))
        self._launch(
            [find_program(self.name) or self.name, *self._arguments(recipe)],
            self._is_routing,
            {"PATH": os.environ["PATH"], "HOME": str(self._folder)},
        )

    def _arguments(self, recipe: Path) -> list[Argument]:
        match self.name:
            case "nginx":
                return nginx_arguments(self._folder, f"include {recipe};")
            case "caddy":
                options = "\n{\n\tadmin off\n\tauto_https off\n"
                recipe.write_text(recipe.read_text().replace("\n{\n", options, 1))
                return ["run", "--config", recipe]
            case "envoy":
                return ["-c", recipe, *ENVOY_OPTIONS]
            case _:
                return [
                    f"--entryPoints.web.address=:{FRONT_PORT}",
                    f"--providers.file.filename={recipe}",
                    "--global.checkNewVersion=false",
                ]

    def _is_routing(self) -> bool:
        # Traefik listens before it has read its routes.
        try:
            with closing(HttpClient(self.host, LOOPBACK, FRONT_PORT)) as client:
                return client.fetch("/ready").status != 404
        except ConnectionError:
            return False
