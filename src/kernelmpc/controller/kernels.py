"""Kernels k(ξ, c) = profile(t), where t measures how ξ lies to the centre c.

To add a kernel, add an entry to `KERNELS`. Design, Python, CasADi and C all follow from it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal

import numpy as np

from kernelmpc.base.arrays import Array


@dataclass(frozen=True)
class Kernel:
    """A kernel as a function of one number.

    Attributes:
        family: `radial` has t = |ξ − c|². `angular` has t = ê(ξ) · ê(c), see `embed`.
        profile: k from t, written with the functions of its second argument (math, numpy, casadi).
        c_body: C statements that return k / c_factor from `t`, in the type `real`. Its argument is
            the suffix of literals and libm's functions: "f" or "".
        c_factor: a constant that the export folds into the weights.
    """

    family: Literal["radial", "angular"]
    profile: Callable[[Any, Any], Any]
    c_body: Callable[[str], list[str]]
    c_factor: float = 1.0

    def argument(self, features: Array, centres: Array) -> Array:
        """t for features (batch, n) and centres (points, n), as (batch, points)."""
        if self.family == "angular":
            return embed(features) @ embed(centres).T
        t = features @ (-2 * centres.T)
        t += np.einsum("bi,bi->b", features, features)[:, None]
        t += np.einsum("pi,pi->p", centres, centres)
        return np.maximum(t, 0, out=t)

    def __call__(self, features: Array, centres: Array, widths: Array | None = None) -> Array:
        """The matrix k(widths_j ξ_i, widths_j c_j), as (batch, points)."""
        if widths is None or not len(centres):
            return self.profile(self.argument(features, centres), np)
        scaled = widths * centres
        cross, own = features @ (widths * scaled).T, features**2 @ (widths**2).T
        squares = (scaled**2).sum(1)
        if self.family == "angular":
            return self.profile((1 + cross) / np.sqrt((1.5 + own) * (1.5 + squares)), np)
        return self.profile(np.maximum(own - 2 * cross + squares, 0), np)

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


def _arcsine_in_c(f: str) -> list[str]:
    """asin t = ±(π/2 − √(2w) P(w)), with w = 1 − |t|. It has no branch, and is faster than libm."""
    terms = 8 if f else 18
    series = [Fraction(math.comb(2 * k, k), 8**k * (2 * k + 1)) for k in range(50)]
    # Economise Taylor's series on [0, 1], exactly, so that every machine writes the same source.
    for n in range(len(series) - 1, terms - 1, -1):
        chebyshev = [(-4) ** k * Fraction(n, n + k) * math.comb(n + k, 2 * k) for k in range(n + 1)]
        series = [
            a - series[n] / chebyshev[n] * b for a, b in zip(series[:n], chebyshev, strict=False)
        ]
    # Estrin's scheme, whose products do not wait for one another.
    parts, lines = (
        [f"{float(a)!r}{f}" for a in series],
        [f"const real w1 = fabs{f}(1 - fabs{f}(t));"],
    )
    power = 1
    while len(parts) > 1:
        if power > 1:
            lines.append(f"const real w{power} = w{power // 2} * w{power // 2};")
        pairs = [f" + w{power} * ".join(parts[i : i + 2]) for i in range(0, len(parts), 2)]
        parts = [f"p{power}_{i}" for i in range(len(pairs))]
        lines += [f"const real {name} = {pair};" for name, pair in zip(parts, pairs, strict=True)]
        power *= 2
    return [*lines, f"return copysign{f}({math.pi / 2!r}{f} - sqrt{f}(2 * w1) * {parts[0]}, t);"]


KERNELS: dict[str, Kernel] = {
    # The paper's kernel, with Σ = I on the features.
    "neural_network": Kernel(
        "angular", lambda t, lib: lib.asin(t) * (2 / math.pi), _arcsine_in_c, 2 / math.pi
    ),
    # Smoothness ν = 5/2.
    "matern": Kernel(
        "radial",
        _matern,
        lambda f: [f"const real r = sqrt{f}(5 * t);", f"return (1 + r + r * r / 3) * exp{f}(-r);"],
    ),
    "squared_exponential": Kernel(
        "radial", lambda t, lib: lib.exp(-0.5 * t), lambda f: [f"return exp{f}(-0.5{f} * t);"]
    ),
}
