"""Where the closed loop comes to rest, and whether it is stable there."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.controller.law import Law
from kernelmpc.mpc.problem import Problem


@dataclass(frozen=True)
class Rest:
    """With the parameters in mid-range, nominal unknowns and the true state.

    Attributes:
        state, offset: the equilibrium next to the target, and its distance from that.
        spectral_radius: of the loop linearised there.
    """

    state: Array
    offset: Array
    spectral_radius: float


def find_rest(problem: Problem, law: Law) -> Rest | None:
    """By Newton's method from the target. None if there is no equilibrium near it."""
    model, terminal = problem.model, problem.terminal
    if not terminal.at_rest:
        return None
    moving, target = model.moving.tolist(), terminal.origin[0]
    u = law.clip_expression(model.z, law.expression(model.z))
    after = ca.substitute(model.nominal_next, model.u, u)[moving]
    loop = ca.Function("loop", [model.z], [after, ca.jacobian(after, model.z[moving])])

    z, scale = target.copy(), terminal.z_scale[moving]
    for _ in range(50):
        following, slope = (part.full() for part in loop(z))
        drift, slope = (following[:, 0] - z[moving]) / scale, slope * scale / scale[:, None]
        if not (np.isfinite(drift).all() and np.isfinite(slope).all()):
            return None
        # A scheduled target is a fit, and so is an equilibrium only this closely.
        if np.abs(drift).max() < (1e-5 if law.pinned else 1e-11):
            radius = float(np.abs(np.linalg.eigvals(slope)).max())
            return Rest(z[: model.nx], (z - target)[: model.nx], radius)
        step = np.linalg.lstsq(np.eye(len(moving)) - slope, drift, 1e-9)[0]
        z[moving] += scale * step / max(1, 5 * np.abs(step).max())
    return None
