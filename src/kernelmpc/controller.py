"""The controller that users load and call."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import mul, sub
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kernelmpc.arrays import Array
from kernelmpc.errors import KernelMpcError
from kernelmpc.kernels import KERNELS, embed
from kernelmpc.law import Law


@dataclass(frozen=True, eq=False)
class Controller:
    """A designed controller, as `kernelmpc.load` returns it.

    Attributes:
        name: the problem's name.
        arguments: names of the entries of x: states, parameters, then previous inputs.
        inputs: names of the entries of u.
    """

    name: str
    arguments: tuple[str, ...]
    inputs: tuple[str, ...]
    _law: Law

    @property
    def points(self) -> int:
        """The number of stored centres."""
        return self._law.points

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
            return self._law(z.astype(float))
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
        law = self._law
        if len(law.scale) > law.parameters.start or law.points > _FEW_POINTS:
            return lambda values: law(np.array([values], dtype=float))[0]
        return _in_floats(law)

    def to_casadi(self) -> Any:
        """The controller as a CasADi function from `x` to `u`."""
        import casadi as ca

        z = ca.SX.sym("x", len(self.arguments))
        u = self._law.clip_expression(z, self._law.expression(z))
        return ca.Function("controller", [z], [u], ["x"], ["u"])


# Squares of larger arguments overflow.
_HUGE = 1e100
# Beyond this, numpy is faster also for one argument.
_FEW_POINTS = 40


def _in_floats(law: Law) -> Callable[[list[float]], Array]:
    """One call of a law of states alone. A numpy operation costs as much as several points."""
    kernel, offset = KERNELS[law.kernel], law.offset[0]
    angular, profile = kernel.family == "angular", kernel.profile
    if law.pinned:
        offset = offset - kernel(np.zeros((1, len(law.scale))), law.centres)[0] @ law.weights
    origin, inverse = law.origin[0].tolist(), (1 / law.scale).tolist()
    centres = (embed(law.centres) if angular else law.centres).tolist()
    halved = [(centre, math.hypot(*centre) ** 2 / 2) for centre in centres]
    factors = np.c_[law.weights.T, law.gain[0] * law.scale].tolist()
    rows = list(zip(offset.tolist(), factors, *law.limits.T.tolist(), strict=True))

    def call(values: list[float]) -> Array:
        features = [*map(mul, map(sub, values, origin), inverse)]
        if angular:
            # The product of two vectors follows from their distance, which is one call.
            norm = (1.5 + math.hypot(*features) ** 2) ** -0.5
            own, half = [norm, *map(norm.__mul__, features)], 0.5 - 0.25 * norm * norm
            terms = [profile(half + h - 0.5 * math.dist(own, c) ** 2, math) for c, h in halved]
        else:
            terms = [profile(math.dist(features, c) ** 2, math) for c in centres]
        terms += features
        inputs = []
        for constant, row, low, high in rows:
            u = sum(map(mul, row, terms), constant)
            inputs.append(low if u < low else high if u > high else u)
        return np.array(inputs)

    return call
