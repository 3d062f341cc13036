"""Runs the README's two commands on a copy of the checkout, in a root of each Debian release."""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from lab import commands, debian_root
from lab.cli import REPOSITORY

CHECKOUT = "rlbpf"
HOST_CERTIFICATES = Path("/etc/ssl/certs/ca-certificates.crt")
# How this machine reaches its mirrors, and how the tests are to behave.
INHERITED = ("http_proxy", "https_proxy", "no_proxy", "PIP_INDEX_URL", "LAB_PATIENCE", "TERM")

# Under chroot the kernel refuses user namespaces, and / is no mount for `ip netns` to work with,
# so the folder becomes the real root of a mount namespace.
ENTER = """mount --bind "$1" "$1" && cd "$1" &&
mount -t proc proc proc && mount --rbind /sys sys && mount --rbind /dev dev &&
mount -t tmpfs -o mode=755 tmpfs run && mount -t tmpfs tmpfs dev/shm &&
pivot_root . mnt && umount --lazy /mnt && cd "/$2" && exec bash -ec "$3" """

STEPS = {
    "run": "scripts/run",
    "test": "scripts/test",
    "install": 'apt-get install -qq --reinstall "$(scripts/package build/rlbpf /tmp)"; '
    "/usr/bin/rlbpf --version; dpkg --purge rlbpf",
}


def git(*arguments: commands.Argument) -> str:
    return commands.run("git", "-c", "safe.directory=*", *arguments).stdout


def copy_checkout(copy: Path) -> None:
    """With uncommitted changes. A file that is the same is left alone, so it is not built again."""
    git("init", "--quiet", copy)
    # The history holds the released commit, which the tests of an upgrade build.
    git("-C", copy, "fetch", "--quiet", "--update-shallow", REPOSITORY, "HEAD")
    git("-C", copy, "reset", "--quiet", "FETCH_HEAD")
    listing = ("ls-files", "-z", "--cached", "--others", "--exclude-standard")
    names = {name for top in (REPOSITORY, copy) for name in git("-C", top, *listing).split("\0")}
    for name in names - {"", "build"}:
        source, target = REPOSITORY / name, copy / name
        if not source.is_file():
            target.unlink(missing_ok=True)
        elif not target.exists() or source.read_bytes() != target.read_bytes():
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(source, target)
        else:
            shutil.copymode(source, target)


def run_inside(root: Path, script: str) -> bool:
    shutil.copy(HOST_CERTIFICATES, root / "etc/host-certificates.crt")
    environment = {
        **{name: os.environ[name] for name in INHERITED if name in os.environ},
        **debian_root.ENVIRONMENT,
        "LC_ALL": "C.UTF-8",
        "HOME": "/root",
        "CI": "true",
        "DEBIAN_FRONTEND": "noninteractive",
        "PIP_CERT": "/etc/host-certificates.crt",
    }
    unshare = ["unshare", "--mount", "--pid", "--kill-child"]
    command = [*unshare, "sh", "-c", ENTER, "enter", str(root), CHECKOUT, script + "\nexit"]
    return subprocess.run(command, env=environment, check=False).returncode == 0


def script_of(step: str) -> str:
    words = shlex.split(step)
    if words[:1] == ["lint"]:
        return shlex.join(["scripts/lint", *words[1:]])
    return STEPS.get(step, shlex.join(["scripts/test", *words]))


def check_release(release: str, root: Path, steps: list[str]) -> dict[str, bool]:
    # debootstrap removes its own folder when it has finished.
    if not (root / "etc/debian_version").exists() or (root / "debootstrap").exists():
        debian_root.bootstrap(release, root)
    debian_root.finish_as_installer(release, root)
    copy_checkout(root / CHECKOUT)
    results = {}
    for step in steps:
        print(f"\n== {release}: {step} ==", flush=True)
        results[f"{release}: {step}"] = run_inside(root, script_of(step))
    return results


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/test distros", description=__doc__)
    parser.add_argument("--release", choices=debian_root.RELEASES, help="only this release")
    parser.add_argument(
        "--keep", type=Path, metavar="FOLDER", help="keep the roots here, and use them again"
    )
    parser.add_argument(
        "steps",
        nargs="*",
        default=list(STEPS),
        metavar="STEP",
        help="run, test and install (the package), which are the default, "
        "or a layer of tests with its arguments, such as unit or 'e2e -k redis'",
    )
    options = parser.parse_args()
    if os.geteuid() != 0:
        parser.error("making a Debian root needs root")

    results: dict[str, bool] = {}
    for release in [options.release] if options.release else debian_root.RELEASES:
        with tempfile.TemporaryDirectory(prefix="rlbpf-distros-", dir="/var/tmp") as scratch:
            root = (options.keep or Path(scratch)).resolve() / release
            results |= check_release(release, root, options.steps)

    print("\n== summary ==")
    for name, passed in results.items():
        print(f"{'ok' if passed else 'FAILED':7}{name}")
    return 0 if all(results.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
