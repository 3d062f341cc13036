"""`run --watch`, on a folder that changes as the volume of a Kubernetes ConfigMap does."""

import itertools
import shutil
from pathlib import Path

from lab.cli import policy_text, rlbpf
from lab.waiting import wait_for_value
from policies import http_policy


class ConfigMap:
    """Each file is a link through `..data`, which one rename points at a new folder."""

    def __init__(self, folder, files):
        self.folder = folder
        self._numbers = itertools.count()
        folder.mkdir()
        self.update(files)

    def update(self, files):
        data, version = self.folder / "..data", self.folder / f"..{next(self._numbers)}"
        before = data.resolve()
        version.mkdir()
        for name, text in files.items():
            (version / name).write_text(text)
        (self.folder / "..data_tmp").symlink_to(version.name)
        (self.folder / "..data_tmp").rename(data)
        for name in files:
            if not (self.folder / name).is_symlink():
                (self.folder / name).symlink_to(f"..data/{name}")
        if before != data:
            shutil.rmtree(before)


def wait_for_revision(daemon, number):
    wait_for_value(lambda: daemon.metric("rlbpf_policy_revision"), number)


def bytes_read(daemon):
    return int(Path(f"/proc/{daemon.pid}/io").read_text().split()[1])


def test_a_configmap_is_followed_through_a_bad_version(testbed):
    volume = ConfigMap(testbed.folder / "volume", {"a.yaml": policy_text(http_policy(1))})
    daemon = testbed.start_daemon(options=["--policy", volume.folder, "--watch"])
    client = testbed.client(daemon)

    volume.update({"a.yaml": "version: 1\nlimits: ["})
    wait_for_value(lambda: daemon.metric("rlbpf_policy_reload_failed"), 1)
    assert any("a.yaml" in notice for notice in daemon.status()["notices"])
    assert client.fetch().headers["X-RateLimit-Limit"] == "1"

    volume.update({"a.yaml": policy_text(http_policy(5)), "b.yaml": "version: 1\n"})
    wait_for_revision(daemon, 2)
    assert client.fetch().headers["X-RateLimit-Limit"] == "5"
    wait_for_value(lambda: daemon.metric("rlbpf_policy_reload_failed"), 0)
    assert daemon.log.count("was not applied") == 1


def test_an_editors_rename_is_followed_and_a_resting_file_is_not_read(testbed):
    large = testbed.folder / "deny.txt"
    large.write_text(f"# {'x' * 1000}\n" * 2000 + "203.0.113.1\n")
    naming = {"deny_files": [str(large)]}
    daemon = testbed.start_daemon(http_policy(1) | naming, options=["--watch"])
    draft = daemon.folder / "policy.yaml~"
    draft.write_text(policy_text(http_policy(5) | naming))
    draft.rename(daemon.policy_file)
    wait_for_revision(daemon, 2)
    before = bytes_read(daemon)

    # The trial's end shows that the daemon has had time for several looks.
    daemon.apply(http_policy(7), "--try", "1s")
    wait_for_revision(daemon, 4)

    # The apply itself reads it once.
    assert bytes_read(daemon) - before < 2 * large.stat().st_size
    assert testbed.client(daemon).fetch().headers["X-RateLimit-Limit"] == "5"


def test_there_must_be_a_file_to_watch(testbed):
    daemon = testbed.new_daemon()
    for options, error in [([], "needs --policy"), (["--policy", "-"], "standard input")]:
        with testbed.gateway.entered():
            result = rlbpf(*daemon.command_line("--watch", *options), check=False)
        assert result.returncode != 0
        assert error in result.stderr
