"""Every command's --help."""

import re
import shlex

from help_pages import help_pages
from lab.cli import rlbpf


def test_every_help_has_an_example_of_its_own_command_and_options():
    pages = dict(help_pages())

    assert {("run",), ("doctor",), ("policy", "simulate"), ("key", "reset")} <= pages.keys()
    for words, page in pages.items():
        examples = page.partition("Example:\n")[2].strip().splitlines()
        assert examples, words
        for example in examples:
            program, *arguments = shlex.split(example)
            assert (program, *arguments[: len(words)]) == ("rlbpf", *words)
            command = max((w for w in pages if w == tuple(arguments[: len(w)])), key=len)
            listed = re.findall(r"-[\w-]+", pages[command].partition("Example:")[0])
            assert {word for word in arguments if word.startswith("-")} <= set(listed), example


def test_wrong_usage_names_the_help_to_read():
    result = rlbpf("policy", "simulat", check=False)

    assert result.returncode == 2
    assert "did you mean 'simulate'?" in result.stderr
    assert "See 'rlbpf policy --help'" in result.stderr
