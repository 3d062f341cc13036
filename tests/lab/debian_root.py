"""Minimal Debian systems in a folder, made from the mirror that this machine uses."""

import subprocess
from pathlib import Path

from lab import commands

RELEASES = ("bookworm", "trixie")
ENVIRONMENT = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "LC_ALL": "C"}


def mirror() -> str:
    listing = commands.run("apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian")
    if not listing.stdout:
        raise commands.CommandError("apt knows no Debian mirror; run `apt-get update`")
    return listing.stdout.split()[0]


def bootstrap(release: str, folder: Path) -> None:
    subprocess.run(["debootstrap", "--variant=minbase", release, folder, mirror()], check=True)
