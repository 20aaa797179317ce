"""The tables of keys in docs/problem-file.md. Run this file to bring them up to date.

A comment such as `<!-- keys: Input -->` is followed by the keys that this class of the schema adds
to its parent's. In `design.=Design`, what stands before the sign goes before each key.
"""

import re
from pathlib import Path

from kernelmpc.model import schema
from kernelmpc.model.json_schema import json_schema

PAGE = Path(__file__).resolve().parent.parent / "docs/problem-file.md"
_TABLE = re.compile(r"<!-- keys: (.*) -->\n(?:.*\|.*\n)*")


def _default(field):
    value = field.default
    if field.is_required():
        return "required"
    if value in (None, {}, [], "", schema.UNBOUNDED):
        return "–"
    if isinstance(value, tuple):
        value = value[0]
    if isinstance(value, dict):
        return ", ".join(f"`{name}`" for name in value)
    return f"`{value:g}`" if isinstance(value, float) else f"`{value}`".lower()


def _rows(word):
    prefix, _, name = word.rpartition("=")
    section = getattr(schema, name)
    inherited = {key for base in section.__bases__ for key in base.model_fields}
    stated = json_schema()["$defs"].get(name, {"properties": {}})["properties"]
    for key, field in section.model_fields.items():
        if key in inherited or is_section(field):
            continue
        forms = stated.get(key, {})
        choices = (
            forms.get("enum") or forms.get("examples") or forms.get("anyOf", [{}])[0].get("enum")
        )
        meaning = field.description + (f" `{'`, `'.join(choices)}`." if choices else "")
        yield f"`{prefix}{key}` | {meaning} | {'–' if key == 'name' else _default(field)}\n"


def is_section(field):
    """Whether a key holds further keys, which have a table of their own."""
    kinds = [field.annotation, *getattr(field.annotation, "__args__", ())]
    return any(isinstance(kind, type) and issubclass(kind, schema.Section) for kind in kinds)


def current(text):
    def table(found):
        rows = (row for word in found[1].split() for row in _rows(word))
        return f"<!-- keys: {found[1]} -->\nkey | meaning | default\n---|---|---\n{''.join(rows)}"

    return _TABLE.sub(table, text)


if __name__ == "__main__":
    PAGE.write_text(current(PAGE.read_text("utf-8")), "utf-8")
