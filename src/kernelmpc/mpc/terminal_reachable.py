"""Trials of the MPC: whether the starts can reach the terminal set, and it holds its target."""

from dataclasses import replace

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.batch import BatchFunction
from kernelmpc.core.instructions import dense_function
from kernelmpc.model.equations import column
from kernelmpc.model.functions import clip
from kernelmpc.model.problem import Problem, corners
from kernelmpc.mpc.mpc import Mpc

_CORNERS, _INNER = 128, 256
# Without a compiler, only this many of the doubtful starts are solved.
_FEW = 16
# Where some starts are infeasible anyway, the set may cost this share of the others.
_SPARED = 0.1
# An MPC holds its target if, from this share of the way to the starts, it stays that near.
_NUDGE, _HELD = 0.002, 0.005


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


def doubtful_starts(problem: Problem) -> tuple[Array, int]:
    """The starts that the local law does not bring into the set, and how many were tried."""
    nz, alpha = problem.model.nz, problem.terminal.alpha
    unit = np.r_[corners(nz, _CORNERS), np.random.default_rng(0).random((_INNER, nz))]
    z = np.unique(problem.starts(unit), axis=0)
    first, last, worst = _under_local_law(problem, z)
    doubtful = ~((last <= alpha) & (worst <= 0))
    # Hardest first. The local law may fail where the MPC does well, so the furthest take turns.
    ranks = [np.argsort(np.argsort(-v[doubtful], kind="stable")) for v in (first, last)]
    return z[doubtful][np.argsort(np.minimum(*ranks), kind="stable")], len(z)


def start_beyond_reach(mpc: Mpc, doubtful: Array, tried: int) -> Array | None:
    """A start that only the terminal set makes infeasible, if the set should go for its like."""
    model, terminal = mpc.problem.model, mpc.problem.terminal
    doubtful = doubtful if mpc.lanes else doubtful[:_FEW]
    if not len(failed := doubtful[~mpc.keeps_constraints(doubtful)]):
        return None
    lost = failed[Mpc(Problem(model, replace(terminal, alpha=None))).keeps_constraints(failed)]
    # Next to infeasible starts lie doomed ones, which the set does well to keep out.
    spared = _SPARED * (tried - len(failed) + len(lost)) if len(lost) < len(failed) else 0
    return lost[0] if len(lost) > spared else None


def holds_target(problem: Problem, p: Array) -> bool:
    """Whether the MPC, started next to its target at the parameters p (1, parameters), stays."""
    model = problem.model
    z = problem.starts(np.full((1, model.nz), 0.5))
    z[:, model.parameters] = p
    target = problem.target(z)[0]
    z = target + _NUDGE * model.wrap(z - target) * np.isin(np.arange(model.nz), model.moving)
    errors = [(o.value - o.target) / o.scale for o in problem.outputs if o.target is not None]
    step = ca.Function("step", [model.z, model.u], [model.nominal_next, column(errors)])
    # So few solves are done sooner than a solver is compiled.
    run = Mpc(problem, compiled=False).start(persist=False)
    for _ in range(np.clip(2 * model.spec.mpc.horizon, 20, 60)):
        z, error = (part.full().T for part in step(z.T, run(z).T))
        if not np.all(np.abs(error) < _HELD):
            return False
    return True
