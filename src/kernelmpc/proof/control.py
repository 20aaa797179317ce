"""The exported control function as a graph: its constants, its operations and their rounding.

This follows export/templates/controller.c.j2 line by line. It leaves out what the C does with
values that are not finite, since an enclosure fails long before anything overflows.
"""

import math

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.controller.kernels import KERNELS, embed
from kernelmpc.controller.law import Law
from kernelmpc.proof.program import Node, NotApplicable, Operand
from kernelmpc.proof.translate import Rounded

# The function that each kernel's C approximates, a factor on its argument, and the relative and
# the absolute error of that C, in units of u. docs/proof.md derives them.
PROFILES = {
    "neural_network": ("asin", 1, 0, 64),
    "matern": ("matern", 1, 0, 24),
    "squared_exponential": ("exp", -0.5, 8, 1),
}
# Fewer Gaussians than this have little to cancel, and a chord for each suits wide sets better.
_MANY = 3


class _Control:
    def __init__(self, real: Rounded, law: Law, z: list[Node]) -> None:
        self.real, self.law = real, law
        self.x = [real.graph.apply("copy", value, rounding=real.rounding(1)) for value in z]
        self.basis = self._basis()

    def _basis(self) -> list[Node]:
        real, ranges = self.real, self.law.schedule.ranges
        scaled = [
            self.clip(real("mul", real("sub", self.x[i], middle), inverse), -1, 1)
            for i, middle, inverse in zip(
                self.law.parameters, ranges.mean(1), 2 / np.ptp(ranges, axis=1), strict=True
            )
        ]
        basis = []
        for powers in self.law.schedule.powers:
            term = real.constant(1)
            for i in np.repeat(np.arange(len(powers)), powers):
                term = real("mul", term, scaled[i])
            basis.append(term)
        return basis

    def clip(self, value: Node, low: Operand, high: Operand) -> Node:
        return self.real("fmin", self.real("fmax", value, low), high)

    def accumulate(self, total: Operand, left: list[Node] | Array, right: list[Node]) -> Node:
        result = total if isinstance(total, Node) else self.real.constant(total)
        for a, b in zip(left, right, strict=True):
            result = self.real("add", result, self.real("mul", a, b))
        return result

    def follow(self, coefficients: Array) -> Node:
        terms = np.flatnonzero(coefficients)
        return self.accumulate(0, coefficients[terms], [self.basis[k] for k in terms])

    def errors(self) -> list[Node]:
        real, errors = self.real, []
        for x, origin, period in zip(self.x, self.law.origin.T, self.law.periods, strict=True):
            error = real("sub", x, self.follow(origin))
            if period:
                turns = real("floor", real("add", real("div", error, period), 0.5))
                error = real("sub", error, real("mul", period, turns))
            errors.append(error)
        return errors

    def squares(self, total: float, values: list[Node]) -> Node:
        result = self.real.constant(total)
        for value in values:
            result = self.real("add", result, self.real("sq", value))
        return result

    def argument(self, features: list[Node], point: int) -> Node:
        real, law = self.real, self.law
        widths = law.stretches[point]
        y, centre = (
            list(map(real, ["mul"] * len(widths), features, widths)),
            widths * law.centres[point],
        )
        if KERNELS[law.kernel].family == "radial":
            return self.squares(0, [real("sub", a, b) for a, b in zip(y, centre, strict=True)])
        centre = embed(law.stretches * law.centres)[point]
        t, norm = self.accumulate(centre[0], centre[1:], y), self.squares(1.5, y)
        if law.widths is not None:
            return real("div", t, real("sqrt", norm))
        # t (1 / norm) √norm, with its four roundings, as one power: the factors would not cancel.
        return real.graph.apply(
            "mul", t, real.graph.apply("power", norm, -0.5), rounding=real.rounding(4.01)
        )

    def add_gaussians(
        self, total: Node, features: list[Node], weights: Array, points: range
    ) -> Node:
        """The C's loop over these points as one exact sum, and one bound on all its rounding."""
        real, law, u = self.real, self.law, self.real.unit
        table = np.c_[weights, law.stretches, law.stretches * law.centres][points]
        table = np.vectorize(lambda number: real.constant(number).value)(table)
        centres = np.linalg.norm(table[:, 1 + len(features) :], axis=1)
        adding = 1.01 * (len(points) + 1)
        each = 0.4 * (len(features) + 6) + 0.62 * centres + PROFILES[law.kernel][2] + 1 + adding
        error = u * np.abs(table[:, 0]) @ each + 2 * len(points) * real.rounding(0).absolute
        total = real.graph.apply("copy", total, rounding=real.rounding(adding))
        return total + real.graph.gaussians(features, table, error)

    def add_kernels(self, sums: list[Node], features: list[Node], sign: str, points: range) -> None:
        real, law = self.real, self.law
        if law.kernel == "squared_exponential" and len(points) >= _MANY:
            columns = zip(sums, law.weights.T * (1 if sign == "add" else -1), strict=True)
            sums[:] = [self.add_gaussians(total, features, w, points) for total, w in columns]
            return
        function, factor, *errors = PROFILES[law.kernel]
        weights = KERNELS[law.kernel].c_factor * law.weights
        for j in points:
            t = self.argument(features, j) * factor
            k = real.graph.apply(function, t, rounding=real.rounding(*errors))
            sums[:] = [
                real(sign, total, real("mul", weight, k))
                for total, weight in zip(sums, weights[j], strict=True)
            ]

    def with_kernels(self, sums: list[Node], features: list[Node], points: range) -> list[Node]:
        sums = list(sums)
        self.add_kernels(sums, features, "add", points)
        if self.law.pin_moves:
            zero = self.real.constant(0)
            target = [f if i in self.law.parameters else zero for i, f in enumerate(features)]
            self.add_kernels(sums, target, "sub", points)
        return sums

    def unclipped(self) -> list[Node]:
        real, law, errors = self.real, self.law, self.errors()
        offset = law.constant_offset()
        sums = [
            self.accumulate(self.follow(offset[:, j]), list(map(self.follow, gain.T)), errors)
            for j, gain in enumerate(law.gain.swapaxes(0, 1))
        ]
        features = [real("mul", e, s) for e, s in zip(errors, 1 / law.scale, strict=True)]
        if law.switch is None or not law.points:
            return self.with_kernels(sums, features, range(law.points))
        side = self.accumulate(law.switch[0], law.switch[1:], features)
        behind = real.graph.apply("negative", side, forked=True)
        first = self.with_kernels(sums, features, range(law.split))
        second = self.with_kernels(sums, features, range(law.split, law.points))
        return [
            real.graph.apply("select", behind, b, a) for a, b in zip(first, second, strict=True)
        ]

    def clipped(self) -> list[Node]:
        real, law, u = self.real, self.law, self.unclipped()
        if law.safety_filter:
            u = real.run(law.safety_filter, self.x + u)
        for i, previous, rates in zip(law.remembered, law.previous, law.rates, strict=True):
            ends = [real("add", self.x[previous], r) if math.isfinite(r) else r for r in rates]
            u[i] = self.clip(u[i], *ends)
        u = [self.clip(value, *limits) for value, limits in zip(u, law.limits, strict=True)]
        return real.run(law.projection, self.x + u) if law.projection else u


def control(real: Rounded, law: Law, z: list[Node]) -> list[Node]:
    """What the C returns for the exact argument z, which it is given rounded."""
    if law.points and law.kernel not in PROFILES:
        raise NotApplicable(f"the rounding of the kernel '{law.kernel}' has no bound")
    if (law.limits[:, 0] > law.limits[:, 1]).any() or (law.rates[:, 0] > law.rates[:, 1]).any():
        raise NotApplicable("the controller clips an input to an empty range")
    return _Control(real, law, z).clipped()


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
