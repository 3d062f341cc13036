"""What was written for the release is still accepted: commands, gRPC calls, policies and options.

The release's own binary and source say what there is to check.
"""

import re

import pytest

from help_pages import help_pages
from lab import commands, release
from lab.cli import BINARY, REPOSITORY, rlbpf
from policies import UNLIMITED
from policy_schema import NONSENSE, parser_expects, read_schema, walk
from released_rig import assert_nothing_lost

pytestmark = pytest.mark.usefixtures("released")

# As in `  -H,--header TEXT ...   Its purpose`.
ARGUMENT = re.compile(r"^  (\S+)((?: \S+)*)", re.MULTILINE)


def section(page, heading):
    return page.partition(f"\n{heading}:\n")[2].partition("\n\n")[0]


def command_line_of(binary):
    """What it offers, and what it demands."""
    offers, demands = set(), set()
    for words, page in help_pages(binary=binary):
        command = " ".join(("rlbpf", *words))
        offers.add((command,))
        operands = ARGUMENT.findall(section(page, "Positionals"))
        arguments = [(f"operand {place}", terms) for place, (_, terms) in enumerate(operands, 1)]
        for names, terms in ARGUMENT.findall(section(page, "Options")):
            arguments += [(name, terms) for name in names.split(",")]
        for name, terms in arguments:
            takes_value = re.match(r" (?!REQUIRED)[A-Z]", terms)
            offers.add((command, name, "with a value" if takes_value else "alone"))
            offers |= {(command, name, trait) for trait in re.findall(r"\.\.\.|Env:\w+", terms)}
            if "REQUIRED" in terms:
                demands.add((command, name))
    return offers, demands


def test_every_command_and_flag_remains(released):
    offered, demanded = command_line_of(released)
    offers, demands = command_line_of(BINARY)

    assert ("rlbpf policy explain", "-H", "...") in offered, "the help was not understood"
    assert_nothing_lost(offered, offers)
    assert {demand for demand in demands if demand[:1] in offered} <= demanded


@pytest.mark.parametrize("name", ["rlbpf.conf", "logrotate.conf"])
def test_the_packages_conffiles_are_those_of_the_release(released, name):
    """Any change makes dpkg ask whoever has edited the file, which halts an unattended upgrade."""
    ours, theirs = (source / "config" / name for source in (REPOSITORY, release.SOURCE))

    assert ours.read_text() == theirs.read_text()


def test_the_released_config_and_defaults_start_a_daemon(testbed, released):
    shipped = (release.SOURCE / "config" / "rlbpf.conf").read_text()
    options = rlbpf("run", "--help", binary=released).stdout
    # But for the paths, which are the host's own.
    defaults = re.findall(r"^  --([\w-]+) .*\[([^/\s]+)\]$", options, re.MULTILINE)
    assert defaults
    config = testbed.folder / "rlbpf.conf"
    config.write_text(shipped + "".join(f"{name} = {value}\n" for name, value in defaults))

    # The lab's --policy beats the shipped line.
    assert testbed.start_daemon(UNLIMITED, options=["--config", config]).status()["ready"]


def protobuf_facts(tree, scratch):
    """Every field, value and call, with all that protoc knows of it."""
    include, descriptors = tree / "include", scratch / "descriptors"
    commands.run("protoc", f"-I{include}", f"-o{descriptors}", *include.glob("rlbpf/*.proto"))
    decode = "protoc --decode=google.protobuf.FileDescriptorSet google/protobuf/descriptor.proto"
    text = commands.run("sh", "-c", f'{decode} <"$0"', descriptors).stdout

    facts, blocks = set(), []
    for line in map(str.strip, text.splitlines()):
        if line.endswith("{"):
            blocks.append({"kind": line.removesuffix(" {")})
        elif line != "}":
            name, _, value = line.partition(": ")
            blocks[-1][name] = value.strip('"')
        elif (block := blocks.pop())["kind"] in ("field", "value", "method"):
            owner = ".".join(each.get("package", each["name"]) for each in blocks)
            facts.add((owner, *block.items()))
    return facts


def test_every_protobuf_field_and_call_remains(tmp_path):
    released_facts = protobuf_facts(release.SOURCE, tmp_path)

    assert_nothing_lost(released_facts, protobuf_facts(REPOSITORY, tmp_path))


def test_the_parser_knows_every_policy_field_and_choice():
    for path, schema in walk(read_schema(release.SOURCE)):
        if "properties" in schema:
            assert set(schema["properties"]) <= parser_expects(path, {NONSENSE: 1}), path
        if "enum" in schema and path != ("version",):
            assert set(schema["enum"]) <= parser_expects(path, NONSENSE), path


def test_the_schema_is_nowhere_narrower():
    """test_schema.py holds the parser to this schema."""
    old, new = (list(walk(read_schema(tree))) for tree in (release.SOURCE, REPOSITORY))

    def listed(schemas, keyword):
        for path, schema in schemas:
            values = schema.get(keyword, [])
            yield from ((path, each) for each in ([values] if isinstance(values, str) else values))

    for keyword in ("properties", "enum", "type"):
        assert_nothing_lost(set(listed(old, keyword)), listed(new, keyword))
    old_objects = {path for path, schema in old if "properties" in schema}
    required = {(path, name) for path, name in listed(new, "required") if path in old_objects}
    assert required <= set(listed(old, "required"))
    for keyword, widest in {
        "minimum": min,
        "maximum": max,
        "minItems": min,
        "maxItems": max,
    }.items():
        bounds = {path: schema[keyword] for path, schema in old if keyword in schema}
        for path, schema in new:
            if keyword in schema and path in bounds:
                assert widest(schema[keyword], bounds[path]) == schema[keyword], (path, keyword)


def candidate_policies():
    """All the YAML that the release shipped or showed. Not all of it is a policy."""
    for file in release.SOURCE.glob("config/*.yaml"):
        yield file.name, file.read_text()
    for page in [release.SOURCE / "README.md", *release.SOURCE.glob("docs/*.md")]:
        blocks = re.findall(r"^```ya?ml\n(.*?)^```", page.read_text(), re.M | re.S)
        # A page's examples may be parts of one policy.
        for number, block in enumerate(["".join(blocks), *blocks] if blocks else []):
            is_whole = re.search(r"^(version|apiVersion):", block, re.M)
            yield f"{page.name}-{number}", block if is_whole else "version: 1\n" + block


def test_every_example_policy_is_still_valid(released):
    def valid_for(binary):
        return {
            name
            for name, text in candidate_policies()
            if not rlbpf("policy", "check", "-", stdin=text, check=False, binary=binary).returncode
        }

    examples = valid_for(released)

    assert {"default.yaml", "policy.md-0"} <= examples
    assert_nothing_lost(examples, valid_for(BINARY))
