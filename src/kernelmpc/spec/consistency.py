"""Checks between the keys of a problem file that need no model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kernelmpc.base.errors import Key, ProblemError, suggest
from kernelmpc.spec.schema import Input, Limited, ModelSpec, Spec, State, previous_name


def check_consistency(spec: Spec) -> None:
    _check_names(spec)
    _check_equations(spec)
    for name, state in spec.states.items():
        _check_range(("states", name), state)
    for name, item in spec.inputs.items():
        _check_range(("inputs", name), item)
        _check_rate(("inputs", name), item)
    _check_weights(spec)
    if axes := spec.figures.axes:
        known = [*spec.states, *spec.parameters]
        for name in axes:
            if name not in known:
                cause = f"'{name}' is no state or parameter. {suggest(name, known)}"
                raise ProblemError(("figures", "axes"), cause)
        if axes[0] == axes[1]:
            raise ProblemError(("figures", "axes"), "name two different axes")


def _check_names(spec: ModelSpec) -> None:
    taken = {
        previous_name(name): f"the previous value of {name}"
        for name, item in spec.inputs.items()
        if item.remembered
    }
    groups: dict[Key, Mapping[str, Any]] = {
        ("states",): spec.states,
        ("inputs",): spec.inputs,
        ("parameters",): spec.parameters,
        ("disturbances",): spec.disturbances,
        ("uncertain",): spec.uncertain,
        ("plant", "constants"): spec.plant.constants,
        ("plant", "definitions"): spec.plant.definitions,
    }
    for key, names in groups.items():
        for name in names:
            if name in taken:
                raise ProblemError((*key, name), f"this name already stands for {taken[name]}")
            taken[name] = f"an entry of {'.'.join(map(str, key))}"


def _check_equations(spec: ModelSpec) -> None:
    kind = "ode" if spec.plant.ode is not None else "next"
    equations = getattr(spec.plant, kind)
    if equations is None:
        return
    for name in equations:
        if name not in spec.states:
            raise ProblemError(
                ("plant", kind, name), f"no such state. {suggest(name, spec.states)}"
            )
    for name in spec.states:
        if name not in equations:
            raise ProblemError(("plant", kind), f"the state '{name}' has no equation")
    for key in ("integrator", "substeps"):
        if kind == "next" and key in spec.plant.model_fields_set:
            raise ProblemError(("plant", key), "plant.next is already discrete; remove this key")


def _show(interval: tuple[float, float]) -> str:
    return f"[{interval[0]:g}, {interval[1]:g}]"


def _check_range(key: Key, item: State | Input) -> None:
    if item.tightened[0] >= item.tightened[1]:
        cause = f"a margin of {item.tightening:g} leaves nothing of the bounds {_show(item.bounds)}"
        raise ProblemError((*key, "margin"), cause)
    if item.initial and (item.initial[0] < item.bounds[0] or item.initial[1] > item.bounds[1]):
        cause = f"{_show(item.initial)} reaches outside the bounds {_show(item.bounds)}"
        raise ProblemError((*key, "initial"), cause)


def _check_rate(key: Key, item: Input) -> None:
    if item.initial and not item.remembered:
        raise ProblemError((*key, "initial"), "it has an effect only beside rate or rate_weight")
    if not item.rate:
        return
    if not item.rate[0] < 0 < item.rate[1]:
        raise ProblemError((*key, "rate"), "low must be below 0 and high above 0")
    if item.initial and (
        item.initial[0] + item.rate[1] <= item.tightened[0]
        or item.initial[1] + item.rate[0] >= item.tightened[1]
    ):
        cause = f"one step at the rate limit does not get inside {_show(item.tightened)}"
        raise ProblemError((*key, "initial"), f"{cause}, the bounds less the margin")


def _check_weights(spec: ModelSpec) -> None:
    mpc = spec.mpc
    groups: list[tuple[str, str, Mapping[str, Limited]]] = [
        ("Q", "states", spec.states),
        ("R", "inputs", spec.inputs),
    ]
    for letter, section, items in groups:
        rows, key = getattr(mpc, letter), ("mpc", letter)
        rival = "stage_cost" if mpc.stage_cost else letter if rows is not None else None
        for name, item in items.items():
            if rival and "weight" in item.model_fields_set:
                raise ProblemError((section, name, "weight"), f"mpc.{rival} replaces it; keep one")
        if rows is None:
            continue
        if mpc.stage_cost:
            raise ProblemError(key, "mpc.stage_cost replaces it; keep one")
        n = len(items)
        if [len(row) for row in rows] != [n] * n:
            raise ProblemError(key, f"expected {n} rows of {n} numbers, for the {n} {section}")
        matrix = np.array(rows)
        if not np.allclose(matrix, matrix.T, rtol=1e-9, atol=0):
            raise ProblemError(key, "the matrix must be symmetric")
        size = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
        if np.linalg.eigvalsh(matrix / np.outer(size, size))[0] < -1e-9:
            raise ProblemError(key, "the matrix must be positive semidefinite")
    if mpc.delta_q is not None and len(mpc.delta_q) != len(spec.states):
        cause = f"expected {len(spec.states)} numbers, one for each state"
        raise ProblemError(("mpc", "delta_q"), cause)
