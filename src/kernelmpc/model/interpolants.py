"""CasADi's `interpolant` as plain arithmetic, which can be compiled, exported and bounded."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model import size_limits
from kernelmpc.model.functions import interp


def _linear(x: ca.SX, grid: Array, values: ca.SX) -> ca.SX:
    """CasADi carries the outer segments on beyond the grid."""
    inside = interp(x, grid.tolist(), ca.vertsplit(values))
    below = (values[1] - values[0]) / (grid[1] - grid[0]) * ca.fmin(x - grid[0], 0)
    above = (values[-1] - values[-2]) / (grid[-1] - grid[-2]) * ca.fmax(x - grid[-1], 0)
    return inside + below + above


def _cubic(x: ca.SX, grid: Array, values: ca.SX) -> ca.SX:
    """The not-a-knot spline. CasADi gives 0 beyond the grid."""
    from scipy.interpolate import CubicSpline

    coefficients = CubicSpline(grid, np.eye(len(grid))).c
    value = ca.SX(0)
    for i, left in enumerate(grid[:-1].tolist()):
        piece = ca.polyval(ca.DM(coefficients[:, i]) @ values, x - left)
        value = ca.if_else(x >= left, piece, value)
    return ca.if_else(x <= grid[-1], value, 0)


_METHODS = {"linear": _linear, "bspline": _cubic}


def _interpolant(
    name: str, method: str, grids: Any, values: Any = None, options: Any = None
) -> Any:
    if method not in _METHODS or np.ndim(values) == 0 or "degree" in (options or {}):
        raise ValueError(
            "write interpolant(name, 'linear' or 'bspline', grids, values), with numbers for the "
            "values and no degree"
        )
    axes = [np.asarray(grid, float).ravel() for grid in grids]
    table, points = np.asarray(values, float).ravel(), int(np.prod([len(a) for a in axes]))
    if points > size_limits.TABLE_ROWS:
        raise ValueError(f"an interpolant may have at most {size_limits.TABLE_ROWS} grid points")
    if not points or len(table) % points:
        raise ValueError(f"the grid has {points} points, but there are {len(table)} values")
    x, outputs = ca.SX.sym("x", len(axes)), []
    for output in table.reshape(points, -1).T:
        rest = ca.SX(ca.DM(output))
        # The first axis runs fastest.
        for i, axis in enumerate(axes):
            rest = ca.vcat([_METHODS[method](x[i], axis, v) for v in ca.vertsplit(rest, len(axis))])
        outputs.append(rest)
    return ca.Function(name, [x], [ca.vcat(outputs)])


@contextmanager
def plain_interpolants() -> Iterator[None]:
    """CasADi's own interpolants are opaque calls, from which the table cannot be read back."""
    original, ca.interpolant = ca.interpolant, _interpolant
    try:
        yield
    finally:
        ca.interpolant = original
