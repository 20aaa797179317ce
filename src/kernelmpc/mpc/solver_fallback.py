"""Telling the user when IPOPT, which is a thousand times slower, gets too much of the work."""

from collections import Counter

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.progress import duration
from kernelmpc.model.problem import Problem
from kernelmpc.model.shape import has_kinks

_SHARE, _FEWEST = 1e-3, 5
# A step that stretches some error by more than this is no longer a sound one.
_STRETCH = 10


def too_many(counts: Counter[str]) -> bool:
    return counts["fallback"] >= _FEWEST and counts["fallback"] > _SHARE * counts["solves"]


def _cause(problem: Problem, z: Array) -> str:
    model, moving = problem.model, problem.model.moving.tolist()
    after = model.nominal_next[moving]
    step = ca.Function("step", [model.z, model.u], [ca.jacobian(after, model.z[moving]), after])
    jacobian, following = (part.full() for part in step(z, problem.target(z[None])[1][0]))
    if not (np.isfinite(jacobian).all() and np.isfinite(following).all()):
        return "the model or its slope is not finite there. Keep the states where it is defined"
    if np.abs(np.linalg.eigvals(jacobian)).max() > _STRETCH:
        return "the plant is stiff or very unstable there. Raise plant.substeps, or use 'implicit'"
    stated = [model.equations, *(limit.g for limit in model.limits), model.stage_cost]
    if any(has_kinks(value) for value in stated if value is not None):
        return "the model has kinks or jumps, as from abs, where or interp. Round them off"
    return "the plans leave the range in which the model is tame. Bound the states, or the inputs"


def warning(problem: Problem, counts: Counter[str], z: Array, seconds_each: float) -> str:
    """`z` is a state at which the batch solver has just failed."""
    share = min(counts["fallback"] / max(counts["solves"], 1), 1)
    return (
        f"Warning: {100 * share:.3g} % of the MPC's solves go to IPOPT, which adds about "
        f"{duration(1e5 * share * seconds_each)} to every 100,000 solves. One is at "
        f"{problem.model.show(z)}. Most likely {_cause(problem, z)}."
    )
