"""The last release, where scripts/build-released leaves it."""

from lab.cli import REPOSITORY

COMMIT = (REPOSITORY / "tests" / "released-commit").read_text().strip()
_FOLDER = REPOSITORY / "build" / "released" / COMMIT
BINARY = _FOLDER / "rlbpf"
SOURCE = _FOLDER / "source"
