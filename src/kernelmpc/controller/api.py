"""The controller that users load and call."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kernelmpc.base.arrays import Array
from kernelmpc.base.errors import KernelMpcError
from kernelmpc.controller.law import Law
from kernelmpc.controller.step import StepFunction
from kernelmpc.controller.unrolled import single_call


@dataclass(frozen=True, eq=False)
class Controller:
    """A designed controller, as `kernelmpc.load` returns it.

    Attributes:
        name: the problem's name.
        arguments: names of the entries of x: states, parameters, then previous inputs.
        inputs: names of the entries of u.
        law, loop: its numbers, for kernelmpc's own use. This is no public API.
        certified: whether its run earned a certificate. None for a file too old to tell.
    """

    name: str
    arguments: tuple[str, ...]
    inputs: tuple[str, ...]
    law: Law
    certified: bool | None = None
    loop: StepFunction | None = None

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
            if math.hypot(*values) < _HUGE:
                return self._single(values)
        elif z.ndim != 2 or z.shape[1] != len(self.arguments):
            raise self._refusal(f"shape {z.shape}")
        elif np.all(np.abs(z.astype(float)) < _HUGE):
            return self.law(z.astype(float))
        raise self._refusal(f"a value that is NaN, infinite or beyond {_HUGE:g}")

    def _refusal(self, found: str) -> KernelMpcError:
        n = len(self.arguments)
        return KernelMpcError(
            f"x must hold finite numbers of shape ({n},) or (batch, {n}), in the order "
            f"{', '.join(self.arguments)}; got {found}"
        )

    def __getstate__(self) -> dict[str, Any]:
        # The cached closure cannot be sent to another process.
        return {key: value for key, value in vars(self).items() if key != "_single"}

    @cached_property
    def _single(self) -> Callable[[list[float]], Array]:
        return single_call(self.law)

    def start(self) -> "Running":
        """A running controller, which is called with the readings y once at each step."""
        return Running(self.law, self.loop or StepFunction.around(self.law, self.arguments))

    def to_casadi(self) -> Any:
        """The controller as a CasADi function from `x` to `u`."""
        import casadi as ca

        z = ca.SX.sym("x", len(self.arguments))
        u = self.law.clip_expression(z, self.law.expression(z))
        return ca.Function("controller", [z], [u], ["x"], ["u"])


class Running:
    """A controller with its memory: past inputs and, with sensors, the estimate of the state.

    Attributes:
        readings: names of the entries of y: the sensors, or else the states, then the parameters.
        argument: what the law was last called with.
        status: of the last step. 2 if a reading was not finite and so was not used, else 0.
    """

    def __init__(self, law: Law, loop: StepFunction) -> None:
        self._law, self._loop, self._memory = law, loop, loop.memory[None]
        self.readings, self.status = loop.readings, 0
        self.argument: Array | None = None

    def __call__(self, y: ArrayLike) -> Array:
        """The input to apply now, (nu,), from the readings (len(readings),)."""
        try:
            values = np.asarray(y, dtype=float).reshape(1, len(self.readings))
        except (TypeError, ValueError):
            names = ", ".join(self.readings)
            raise KernelMpcError(f"y must hold {len(self.readings)} numbers: {names}") from None
        values = np.where(np.abs(values) < _HUGE, values, np.nan)
        z, u, self._memory = self._loop.tick(self._law, self._memory, values)
        self.argument, self.status = z[0], 0 if np.isfinite(values).all() else 2
        return u[0]


# Squares of larger arguments overflow.
_HUGE = 1e100
