"""Edits of a problem file, which a refusal offers only after they have been tried."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import BaseModel

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import Key, ProblemError, dotted
from kernelmpc.model.model import Model

Value = float | str | tuple[float, float] | None

# A feasible part is certified only if it is this large, since each draw takes 1 / share solves.
LEAST_SHARE = 0.01
# A range is cut by this share beyond its last value that failed, and else by the larger one.
_ROOM = 0.08, 0.2
# What is left of it must be at least this share.
_LEFT = 0.3


def _replaced(section: Any, key: Key, value: Value) -> Any:
    if not key:
        return value
    if isinstance(section, BaseModel):
        inner = _replaced(getattr(section, name := str(key[0])), key[1:], value)
        return section.model_copy(update={name: inner})
    section = section.copy()
    section[key[0]] = _replaced(section[key[0]], key[1:], value)
    return section


def _setting(key: Key, value: Value) -> str:
    if value is None:
        return f"remove {dotted(key)}"
    if isinstance(value, tuple):
        return f"set {dotted(key)}: [{value[0]:.9g}, {value[1]:.9g}]"
    return f"set {dotted(key)}: {value if isinstance(value, str) else format(value, '.9g')}"


@dataclass(frozen=True)
class Edit:
    """New values for some keys, one for each. None removes a key.

    Attributes:
        finding: a sentence on the fault, which holds if this edit mends it.
    """

    values: Mapping[Key, Value]
    finding: str = ""

    def __str__(self) -> str:
        return " and ".join(_setting(key, value) for key, value in self.values.items())

    def model(self, model: Model) -> Model:
        """The model of the edited file. The keys of `verify` do not bear on it."""
        spec = model.spec
        for key, value in self.values.items():
            spec = spec if key[0] == "verify" else _replaced(spec, key, value)
        return model if spec is model.spec else Model(spec)

    def verify(self, name: str, unedited: Any) -> Any:
        """The edited file's value of a key of `verify`."""
        return self.values.get(("verify", name), unedited)


FEASIBLE_PART = Edit({("verify", "starts"): "feasible"})
DEFAULT_TERMINAL = Edit({("mpc", "terminal"): None})
NO_TERMINAL = Edit({("mpc", "terminal"): "none"})


def longer_horizon(model: Model) -> Edit:
    return Edit({("mpc", "horizon"): 2 * model.spec.mpc.horizon})


def finer_integration(model: Model) -> list[Edit]:
    """Edits that integrate an ODE more accurately."""
    more = Edit({("plant", "substeps"): 8 * model.spec.plant.substeps})
    return [more, Edit({("plant", "integrator"): "implicit"})] if model.continuous else []


def narrower_ranges(model: Model, p: Array, failed: Array) -> list[Edit]:
    """Edits that cut off the end of one parameter's range in which all failures lie.

    Args:
        model: gives the parameters' names and ranges.
        p, failed: (rows, parameters), and the rows that failed.
    """
    items = model.spec.parameters.items()
    return _narrower({n: (("parameters", n, "range"), item.range) for n, item in items}, p, failed)


def narrower_constants(model: Model, w: Array, failed: Array) -> list[Edit]:
    """The same for the constants that are drawn once for a run, from w (rows, nw)."""
    ranges = {}
    for i in np.flatnonzero(model.held):
        key = model.constant_keys[name := model.unknowns[i]]
        ranges[name] = (*key, "range") if len(key) == 2 else key, tuple(model.unknown_ranges[i])
    return _narrower(ranges, w[:, model.held], failed)


def _narrower(
    ranges: Mapping[str, tuple[Key, tuple[float, float]]], draws: Array, failed: Array
) -> list[Edit]:
    cuts = []
    for (name, (_, (low, high))), values in zip(ranges.items(), draws.T, strict=False):
        if low == high:
            continue
        ends = values[failed].max(), values[failed].min()
        cuts += [
            ((ends[0] - low) / (high - low), name, 0),
            ((high - ends[1]) / (high - low), name, 1),
        ]
    if not cuts:
        return []
    (lost, name, side), edits = min(cuts), []
    key, (low, high) = ranges[name]
    digits = 1 - int(np.floor(np.log10(high - low)))
    for share in (lost + room for room in _ROOM if lost + room <= 1 - _LEFT):
        end = round(high - share * (high - low) if side else low + share * (high - low), digits)
        finding = f"Only {name} {'above' if side else 'below'} {end:.9g} is at fault. "
        kept = (low, end) if side else (end, high)
        edits.append(Edit({key: kept}, finding))
    return edits


class Mendable(ProblemError):
    """A fault for which there are edits to try.

    Args:
        key, cause: as for any `ProblemError`.
        hint: a sentence on what else may help. It gives no value, since it is not tried.
        edits: the likeliest first.
    """

    def __init__(self, key: Key, cause: str, hint: str, edits: Sequence[Edit]) -> None:
        untried = f"You may try to {edits[0]}. " if edits else ""
        super().__init__(key, f"{cause}. {untried}{hint}".strip())
        self.fault, self.hint, self.edits = cause, hint, edits

    def advised(self, check: Callable[[Edit], object]) -> ProblemError:
        """The refusal, with the first edit that passes `check`, or else with those that fail."""
        if edit := first_that_works(self.edits, check):
            advice = f"{edit.finding}Tried, and the file then gets past this: {edit}."
        else:
            keys = dict.fromkeys(dotted(key) for edit in self.edits for key in edit.values)
            advice = f"Changing {' or '.join(keys)} was tried, and did not help." if keys else ""
        return ProblemError(self.key, " ".join(filter(None, (f"{self.fault}.", advice, self.hint))))


def first_that_works(edits: Iterable[Edit], check: Callable[[Edit], object]) -> Edit | None:
    """The first edit for which `check` raises no `ProblemError`."""
    for edit in edits:
        with suppress(ProblemError):
            check(edit)
            return edit
    return None
