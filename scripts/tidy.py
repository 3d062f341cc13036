"""Runs clang-tidy on the sources, in the build's groups, and remembers which were clean.

A file is checked again only when it, a project header that it includes, its compiler flags, a
.clang-tidy above it or clang-tidy itself has changed.
"""

import hashlib
import json
import platform
import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BUILD = ROOT / "build"
CLEAN_RESULTS = BUILD / "cache" / "tidy"
CLANG_TIDY = "clang-tidy-19"
OPTIONS = (
    "--quiet",
    f"--config-file={ROOT}/.clang-tidy",
    "--warnings-as-errors=*",
    "--extra-arg=-Wno-unknown-warning-option",
    "--extra-arg=-Wno-deprecated-declarations",  # libstdc++'s own stable_sort sets it off.
)
PARALLEL_JOBS = 2
BPF_FLAGS = (
    *("-target", "bpf", "-mcpu=v3", "-O2", "-Iinclude", "-Ibpf"),
    f"-I/usr/include/{platform.machine()}-linux-gnu",
)
INCLUDE = re.compile(r'^\s*#\s*include\s*["<]([^">]+)[">]', re.MULTILINE)
INCLUDE_FOLDER = re.compile(r"(?:^|\n)(?:-I|-isystem|-iquote)\n?([^\n]+)")


@dataclass(frozen=True)
class Source:
    file: Path
    flags: tuple[str, ...]
    working_folder: Path

    def tidy_command(self) -> list[str]:
        is_bpf = self.file.name.endswith(".bpf.c")
        flags = ["--", *self.flags] if is_bpf else ["-p", str(BUILD)]
        return [CLANG_TIDY, *OPTIONS, str(self.file), *flags]

    def project_inputs(self) -> set[Path]:
        """The file and its headers. Ignores #if, which can only add some that do not matter."""
        folders = [
            self.working_folder / folder for folder in INCLUDE_FOLDER.findall("\n".join(self.flags))
        ]
        found = {self.file}
        unread = [self.file]
        while unread:
            file = unread.pop()
            for name in INCLUDE.findall(file.read_text()):
                for folder in (file.parent, *folders):
                    header = (folder / name).resolve()
                    if header not in found and header.is_relative_to(ROOT) and header.is_file():
                        found.add(header)
                        unread.append(header)
        return found

    def fingerprint(self) -> str:
        configs = {folder / ".clang-tidy" for folder in self.file.parents}
        inputs = self.project_inputs() | {config for config in configs if config.is_file()}
        digest = hashlib.sha256(repr((tidy_version(), OPTIONS, self)).encode())
        for file in sorted(inputs):
            digest.update(hashlib.sha256(file.read_bytes()).digest())
        return digest.hexdigest()


@cache
def tidy_version() -> str:
    return subprocess.check_output([CLANG_TIDY, "--version"], text=True)


def all_sources() -> dict[Path, Source]:
    sources = {}
    for entry in json.loads((BUILD / "compile_commands.json").read_text()):
        folder = Path(entry["directory"])
        file = (folder / entry["file"]).resolve()
        if not file.is_relative_to(BUILD) or (
            file.parent.name == "Unity" and "rlbpf_api" not in str(file)
        ):
            sources[file] = Source(file, tuple(shlex.split(entry["command"])), folder)
    for top in ("bpf", "tests"):
        for file in (ROOT / top).rglob("*.bpf.c"):
            sources[file] = Source(file, BPF_FLAGS, ROOT)
    return sources


def is_clean(source: Source) -> bool:
    marker = CLEAN_RESULTS / source.fingerprint()
    if marker.exists():
        return True

    result = subprocess.run(
        source.tidy_command(), cwd=ROOT, capture_output=True, text=True, check=False
    )
    name = source.file.relative_to(ROOT)
    if result.returncode != 0:
        print(f"tidy: {name} FAILED\n{result.stdout}{result.stderr}", flush=True)
        return False
    print(f"tidy: {name}", flush=True)
    marker.touch()
    return True


def main(names: list[str]) -> int:
    sources = all_sources()
    wanted = {Path(name).resolve() for name in names}
    files = [file for file in sources if not wanted or wanted & sources[file].project_inputs()]
    if not files:
        sys.exit(f"tidy: not compiled by the build: {', '.join(names)}")

    CLEAN_RESULTS.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(PARALLEL_JOBS) as pool:
        results = list(pool.map(is_clean, (sources[file] for file in files)))
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
