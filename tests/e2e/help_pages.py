"""The commands of a binary, as its --help lists them."""

import re

from lab.cli import BINARY, rlbpf


def help_pages(*words, binary=BINARY):
    page = rlbpf(*words, "--help", binary=binary).stdout
    yield words, page
    listing = page.partition("Subcommands:")[2].partition("Example:")[0]
    for name in re.findall(r"^  (\w+) ", listing, re.MULTILINE):
        yield from help_pages(*words, name, binary=binary)
