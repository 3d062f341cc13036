"""A Debian root that boots under its own systemd in QEMU, with no network device."""

import json
import lzma
import shlex
import shutil
import socket
import subprocess
from base64 import b64encode
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from lab import commands
from lab.cli import REPOSITORY
from lab.process import DIE_WITH_PARENT
from lab.waiting import TIMEOUT

GUEST_FILES = REPOSITORY / "vm-tests/systemd"
_BOOT_MODULES = ("virtio_pci", "virtio_blk", "crc32c_generic", "ext4")
# An emulated processor is many times slower than the host's.
_PATIENCE = 12 * TIMEOUT


class SystemdMachine:
    def __init__(self, agent: TextIO) -> None:
        self._agent = agent

    def run(self, script: str, check: bool = True) -> commands.Result:
        """Runs a shell script as root. It ends at the first command that fails."""
        print(json.dumps(script), file=self._agent, flush=True)
        status, output, errors = json.loads(self._agent.readline())
        if check and status != 0:
            raise commands.CommandError(f"`{script}` exited with {status}:\n{output}{errors}")
        return subprocess.CompletedProcess(script, status, output, errors)

    def output(self, script: str) -> str:
        return self.run(script).stdout.strip()

    def write(self, path: str, content: str | bytes) -> None:
        data = content.encode() if isinstance(content, str) else content
        self.run(f"echo '{b64encode(data).decode()}' | base64 --decode >{path}")

    def wait_until(self, condition: str) -> None:
        """`condition` is a shell command."""
        loop = f"until {condition}; do sleep 0.2; done"
        self.run(f"timeout {_PATIENCE / 2:g} sh -c {shlex.quote(loop)}")


def _module_files(kernel: Path, names: Sequence[str]) -> list[Path]:
    """With the modules that they need, in the order of loading."""
    version = kernel.name.removeprefix("vmlinuz-")
    query = ("modprobe", "--dirname", kernel.parents[1], "--set-version", version)
    lines = commands.run(*query, "--show-depends", "--all", *names).stdout.splitlines()
    files = [Path(line.split()[1]) for line in lines if line.startswith("insmod ")]
    return list(dict.fromkeys(files))


def _make_initrd(kernel: Path, scratch: Path) -> Path:
    tree, initrd = scratch / "initrd", scratch / "initrd.cpio"
    (tree / "bin").mkdir(parents=True)
    (tree / "modules").mkdir()
    shutil.copy("/bin/busybox", tree / "bin")
    shutil.copy(GUEST_FILES / "init", tree)
    for index, module in enumerate(_module_files(kernel, _BOOT_MODULES)):
        data = module.read_bytes()
        unpacked = lzma.decompress(data) if module.suffix == ".xz" else data
        (tree / f"modules/{index:02}.ko").write_bytes(unpacked)
    commands.run("sh", "-c", 'cd "$0" && find . | busybox cpio -o -H newc >"$1"', tree, initrd)
    return initrd


def _make_disk(root: Path, kernel: Path, modules: Sequence[str], scratch: Path) -> Path:
    indexes = (kernel.parents[1] / "lib/modules").glob("*/modules.*")
    for file in [*indexes, *_module_files(kernel, modules)]:
        copy = root / "usr" / file.relative_to(kernel.parents[1])
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, copy)
    shutil.copytree(GUEST_FILES, root / "opt/lab", dirs_exist_ok=True)
    shutil.copy(GUEST_FILES / "lab-agent.service", root / "etc/systemd/system")
    disk = scratch / "disk.img"
    subprocess.run(["mke2fs", "-q", "-t", "ext4", "-d", root, disk, "2G"], check=True)
    return disk


@contextmanager
def boot(
    root: Path, kernel: Path, modules: Sequence[str], scratch: Path
) -> Iterator[SystemdMachine]:
    """`kernel` comes from vm-tests/fetch-kernel. The machine changes only its copy of `root`."""
    disk = _make_disk(root, kernel, modules, scratch)
    options = "console=ttyS0 quiet panic=-1 mitigations=off systemd.getty_auto=no"
    ours, theirs = socket.socketpair()
    # It is always emulated, and with one thread; vm-tests/run says what goes wrong otherwise.
    command: list[commands.Argument] = [
        *("qemu-system-x86_64", "-accel", "tcg,thread=single", "-m", "1536", "-no-reboot"),
        *("-nodefaults", "-nic", "none", "-display", "none", "-device", "virtio-rng-pci"),
        *("-kernel", kernel, "-initrd", _make_initrd(kernel, scratch)),
        *("-append", f"{options} systemd.mask=timers.target systemd.wants=lab-agent.service"),
        *("-drive", f"file={disk},format=raw,if=virtio,cache=unsafe"),
        *("-serial", f"file:{scratch / 'console.log'}"),
        *("-chardev", f"socket,id=agent,fd={theirs.fileno()}", "-serial", "chardev:agent"),
    ]
    with theirs:
        qemu = subprocess.Popen([*DIE_WITH_PARENT, *command], pass_fds=[theirs.fileno()])
    ours.settimeout(_PATIENCE)
    try:
        with ours, ours.makefile("rw") as agent:
            if not any(line.endswith("ready\n") for line in agent):
                raise RuntimeError("the machine ended before it had booted")
            yield SystemdMachine(agent)
    finally:
        qemu.kill()
        qemu.wait()
        disk.unlink()
        print((scratch / "console.log").read_text(errors="replace"))  # Shown on failure.
