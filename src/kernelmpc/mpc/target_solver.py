"""The steady-state solver: sequential quadratic programming on a batch of small programs.

    minimise f(v)  subject to  c(v) = 0,  g(v) ≤ 0

With the Jacobians C and G, and the Lagrangian's Hessian H made convex, each step d solves

    minimise ∇f·d + ½ dᵀH d  subject to  c + C d = 0,  g + G d ≤ 0

by the null-space method (Nocedal and Wright, Numerical Optimization, chapter 18). The equations of
a plant at rest often repeat each other or outnumber the unknowns, which general solvers refuse.
So they are solved by the pseudoinverse.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from kernelmpc.core.arrays import Array

_ITERATIONS = 80
# In scaled units: a step that ends the search, one that is mere noise, and a residual that is 0.
_CONVERGED, _NOISE, _MET = 1e-10, 1e-6, 1e-8
# Inequalities that contradict each other give way, by this squared times their multipliers.
_GIVE = 1e-4


class Stop(IntEnum):
    """Why the steps from a start ended. None of these shows that there is no solution."""

    MINIMUM = 0
    EQUATIONS_UNMET = 1
    LIMITS_BROKEN = 2
    NOT_FINITE = 3
    NO_CONVERGENCE = 4


class Expansion(NamedTuple):
    """A program around a batch of points. Each array has the batch as its first axis."""

    f: Array
    gradient: Array
    hessian: Array
    c: Array
    c_jacobian: Array
    g: Array
    g_jacobian: Array


@dataclass(frozen=True)
class Minima:
    """For each start: the minimum or NaN, f there or inf, the g that bind, and a `Stop`."""

    v: Array
    cost: Array
    binding: Array
    stop: Array


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("bij,bj->bi", matrices, vectors)


def _multipliers(normals: Array, excess: Array) -> Array:
    """μ ≥ 0, such that y = −normalsᵀ μ is the shortest y with excess + normals y ≤ 0."""
    lengths = np.linalg.norm(normals, axis=2)
    lengths[lengths < _MET] = np.inf
    found, excess, give = np.zeros(excess.shape), excess / lengths, _GIVE * np.eye(len(excess.T))
    for row in np.flatnonzero((excess > 0).any(1)):
        dual = np.vstack([normals[row].T / lengths[row], give])
        # The second pass takes back what the limits gave in the first, where they can be kept.
        for _ in range(2):
            right = np.r_[np.zeros(normals.shape[2]), excess[row] / _GIVE + _GIVE * found[row]]
            found[row] = nnls(dual, right, maxiter=100 * len(give))[0]
    return found / lengths


def _step(at: Expansion) -> tuple[Array, Array, Array]:
    """The step onto the linearised equations, that along them, and the multipliers of c and g."""
    inverse = np.linalg.pinv(at.c_jacobian, 1e-10)
    onto, free = -_times(inverse, at.c), np.eye(inverse.shape[1]) - inverse @ at.c_jacobian
    size = np.maximum(np.abs(at.hessian).max((1, 2)), np.abs(at.gradient).max(1))[:, None]
    size[size == 0] = 1
    values, vectors = np.linalg.eigh(free @ at.hessian @ free)
    values = np.abs(values) / size
    # With d = onto + root y, the objective is ½ |y − best|².
    root = free @ vectors / np.sqrt(np.where(values < 1e-12, 1e-4, values))[:, None]
    best = -_times(root.mT, at.gradient + _times(at.hessian, onto)) / size
    normals = at.g_jacobian @ root
    prices = _multipliers(normals, at.g + _times(at.g_jacobian, onto) + _times(normals, best))
    along, prices = _times(root, best - _times(normals.mT, prices)), prices * size
    costates = -_times(inverse.mT, at.gradient + _times(at.g_jacobian.mT, prices))
    return onto, along, np.c_[costates, prices]


def _scaled(at: Expansion, scale: Array, held: Array) -> tuple[Expansion, Array]:
    """In units of `scale`, with each row of c and g divided by its slope; and those slopes."""
    moving = scale * ~held
    c_size, g_size = (
        np.where((length := np.linalg.norm(jacobian * scale, axis=2)) > 0, length, 1)
        for jacobian in (at.c_jacobian, at.g_jacobian)
    )
    return Expansion(
        at.f,
        at.gradient * moving,
        at.hessian * np.outer(moving, moving),
        at.c / c_size,
        at.c_jacobian * moving / c_size[..., None],
        at.g / g_size,
        at.g_jacobian * moving / g_size[..., None],
    ), np.c_[c_size, g_size]


def _usable(at: Expansion) -> Array:
    """Whether all is finite, and each equation that is not met has a slope."""
    finite = [np.isfinite(part).reshape(len(part), -1).all(1) for part in at]
    return np.all(finite, axis=0) & np.all(at.c_jacobian.any(2) | (np.abs(at.c) < _MET), axis=1)


@np.errstate(all="ignore")
def minimise(
    expand: Callable[[Array, Array, Array | None], Expansion],
    starts: Array,
    scale: Array,
    held: Array,
) -> Minima:
    """The local minimum that each start leads to.

    Args:
        expand: from some rows' indices, their v, and the multipliers of (c, g) if there are any
            yet, to the program around those points.
        starts: (batch, n).
        scale: (n,), a typical size of each unknown.
        held: (n,), the unknowns that stay at their starts.
    """
    count, rows, v = len(starts), np.arange(len(starts)), starts.copy()
    at = expand(rows, v, None)
    multipliers, last = np.zeros((count, len(at.c.T) + len(at.g.T))), np.zeros(v.shape)
    cost, stop, radius = np.full(count, np.inf), np.full(count, Stop.NO_CONVERGENCE), np.ones(count)
    for left in reversed(range(_ITERATIONS)):
        at, sizes = _scaled(at, scale, held)
        # A step that left the plant's domain, or ended where it is flat, is halved.
        usable = _usable(at)
        back = rows[~usable]
        stop[back[~last[back].any(1)]] = Stop.NOT_FINITE
        last[back] /= 2
        v[back] -= last[back] * scale

        live, at = rows[usable], Expansion(*(part[usable] for part in at))
        onto, along, found = _step(at)
        multipliers[live], unit = found / sizes[usable], np.maximum(np.abs(v[live] / scale), 1)
        length, before, normal, tangent = (
            np.abs(d / unit).max(1) for d in (onto + along, last[live], onto, along)
        )
        # Steps that swing to and fro, as over a sigmoid or a kink, close in as a bisection does.
        swings = (np.sum((onto + along) * last[live], axis=1) < 0) & (length > before / 2)
        radius[live] = np.where(swings, before / 2, np.minimum(1.5 * radius[live], 1))
        share = np.minimum(radius[live] / normal, 1)[:, None]
        step = share * onto + np.minimum(share, (radius[live] / tangent)[:, None]) * along
        last[live] = step * ~held
        v[live] += last[live] * scale

        unmet = np.abs(at.c).max(1, initial=0) > _MET
        broken, length = at.g.max(1, initial=0) > _MET, np.minimum(length, radius[live])
        ends = length < np.where(left, _CONVERGED, _NOISE)
        why = np.select([unmet, broken], [Stop.EQUATIONS_UNMET, Stop.LIMITS_BROKEN], Stop.MINIMUM)
        stop[live[ends]], cost[live[ends]] = why[ends], at.f[ends]
        if not len(rows := np.flatnonzero(stop == Stop.NO_CONVERGENCE)):
            break
        at = expand(rows, v[rows], multipliers[rows])
    v[stop != Stop.MINIMUM], cost[stop != Stop.MINIMUM] = np.nan, np.inf
    binding = (multipliers[:, len(at.c.T) :] > 0) & (stop == Stop.MINIMUM)[:, None]
    return Minima(v, cost, binding, stop)
