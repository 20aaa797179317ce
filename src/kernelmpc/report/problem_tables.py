"""The problem as tables of text, for the page."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from kernelmpc.base.arrays import Array
from kernelmpc.base.rounding import down, inward, outward
from kernelmpc.mpc.problem import Problem
from kernelmpc.spec.schema import DesignSpec, ModelSpec

_GROUPS = ("states", "inputs", "parameters", "disturbances", "uncertain", "sensors")
# An entry this far below its matrix's others, in the problem's scales, is round-off.
_ROUND_OFF = 1e-10


def _text(key: str, value: Any) -> str:
    """A set that the claim covers is rounded inwards, and a limit that it keeps outwards."""
    if isinstance(value, tuple):
        if value[0] == value[1]:
            return repr(value[0])
        return inward(value) if key in ("initial", "range") else outward(value)
    if isinstance(value, bool):
        return "yes"
    if isinstance(value, float):
        return down(value, 6) if key in ("noise", "rate", "change") else f"{value + 0:.6g}"
    return str(value)


def _table(items: Mapping[str, dict[str, Any]], keys: list[str]) -> pd.DataFrame:
    """One row for each name, and a column for each key that any of them has."""
    table = {"name": list(items)}
    for key in keys:
        if any(key in item for item in items.values()):
            cells = [_text(key, item[key]) if key in item else "" for item in items.values()]
            table[key.replace("_", " ")] = cells
    return pd.DataFrame(table)


def variable_tables(problem: Problem, units: dict[str, str]) -> dict[str, pd.DataFrame]:
    """What the file states of each variable, with the targets and weights that are in force."""
    model, terminal, mpc = problem.model, problem.terminal, problem.model.spec.mpc
    values = [*terminal.origin[0].tolist(), *terminal.offset[0].tolist()]
    targets = dict(zip(model.arguments + model.inputs, values, strict=True))
    weighted = {"states": not (mpc.stage_cost or mpc.Q), "inputs": not (mpc.stage_cost or mpc.R)}
    tables = {}
    for group in _GROUPS:
        items, keys = {}, ["unit", "expr", "initial", "range", "bounds"]
        for name, item in getattr(model.spec, group).items():
            row = item.model_dump(exclude_defaults=True, exclude={"weight"})
            row |= {"unit": units[name]} if units.get(name) else {}
            row |= {"weight": item.weight} if weighted.get(group) else {}
            if group in weighted and not (model.spec.parameters and item.target):
                row["target"] = targets[name]
            items[name], keys = row, [*keys, *type(item).model_fields]
        if items:
            tables[group] = _table(items, list(dict.fromkeys(keys)))
    return tables


def equations(spec: ModelSpec) -> dict[str, dict[str, str]]:
    """The left and right sides of the plant's equations, and of the names that they use."""
    plant = spec.plant
    model = {f"d{name}/dt": text for name, text in (plant.ode or {}).items()}
    model |= {f"next {name}": text for name, text in (plant.next or {}).items()}
    model |= {f"{name} from": text for name, text in plant.algebraic.items()}
    for name, rows in (("A", plant.A), ("B", plant.B)):
        model |= {name: "\n".join(map(", ".join, rows))} if rows else {}
    if plant.python:
        model["Python model"] = plant.python.rpartition("/")[2]
    constants = {
        name: ", ".join(f"{entry:.9g}" for entry in np.atleast_1d(value))
        for name, value in plant.constants.items()
    }
    return {"model": model, "names": plant.definitions | constants}


def settings(problem: Problem, spec: DesignSpec) -> dict[str, str]:
    """Of the MPC and of the design."""
    model, alpha = problem.model, problem.terminal.alpha
    plant, mpc = model.spec.plant, model.spec.mpc
    stepping = f"{plant.integrator}, {plant.substeps} substep{'s' * (plant.substeps != 1)}"
    rows = {
        "integrator": stepping if model.continuous else "none: the model is discrete",
        "horizon": f"{mpc.horizon} steps",
        "terminal set": "none" if alpha is None else f"V ≤ {alpha:.6g}",
    }
    for key in ("stage_cost", "terminal_cost", "Q", "R"):
        if value := getattr(mpc, key):
            rows[key.replace("_", " ")] = str(value)
    for number, constraint in enumerate(model.spec.constraints, 1):
        rows[f"constraint {number}"] = f"{constraint.expr}, margin {constraint.margin:g}"
    kernel = spec.design.kernel.replace("_", " ")
    return rows | {"design": f"{spec.design.recipe} recipe, {kernel} kernel, seed {spec.seed}"}


def _matrix(values: Array, scaled: Array, rows: list[str], columns: list[str]) -> pd.DataFrame:
    shown = np.where(np.abs(scaled) < _ROUND_OFF * np.abs(scaled).max(), 0, values) + 0.0
    return pd.DataFrame(
        [[name, *row] for name, row in zip(rows, shown.tolist(), strict=True)],
        columns=["", *columns],
    )


def matrices(problem: Problem) -> dict[str, pd.DataFrame]:
    """K and P with the parameters in mid-range, if there is an LQR."""
    model, terminal = problem.model, problem.terminal
    if terminal.K is None or terminal.P is None:
        return {}
    at = model.moving
    names, scale = [model.arguments[i] for i in at], terminal.z_scale[at]
    gain, cost = terminal.K[0][:, at], terminal.P[0][np.ix_(at, at)]
    return {
        "K": _matrix(gain, gain * scale / terminal.u_scale[:, None], model.inputs, names),
        "P": _matrix(cost, cost * np.outer(scale, scale), names, names),
    }
