"""Where the closed loop comes to rest, and whether it is stable there."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from kernelmpc.certify.certificate_file import Equilibrium
from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.model.problem import Problem

# An eigenvalue this close to 1 belongs to a family of equilibria.
NEUTRAL = 1e-6


@dataclass(frozen=True)
class Rest:
    """An equilibrium with the parameters in mid-range, nominal unknowns and the true state.

    Attributes:
        z: (nz,).
        spectral_radius: of the loop linearised there.
        equilibrium: as the certificate states it. None if it is one of a family.
    """

    z: Array
    spectral_radius: float
    equilibrium: Equilibrium | None


def _rest(problem: Problem, z: Array, slope: Array) -> Rest:
    nx, terminal, values = problem.model.nx, problem.terminal, np.linalg.eigvals(slope)
    radius = float(np.abs(values).max())
    if np.abs(values - 1).min() < NEUTRAL:
        return Rest(z, radius, None)
    offsets = (z - terminal.origin[0]).tolist()
    known = [offsets[i] if terminal.determined[i] else None for i in range(nx)]
    return Rest(z, radius, Equilibrium(state=z[:nx].tolist(), offset=known))


def find_rest(problem: Problem, law: Law) -> Rest | None:
    """By Newton's method from the target. None if there is no equilibrium near it."""
    model, terminal = problem.model, problem.terminal
    if not terminal.at_rest:
        return None
    moving = model.moving.tolist()
    u = law.clip_expression(model.z, law.expression(model.z))
    after = ca.substitute(model.nominal_next, model.u, u)[moving]
    loop = ca.Function("loop", [model.z], [after, ca.jacobian(after, model.z[moving])])

    z, scale = terminal.origin[0].copy(), terminal.z_scale[moving]
    for _ in range(50):
        following, slope = (part.full() for part in loop(z))
        drift, slope = (following[:, 0] - z[moving]) / scale, slope * scale / scale[:, None]
        if not (np.isfinite(drift).all() and np.isfinite(slope).all()):
            return None
        # A target that was solved for is an equilibrium only this closely.
        if np.abs(drift).max() < (1e-5 if law.pinned else 1e-11):
            return _rest(problem, z, slope)
        step = np.linalg.lstsq(np.eye(len(moving)) - slope, drift, 1e-9)[0]
        z[moving] += scale * step / max(1, 5 * np.abs(step).max())
    return None
