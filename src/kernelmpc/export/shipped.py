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
    """

    points: range
    input: int


class ShippedLaw:
    """Two tapes, and the tables over which the second is summed.

    Attributes:
        routine: the kernel's own C, which `term` calls as the operation "kernel".
        widths, centres, weights: a row for each point. `widths` has no columns if all are 1.
    """

    def __init__(self, law: Law) -> None:
        self._law, self._kernel = law, KERNELS[law.kernel]
        self.routine = routine = self._kernel.routine
        self._stretch = routine.stretch if routine else 1.0
        self.widths = np.zeros((law.points, 0)) if law.widths is None else law.widths
        self.centres = self._kernel.embed(self._stretch * law.stretches * law.centres)
        self.weights = routine.factor * law.weights if routine else law.weights

    def _kernel_sum(self, features: Array, points: range) -> Array:
        if not points:
            return self._law.kernel_sum(features, points)
        if not any(isinstance(value, Symbol) for value in features[0]):
            return self._law.kernel_sum(features.astype(float), points)
        x = self._stretch * features
        x = x if self.widths.size else self._kernel.embed(x)
        inputs = range(self.weights.shape[1])
        return np.array([[record(KernelSum(points, i), *x[0]) for i in inputs]], object)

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

    @cached_property
    def term(self) -> Listing:
        """From the point x, and a row of `widths` and of `centres`, to the kernel's value."""
        kernel = self._kernel

        def term(x: Array, widths: Array, centre: Array) -> Array:
            x = kernel.embed(x * widths) if widths.size else x
            t = named("t", kernel.argument(x, centre))
            return np.array([record("kernel", t[0])]) if self.routine else kernel.profile(t)

        return trace(term, *self.sizes)
