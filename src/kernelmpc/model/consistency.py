"""Checks between the keys of a problem file that need no model."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from kernelmpc.core.errors import Key, ProblemError, suggest
from kernelmpc.model import size_limits
from kernelmpc.model.schema import (
    UNBOUNDED,
    Input,
    Limited,
    ModelSpec,
    SoftLimited,
    Spec,
    State,
    load_name,
)

# In hertz. A smaller number is meant as megahertz.
_SLOWEST_CLOCK = 1e4


def check_consistency(spec: Spec) -> None:
    if spec.plant.transfer is None:
        _check_equations(spec)
    else:
        _check_transfer(spec)
    _check_matrices(spec)
    _check_parameters(spec)
    for name, state in spec.states.items():
        _check_range(("states", name), state)
        _check_state(("states", name), state)
    for name, output in spec.outputs.items():
        _check_range(("outputs", name), output)
    for name, item in spec.inputs.items():
        _check_range(("inputs", name), item)
        _check_rate(("inputs", name), item)
        for key in ("min_on", "min_off"):
            if getattr(item, key) and not item.levels:
                cause = "it is the least time at a level, so give `levels`, such as [0, 1]"
                raise ProblemError(("inputs", name, key), cause)
            if (steps := getattr(item, key) / spec.plant.dt) > size_limits.STEPS:
                cause = f"it is {steps:g} steps, and the limit is {size_limits.STEPS}"
                raise ProblemError(("inputs", name, key), f"{cause}. It is in the unit of plant.dt")
    _check_weights(spec)
    _check_scenarios(spec)
    _check_export(spec)
    _check_sweep(spec)
    if axes := spec.figures.axes:
        known = [*spec.states, *spec.all_parameters]
        for name in axes:
            _require_among(("figures", "axes"), name, known, "state or parameter")
        if axes[0] == axes[1]:
            raise ProblemError(("figures", "axes"), "name two different axes")


def check_levels(key: Key, item: Input) -> None:
    """The keys of an input that has `levels`, before those give its bounds."""
    levels = item.levels or []
    if item.bounds not in (UNBOUNDED, (levels[0], levels[-1])):
        raise ProblemError((*key, "bounds"), "`levels` replace the bounds; keep one of them")
    if item.rate:
        cause = "an input with levels jumps between them. Slow it with min_on and min_off"
        raise ProblemError((*key, "rate"), cause)
    if item.initial and (item.initial[0] < item.initial[1] or item.initial[0] not in levels):
        named = ", ".join(f"{level:g}" for level in levels)
        raise ProblemError((*key, "initial"), f"it must be one of the levels {named}")


def _require_among(key: Key, name: str, known: Collection[str], kind: str) -> None:
    if name not in known:
        raise ProblemError(key, f"'{name}' is no {kind}. {suggest(name, known)}")


def _check_scenarios(spec: ModelSpec) -> None:
    signals = [*spec.parameters, *spec.disturbances, *spec.uncertain, *map(load_name, spec.loads)]
    signals += spec.input_unknowns
    for name, scenario in spec.scenarios.items():
        for part in scenario.values:
            key = ("scenarios", name, "values", part)
            _require_among(key, part, signals, "parameter, disturbance or uncertain constant")
        variables: dict[str, Limited] = {**spec.states, **spec.inputs}
        for part, value in scenario.start.items():
            key = ("scenarios", name, "start", part)
            _require_among(key, part, variables, "state or input")
            low, high = (item := variables[part]).bounds
            if not (low <= value <= high or getattr(item, "soft", None)):
                raise ProblemError(key, f"{value:g} lies outside the bounds {_show(item.bounds)}")


def _check_export(spec: Spec) -> None:
    export = spec.export
    if export.processor and not export.clock:
        cause = "a processor needs its clock in hertz, such as 16e6"
        raise ProblemError(("export", "clock"), cause)
    if export.clock and not export.processor:
        raise ProblemError(("export", "clock"), "it has an effect only beside export.processor")
    if export.clock and export.clock < _SLOWEST_CLOCK:
        cause = f"it is in hertz. For {export.clock:g} MHz, write {export.clock:g}e6"
        raise ProblemError(("export", "clock"), cause)
    if export.clock and export.clock * spec.plant.seconds < 1:
        raise ProblemError(("plant", "dt"), "it is shorter than one cycle of export.clock")
    if export.processor == "atmega328p" and export.precision == "float64":
        raise ProblemError(("export", "precision"), "on an atmega328p, C has float32 alone")


def _check_sweep(spec: Spec) -> None:
    for dotted, values in spec.sweep.items():
        if not values or any(value in values[:i] for i, value in enumerate(values)):
            raise ProblemError(("sweep", dotted), "give a list of different values")
    if (count := math.prod(map(len, spec.sweep.values()))) > size_limits.SWEEP:
        raise ProblemError(("sweep",), f"it has {count} designs; the limit is {size_limits.SWEEP}")


def check_names(spec: ModelSpec, derived: Mapping[str, str]) -> None:
    """No name may stand for two things. `derived` says what each made-up name stands for."""
    taken = {load_name(name): f"the load on {name}" for name in spec.loads} | dict(derived)
    taken |= dict.fromkeys(spec.input_unknowns, "an input's gain or delay")
    if spec.plant.transfer:
        taken["s"] = "the Laplace variable of plant.transfer"
    groups: dict[Key, Mapping[str, Any]] = {
        ("states",): spec.states,
        ("inputs",): spec.inputs,
        ("parameters",): spec.parameters,
        ("disturbances",): spec.disturbances,
        ("uncertain",): spec.uncertain,
        ("plant", "constants"): spec.plant.constants,
        ("plant", "definitions"): spec.plant.definitions,
        ("plant", "algebraic"): spec.plant.algebraic,
    }
    for key, names in groups.items():
        for name in names:
            if name in taken:
                raise ProblemError((*key, name), f"this name already stands for {taken[name]}")
            taken[name] = f"an entry of {'.'.join(map(str, key))}"
    for name in spec.sensors:
        # A sensor may bear its state's name, but the parameters stand beside it in the readings.
        if name in spec.parameters or name in derived:
            raise ProblemError(("sensors", name), f"this name already stands for {taken[name]}")
    for name, item in spec.outputs.items():
        # An output may give a target to the state, the definition or the unknown of its name.
        shared = name in spec.states | spec.plant.definitions | spec.plant.algebraic
        if name in taken and (spec.plant.transfer or not shared or item.expr not in (None, name)):
            raise ProblemError(("outputs", name), f"this name already stands for {taken[name]}")


def _check_transfer(spec: ModelSpec) -> None:
    plant, transfer = spec.plant, spec.plant.transfer or {}
    if not transfer:
        raise ProblemError(("plant", "transfer"), "give at least one output")
    needless: list[tuple[Key, Any, str]] = [
        (("states",), spec.states, "its states are made for you"),
        (("sensors",), spec.sensors, "its outputs are the sensors"),
        (("mpc", "Q"), spec.mpc.Q, "its outputs carry the weights"),
        (("mpc", "delta_q"), spec.mpc.delta_q, "its states are made for you"),
        *(
            (("plant", key), key in plant.model_fields_set, "it is discretised exactly")
            for key in ("integrator", "substeps", "discrete", "algebraic")
        ),
        *(
            (("outputs", name, "expr"), item.expr, "it defines the outputs")
            for name, item in spec.outputs.items()
        ),
    ]
    for key, given, reason in needless:
        if given:
            raise ProblemError(key, f"this does not go with plant.transfer, since {reason}")
    for name in spec.outputs:
        if name not in transfer:
            cause = f"plant.transfer has no such output. {suggest(name, transfer)}"
            raise ProblemError(("outputs", name), cause)


def _check_equations(spec: ModelSpec) -> None:
    plant = spec.plant
    if not spec.states:
        raise ProblemError(("states",), "this key is required, with at least one state")
    for name, item in spec.outputs.items():
        for key, given in (("noise", item.noise), ("range", item.range != UNBOUNDED)):
            if given:
                cause = "an output is measured only with plant.transfer"
                raise ProblemError(
                    ("outputs", name, key), f"{cause}. Put the {key} under `sensors`"
                )
    if plant.discrete and plant.A is None and plant.next is None:
        cause = "it goes with A and B. Write discrete equations under plant.next"
        raise ProblemError(("plant", "discrete"), cause)
    for key in ("integrator", "substeps"):
        if (plant.discrete or plant.next is not None) and key in plant.model_fields_set:
            raise ProblemError(("plant", key), "the plant is already discrete; remove this key")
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


def _check_matrices(spec: ModelSpec) -> None:
    n = len(spec.states)
    for letter, word, columns in (("A", "state", n), ("B", "input", len(spec.inputs))):
        rows = getattr(spec.plant, letter)
        if rows is None or [len(row) for row in rows] == [columns] * n:
            continue
        lengths = " or ".join(map(str, sorted({len(row) for row in rows}))) or "0"
        raise ProblemError(
            ("plant", letter),
            f"expected {n} row(s) of {columns} number(s), a row for each state and a column for "
            f"each {word}, but there are {len(rows)} of {lengths}",
        )


def _check_parameters(spec: ModelSpec) -> None:
    for name, item in spec.parameters.items():
        if item.preview > 1 and not (item.change or item.rate):
            cause = f"{name} never moves, so there is nothing to see ahead. Give it change or rate"
            raise ProblemError(("parameters", name, "preview"), cause)
    for name, constant in spec.uncertain.items():
        if not constant.range[0] <= constant.nominal_value <= constant.range[1]:
            cause = f"{constant.nominal_value:g} lies outside the range {_show(constant.range)}"
            raise ProblemError(("uncertain", name, "nominal"), cause)
        if constant.estimate and constant.range[0] == constant.range[1]:
            cause = "low and high are equal, which leaves nothing to estimate"
            raise ProblemError(("uncertain", name, "range"), cause)
    estimated = sum(item.estimate for item in spec.uncertain.values())
    if len(spec.parameters) + estimated > size_limits.PARAMETERS:
        cause = (
            f"parameters and estimated constants may be at most {size_limits.PARAMETERS} together"
        )
        raise ProblemError(("uncertain",), cause)


def _check_state(key: Key, state: State) -> None:
    if state.periodic and state.bounds != UNBOUNDED:
        cause = "a periodic state has no bounds. Remove them, or if it has end stops, `periodic`"
        raise ProblemError((*key, "bounds"), cause)


def _show(interval: tuple[float, float]) -> str:
    return f"[{interval[0]:g}, {interval[1]:g}]"


def _check_range(key: Key, item: Limited) -> None:
    if item.tightened[0] >= item.tightened[1]:
        cause = f"a margin of {item.tightening:g} leaves nothing of the bounds {_show(item.bounds)}"
        raise ProblemError((*key, "margin"), cause)
    if isinstance(item, SoftLimited) and item.soft:
        if item.bounds == UNBOUNDED:
            raise ProblemError((*key, "soft"), "it is the price of leaving the bounds; give bounds")
        return
    initial = getattr(item, "initial", None)
    if isinstance(initial, tuple) and (initial[0] < item.bounds[0] or initial[1] > item.bounds[1]):
        cause = f"{_show(initial)} reaches outside the bounds {_show(item.bounds)}"
        if isinstance(item, State):
            cause += ". If they may be left at a price, give `soft`"
        raise ProblemError((*key, "initial"), cause)


def _check_rate(key: Key, item: Input) -> None:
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
    for name, output in spec.outputs.items():
        if mpc.stage_cost and "weight" in output.model_fields_set:
            raise ProblemError(("outputs", name, "weight"), "mpc.stage_cost replaces it; keep one")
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
