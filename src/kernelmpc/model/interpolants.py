"""CasADi's `interpolant` as plain arithmetic, which can be compiled, exported and bounded.

In an expression it is an opaque call. CasADi gives its table away only in the C that it generates,
so the table is read from there, and the arithmetic is then checked against the original.
"""

import math
import re
from collections.abc import Callable
from functools import partial
from graphlib import TopologicalSorter

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model import size_limits
from kernelmpc.model.functions import interp
from kernelmpc.model.probes import probe_points

_KINDS = ("LinearInterpolant", "BSplineInterpolant")
# Along one axis: from the argument and the coefficients to the value.
_Axis = Callable[[ca.SX, ca.SX], ca.SX]


def _linear(grid: Array, x: ca.SX, values: ca.SX) -> ca.SX:
    """CasADi carries the outer segments on beyond the grid."""
    inside = interp(x, grid.tolist(), ca.vertsplit(values))
    below = (values[1] - values[0]) / (grid[1] - grid[0]) * ca.fmin(x - grid[0], 0)
    above = (values[-1] - values[-2]) / (grid[-1] - grid[-2]) * ca.fmax(x - grid[-1], 0)
    return inside + below + above


def _spline(knots: Array, degree: int, x: ca.SX, coefficients: ca.SX) -> ca.SX:
    """CasADi gives 0 beyond the knots."""
    from scipy.interpolate import BSpline

    basis, value = BSpline(knots, np.eye(coefficients.numel()), degree), ca.SX(0)
    for left in np.unique(knots)[:-1].tolist():
        taylor = np.array([basis(left, k) / math.factorial(k) for k in range(degree, -1, -1)])
        value = ca.if_else(x >= left, ca.polyval(ca.DM(taylor) @ coefficients, x - left), value)
    return ca.if_else(x <= knots[-1], value, 0)


def _arrays(table: ca.Function) -> list[Array]:
    """The constant arrays that the table's C hands to CasADi's routine, in that order."""
    generator = ca.CodeGenerator("table")
    generator.add(table)
    code = generator.dump()
    texts = dict(re.findall(r"static const \w+ (\w+)\[\d+\] =\s*\{([^}]*)\}", code))
    call = "".join(re.findall(r"(?:interpn|nd_boor_eval).*casadi_c\d.*", code)[:1])
    return [np.array(texts[name].split(","), float) for name in re.findall(r"casadi_[cs]\d+", call)]


def _plain(table: ca.Function) -> ca.Function:
    """The same function in arithmetic. Raises ValueError with the cause."""
    unreadable = ValueError(f"the interpolant '{table.name()}' needs numbers for its table")
    if table.n_in() > 1 or len(arrays := _arrays(table)) < 3:
        raise unreadable
    grids = np.split(arrays[0], arrays[1][1:-1].astype(int))
    axes: list[tuple[_Axis, int]] = [(partial(_linear, grid), len(grid)) for grid in grids]
    if spline := table.class_name() == _KINDS[1]:
        pairs = zip(grids, arrays[2].astype(int).tolist(), strict=True)
        axes = [(partial(_spline, knots, n), len(knots) - n - 1) for knots, n in pairs]
    if (points := math.prod(size for _, size in axes)) > size_limits.TABLE_ROWS:
        raise ValueError(f"an interpolant may have at most {size_limits.TABLE_ROWS} grid points")

    x, outputs = ca.SX.sym("x", len(axes)), []
    for output in arrays[4 if spline else 2].reshape(points, -1).T:
        rest = ca.SX(ca.DM(output))
        # The first axis runs fastest.
        for i, (along, size) in enumerate(axes):
            rest = ca.vcat([along(x[i], values) for values in ca.vertsplit(rest, size)])
        outputs.append(rest)
    plain = ca.Function("plain", [x], [ca.vcat(outputs)])
    probes = probe_points(np.array([[grid[0], grid[-1]] for grid in grids])).T
    expected = table(probes).full()
    if not np.allclose(plain(probes).full(), expected, rtol=0, atol=1e-9 * abs(expected).max()):
        raise unreadable
    return plain


def without_interpolants(vector: ca.SX) -> ca.SX:
    """A column of expressions with arithmetic for each interpolant. Other calls stay."""
    nodes: dict[int, ca.SX] = {}
    operands, pending = dict[int, list[int]](), ca.vertsplit(vector)
    while pending:
        if (key := (node := pending.pop()).element_hash()) not in nodes:
            below = [node.dep(i) for i in range(node.n_dep())]
            nodes[key], operands[key] = node, [each.element_hash() for each in below]
            pending += below
    calls = [node.which_function() for node in nodes.values() if node.is_call()]
    if not calls or any(function.class_name() not in _KINDS for function in calls):
        return vector

    plain = {hash(table): _plain(table) for table in {hash(f): f for f in calls}.values()}
    for key in TopologicalSorter(operands).static_order():
        node, values = nodes[key], [nodes[each] for each in operands[key]]
        if node.is_call():
            nodes[key] = plain[hash(node.which_function())](ca.vcat(values))
        elif node.is_output():
            nodes[key] = values[0][node.which_output()]
        elif values:
            nodes[key] = (ca.SX.unary if len(values) == 1 else ca.SX.binary)(node.op(), *values)
    return ca.vcat([nodes[node.element_hash()] for node in ca.vertsplit(vector)])
