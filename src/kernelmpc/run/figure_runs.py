"""Which runs the figures draw as lines, and how they show periodic states."""

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model.problem import Problem


def near_target(problem: Problem, z: Array) -> Array:
    """States (..., nz), with each periodic one within half a period of its target."""
    if not problem.model.periods.any():
        return z
    target = problem.target(z.reshape(-1, z.shape[-1]))[0].reshape(z.shape)
    return target + problem.model.wrap(z - target)


def furthest_first(problem: Problem, starts: Array) -> Array:
    """The indices of `starts` (runs, nz), by their scaled distance from the target."""
    error = problem.model.wrap(starts - problem.target(starts)[0]) / problem.terminal.z_scale
    return np.argsort(-np.linalg.norm(error, axis=1), kind="stable")


def with_gaps(lines: Array, periods: Array) -> Array:
    """Lines (steps, ..., n) with a gap wherever a periodic quantity wraps."""
    lines = lines.copy()
    lines[1:][(periods > 0) & (np.abs(np.diff(lines, axis=0)) > periods / 2)] = np.nan
    return lines
