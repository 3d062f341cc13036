"""The applications in backends/, each under its real server.

Each names the handler that ran in `X-Handler`. /echo answers with the keys as it read them.
"""

import os
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path

from lab.network import LOOPBACK
from lab.process import Server

PORT = 3000
_ADDRESS = f"{LOOPBACK}:{PORT}"
_APPS = Path(__file__).resolve().parent / "backends"
_NODE_MODULES = Path("/usr/share/nodejs")
_TOMCAT = Path("/usr/share/java/tomcat10-embed-core.jar")
_GUNICORN = [Path(sys.executable).with_name("gunicorn"), "--bind", _ADDRESS, "--pythonpath", _APPS]
_QUICK_JVM = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData"]

COMMANDS = {
    "express": ["node", _APPS / "express.js", str(PORT)],
    "rails": ["puma", "-C", _APPS / "puma.rb", "-b", f"tcp://{_ADDRESS}", _APPS / "rails.ru"],
    "tomcat": ["java", *_QUICK_JVM, "-cp", _TOMCAT, _APPS / "TomcatApp.java", str(PORT)],
    "php": ["php", "-q", "-S", _ADDRESS, "-t", _APPS / "php"],
    "flask": [*_GUNICORN, "flask_app"],
    "django": [*_GUNICORN, "django_app"],
}
_LIBRARIES = {"express": _NODE_MODULES / "express", "tomcat": _TOMCAT}


def is_installed(name):
    library = _LIBRARIES.get(name)
    return shutil.which(COMMANDS[name][0]) is not None and (library is None or library.exists())


class RealBackend(Server):
    def __init__(self, host, folder, name):
        super().__init__(host, folder / f"{name}.log")
        self.name = name
        self.url = f"http://{_ADDRESS}"
        self._folder = folder

    def start(self):
        environment = {
            "PATH": os.environ["PATH"],
            "HOME": str(self._folder),
            "NODE_PATH": str(_NODE_MODULES),
            "PYTHONDONTWRITEBYTECODE": "1",
        }
        # Tomcat leaves files in its working folder.
        command = ["env", "--chdir", self._folder, *COMMANDS[self.name]]
        self._launch(command, self._is_listening, environment)

    def kill(self):
        """With its process group, since gunicorn's worker would outlive its master."""
        if self._process is not None:
            with suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
        super().kill()

    def _is_listening(self):
        try:
            self.host.connect(LOOPBACK, PORT).close()
        except ConnectionRefusedError:
            return False
        return True
