"""Minimal Debian systems in a folder, made from the mirror that this machine uses."""

import subprocess
from pathlib import Path

from lab import commands

RELEASES = ("bookworm", "trixie")
ENVIRONMENT = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "LC_ALL": "C"}


def mirror(label: str = "Debian") -> str:
    listing = commands.run("apt-get", "indextargets", "--format", "$(REPO_URI)", f"Label: {label}")
    if not listing.stdout:
        raise commands.CommandError(f"apt knows no {label} mirror; run `apt-get update`")
    return listing.stdout.split()[0]


def bootstrap(release: str, folder: Path) -> None:
    subprocess.run(["debootstrap", "--variant=minbase", release, folder, mirror()], check=True)


def finish_as_installer(release: str, folder: Path) -> None:
    """Adds what an installed Debian has, and debootstrap leaves out."""
    (folder / "etc/hosts").write_text("127.0.0.1 localhost\n::1 localhost\n")
    security = f"deb {mirror('Debian-Security')} {release}-security main\n"
    (folder / "etc/apt/sources.list.d/security.list").write_text(security)
