"""Multistart: where a wide search finds better minima, its best guesses are kept."""

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.mpc.solver_batch import Goal
from kernelmpc.mpc.solver_guesses import guesses, rollout

_FIRST_STARTS, _STARTS, _MOST_KEPT = 16, 128, 6
# Shares of the cost: a minimum is better if by this much, and a guess must gain that on average.
_BETTER, _WORTH = 1e-2, 5e-4


def _square_waves(horizon: int, inputs: int) -> Array:
    """Inputs that pump a swing or pass an obstacle, and then leave the plan to the local law."""
    time, rng, waves = np.arange(horizon) / horizon, np.random.default_rng(0), []
    for half_period in (0.1, 0.15, 0.2, 0.27, 0.35, 0.5):
        for lead in (0, 0.5):
            wave = np.outer(
                (-1) ** np.floor(time / half_period + lead), rng.choice([-1, 1], inputs)
            )
            wave[time > max(0.6, 2 * half_period)] = np.nan
            waves += [0.5 + 0.48 * wave, 0.5 - 0.48 * wave]
    return np.array(waves)


def _costs(mpc: Mpc, z: Array, starts: list[Array]) -> tuple[Array, Array]:
    """The cost (guesses, rows) that each guess leads to, and whether without slack."""
    found = mpc.solve_from(np.concatenate(starts), np.tile(z, (len(starts), 1)), Goal.CHEAPER)
    return found.cost.reshape(len(starts), -1), found.feasible.reshape(len(starts), -1)


def _gains(mpc: Mpc, z: Array, waves: Array) -> Array:
    """The share (waves, feasible rows) by which each wave beats the usual guesses."""
    costs, kept = _costs(mpc, z, guesses(mpc.ocp, z))
    z, usual = z[kept.any(0)], costs.min(0)[kept.any(0)]
    if not len(z):
        return np.zeros((len(waves), 1))
    found = _costs(mpc, z, [rollout(mpc.ocp, z, wave) for wave in waves])[0]
    return np.clip((usual - found) / (np.abs(usual) + 1e-3 * np.abs(usual).max() + 1e-12), 0, 1)


def multistart_guesses(mpc: Mpc) -> Array:
    """The further inputs (count, horizon, nu) whose runs lead the MPC to its best minima."""
    ocp, problem = mpc.ocp, mpc.problem
    waves = _square_waves(ocp.horizon, ocp.nu)
    z = problem.starts(np.random.default_rng(0).random((_STARTS, problem.model.nz)))
    likely = problem.model.periods.any()
    if ocp.convex or not (likely or _gains(mpc, z[:_FIRST_STARTS], waves).max() > _BETTER):
        return waves[:0]

    gains, kept = _gains(mpc, z, waves), list[int]()
    while len(kept) < _MOST_KEPT and gains.mean(1).max() > _WORTH:
        kept.append(int(gains.mean(1).argmax()))
        gains = np.maximum(gains - gains[kept[-1]], 0)
    return waves[kept]
