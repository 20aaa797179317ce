"""The safety filter: one step of MPC behind the kernel sum, for limits that one input can break.

A speed limit on a light link is one. It asks for the input to within a percent everywhere, which
no handful of kernels gives, and the model does.
"""

import math
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.controller.tape import Tape
from kernelmpc.mpc.problem import Problem
from kernelmpc.native.instructions import record
from kernelmpc.verify.requirements import rooms

# The share of a limit's room that the filter keeps, and how often it linearises the step.
_KEPT, _LINEARISATIONS = 0.5, 2
# Beyond these, the controller would be neither small nor quick to design.
_MOST_PROJECTIONS, _MOST_STEPS = 200, 20_000
# A face is taken to be parallel to those before it below this squared sine.
_PARALLEL = 1e-6
# Stands for no limit, since the proof has no enclosure of infinity.
_FAR = 1e30


@dataclass(frozen=True)
class _Slab:
    """low ≤ base + normal · v ≤ high."""

    base: Any
    normal: Any
    low: Any
    high: Any


def _nearest(point: Any, freedom: Any, slabs: list[_Slab], dimensions: int) -> Any:
    """The point in all slabs that is nearest in the metric freedom⁻¹, by Seidel's recursion.

    Where the nearest point of the slabs so far lies outside the next, the new one lies on its face.
    If the slabs share no point, the later ones win.
    """
    best = point
    for i, slab in enumerate(slabs):
        value = slab.base + ca.dot(slab.normal, best)
        face = ca.fmin(ca.fmax(value, slab.low), slab.high)
        direction = freedom @ slab.normal
        length = ca.fmax(ca.dot(slab.normal, direction), _PARALLEL * ca.sumsqr(slab.normal) + 1e-30)
        moved = point + direction * ((face - slab.base - ca.dot(slab.normal, point)) / length)
        if dimensions > 1:
            along = freedom - direction @ direction.T / length
            moved = _nearest(moved, along, slabs[:i], dimensions - 1)
        best = ca.if_else(ca.logic_or(value < slab.low, slab.high < value), moved, best)
    return best


def _quick_limits(problem: Problem) -> list[tuple[Any, float, float]]:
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
            found.append((g, float(both) - high if lower else -_FAR, high))
    return found


def _input_slabs(problem: Problem) -> list[_Slab]:
    """The interval of each input, as the clip will have it."""
    model, axes = problem.model, ca.diag(ca.SX(ca.DM(problem.terminal.u_scale)))
    ends, rates = (np.clip(a, -_FAR, _FAR).tolist() for a in (model.tight_inputs, model.rates))
    for i, (down, up), at in zip(model.remembered, rates, model.previous, strict=True):
        previous = model.z[int(at)]
        ends[i] = ca.fmax(ends[i][0], previous + down), ca.fmin(ends[i][1], previous + up)
    return [_Slab(0, axes[:, i], *pair) for i, pair in enumerate(ends)]


def _free_minimum(problem: Problem, P: Any, rest: Any) -> tuple[Any, Any]:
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

    scale, u = ca.DM(terminal.u_scale), terminal.schedule.expression(terminal.offset, model.p)
    step, inverse = _free_minimum(problem, terminal.schedule.expression(terminal.P, model.p), u)
    wanted = (u + model.u - problem.local_law) / scale + step
    values = ca.vertcat(*(g for g, _, _ in quick))
    slopes = ca.jacobian(values, model.u)
    for _ in range(_LINEARISATIONS if ca.depends_on(slopes, model.u) else 1):
        value, slope = ca.substitute([values, slopes], [model.u], [u])
        base = value - slope @ u
        slabs = [_Slab(base[i], slope[i, :].T * scale, *limit[1:]) for i, limit in enumerate(quick)]
        slabs += _input_slabs(problem)
        u = scale * _nearest(wanted, inverse / ca.trace(inverse), slabs, model.nu)
    tape = record([model.z, model.u], u)
    return tape if len(tape.steps) <= _MOST_STEPS else None
