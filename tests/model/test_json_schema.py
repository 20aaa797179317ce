"""The JSON Schema against the jsonschema package, and against every problem file in the tree."""

import json

import key_tables
import pytest
import yaml
from helpers import ROOT, SMALL, changed
from jsonschema import Draft202012Validator

from kernelmpc.model.json_schema import json_schema

SCHEMA = json.loads(json.dumps(json_schema(), allow_nan=False))


def test_it_is_a_schema_that_describes_every_key_and_the_manual_lists_each():
    Draft202012Validator.check_schema(SCHEMA)
    manual = key_tables.PAGE.read_text("utf-8")
    assert manual == key_tables.current(manual), "run tests/key_tables.py"
    for section in (SCHEMA, *SCHEMA["$defs"].values()):
        for name, key in section.get("properties", {}).items():
            assert key["description"].endswith("."), name
            assert f"{name}`" in manual or f"{name}." in manual


def test_it_accepts_the_examples():
    paths = [*(ROOT / "examples").glob("*.yaml"), *(ROOT / "benchmarks/plants").glob("*.yaml")]
    assert paths
    for path in paths:
        # As in YAML 1.2, which editors read, `off` is a word.
        text = path.read_text("utf-8").replace("proof: off", "proof: 'off'")
        Draft202012Validator(SCHEMA).validate(yaml.safe_load(text))


@pytest.mark.parametrize(
    "changes",
    [
        {"plant__dtt": 1},
        {"plant__dt": -1},
        {"mpc__horizon": 0},
        {"verify": None},
        {"inputs__u__bounds": [1, 2, 3]},
        {"design__prior": "lqq"},
    ],
)
def test_it_rejects_a_wrong_file(changes):
    assert not Draft202012Validator(SCHEMA).is_valid(changed(SMALL, **changes))
