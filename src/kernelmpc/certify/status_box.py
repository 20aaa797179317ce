"""The box of arguments in which NAME_control returns status 0."""

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model.problem import Problem
from kernelmpc.simulation.records import Round

# A share of each side's length.
_WIDENING = 0.02
# The error of an input's gain under which a loop with an estimator still has status 0.
_ORDINARY_ERROR = 0.3


def _with_gain_error(problem: Problem, box: Array) -> Array:
    """The estimator takes that error for a load, and the loop makes up for it with other inputs."""
    model, terminal, box = problem.model, problem.terminal, box.copy()
    usual = terminal.offset[0][:, None] + 3 * terminal.u_scale[:, None] * [-1, 1]
    inputs = np.where(np.isfinite(model.input_bounds), model.input_bounds, usual)
    error = _ORDINARY_ERROR * np.abs(inputs).max(1)
    box[model.loads] += error[: len(model.loads), None] * [-1, 1]
    for (low, high), at in zip(inputs[model.remembered], model.history, strict=True):
        box[at] = np.c_[np.minimum(box[at, 0], low), np.maximum(box[at, 1], high)]
    return box


def status_box(problem: Problem, passed: Round) -> Array:
    """(nz, 2): what the law was called with in the certified runs and at rest, slightly widened."""
    ranges = [passed.claims[0].state_range, passed.safety.argument_range if passed.safety else []]
    points = np.hstack([ends for ends in ranges if ends])
    box = np.c_[points.min(1), points.max(1)]
    if problem.model.has_estimator:
        box = _with_gain_error(problem, box)
    room = _WIDENING * np.ptp(box, axis=1) + 1e-6 * (np.abs(box).max(1) + problem.terminal.z_scale)
    # A periodic state is never outside.
    return box + np.where(problem.model.periods > 0, 1e30, room)[:, None] * [-1, 1]
