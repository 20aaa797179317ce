"""The files that pass between rules, as the library's own types."""

from collections.abc import Iterable
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from kernelmpc.core.arrays import Array
from kernelmpc.core.files import read_json, write_json
from kernelmpc.core.tables import Group, read_table, write_table
from kernelmpc.design.select import Selection
from kernelmpc.model.model import Model
from kernelmpc.mpc.mpc import COUNTS
from kernelmpc.simulation.boxes import Boxes
from kernelmpc.simulation.cases import SEARCHED, Cases
from kernelmpc.simulation.explore import Labels
from kernelmpc.simulation.survey import Survey


def write_survey(path: Path, survey: Survey) -> None:
    write_json(path, asdict(survey))


def read_survey(path: Path) -> Survey:
    return TypeAdapter(Survey).validate_python(read_json(path))


def _write(path: Path, model: Model, groups: dict[str, Group], **notes: Any) -> None:
    names = [*model.arguments, *model.inputs, *model.unknowns]
    write_table(path, groups, names, **notes)


def write_states(
    path: Path, model: Model, states: Array, inputs: Array | None = None, **columns: Array
) -> None:
    """States, their inputs if they have any, and further columns. `read_table` reads them."""
    labelled = {} if inputs is None else {"inputs": (model.inputs, inputs)}
    _write(path, model, {"states": (model.arguments, states), **labelled, **columns})


def read_labels(path: Path) -> Labels:
    groups = read_table(path)[0]
    return Labels(groups["states"], groups["inputs"])


def write_selection(path: Path, model: Model, selection: Selection) -> None:
    """The column `purpose` is 1 for a fresh start. The failed cases' rows are a note."""
    parts = selection.states, selection.fresh_starts
    purpose = np.repeat([0, 1], [len(part) for part in parts])
    groups: dict[str, Group] = {
        "states": (model.arguments, np.concatenate(parts)),
        "purpose": purpose,
    }
    _write(path, model, groups, failed=selection.failed.tolist())


def read_selection(path: Path) -> Selection:
    groups, notes = read_table(path)
    states, fresh = groups["states"].astype(float), groups["purpose"] == 1
    return Selection(states[~fresh], np.array(notes["failed"], int), states[fresh])


def write_cases(path: Path, model: Model, cases: Cases, **notes: Any) -> None:
    outputs = range(cases.mpc_error.shape[1])
    groups: dict[str, Group] = {
        "start": (model.arguments, cases.start),
        "mpc_input": (model.inputs, cases.mpc_input),
        "mpc_cost": cases.mpc_cost,
        "kind": cases.kind,
        "unknowns": (model.unknowns, cases.unknowns),
        "mpc_end": ([f"{name}_end" for name in model.arguments], cases.mpc_end),
        "mpc_error": ([f"mpc_error_{i}" for i in outputs], cases.mpc_error),
        "mpc_travel": ([f"mpc_travel_{i}" for i in range(model.nu)], cases.mpc_travel),
        "compared": cases.compared,
        "steps": cases.steps,
        "scenario": cases.scenario,
    }
    _write(path, model, groups, **notes)


def cases_from(groups: dict[str, Array]) -> Cases:
    """Older tables lack some columns."""
    kind = groups["kind"]
    groups = {
        "mpc_error": np.zeros((len(kind), 0)),
        "mpc_travel": np.full(groups["mpc_input"].shape, np.nan),
        "compared": kind != SEARCHED,
        "steps": np.zeros(len(kind), int),
        "scenario": np.full(len(kind), -1),
    } | groups
    groups["compared"] = groups["compared"].astype(bool)
    return Cases(*(groups[field.name] for field in fields(Cases)))


def read_cases(paths: Iterable[Path]) -> Cases:
    """The cases of several tables, one after the other."""
    return Cases.join(cases_from(read_table(path)[0]) for path in paths)


def read_counts(paths: Iterable[Path]) -> dict[str, int]:
    """The sum of the solver counts that some tables carry."""
    counts = [read_table(path)[1]["counts"] for path in paths]
    return {key: sum(part.get(key, 0) for part in counts) for key in COUNTS}


def write_runs(path: Path, model: Model, states: Array, inputs: Array) -> None:
    """One row for each run and step. The last step of a run has no input."""
    stages, runs = states.shape[:2]
    inputs = np.r_[inputs, np.full((1, runs, model.nu), np.nan)]
    groups: dict[str, Group] = {
        "run": np.repeat(np.arange(runs), stages),
        "step": np.tile(np.arange(stages), runs),
        "states": (model.arguments, states.transpose(1, 0, 2).reshape(-1, model.nz)),
        "inputs": (model.inputs, inputs.transpose(1, 0, 2).reshape(-1, model.nu)),
    }
    _write(path, model, groups, stages=stages)


def read_runs(path: Path) -> tuple[Array, Array]:
    """States (steps + 1, runs, nz) and inputs (steps, runs, nu)."""
    groups, notes = read_table(path)
    states, inputs = (
        groups[key].reshape(-1, notes["stages"], groups[key].shape[1]).transpose(1, 0, 2)
        for key in ("states", "inputs")
    )
    return states, inputs[:-1]


def write_boxes(path: Path, model: Model, boxes: Boxes) -> None:
    groups: dict[str, Group] = {"step": np.arange(len(boxes.low))}
    for side in ("low", "high"):
        groups[side] = [f"{name}_{side}" for name in model.arguments], getattr(boxes, side)
    _write(path, model, groups)


def read_boxes(path: Path) -> Boxes:
    groups = read_table(path)[0]
    return Boxes(groups["low"], groups["high"])
