"""A cost that falls without bound as an input does, so that the MPC has no minimum."""

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import ProblemError
from kernelmpc.model.model import Model
from kernelmpc.model.problem import smooth_cost

# The input is tried at these multiples of its usual size.
_PUSHES = np.array([1e3, 1e5, 1e7])


def _falls(costs: Array) -> bool:
    """Whether each hundredfold push gains ever more."""
    gains = -np.diff(costs)
    return bool(gains[0] > 0 and gains[1] > 10 * gains[0])


def check_bounded(model: Model, z: Array, u: Array) -> None:
    """Refuse a free-form cost that an input can lower without end and without breaking a limit.

    Args:
        model: the plant and its costs.
        z, u: a start (nz,) and an input (nu,). One input at a time is pushed from there, for the
            first step of a plan, towards a side on which it has no bound.
    """
    if model.stage_cost is None:
        return
    limits = model.limits + model.soft_limits
    parts = [model.nominal_next, smooth_cost(model, model.z, model.u), model.tightened(limits)]
    step = ca.Function("step", [model.z, model.u], parts)
    falling, unchecked = dict[str, str](), []
    for i, side in np.argwhere(np.isinf(model.input_bounds)):
        pushed = np.tile(u[:, None], len(_PUSHES))
        pushed[i] += (2 * side - 1) * _PUSHES * max(abs(u[i]), 1)
        state, costs, excess = (part.full() for part in step(z, pushed))
        if not _falls(costs[0]):
            continue
        falling[model.inputs[i]] = ("a lower", "an upper")[side]
        worst = excess.max(0, initial=0)
        for _ in range(model.spec.mpc.horizon):
            state, cost, excess = (part.full() for part in step(state, u))
            costs, worst = costs + cost, np.maximum(worst, excess.max(0, initial=0))
        if model.terminal_cost is not None:
            costs += ca.Function("end", [model.z], [model.terminal_cost])(state).full()
        if _falls(costs[0]) and worst[-1] <= 2 * worst[0]:
            unchecked.append(model.inputs[i])
    if unchecked:
        needs = " and ".join(f"{name} {limit} limit" for name, limit in falling.items())
        raise ProblemError(
            ("inputs", unchecked[0], "bounds"),
            f"the stage cost falls without bound along {' and along '.join(falling)}, so the MPC "
            f"has no minimum. Give {needs}.",
        )
