"""States whose `initial` is an expression in other states and in the parameters."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.core.errors import ProblemError
from kernelmpc.model.expressions import define
from kernelmpc.model.probes import Ranges
from kernelmpc.model.schema import ModelSpec


def tied_states(spec: ModelSpec, symbols: Mapping[str, Any]) -> dict[str, ca.SX]:
    """The start of each such state, in the states that start in intervals and the parameters."""
    texts = {name: s.initial for name, s in spec.states.items() if isinstance(s.initial, str)}
    hidden = {*texts, *spec.inputs, *spec.disturbances, *spec.uncertain} - {*spec.all_parameters}
    known = {name: value for name, value in symbols.items() if name not in hidden}
    return define(texts, known, ("states",), ("initial",))


def enclosing_box(spec: ModelSpec, tied: Mapping[str, ca.SX]) -> dict[str, tuple[float, float]]:
    """An interval for each of the file's states. That of a tied one is found by probing.

    Raises:
        ProblemError: a tied state is no number, or leaves its bounds, at some start.
    """
    box = {name: s.initial for name, s in spec.states.items() if isinstance(s.initial, tuple)}
    ranges = Ranges(box | {name: item.range for name, item in spec.all_parameters.items()})
    for name, value in tied.items():
        symbols, state = ca.symvar(value), spec.states[name]
        points, values = ranges.points(symbols), ranges.values(value)[:, 0]
        low, high = (-np.inf, np.inf) if state.soft else state.bounds
        if (bad := ~(np.isfinite(values) & (low <= values) & (values <= high))).any():
            found, pairs = values[bad.argmax()], zip(symbols, points[bad.argmax()], strict=True)
            fault = "outside the bounds" if np.isfinite(found) else "not a finite number"
            place = ", ".join(f"{symbol} = {v:.6g}" for symbol, v in pairs)
            cause = f"at {place} it is {found:.6g}, which is {fault}. Narrow those intervals"
            raise ProblemError(("states", name, "initial"), cause)
        box[name] = float(values.min()), float(values.max())
    return {name: box[name] for name in spec.states}
