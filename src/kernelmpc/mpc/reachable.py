"""Whether the starts can reach the terminal set: a few solves at the starts that look hardest."""

from dataclasses import replace

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.mpc.problem import Problem, corners
from kernelmpc.mpc.solver import Mpc
from kernelmpc.native.batch import BatchFunction
from kernelmpc.native.instructions import dense_function
from kernelmpc.spec.functions import clip

_CORNERS, _INNER = 256, 64
# Starts are solved a few at a time, until that many have been seen to reach the set.
_AT_ONCE, _MOST_SOLVED = 6, 36


def _under_local_law(problem: Problem, z: Array) -> tuple[Array, Array, Array]:
    """V at the start and the end of the horizon, and the worst constraint on the way."""
    model = problem.model
    u = ca.vertsplit(problem.local_law)
    for i, at, rate in zip(model.remembered, model.previous.tolist(), model.rates, strict=True):
        u[i] = clip(u[i], model.z[at] + rate[0], model.z[at] + rate[1])
    law = clip(ca.vertcat(*u), *model.tight_inputs.T)
    g = [limit.g + limit.margin for limit in problem.limits("state", "mixed")]
    outputs = [model.nominal_next, problem.lyapunov, ca.mmax(ca.vertcat(ca.SX(0), *g))]
    step = dense_function("step", [model.z], ca.substitute(outputs, [model.u], [law]))
    function, levels, worst = BatchFunction(step, compiled=False), [], np.zeros(len(z))
    for _ in range(model.spec.mpc.horizon + 1):
        z, level, excess = function(z)
        levels.append(np.nan_to_num(level[:, 0], nan=np.inf))
        worst = np.maximum(worst, excess[:, 0])
    return levels[0], levels[-1], worst


def _hardest_first(problem: Problem) -> Array:
    """The starts from which the clipped local law does not show a way into the set."""
    nz, alpha = problem.model.nz, problem.terminal.alpha
    unit = np.r_[corners(nz, _CORNERS), np.random.default_rng(0).random((_INNER, nz))]
    z = np.unique(problem.starts(unit), axis=0)
    first, last, worst = _under_local_law(problem, z)
    doubtful = ~((last <= alpha) & (worst <= 0))
    # The local law may fail where the MPC does well, so the furthest starts take turns.
    ranks = [np.argsort(np.argsort(-v[doubtful], kind="stable")) for v in (first, last)]
    return z[doubtful][np.argsort(np.minimum(*ranks), kind="stable")]


def start_beyond_reach(problem: Problem) -> Array | None:
    """A start that only the terminal set makes infeasible, if one is found."""
    starts = _hardest_first(problem)[:_MOST_SOLVED]
    if not len(starts):
        return None
    # Fatrop serves with or without a compiler, so the choice is the same on every machine.
    closed, reached = Mpc(problem, compiled=False), 0
    free = Mpc(Problem(problem.model, replace(problem.terminal, alpha=None)), compiled=False)
    for z in np.split(starts, range(_AT_ONCE, len(starts), _AT_ONCE)):
        fine = closed.keeps_constraints(z)
        for start in z[~fine]:
            if free.keeps_constraints(start[None])[0]:
                return np.asarray(start)
        if (reached := reached + int(fine.sum())) >= _AT_ONCE:
            break
    return None
