"""fitted.yaml: the user's problem file, comments and all, with the ranges that the logs gave."""

import json
import os
import textwrap
from contextlib import suppress
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import yaml

from kernelmpc.core.errors import KernelMpcError, Key
from kernelmpc.identification.constants import constants_of
from kernelmpc.identification.fit import Fit
from kernelmpc.model import yaml_text
from kernelmpc.model.schema import Spec

_Value = str | list[str]


def _spelt(value: _Value) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_spelt, value))}]"
    plain = value.translate(str.maketrans("", "", "._/+-")).isalnum()
    return value if plain else json.dumps(value, ensure_ascii=False)


def _with(text: str, key: Key, value: _Value) -> str:
    """The text with one key set. Raises KeyError if its parent is not written out in it."""
    parent: Any = yaml.compose(text, yaml.BaseLoader)
    for part in key[:-1]:
        parent = {name.value: node for name, node in parent.value}[part]
    entry, pairs = f"{key[-1]}: {_spelt(value)}", {n.value: (n, node) for n, node in parent.value}
    name, node = pairs.get(key[-1], parent.value[0])
    in_lines = isinstance(node, yaml.SequenceNode) and not node.flow_style
    start, end = name.start_mark.index, (node.value[-1] if in_lines else node).end_mark.index
    if key[-1] in pairs:
        return text[:start] + entry + text[end:]
    if parent.flow_style:
        return f"{text[:end]}, {entry}{text[end:]}"
    return f"{text[:start]}{entry}\n{' ' * name.start_mark.column}{text[start:]}"


def edited(text: str, changes: dict[Key, _Value]) -> str:
    """A YAML text with new values. Its comments stay, unless anchors stand in the way."""
    # Through JSON, so that entries which an anchor has tied are changed one by one.
    wanted = json.loads(json.dumps(yaml_text.parse(text).data))
    for (*parents, last), value in changes.items():
        reduce(getitem, parents, wanted)[last] = value
    with suppress(KeyError, KernelMpcError, yaml.YAMLError):
        for key, value in changes.items():
            text = _with(text, key, value)
        if yaml_text.parse(text).data == wanted:
            return text
    return yaml.safe_dump(wanted, sort_keys=False, allow_unicode=True, default_flow_style=None)


def fitted_text(problem: Path, spec: Spec, fit: Fit, folder: Path) -> str:
    """The text for a file in `folder`, with its paths counted from there."""
    text = yaml_text.decode(problem.read_bytes(), [])

    def moved(path: str) -> str:
        return os.path.relpath(problem.parent.resolve() / path, folder.resolve())

    changes: dict[Key, _Value] = {("name",): spec.name}
    for constant in constants_of(spec):
        found = fit.constants[constant.name]
        changes[constant.key] = [f"{end:.15g}" for end in found.range]
        if constant.key[0] == "uncertain":
            changes["uncertain", constant.name, "nominal"] = f"{found.nominal:.15g}"
    if spec.logs:
        changes["logs", "files"] = [moved(name) for name in spec.logs.files]
    if spec.plant.python:
        file, _, function = spec.plant.python.rpartition(":")
        changes["plant", "python"] = f"{moved(file)}:{function}"
    notes = [f"Written by `kernelmpc fit` from {problem.name}. Edit that file, and fit again."]
    lines = [line for note in notes + fit.notices for line in textwrap.wrap(note, 98)]
    return "".join(f"# {line}\n" for line in lines) + edited(text, changes)
