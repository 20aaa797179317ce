"""Which quantities the figures draw, and how they show periodic ones."""

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.wrapping import wrapped
from kernelmpc.model.equations import column
from kernelmpc.model.problem import Output, Problem
from kernelmpc.simulation.simulate import along


def shown_outputs(problem: Problem) -> list[Output]:
    """The problem's outputs. Where a free-form cost singles out no state, the sensors."""
    model, spec = problem.model, problem.model.spec
    if spec.outputs or model.stage_cost is None or not spec.sensors:
        return problem.outputs
    marked = [
        output
        for output in problem.outputs
        if output.wanted is not None or np.isfinite(spec.states[output.name].bounds).any()
    ]
    moving, sensed = model.moving.tolist(), []
    for name, value in zip(spec.sensors, ca.vertsplit(model.sensors), strict=False):
        if not any(ca.is_equal(value, output.value) for output in marked):
            at_rest = ca.substitute(value, model.z[moving], problem.origin[moving])
            sensed.append(Output(name, value, at_rest if problem.terminal.at_rest else None, 1, 0))
    return sensed + marked


def values_and_targets(problem: Problem, outputs: list[Output], z: Array) -> tuple[Array, Array]:
    """(..., outputs) at the states (..., nz). A periodic value is the one nearest its target."""
    goals = (ca.SX(np.nan) if output.target is None else output.target for output in outputs)
    both = along(problem, column([*(output.value for output in outputs), *goals]), z)
    values, targets = np.split(both, 2, axis=-1)
    centre, periods = np.nan_to_num(targets), np.array([output.period for output in outputs])
    return np.clip(centre + wrapped(values - centre, periods), -1e30, 1e30), targets


def with_gaps(lines: Array, periods: Array | float) -> Array:
    """Lines (steps, ...) with a gap wherever a periodic quantity wraps."""
    lines = lines.copy()
    lines[1:][(periods > 0) & (np.abs(np.diff(lines, axis=0)) > periods / 2)] = np.nan
    return lines
