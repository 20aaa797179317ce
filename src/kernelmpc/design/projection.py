"""Limits on the inputs that a fixed interval cannot keep, kept by construction.

An input outside a convex limit, such as a voltage circle, is drawn back along the line to a point
well inside. That is exact for quadratic limits and for norms. For any other convex one, it ends
inside too. A bound that moves with the parameters, such as torque ≤ pedal, is a clip. Of two
inputs that exclude each other, such as heat · cool ≤ 0, the lesser is taken off both.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.batch import BatchFunction
from kernelmpc.core.instructions import dense_function, record
from kernelmpc.core.tape import Tape
from kernelmpc.model.equations import column
from kernelmpc.model.problem import Problem

_PROBES = 2048
# A share of each limit's size that is left for rounding, in float32 too.
_ROOM = 1e-4


def _probes(problem: Problem, seed: int) -> tuple[Array, Array]:
    model, terminal, rng = problem.model, problem.terminal, np.random.default_rng(seed)
    wide = terminal.offset[0][:, None] + 3 * terminal.u_scale[:, None] * [-1, 1]
    low, high = np.where(np.isfinite(model.tight_inputs), model.tight_inputs, wide).T
    z = problem.starts(np.random.default_rng(0).random((_PROBES, model.nz)))
    return z, rng.uniform(low, high, (_PROBES, model.nu))


def _values(problem: Problem, g: Any, z: Array, u: Array) -> Array:
    function = dense_function("g", [problem.model.z, problem.model.u], [g])
    return BatchFunction(function, compiled=False)(z, u)[0]


def _convex_on_inputs(problem: Problem, g: Any) -> bool:
    """Drawing an input back could break its rate limit, so a limit on such an input is left out."""
    model = problem.model
    rated = model.remembered[np.isfinite(model.rates).any(1)].tolist()
    if ca.depends_on(g, ca.vertcat(model.z[model.moving.tolist()], model.u[rated, 0])):
        return False
    (z, a), (_, b) = _probes(problem, 1), _probes(problem, 2)
    at_a, at_b, between = (_values(problem, g, z, u) for u in (a, b, (a + b) / 2))
    return bool(np.all(between <= (at_a + at_b) / 2 + 1e-9 * problem.size(g)))


def _inside(problem: Problem, g: Any) -> Array | None:
    """An input that keeps every entry of g with room to spare, whatever the parameters are."""
    z, u = _probes(problem, 1)
    tried = np.r_[np.clip(0, *problem.model.tight_inputs.T)[None], u[:255]]
    values = _values(problem, g, np.tile(z[:64], (len(tried), 1)), np.repeat(tried, 64, 0))
    worst = values.reshape(len(tried), -1).max(1)
    # Rest is preferred, since drawing back towards it keeps the input's direction.
    best = 0 if worst[0] < 0.5 * worst.min() else worst.argmin()
    return tried[best] if worst[best] < 0 else None


def _drawn_back(g: Any, symbol: Any, u: Any, inside: Array, step: Any) -> Any:
    """u − (1 − t) step, with the largest t up to 1 at which g is known to be at most 0."""

    # Behind this gate, what is undefined for an input that is inside cannot reach a gradient.
    outside = ca.substitute(g, symbol, u) > 0
    gated, step = (ca.if_else(outside, value, 0) for value in (u, step))

    def along(t: Any) -> Any:
        return ca.substitute(g, symbol, gated - (1 - t) * step)

    # The root of the parabola through three values, and then the chord, which convexity makes safe.
    first, middle, last = ca.substitute(g, symbol, ca.SX(ca.DM(inside))), along(0.5), along(1)
    a, b = 2 * (first - 2 * middle + last), 4 * middle - 3 * first - last
    t = ca.fmax(ca.fmin(-2 * first / (b + ca.sqrt(ca.fmax(b * b - 4 * a * first, 0))), 1), 0)
    t *= first / (first - ca.fmax(along(t), 0))
    return u - ca.if_else(ca.logic_and(outside, first < 0), (1 - t) * step, 0)


def _moving_bound(problem: Problem, g: Any) -> tuple[int, Any, bool] | None:
    """If g ≤ 0 bounds one input by the parameters: its index, the bound, and if that is upper."""
    model, slopes = problem.model, ca.jacobian(g, problem.model.u)
    held = [i for i in range(model.nu) if ca.depends_on(g, model.u[i])]
    if (
        len(held) > 1
        or ca.depends_on(slopes, model.u)
        or ca.depends_on(g, model.z[model.moving.tolist()])
    ):
        return None
    (i,) = held
    signs = np.unique(np.sign(_values(problem, slopes[i], *_probes(problem, 1))))
    bound = -ca.substitute(g, model.u[i], 0) / slopes[i]
    return (i, bound, bool(signs[0] > 0)) if signs.tolist() in ([1], [-1]) else None


def _exclusive_pair(problem: Problem, g: Any) -> list[int] | None:
    """Two inputs that are off at 0, if g ≤ 0 says just that one of them is off."""
    model, (z, u) = problem.model, _probes(problem, 1)
    pair = [i for i in range(model.nu) if ca.depends_on(g, model.u[i])]
    if (
        len(pair) != 2
        or model.tight_inputs[pair, 0].any()
        or (_values(problem, g, z, u) <= 0).any()
    ):
        return None
    off = (_values(problem, g, z, u * (np.arange(model.nu) != i)) for i in pair)
    return pair if all((values <= 0).all() for values in off) else None


def projection(problem: Problem, clip: Callable[[Any, Any], Any]) -> Tape | None:
    """The tape from (z, u) to an input within all the limits that can be kept so, if any.

    Args:
        clip: from z and u to the input within its rate and bounds, which come first.
    """
    model, convex, bounds, pairs = problem.model, [], [], []
    for limit in problem.limits("mixed"):
        g = (limit.g + limit.margin) / problem.size(limit.g) + _ROOM
        if bound := _moving_bound(problem, g):
            bounds.append(bound)
        elif pair := _exclusive_pair(problem, limit.g + limit.margin):
            pairs.append(pair)
        elif _convex_on_inputs(problem, limit.g):
            convex.append(g)
    u, g = ca.SX(model.u), column(convex)
    if convex and (inside := _inside(problem, g)) is not None:
        # Every step is along the same line, so a later one keeps the earlier limits.
        coupled = np.array([ca.depends_on(g, each) for each in ca.vertsplit(model.u)], float)
        for row in convex:
            u = _drawn_back(row, model.u, u, inside, coupled * (u - inside))
    elif not (bounds or pairs):
        return None
    for i, j in pairs:
        first, second = problem.terminal.u_scale[[i, j]].tolist()
        net = u[i] / first - u[j] / second
        u[i], u[j] = first * ca.fmax(net, 0), second * ca.fmax(-net, 0)
    for i, value, upper in bounds:
        u[i] = (ca.fmin if upper else ca.fmax)(u[i], value)
    return record([model.z, model.u], clip(model.z, u) if bounds or pairs else u)
