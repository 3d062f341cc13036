"""Walking the policy's JSON Schema, and asking the parser about the same places."""

import json
import re

from lab.cli import rlbpf

NONSENSE = "qqqqqqqqqqqq"


def read_schema(tree):
    return json.loads((tree / "config" / "policy.schema.json").read_text())


def walk(root):
    """Every subschema, with the path of a value that it describes."""

    def descend(schema, path):
        if "$ref" in schema:
            schema = root["definitions"][schema["$ref"].rpartition("/")[2]]
        yield path, schema
        for name, child in schema.get("properties", {}).items():
            yield from descend(child, (*path, name))
        for child in schema.get("anyOf", []) + schema.get("allOf", []):
            yield from descend(child, path)
        if "items" in schema:
            yield from descend(schema["items"], (*path, 0))
        if isinstance(schema.get("additionalProperties"), dict):
            yield from descend(schema["additionalProperties"], (*path, "a"))

    return descend(root, ())


def policy_with(path, value):
    for step in reversed(path):
        value = [value] if step == 0 else {step: value}
    if path[:3] == ("routes", 0, "limits"):
        value |= _limit_for(value["routes"][0]["limits"])
    return {"version": 1} | value


def _limit_for(items):
    """A route's own terms are read only once they name a limit that takes them."""
    terms = items[0] if isinstance(items, list) else items
    if not isinstance(terms, dict):
        return {}
    terms.setdefault("name", "a")
    algorithm = "fixed_window" if "max" in terms else "token_bucket"
    return {"limits": {"a": {"algorithm": algorithm, "rate": "1000000/s"}}}


def check(policy):
    return json.loads(
        rlbpf("policy", "check", "--json", "-", stdin=json.dumps(policy), check=False).stdout
    )


def parser_expects(path, value):
    """The parser lists the alternatives to a word that resembles none of them."""
    messages = [each["message"] for each in check(policy_with(path, value))["diagnostics"]]
    (listed,) = {
        found[1] for each in messages if (found := re.search("expected one of: (.*)", each))
    }
    return set(listed.split(", "))
