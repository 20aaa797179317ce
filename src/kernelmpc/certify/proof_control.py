"""The exported control function as a graph: its constants, its operations and their rounding.

It runs the tapes from which the C is printed. It leaves out what the C does with values that are
not finite, since an enclosure fails long before anything overflows.
"""

import math
from typing import Any

import numpy as np

from kernelmpc.certify.proof_program import Node, NotApplicable
from kernelmpc.certify.proof_translate import Rounded
from kernelmpc.core.law import Law
from kernelmpc.core.operations import on_finite_numbers
from kernelmpc.export.shipped import KernelSum, ShippedLaw

# Fewer Gaussians than this have little to cancel, and a chord for each suits wide sets better.
_MANY = 3


class _Control:
    """The arithmetic of the C, with the two operations that are no part of other tapes."""

    def __init__(self, real: Rounded, shipped: ShippedLaw, *, gaussian: bool) -> None:
        self._real, self._shipped, self._gaussian = real, shipped, gaussian

    def __call__(self, operation: Any, *operands: Node) -> Node:
        if isinstance(operation, KernelSum):
            together = self._gaussian and len(operation.points) >= _MANY
            return (self._gaussians if together else self._sum)(operation, list(operands))
        if operation == "kernel":
            return self._kernel(*operands)
        return on_finite_numbers(self._real, operation, *operands)

    def _kernel(self, t: Node) -> Node:
        routine = self._shipped.routine
        assert routine is not None
        rounding = self._real.rounding(routine.relative, routine.absolute)
        return t.graph.apply(routine.function, t * routine.slope, rounding=rounding)

    def _sum(self, operation: KernelSum, x: list[Node]) -> Node:
        """The C's loop, operation by operation."""
        real, shipped = self._real, self._shipped
        total = real.constant(0)
        for j in operation.points:
            row = map(real.constant, [*shipped.widths[j], *shipped.centres[j]])
            (k,) = shipped.term.run([*x, *row], real.constant, self)
            total = real("add", total, real("mul", shipped.weights[j, operation.input], k))
        return total

    def _gaussians(self, operation: KernelSum, x: list[Node]) -> Node:
        """The C's loop as one exact sum, and one bound on all its rounding. See c/README.md."""
        real, shipped, n = self._real, self._shipped, len(x)
        routine = shipped.routine
        assert routine is not None
        widths = shipped.widths if shipped.widths.size else np.ones_like(shipped.centres)
        table = np.c_[shipped.weights[:, operation.input], widths, shipped.centres]
        table = np.vectorize(lambda number: real.constant(number).value)(table[operation.points])
        # The machine's Gaussians are exp(−r²/2), so the distances are stretched back, in doubles.
        table[:, 1:] *= math.sqrt(-2 * routine.slope)
        centres = np.linalg.norm(table[:, 1 + n :], axis=1)
        distance, adding = 0.4 * (n + 6) + 0.62 * centres, 1.01 * (len(table) + 1)
        each = real.unit * (distance + routine.relative + routine.absolute + 1 + adding)
        each += 2.0**-53 * (3 + 1.3 * centres)
        error = np.abs(table[:, 0]) @ each + 2 * len(table) * real.rounding(0).absolute
        return real.graph.gaussians(x, table, error)


def control(real: Rounded, law: Law, z: list[Node]) -> list[Node]:
    """What the C returns for the exact argument z, which it is given rounded."""
    if (law.limits[:, 0] > law.limits[:, 1]).any() or (law.rates[:, 0] > law.rates[:, 1]).any():
        raise NotApplicable("the controller clips an input to an empty range")
    shipped, x = (
        ShippedLaw(law),
        [real.graph.apply("copy", v, rounding=real.rounding(1)) for v in z],
    )
    arithmetic = _Control(real, shipped, gaussian=law.kernel == "squared_exponential")
    return shipped.control.run(x, real.constant, arithmetic)


def rate_excess(real: Rounded, law: Law, row: int, side: int, previous: Node, most: float) -> Node:
    """A bound on ±(u − previous) − most that follows from the clip alone. Side 1 is the plus.

    An input that is clipped to its rate keeps it by a few roundings, which an enclosure of u
    could not show.
    """
    graph, sign = real.graph, 2 * side - 1
    rate = real.constant(sign * law.rates[row, side])
    error = real.rounding(2.01)
    # The previous input is rounded, and so is its sum with the rate.
    size = graph.apply("fabs", previous) + graph.apply("fabs", rate)
    excess = (rate - most) + (size * error.relative + 3 * error.absolute)
    if not math.isfinite(far := law.limits[law.remembered[row], 1 - side]):
        return excess
    # The limit on the other side wins over the rate.
    return graph.apply("fmax", excess, (real.constant(far) - previous) * sign - most)
