"""The estimator's candidate gains, tried in closed loop on the corners of the drawn plants.

A fast estimator takes a wrong gain or dead time for a load, and the loop then cycles. No law can
undo that, so the gain is chosen with the plants in view.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model.blocks import Block
from kernelmpc.model.estimator_gains import Gains
from kernelmpc.model.plant import written_plant
from kernelmpc.model.problem import Problem, corners
from kernelmpc.model.schema import load_name
from kernelmpc.model.sensors import sensors
from kernelmpc.model.tuning import clipped_lqr, run_costs

_RUNS = 16
# A run takes so many horizons and dead times, up to the most steps.
_HORIZONS, _DEAD_TIMES, _MOST_STEPS = 4, 20, 2000
# A candidate passes if its regret is within this factor of the least.
_NEAR = 2
# An error of this share of a scale is no cause for regret.
_NEGLIGIBLE = 2e-3


def is_rough(problem: Problem) -> bool:
    """Whether the file has constants that are drawn, and are neither loads nor estimated."""
    model = problem.model
    loads = np.isin(model.unknowns, [load_name(name) for name in model.inputs])
    drawn = model.held & ~loads & (np.ptp(model.unknown_ranges, axis=1) > 0)
    return bool(drawn.any()) and problem.terminal.K is not None


def _runs(problem: Problem) -> tuple[Array, Array]:
    """Starts, and unknowns with the constants at corners and the parameters at rest."""
    model, rng = problem.model, np.random.default_rng(0)
    dead_time = model.lead + model.delay_spread + max(map(len, model.history), default=0)
    steps = min(int(_HORIZONS * model.spec.mpc.horizon + _DEAD_TIMES * dead_time), _MOST_STEPS)
    unit = rng.random((_RUNS, steps, len(model.unknowns)))
    held = int(model.held.sum())
    unit[..., model.held] = np.resize(corners(held, _RUNS), (_RUNS, 1, held))
    low, high = model.unknown_ranges.T
    unknowns = np.where(model.shifting, model.nominal_w, low + unit * (high - low))
    return problem.starts(rng.random((_RUNS, model.nz))), unknowns


def passing(
    problem: Problem, estimator: Callable[[Gains], Block], candidates: list[Gains]
) -> Array:
    """Which candidates have about the least regret.

    That is the mean over the runs of the cost, as a multiple of the best candidate's in that run.
    Only the second half counts, in which a cycle or a creep is not hidden by the start.

    Args:
        estimator: the block for some gains, which may be symbols.
    """
    model, like = problem.model, candidates[0]
    symbols = like.mapped(lambda gain: ca.SX.sym("gain", *gain.shape))
    plant = written_plant(model, before=model.initial_set.inputs_before(problem.offset))
    commanded = ca.SX.sym("commanded", model.nu)
    direct = Block({"commanded": commanded}, {"applied": commanded})
    blocks = [plant, sensors(model), estimator(symbols), clipped_lqr(problem), direct]
    tuning = ca.veccat(*symbols.first.values(), symbols.steady)
    values = [
        np.concatenate([m.ravel("F") for m in (*each.first.values(), each.steady)])
        for each in candidates
    ]
    costs = run_costs(problem, blocks, tuning, np.array(values), *_runs(problem))
    negligible = _NEGLIGIBLE**2 * problem.size(problem.stage_cost)[0]
    late = costs[..., costs.shape[2] // 2 :].mean(2)
    least = late.min(0)
    regret = 1 + ((late - least) / (np.abs(least) + negligible)).mean(1)
    return np.asarray(regret <= _NEAR * regret.min())
