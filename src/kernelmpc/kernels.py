"""Kernels k(ξ, c) = profile(t), where t measures how ξ lies to the centre c.

To add a kernel, add an entry to `KERNELS`. Design, Python, CasADi and C all follow from it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from kernelmpc.arrays import Array


@dataclass(frozen=True)
class Kernel:
    """A kernel as a function of one number.

    Attributes:
        family: `radial` has t = |ξ − c|². `angular` has t = ê(ξ) · ê(c), see `embed`.
        profile: k from t, written with the functions of its second argument (numpy or casadi).
        c_profile: k / c_factor as a C expression in `t`. `{f}` is the suffix of the precision.
        c_factor: a constant that the export folds into the weights.
    """

    family: Literal["radial", "angular"]
    profile: Callable[[Any, Any], Any]
    c_profile: str
    c_factor: float = 1.0

    def argument(self, features: Array, centres: Array) -> Array:
        """t for features (batch, n) and centres (points, n), as (batch, points)."""
        if self.family == "angular":
            return embed(features) @ embed(centres).T
        t = features @ (-2 * centres.T)
        t += np.einsum("bi,bi->b", features, features)[:, None]
        t += np.einsum("pi,pi->p", centres, centres)
        return np.maximum(t, 0, out=t)

    def __call__(self, features: Array, centres: Array) -> Array:
        """The matrix k(ξ_i, c_j), as (batch, points)."""
        return self.profile(self.argument(features, centres), np)

    def expression(self, features: Any, centre: Any) -> Any:
        """k for two CasADi vectors."""
        import casadi as ca

        if self.family == "radial":
            return self.profile(ca.sumsqr(features - centre), ca)
        a, b = (ca.vertcat(1, v) * (1 / ca.sqrt(1.5 + ca.sumsqr(v))) for v in (features, centre))
        return self.profile(ca.dot(a, b), ca)


def embed(features: Array) -> Array:
    """ê(ξ) = (1, ξ) / √(3/2 + |ξ|²), so that ê(ξ) · ê(c) is the neural-network kernel's sine."""
    out = np.empty((len(features), features.shape[1] + 1))
    out[:, 0] = (1.5 + np.einsum("bi,bi->b", features, features)) ** -0.5
    np.multiply(features, out[:, :1], out=out[:, 1:])
    return out


def _matern(t: Any, lib: Any) -> Any:
    # The floor keeps CasADi's derivative finite at a centre.
    r = lib.sqrt(5 * t + 1e-300)
    return (1 + r + r * r / 3) * lib.exp(-r)


KERNELS: dict[str, Kernel] = {
    # The paper's kernel, with Σ = I on the features.
    "neural_network": Kernel(
        "angular",
        lambda t, lib: 2 / math.pi * lib.asin(t),
        "asin{f}(t)",
        2 / math.pi,
    ),
    # Smoothness ν = 5/2.
    "matern": Kernel(
        "radial",
        _matern,
        "(1.0{f} + sqrt{f}(5.0{f} * t) + (5.0{f} / 3.0{f}) * t) * exp{f}(-sqrt{f}(5.0{f} * t))",
    ),
    "squared_exponential": Kernel(
        "radial", lambda t, lib: lib.exp(-0.5 * t), "exp{f}(-0.5{f} * t)"
    ),
}
