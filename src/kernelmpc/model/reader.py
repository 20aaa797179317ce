"""Reading a problem file into a `Spec`, with errors that name the key, the line and the cause."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np
from pydantic import ValidationError

from kernelmpc.core.errors import KernelMpcError, Key, ProblemError, suggest
from kernelmpc.model import size_limits, yaml_text
from kernelmpc.model.consistency import check_consistency, check_levels
from kernelmpc.model.expressions import define, number
from kernelmpc.model.schema import Limited, Output, Section, Spec

_Constants = dict[str, float | list[float]]
_Weighted = TypeVar("_Weighted", bound=Limited)


@dataclass
class ProblemFile:
    """A problem file, and the notices that reading it has raised."""

    path: Path
    document: yaml_text.Document = field(default_factory=yaml_text.Document)
    notices: list[str] = field(default_factory=list)

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Put the file and the line before any `ProblemError` raised inside."""
        try:
            yield
        except ProblemError as error:
            line = error.line or self.document.line(error.key)
            place = f"{self.path}, line {line}" if line else str(self.path)
            raise KernelMpcError(f"{place}: {error}") from None

    def read(self, overrides: Mapping[str, Any] | None = None) -> Spec:
        """The validated problem. `overrides` are nested values that replace the file's."""
        with self.locating():
            self.document = yaml_text.parse(yaml_text.decode(self._bytes(), self.notices))
            data = _merge({"name": self.path.stem} | self.document.data, overrides or {})
            constants = _resolve_plant(data, self.path.parent)
            try:
                spec = Spec.model_validate(data, context=constants)
            except ValidationError as error:
                # A misspelt key is also a missing one, and the misspelling says more.
                faults = sorted(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
                raise _explain(faults[0]) from None
            _check_swept_keys(spec)
            spec = _with_input_defaults(_with_level_defaults(spec))
            check_consistency(spec)
            return _with_output_defaults(spec)

    def find_lines(self) -> None:
        """Learn the lines of the keys, if the file can still be read."""
        with suppress(ProblemError):
            self.document = yaml_text.parse(yaml_text.decode(self._bytes(), []))

    def _bytes(self) -> bytes:
        try:
            with self.path.open("rb") as file:
                raw = file.read(size_limits.FILE_BYTES + 1)
        except OSError as error:
            raise ProblemError((), f"cannot be read: {error.strerror}") from None
        if len(raw) > size_limits.FILE_BYTES:
            raise ProblemError((), f"the file is larger than {size_limits.FILE_BYTES} bytes")
        return raw


def _merge(base: Any, override: Any) -> Any:
    if isinstance(override, Mapping):
        known = base if isinstance(base, dict) else {}
        return known | {str(k): _merge(known.get(k), v) for k, v in override.items()}
    if isinstance(override, list):
        return [_merge(None, item) for item in override]
    return None if override is None else str(override)


def _with_level_defaults(spec: Spec) -> Spec:
    """The MPC and the law move freely between the outer levels. The input has been off."""
    inputs = dict(spec.inputs)
    for name, item in spec.inputs.items():
        if item.levels:
            check_levels(("inputs", name), item)
            ends, initial = (item.levels[0], item.levels[-1]), item.initial or (item.off, item.off)
            inputs[name] = item.model_copy(update={"bounds": ends, "initial": initial})
    return spec.model_copy(update={"inputs": inputs})


def _with_input_defaults(spec: Spec) -> Spec:
    """The paper's margin and noise for a law that is not clipped. A clipped one needs no margin."""
    if spec.design.clip and spec.design.recipe != "paper":
        return spec
    inputs = {}
    for name, item in spec.inputs.items():
        width = item.bounds[1] - item.bounds[0]
        margin = item.margin
        if margin is None and not spec.design.clip:
            margin = 0.05 * width if np.isfinite(width) else 0.0
        noise = margin if item.noise is None else item.noise
        inputs[name] = item.model_copy(update={"margin": margin, "noise": noise})
    return spec.model_copy(update={"inputs": inputs})


def _with_output_defaults(spec: Spec) -> Spec:
    """Outputs take over the weights from the states. Each transfer function has an output."""
    outputs = spec.outputs | {
        name: Output() for name in spec.plant.transfer or {} if name not in spec.outputs
    }
    if not outputs:
        return spec
    # Beside outputs with set-points, one without is only watched or limited.
    some_have_targets = any(item.target for item in outputs.values())
    for name, item in outputs.items():
        if not item.target and some_have_targets:
            outputs[name] = item = _unweighted(item)
        if not item.target and item.weight and not spec.mpc.stage_cost:
            outputs[name] = item.model_copy(update={"target": "0"})
    states = {name: _unweighted(item) for name, item in spec.states.items()}
    return spec.model_copy(update={"outputs": outputs, "states": states})


def _unweighted(item: _Weighted) -> _Weighted:
    """The item with 0 for its default weight."""
    return item if "weight" in item.model_fields_set else item.model_copy(update={"weight": 0})


def _column(texts: list[Any], constants: _Constants, key: Key) -> list[float]:
    if len(texts) > size_limits.TABLE_ROWS:
        raise ProblemError(key, f"a table may have at most {size_limits.TABLE_ROWS} rows")
    column = []
    for row, entry in enumerate(texts):
        if not isinstance(entry, str):
            raise ProblemError((*key, row), "expected a number; a table's column is a flat list")
        try:
            column.append(number(entry, constants))
        except ValueError as error:
            raise ProblemError((*key, row), str(error)) from None
    return column


def _resolve_plant(data: dict[str, object], folder: Path) -> _Constants:
    """Evaluate the constants, which any other number may use, and locate the Python model."""
    plant = data.get("plant")
    if not isinstance(plant, dict):
        return {}
    if isinstance(plant.get("python"), str):
        plant["python"] = str(folder.absolute() / plant["python"])
    key = ("plant", "constants")
    texts = plant.get("constants") or {}
    if not isinstance(texts, dict):
        raise ProblemError(key, "expected names with numbers, such as {g: 9.81}")
    for name, value in texts.items():
        if not isinstance(value, str | list):
            raise ProblemError((*key, name), "expected a number, or a list of numbers")
    lists = {name: value for name, value in texts.items() if isinstance(value, list)}
    scalars = {name: value for name, value in texts.items() if name not in lists}
    # A column may use the constants, so its values are not known yet.
    found = define(scalars, {name: [] for name in lists}, key)
    values: _Constants = {name: float(value) for name, value in found.items()}
    values |= {name: _column(value, values, (*key, name)) for name, value in lists.items()}
    for name, value in values.items():
        if not np.isfinite(value).all():
            raise ProblemError((*key, name), f"its value is {value}, not a finite number")
    plant["constants"] = {name: values[name] for name in texts}
    return values


def _keys_beside(key: Key) -> list[str]:
    """The keys that the schema allows where `key` stands."""
    kind: Any = Spec
    for part in key[:-1]:
        is_section = isinstance(kind, type) and issubclass(kind, Section)
        kind = kind.model_fields[part].annotation if is_section else get_args(kind)[-1]
    # An optional section is a union with None.
    return list((get_args(kind) or [kind])[0].model_fields)


def _check_swept_keys(spec: Spec) -> None:
    """Each must lead through the schema, and through names that the file has."""
    for dotted in spec.sweep:
        item: object = spec
        for part in dotted.split("."):
            if not isinstance(item, Section | dict):
                # A section that the file leaves out is checked with each combination.
                break
            known = dict(item)
            if part not in known or (item is spec and part in ("name", "sweep")):
                cause = "Remove it." if part in known else suggest(part, known)
                raise ProblemError(("sweep", dotted), f"'{part}' is no key to vary. {cause}")
            item = known[part]


def _explain(fault: Any) -> ProblemError:
    key = tuple(part for part in fault["loc"] if part != "[key]")
    kind, found, context = fault["type"], fault["input"], fault.get("ctx", {})
    if kind == "extra_forbidden":
        cause = f"unknown key. {suggest(str(key[-1]), _keys_beside(key))}"
    elif kind == "missing":
        cause = "this key is required"
    elif kind == "value_error":
        cause = str(context["error"])
    elif kind == "too_long":
        cause = f"at most {context['max_length']} entries are allowed"
    elif kind in ("model_type", "dict_type"):
        cause = "expected keys with values" + (f", not '{found}'" if isinstance(found, str) else "")
    elif kind == "list_type":
        cause = "expected a list, such as [1, 2]"
    elif kind == "string_type":
        cause = "it is empty" if found is None else "expected one piece of text; try quotes"
    else:
        cause = fault["msg"].replace("Input should", "must")
        if isinstance(found, str | float | int):
            cause += f"; got '{str(found)[:60]}'"
    return ProblemError(key, cause)
