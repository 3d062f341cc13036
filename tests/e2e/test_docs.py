"""The policies that the documentation shows, and its links."""

import re

import pytest

from lab.cli import REPOSITORY, rlbpf

ALL_PAGES = [REPOSITORY / "README.md", *sorted(REPOSITORY.glob("docs/*.md"))]
PAGES = list(ALL_PAGES)
# The examples in policy.md are parts of one policy, which tests/policy/bundle_test.cpp checks.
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
def test_policy_example_is_valid(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for names in re.findall(r"_files: \[(.*?)\]", example):
        for name in names.split(", "):
            (tmp_path / name).write_text("192.0.2.1\n")
    has_version = re.search(r"^version:", example, re.M)

    rlbpf("policy", "check", "-", stdin=example if has_version else "version: 1\n" + example)


def anchors_of(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", without_code(page), re.M)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


def without_code(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)


@pytest.mark.parametrize("page", ALL_PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", without_code(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors_of(target), f"{path}#{anchor}"
