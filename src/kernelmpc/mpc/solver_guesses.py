"""Plans to start cold from. A converged point can be the wrong minimum, so there are several."""

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.mpc.ocp import Ocp

# A rollout that leaves this many scales is no use as a first guess.
_WILD = 5


def _input_range(ocp: Ocp) -> tuple[Array, Array]:
    return np.maximum(ocp.input_box[:, 0], -2), np.minimum(ocp.input_box[:, 1], 2)


def _line(ocp: Ocp, z: Array) -> Array:
    """Straight to the target, and for a periodic state the short way round."""
    model, (state, action) = ocp.problem.model, ocp.problem.target(z)
    x, way = ocp.split(z)[0], model.wrap(state - z)[:, model.moving] / ocp.x_scale
    low, high = _input_range(ocp)
    rest = (action - ocp.u_centre) / ocp.u_scale
    line = np.empty((len(x), ocp.horizon + 1, ocp.nx + ocp.nu))
    line[..., : ocp.nx] = x[:, None] + np.linspace(0, 1, ocp.horizon + 1)[:, None] * way[:, None]
    line[..., ocp.nx :] = np.clip(rest, low + 0.05 * (high - low), high - 0.05 * (high - low))[
        :, None
    ]
    return line


def rollout(ocp: Ocp, z: Array, shares: Array) -> Array:
    """A run under inputs (horizon, nu), as shares of their ranges or NaN for the local law."""
    (x, p), (low, high) = ocp.split(z), _input_range(ocp)
    plan = np.zeros((len(x), ocp.horizon + 1, ocp.nx + ocp.nu))
    limit = _WILD * np.maximum(np.abs(x).max(1), 1)
    for k, given in enumerate(low + shares * (high - low)):
        plan[:, k, : ocp.nx] = x
        u = None if np.isnan(given[0]) else given
        plan[:, k, ocp.nx :], x = ocp.step(x, u, ocp.at_stage(p, k))
    plan[:, -1, : ocp.nx] = x
    plan[~(np.abs(plan[..., : ocp.nx]).max((1, 2)) < limit)] = np.nan
    return plan


def guesses(ocp: Ocp, z: Array) -> list[Array]:
    """A line, a run of the local law and, where more minima are likely, runs that veer off.

    A guess is NaN in the rows for which it is of no use.
    """
    if ocp.convex:
        return [_line(ocp, z)]
    model, terminal = ocp.problem.model, ocp.problem.terminal
    early, shares = np.arange(ocp.horizon)[:, None] < ocp.horizon / 3, [np.full(ocp.nu, np.nan)]
    unguided = model.spec.constraints or model.spec.mpc.terminal == "none" or terminal.P is None
    if unguided and terminal.veers:
        drawn = np.random.default_rng(0).uniform(0.15, 0.85, (2, ocp.nu))
        shares += [*drawn, *(1 - drawn)]
    inputs = [*(np.where(early, share, np.nan) for share in shares), *terminal.multistart]
    return [_line(ocp, z), *(rollout(ocp, z, each) for each in inputs)]
