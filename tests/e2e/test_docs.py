"""The policies that the documentation shows."""

import re

import pytest

from lab.cli import REPOSITORY, rlbpf

# The examples in policy.md are parts of one policy, which tests/policy/bundle_test.cpp checks.
PAGES = [REPOSITORY / "README.md", *sorted(REPOSITORY.glob("docs/*.md"))]
PAGES.remove(REPOSITORY / "docs" / "policy.md")
# Some of these need files or variables, which test_recipes.py gives them.
PAGES.remove(REPOSITORY / "docs" / "recipes.md")
POLICY_FIELD = re.compile(r"^(version|packets|limits|routes|client_ip|allow|deny|response):", re.M)


def policy_examples():
    for page in PAGES:
        blocks = re.findall(r"^```ya?ml\n(.*?)^```", page.read_text(), re.M | re.S)
        for number, block in enumerate(blocks, 1):
            if POLICY_FIELD.search(block):
                yield pytest.param(block, id=f"{page.name}-{number}")


@pytest.mark.parametrize("example", list(policy_examples()))
def test_policy_example_is_valid(example):
    has_version = re.search(r"^version:", example, re.M)

    rlbpf("policy", "check", "-", stdin=example if has_version else "version: 1\n" + example)
