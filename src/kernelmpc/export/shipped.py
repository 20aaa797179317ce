"""The law as the C computes it. The C is printed from this, and the proof encloses the same."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.kernels import KERNELS
from kernelmpc.core.law import Law
from kernelmpc.core.tracing import Listing, Symbol, named, record, trace


def stored(value: float, real: np.dtype) -> float:
    """The number that the C holds for a value: finite, and 0 in place of a subnormal."""
    info = np.finfo(real)
    number = min(max(float(value), float(info.min)), float(info.max))
    return float(real.type(number)) if abs(number) >= float(info.tiny) else 0.0


@dataclass(frozen=True)
class KernelSum:
    """An operation on a point x: Σ_j weights[j, input] term(x, widths[j], centres[j]).

    The sum starts at 0, and takes the points in their order.

    Attributes:
        at_target: the C does not compute this sum alone, but with the one before it. See `pair`.
    """

    points: range
    input: int
    at_target: bool = False


class ShippedLaw:
    """Two tapes, and the tables over which the second is summed.

    The point x holds only what some kernel sees: first all that moves, and then the parameters.

    Attributes:
        routine: the kernel's own C, which `term` calls as the operation "kernel".
        widths, centres, weights: a row for each point. `widths` has no columns if all are 1.
        paired: whether the sum at the target shares the work on the parameters, as `pair` does.
    """

    def __init__(self, law: Law) -> None:
        self._law, self._kernel = law, KERNELS[law.kernel]
        self.routine = routine = self._kernel.routine
        stretch, seen = routine.stretch if routine else 1.0, np.abs(law.stretches).sum(0) > 0
        seen |= not seen.any()
        parameters = [i for i in law.parameters.tolist() if seen[i]]
        moving = [i for i in np.flatnonzero(seen).tolist() if i not in parameters]
        self._columns, self._moving = moving + parameters, len(moving)
        self.paired = (
            law.pinned
            and self._kernel.family == "radial"
            and bool(law.points and moving and parameters)
        )
        # Where there are widths, they take in the features' scales and the routine's stretch.
        self._factor = stretch if law.widths is None else law.scale
        widths = (stretch / law.scale * law.stretches)[:, self._columns]
        self.widths = widths[:, :0] if law.widths is None else widths
        self.centres = self._kernel.embed((stretch * law.stretches * law.centres)[:, self._columns])
        self.weights = routine.factor * law.weights if routine else law.weights

    def _kernel_sum(self, features: Array, points: range) -> Array:
        x = (self._factor * features)[:, self._columns]
        varies = [isinstance(value, Symbol) for value in x[0]]
        if not (points and any(varies)):
            known = [[0 if isinstance(value, Symbol) else value for value in features[0]]]
            return self._law.kernel_sum(np.array(known, float), points)
        x, at_target = (
            x if self.widths.size else self._kernel.embed(x),
            self.paired and not varies[0],
        )
        inputs = range(self.weights.shape[1])
        return np.array([[record(KernelSum(points, i, at_target), *x[0]) for i in inputs]], object)

    @cached_property
    def control(self) -> Listing:
        """From z to u."""
        law = self._law
        return trace(lambda z: law.clip(z, law.unclipped(z, self._kernel_sum)), len(law.scale))

    @property
    def sizes(self) -> tuple[int, int, int]:
        """Of the point x, and of a row of `widths` and of `centres`."""
        widths, centres = self.widths.shape[1], self.centres.shape[1]
        return widths or centres, widths, centres

    def _shares(self, x: Array, widths: Array, centre: Array) -> tuple[Array, Array]:
        """The kernel's argument as a sum of two: if `paired`, the second is the parameters'."""
        x = self._kernel.embed(x * widths) if widths.size else x
        cut = self._moving if self.paired else x.shape[1]
        first, second = (self._kernel.argument(x[:, at], centre[:, at]) for at in np.s_[:cut, cut:])
        return first, second

    def _profile(self, t: Array) -> Array:
        return np.array([record("kernel", t[0])]) if self.routine else self._kernel.profile(t)

    @cached_property
    def term(self) -> Listing:
        """From the point x, and a row of `widths` and of `centres`, to the kernel's value."""
        return trace(
            lambda *row: self._profile(named("t", np.add(*self._shares(*row)))), *self.sizes
        )

    @cached_property
    def pair(self) -> Listing:
        """`term` at x and at its target, given an entry of `at_rest` too. The bits are the same."""

        def pair(x: Array, widths: Array, centre: Array, rest: Array) -> Array:
            moving, parameters = self._shares(x, widths, centre)
            return np.r_[self._profile(moving + parameters), self._profile(rest[0] + parameters)]

        return trace(pair, *self.sizes, 1)

    def at_rest(self, real: np.dtype) -> Array:
        """For each point, the share of all that moves in the argument at the target, as rounded."""
        centres = np.vectorize(lambda c: stored(c, real))(self.centres[:, : self._moving]).astype(
            real
        )
        return np.cumsum(centres * centres, axis=1, dtype=real)[:, -1]
