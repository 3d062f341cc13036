"""Runs inside the machine of tests/lab/systemd_machine.py.

It reads shell scripts from a serial port, each a line of JSON, and answers with their results.
It is also the backend on 127.0.0.1:3000, which serves the files of /opt/lab.
"""

import json
import subprocess
import sys
import time
import tty
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread

HELD = Path("/run/held")


class Backend(SimpleHTTPRequestHandler):
    def do_GET(self) -> None:
        """A request for /?held makes the file /run/held, and is answered once that is removed."""
        if self.path == "/?held":
            HELD.touch()
            while HELD.exists():
                time.sleep(0.1)
        super().do_GET()

    def log_message(self, *_: object) -> None:
        pass


def main() -> None:
    backend = ThreadingHTTPServer(("127.0.0.1", 3000), partial(Backend, directory="/opt/lab"))
    Thread(target=backend.serve_forever, daemon=True).start()
    tty.setraw(sys.stdin)
    print("ready", flush=True)
    for line in sys.stdin:
        result = subprocess.run(
            ["sh", "-ec", json.loads(line)], input="", capture_output=True, text=True, check=False
        )
        print(json.dumps([result.returncode, result.stdout, result.stderr]), flush=True)


main()
