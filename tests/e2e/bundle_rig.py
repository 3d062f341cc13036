"""The tarball and the image of scripts/package, and containers of that image under runc.

PYTEST_DONT_REWRITE, as tests import it before they name it as a plugin.
"""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from conftest import cannot_run
from lab import commands
from lab.cli import BINARY, REPOSITORY
from lab.process import Server


@dataclass(frozen=True)
class Packages:
    deb: Path
    tarball: Path
    image: Path


def make_packages(folder):
    command = [REPOSITORY / "scripts/package", BINARY, folder]
    printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    [tarball], [image] = folder.glob("*.tar.gz"), folder.glob("*.oci.tar")
    return Packages(Path(printed.removesuffix("\n")), tarball, image)


@pytest.fixture(scope="session")
def packages(tmp_path_factory):
    return make_packages(tmp_path_factory.mktemp("packages"))


@pytest.fixture
def image(root, packages, tmp_path):
    """A runtime bundle. skopeo and umoci verify each digest on the way."""
    for tool in ("skopeo", "umoci", "runc"):
        if shutil.which(tool) is None:
            cannot_run(f"{tool} is missing; run scripts/setup package-test")
    layout = f"{tmp_path}/layout:rlbpf"
    commands.run("skopeo", "copy", f"oci-archive:{packages.image}", f"oci:{layout}")
    commands.run("umoci", "unpack", "--image", layout, tmp_path / "bundle")
    return tmp_path / "bundle"


class Container(Server):
    """On the gateway's network. `config` is the image's own, and can be changed before a start."""

    def __init__(self, testbed, bundle):
        super().__init__(testbed.gateway, testbed.folder / "container.log")
        self._bundle = bundle
        self._name = f"rlbpf-lab-{os.getpid()}"
        self._runc = ["runc", "--root", testbed.folder / "runc"]
        self.config = json.loads((bundle / "config.json").read_text())
        self.config["process"]["terminal"] = False
        self.config["linux"]["namespaces"].remove({"type": "network"})
        testbed.own(self)

    def start(self, is_ready):
        (self._bundle / "config.json").write_text(json.dumps(self.config))
        try:
            self._launch([*self._runc, "run", "--bundle", self._bundle, self._name], is_ready)
        except TimeoutError:
            print(self.log, file=sys.stderr)
            raise

    def rlbpf(self, *arguments, check=True):
        """As `kubectl exec` would."""
        return commands.run(*self._runc, "exec", self._name, "rlbpf", *arguments, check=check)

    def kill(self):
        commands.run(*self._runc, "delete", "--force", self._name, check=False)
        super().kill()
