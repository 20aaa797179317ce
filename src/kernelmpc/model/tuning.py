"""Choosing a block's tuning by its cost in closed loop, before there is a law.

The clipped LQR takes the law's place, since the law is like it near the target.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.batch import BatchFunction
from kernelmpc.core.instructions import dense_function
from kernelmpc.model.blocks import Block, wire
from kernelmpc.model.functions import clip
from kernelmpc.model.model import Model
from kernelmpc.model.problem import Problem, Terminal

T = TypeVar("T")
# CasADi takes less time for so many operations than the compiler does to start on them.
_SHORT = 1e8


def once(build: Callable[[Problem], T]) -> Callable[[Problem], T]:
    """`build`, which is then called only once for a problem."""
    built: WeakKeyDictionary[Model, tuple[Terminal, T]] = WeakKeyDictionary()

    @wraps(build)
    def cached(problem: Problem) -> T:
        if built.get(problem.model, (None,))[0] is not problem.terminal:
            built[problem.model] = problem.terminal, build(problem)
        return built[problem.model][1]

    return cached


def clipped_lqr(problem: Problem) -> Block:
    model, u = problem.model, ca.SX(problem.local_law)
    for i, at, (down, up) in zip(model.remembered, model.previous, model.rates, strict=True):
        u[i] = clip(u[i], model.z[at] + down, model.z[at] + up)
    return Block({"argument": model.z}, {"commanded": clip(u, *model.tight_inputs.T)})


def run_costs(
    problem: Problem,
    blocks: Sequence[Block],
    tuning: ca.SX,
    candidates: Array,
    starts: Array,
    unknowns: Array,
) -> Array:
    """The stage costs (candidates, runs, steps) of a loop. They are huge where it overflows.

    Args:
        blocks: they give the `truth` and the `applied` input.
        tuning, candidates: symbols in the blocks, and rows of values for them.
        starts, unknowns: (runs, nz) and (runs, steps, nw).
    """
    model, loop = problem.model, wire(blocks)
    present = ca.vertcat(loop.outputs["truth"], loop.outputs["applied"])
    cost = ca.substitute(problem.stage_cost, ca.vertcat(model.z, model.u), present)
    step = dense_function("step", [loop.state, model.w, tuning], [loop.after, cost])
    start = BatchFunction(dense_function("start", [model.z, model.w], [loop.start]), compiled=False)
    count, (runs, steps) = len(candidates), unknowns.shape[:2]
    advance = BatchFunction(step, compiled=step.n_instructions() * count * runs * steps > _SHORT)
    state = np.tile(start(starts, unknowns[:, 0])[0], (count, 1))
    values, costs = np.repeat(candidates, runs, axis=0), np.empty((count * runs, steps))
    for k in range(steps):
        state, costs[:, [k]] = advance(state, np.tile(unknowns[:, k], (count, 1)), values)
    return np.nan_to_num(costs, nan=1e100, posinf=1e100).reshape(count, runs, steps)
