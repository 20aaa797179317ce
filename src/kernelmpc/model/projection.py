"""A small quadratic program as straight-line arithmetic, which a controller can hold."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca

# Stands for no limit, since the proof has no enclosure of infinity.
FAR = 1e30
# A face is taken to be parallel to those before it below this squared sine.
_PARALLEL = 1e-6


@dataclass(frozen=True)
class Slab:
    """The points v with low ≤ base + normal · v ≤ high."""

    base: ca.SX | float
    normal: ca.SX
    low: ca.SX | float
    high: ca.SX | float


def nearest_point(point: ca.SX, freedom: ca.SX, slabs: Sequence[Slab], dimensions: int) -> ca.SX:
    """The v in all slabs that minimises (v − point)ᵀ freedom⁻¹ (v − point), by Seidel's recursion.

    Where the nearest point of the slabs so far lies outside the next, the new one lies on its face.
    If the slabs share no point, the later ones win.

    Args:
        point: (n,).
        freedom: (n, n), positive semidefinite, with a trace of about 1.
        slabs: each adds up to C(len(slabs), dimensions − 1) projections.
        dimensions: the rank of `freedom`.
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
            moved = nearest_point(moved, along, slabs[:i], dimensions - 1)
        best = ca.if_else(ca.logic_or(value < slab.low, slab.high < value), moved, best)
    return best
