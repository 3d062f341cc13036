"""The JSON Schema agrees with the parser."""

import re

import jsonschema
import pytest
import yaml

from lab.cli import REPOSITORY
from policy_schema import NONSENSE, check, parser_expects, policy_with, read_schema, walk

SCHEMA = read_schema(REPOSITORY)
VALIDATOR = jsonschema.Draft7Validator(SCHEMA)


def test_schema_is_well_formed():
    jsonschema.Draft7Validator.check_schema(SCHEMA)


def test_same_fields_and_choices():
    for path, schema in walk(SCHEMA):
        if "properties" in schema:
            assert parser_expects(path, {NONSENSE: 1}) == set(schema["properties"]), path
        if "enum" in schema and path != ("version",):
            assert parser_expects(path, NONSENSE) == set(schema["enum"]), path


def test_same_bounds_on_numbers():
    def is_out_of_range(path, number):
        beside = {"rate": "1000000/s"} if path[-1] == "burst" else {}
        if path[-1] == "max":
            beside = {"algorithm": "concurrency"}
        policy = (
            policy_with(path[:-1], beside | {path[-1]: number})
            if beside and path[0] != "routes"
            else policy_with(path, number)
        )
        errors = check(policy)["diagnostics"]
        return any(
            each["field"].rstrip("[0]").endswith([step for step in path if step][-1])
            and re.search("from|unknown|whole|not a status", each["message"])
            for each in errors
        )

    for path, schema in walk(SCHEMA):
        if "minimum" in schema:
            least, most = schema["minimum"], schema["maximum"]
            verdicts = [
                is_out_of_range(path, number) for number in (least - 1, least, most, most + 1)
            ]
            assert verdicts == [True, False, False, True], path


@pytest.mark.parametrize("name", ["default", "cellar", "openyapper", "openai", "fail2ban"])
def test_shipped_policies_fit(name):
    VALIDATOR.validate(yaml.safe_load((REPOSITORY / "config" / f"{name}.yaml").read_text()))


@pytest.mark.parametrize(
    ("field", "valid", "invalid"),
    [
        (
            "rate",
            ["0.5/s", "10/30s", "1000/hour", "10r/s", ["1/s", "9/m"], "${RATE:-1/s}"],
            [5, "fast", "5/"],
        ),
        ("key", ["ip", "header:X-Key", ["host", "query:q"]], ["address", "header", []]),
        ("rate", ["1/week", "5/month", "9/year"], []),
        ("key", ["path", "method", "form:name", "json:a.b"], ["form", "path:a"]),
        (
            "cost",
            [0, {"from": "response_bytes", "reserve": 1}, {"from": ["response_json:a.b"]}],
            [-1, {"reserve": 1}, {"from": "header"}, {"from": []}],
        ),
        (
            "count",
            [{"status": [401, "4xx", "400-404"], "reserve": False}, {"not_status": "5xx"}],
            [{}, {"status": []}, {"status": ["6xx"]}, {"status": 99}],
        ),
        ("wait", ["500ms"], ["long"]),
        (
            "when",
            [{"path": "/a"}, [{"query": {"a": ["b", 1]}}, {"sources": "10.0.0.0/8"}]],
            ["/a", [], {"paths": "/a"}],
        ),
        ("exempt", ["::1", ["10.0.0.0/8"]], ["localhost"]),
        ("count_denied", [True], ["sometimes"]),
    ],
)
def test_same_verdicts(field, valid, invalid):
    for value in valid + invalid:
        policy = policy_with(("limits", "a"), {"rate": "1/s", field: value})
        assert VALIDATOR.is_valid(policy) == check(policy)["valid"] == (value in valid), value
