"""Multistart: a trial on sample starts shows which further guesses are worth their solves."""

from dataclasses import replace

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model.problem import Terminal
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.mpc.solver_batch import Goal
from kernelmpc.mpc.solver_guesses import guesses, rollout

_FIRST_STARTS, _STARTS, _MOST_KEPT = 16, 128, 6
# Shares of the cost: a minimum is better if by this much, and a guess must gain that on average.
_BETTER, _WORTH = 1e-2, 5e-4


def _square_waves(horizon: int, inputs: int) -> Array:
    """Inputs that excite a plant at each time scale of the horizon, and then yield to its LQR."""
    time, rng, waves = np.arange(horizon) / horizon, np.random.default_rng(0), []
    for half_period in (0.1, 0.15, 0.2, 0.27, 0.35, 0.5):
        for lead in (0, 0.5):
            wave = np.outer(
                (-1) ** np.floor(time / half_period + lead), rng.choice([-1, 1], inputs)
            )
            wave[time > max(0.6, 2 * half_period)] = np.nan
            waves += [0.5 + 0.48 * wave, 0.5 - 0.48 * wave]
    return np.array(waves)


def _costs(mpc: Mpc, z: Array, starts: list[Array]) -> Array:
    """The cost (guesses, rows) that each guess leads to. It is infinite if that needs slack."""
    found = mpc.solve_from(np.concatenate(starts), np.tile(z, (len(starts), 1)), Goal.CHEAPER)
    return np.where(found.feasible, found.cost, np.inf).reshape(len(starts), -1)


def _gains(costs: Array, usual: Array) -> Array:
    """The share (guesses, rows) by which costs are below the finite `usual` ones."""
    size = np.abs(usual) + 1e-3 * np.abs(usual).max(initial=0) + 1e-12
    return np.clip((usual - costs) / size, 0, 1)


def with_multistart(mpc: Mpc) -> Terminal:
    """The MPC's ingredients, with the guesses that lead it to its best minima."""
    ocp, problem = mpc.ocp, mpc.problem
    if ocp.convex:
        return problem.terminal
    z = problem.starts(np.random.default_rng(0).random((_STARTS, problem.model.nz)))
    costs = _costs(mpc, z, guesses(ocp, z))
    z, costs = z[feasible := np.isfinite(costs).any(0)], costs[:, feasible]
    if not len(z):
        return problem.terminal
    usual, plain, waves = costs.min(0), costs[:2].min(0), _square_waves(ocp.horizon, ocp.nu)

    def gains_of_waves(count: int) -> Array:
        starts = [rollout(ocp, z[:count], wave) for wave in waves]
        return _gains(_costs(mpc, z[:count], starts), usual[:count])

    likely = problem.model.periods.any()
    if not (likely or gains_of_waves(_FIRST_STARTS).max() > _BETTER):
        # An obstacle may lie in the way of too few starts for the trial to meet it.
        obstacles = any(limit.key[0] == "constraints" for limit in problem.limits("state"))
        same = np.isfinite(plain).all() and _gains(usual, plain).max() <= _WORTH
        return replace(problem.terminal, veers=bool(obstacles or not same))

    gains, kept = gains_of_waves(_STARTS), list[int]()
    while len(kept) < _MOST_KEPT and gains.mean(1).max() > _WORTH:
        kept.append(int(gains.mean(1).argmax()))
        gains = np.maximum(gains - gains[kept[-1]], 0)
    return replace(problem.terminal, multistart=waves[kept])
