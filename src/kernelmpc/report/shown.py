"""The run that the figures draw as a line, and states as they show them."""

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.mpc.problem import Problem
from kernelmpc.reach.cases import Reference
from kernelmpc.reach.sampling import Stream, nominal_unknowns

_TRIED = 32


def shown_case(reference: Reference) -> tuple[Array, Array]:
    """A start that counts (1, nz), and its unknowns: nominal, unless they are to be seen."""
    problem, model, stream = reference.problem, reference.problem.model, Stream(0).child("shown")
    start = problem.shown_start()
    # Corners of a periodic state coincide, and an estimate has nothing to learn in mid-range.
    dull = model.periods.any() or len(model.estimated)
    if dull or (reference.feasible_only and not reference.feasible(start)[0]):
        starts = reference.starts(stream, range(_TRIED))
        error = model.wrap(starts - problem.target(starts)[0]) / problem.terminal.z_scale
        start = starts[[np.linalg.norm(error, axis=1).argmax()]]
    if model.shifting.any() or model.sensor_names:
        return start, reference.unknowns(stream, range(1))
    return start, nominal_unknowns(model, reference.steps, 1)


def near_target(problem: Problem, z: Array) -> Array:
    """States (..., nz), with each periodic one within half a period of its target."""
    if not problem.model.periods.any():
        return z
    target = problem.target(z.reshape(-1, z.shape[-1]))[0].reshape(z.shape)
    return target + problem.model.wrap(z - target)


def as_line(problem: Problem, path: Array) -> Array:
    """A run (steps, nz) near its target, with a gap wherever it wraps."""
    path, periods = near_target(problem, path).copy(), problem.model.periods
    path[1:][(periods > 0) & (np.abs(np.diff(path, axis=0)) > periods / 2)] = np.nan
    return path
