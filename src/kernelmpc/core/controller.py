"""The controller that users load and call."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.law import Law
from kernelmpc.core.old_step import OldStep
from kernelmpc.core.running import Running
from kernelmpc.core.step import HUGE, StepFunction
from kernelmpc.core.tracing import symbolic, trace
from kernelmpc.core.unrolled import Unrolled

if TYPE_CHECKING:
    import casadi as ca

# For a law whose centres hold more numbers than this, numpy is as fast as straight-line Python.
_MOST_UNROLLED = 600


@dataclass(frozen=True, eq=False)
class Controller:
    """A designed controller, as `kernelmpc.load` returns it.

    Attributes:
        name: the problem's name.
        arguments: names of the entries of x: states, parameters, then previous inputs.
        inputs: names of the entries of u.
        law, loop, box: its numbers, for kernelmpc's own use. This is no public API. The status is
            1 outside the box (arguments, 2).
        certified: whether its run earned a certificate. None for a file too old to tell.
    """

    name: str
    arguments: tuple[str, ...]
    inputs: tuple[str, ...]
    law: Law
    certified: bool | None = None
    loop: StepFunction | None = None
    box: Array | None = None

    @property
    def points(self) -> int:
        """The number of stored centres."""
        return self.law.points

    def __repr__(self) -> str:
        return (
            f"<Controller {self.name!r}: {self.arguments} -> {self.inputs}, {self.points} points>"
        )

    def __call__(self, x: ArrayLike) -> Array:
        """The input for one argument, (n,) to (nu,), or for a batch, (batch, n) to (batch, nu).

        Computes in float64, whatever the precision of the C export.

        Raises:
            KernelMpcError: x has another shape, or holds anything but finite real numbers.
        """
        try:
            z = np.asarray(x)
        except ValueError:
            raise self._refusal("rows of different lengths") from None
        if z.dtype.kind not in "fiu":
            raise self._refusal(f"values of type {z.dtype}")
        if z.shape == (len(self.arguments),):
            values = z.tolist()
            if math.hypot(*values) < HUGE:
                return self._unrolled.one(values) if self._unrolled else self(z[None])[0]
        elif z.ndim != 2 or z.shape[1] != len(self.arguments):
            raise self._refusal(f"shape {z.shape}")
        elif np.all(np.abs(z.astype(float)) < HUGE):
            return self.law(z.astype(float))
        raise self._refusal(f"a value that is NaN, infinite or beyond {HUGE:g}")

    def _refusal(self, found: str) -> KernelMpcError:
        n = len(self.arguments)
        return KernelMpcError(
            f"x must hold finite numbers of shape ({n},) or (batch, {n}), in the order "
            f"{', '.join(self.arguments)}; got {found}"
        )

    @cached_property
    def _unrolled(self) -> Unrolled | None:
        law = self.law
        return (
            Unrolled.of(trace(law, len(law.scale))) if law.centres.size <= _MOST_UNROLLED else None
        )

    @cached_property
    def _unrolled_loop(self) -> StepFunction:
        law, names = self.law, (self.arguments, self.inputs)
        return (self.loop or OldStep.around(law, names[0]).converted(law, *names)).unrolled()

    def _on_rows(self, z: Array) -> Array:
        return self._unrolled(z) if len(z) == 1 and self._unrolled else self.law(z)

    def start(self) -> Running:
        """A running controller, which is called with the readings y once at each step.

        Given a batch of readings, it keeps one run for each row.
        """
        n = len(self.arguments)
        box = np.tile([-np.inf, np.inf], (n, 1)) if self.box is None else self.box
        return Running(self._on_rows, self._unrolled_loop, self.inputs, box)

    def to_casadi(self) -> "ca.Function":
        """The controller as a CasADi function from `x` to `u`."""
        import casadi as ca

        z = ca.SX.sym("x", len(self.arguments))
        return ca.Function("controller", [z], [symbolic(self.law, z)], ["x"], ["u"])
