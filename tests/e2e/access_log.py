"""The file of `--access-log`."""

import json

from lab.waiting import wait_until


class AccessLog:
    def __init__(self, file):
        self.file = file
        self.options = ["--access-log", file]

    def records(self, at_least):
        """Waits, as a line is written some time after its request."""
        wait_until(lambda: len(self._lines()) >= at_least, f"{at_least} requests are logged")
        return [json.loads(line) for line in self._lines()]

    def statuses(self, at_least):
        return [record["status"] for record in self.records(at_least)]

    def _lines(self):
        return self.file.read_text().split("\n")[:-1]
