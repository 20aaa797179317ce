"""The safety filter: one step of MPC behind the kernel sum, for limits that one input can break.

A speed limit on a light link is one. It asks for the input to within a percent everywhere, which
no handful of kernels gives, and the model does.
"""

import math
from itertools import groupby

import casadi as ca
import numpy as np

from kernelmpc.core.instructions import record
from kernelmpc.core.tape import Tape
from kernelmpc.model.problem import Problem
from kernelmpc.model.projection import FAR, Slab, nearest_point
from kernelmpc.simulation.requirements import rooms

# The share of a limit's room that the filter keeps, and how often it linearises the step.
_KEPT, _LINEARISATIONS = 0.5, 2
# Beyond these, the controller would be neither small nor quick to design.
_MOST_PROJECTIONS, _MOST_STEPS = 200, 20_000


def _quick_limits(problem: Problem) -> list[tuple[ca.SX, float, float]]:
    """Each value of the next state that one input can take through its room, and its interval."""
    model, terminal, found = problem.model, problem.terminal, []
    # Soft ones come first, so that they give way.
    on_states = [limit for limit in model.soft_limits + model.limits if limit.kind == "state"]
    for _, sides in groupby(on_states, lambda limit: limit.key):
        *lower, limit = sides
        g, (room,) = ca.substitute(limit.g, model.z, model.nominal_next), rooms(problem, [limit])
        high = -_KEPT * room if limit.price is None else 0
        # The two sides of a bound add up to minus its width.
        parts = [ca.jacobian(g, model.u), sum(side.g for side in [*lower, limit])]
        probe = ca.Function("probe", [model.z, model.u], parts)
        slope, both = probe(terminal.origin[0], terminal.offset[0])
        if np.abs(slope.full()[0]) @ terminal.u_scale > room:
            found.append((g, float(both) - high if lower else -FAR, high))
    return found


def _input_slabs(problem: Problem) -> list[Slab]:
    """The interval of each input, as the clip will have it."""
    model, axes = problem.model, ca.diag(ca.SX(ca.DM(problem.terminal.u_scale)))
    ends, rates = (np.clip(a, -FAR, FAR).tolist() for a in (model.tight_inputs, model.rates))
    for i, (down, up), at in zip(model.remembered, rates, model.previous, strict=True):
        previous = model.z[int(at)]
        ends[i] = ca.fmax(ends[i][0], previous + down), ca.fmin(ends[i][1], previous + up)
    return [Slab(0, axes[:, i], *pair) for i, pair in enumerate(ends)]


def _free_minimum(problem: Problem, P: ca.SX, rest: ca.SX) -> tuple[ca.SX, ca.SX]:
    """One Gauss-Newton step on ℓ(z, u) + V(z⁺) from u = rest, and the inverse of its Hessian.

    Both are in the inputs' scales, as all inputs are here.
    """
    model, terminal = problem.model, problem.terminal
    scales = ca.diag(ca.DM(terminal.u_scale))
    error = ca.substitute(problem.error, model.z, model.nominal_next)
    curvature, slope = ca.hessian(problem.smooth_cost / 2, model.u)
    B = ca.jacobian(error, model.u)
    inverse = ca.inv(scales @ (curvature + B.T @ P @ B) @ scales)
    step = -inverse @ (scales @ (slope + B.T @ (P @ error)))
    return tuple(ca.substitute([step, inverse], [model.u], [rest]))


def safety_filter(problem: Problem) -> Tape | None:
    """The tape from (z, u) to the filtered u. None if there is nothing that it could keep.

    What the law adds to the LQR is added to the best input for one step, and the sum is projected
    onto the limits.
    """
    model, terminal = problem.model, problem.terminal
    if terminal.P is None or not (quick := _quick_limits(problem)):
        return None
    if math.comb(len(quick) + model.nu + 1, model.nu) > _MOST_PROJECTIONS:
        return None

    scale, u = ca.DM(terminal.u_scale), problem.offset
    step, inverse = _free_minimum(problem, terminal.schedule.expression(terminal.P, model.p), u)
    wanted = (u + model.u - problem.local_law) / scale + step
    values = ca.vertcat(*(g for g, _, _ in quick))
    slopes = ca.jacobian(values, model.u)
    for _ in range(_LINEARISATIONS if ca.depends_on(slopes, model.u) else 1):
        value, slope = ca.substitute([values, slopes], [model.u], [u])
        base = value - slope @ u
        slabs = [Slab(base[i], slope[i, :].T * scale, *limit[1:]) for i, limit in enumerate(quick)]
        slabs += _input_slabs(problem)
        u = scale * nearest_point(wanted, inverse / ca.trace(inverse), slabs, model.nu)
    tape = record([model.z, model.u], u)
    return tape if len(tape.steps) <= _MOST_STEPS else None
