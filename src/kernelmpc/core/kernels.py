"""Kernels k(ξ, c) = profile(t), where t measures how ξ lies to the centre c.

To add a kernel, add an entry to `KERNELS`, such as

    "cauchy": Kernel("radial", lambda t: 1 / (1 + t))

The design, Python, CasADi, the C and the proof all follow from it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.tracing import apply, is_traced


@dataclass(frozen=True)
class Routine:
    """C that is written by hand, for speed or for a tighter proof: k = factor routine(stretch² t).

    Attributes:
        body: the statements of `real kernel(real t)`, from the suffix of literals: "f" or "".
        function, slope: the routine approximates function(slope t). The prover must know that name.
        relative, absolute: a bound on its error, in roundings. certify/c/README.md derives these.
        factor, stretch: the export folds these into the weights, and into ξ and c.
    """

    body: Callable[[str], list[str]]
    function: str
    slope: float
    relative: float
    absolute: float
    factor: float = 1.0
    stretch: float = 1.0


@dataclass(frozen=True)
class Kernel:
    """A kernel as a function of one number.

    Attributes:
        family: `radial` has t = |ξ − c|². `angular` has t = ê(ξ) · ê(c), see `embed`.
        profile: k from an array of t, written with arithmetic and `apply`.
        routine: None to print the profile as C, with libm's functions.
    """

    family: Literal["radial", "angular"]
    profile: Callable[[Array], Array]
    routine: Routine | None = None

    def embed(self, x: Array) -> Array:
        """Points (..., n) as `argument` takes them.

        That is x itself for a radial kernel, and ê(x) = (1, x) / √(3/2 + |x|²) for an angular one.
        """
        if self.family == "radial":
            return x
        inverse = 1 / apply("sqrt", 1.5 + (x * x).sum(-1, keepdims=True))
        return np.concatenate([inverse, x * inverse], axis=-1)

    def argument(self, x: Array, centres: Array) -> Array:
        """t (...) from embedded points (..., n)."""
        return (x * centres if self.family == "angular" else (x - centres) ** 2).sum(-1)

    def __call__(self, features: Array, centres: Array, widths: Array) -> Array:
        """The matrix k(widths_j ξ_i, widths_j c_j) as (batch, points).

        Args:
            features: ξ, as (batch, n).
            centres, widths: (points, n).
        """
        scaled = widths * centres
        if is_traced(features, scaled):
            pairs = self.embed(features[:, None] * widths), self.embed(scaled)
            return self.profile(self.argument(*pairs))
        # The same by matrix products, which is many times faster on a large batch.
        t, own = features @ (widths * scaled).T, features**2 @ (widths**2).T
        squares = (scaled**2).sum(1)
        if self.family == "angular":
            return self.profile((1 + t) / np.sqrt((1.5 + own) * (1.5 + squares)))
        t *= -2
        t += own
        t += squares
        return self.profile(np.maximum(t, 0, out=t))


def _economised(series: list[Fraction], terms: int) -> list[float]:
    """A power series on [0, 1], shortened by Chebyshev's method.

    It is done in exact fractions, so that every machine writes the same source.
    """
    for n in range(len(series) - 1, terms - 1, -1):
        chebyshev = [(-4) ** k * Fraction(n, n + k) * math.comb(n + k, 2 * k) for k in range(n + 1)]
        series = [
            a - series[n] / chebyshev[n] * b for a, b in zip(series[:n], chebyshev, strict=False)
        ]
    return list(map(float, series))


def _arcsine_in_c(f: str) -> list[str]:
    """asin t = ±(π/2 − √(2w) P(w)), with w = 1 − |t|. It has no branch, and is faster than libm."""
    series = [Fraction(math.comb(2 * k, k), 8**k * (2 * k + 1)) for k in range(50)]
    parts = [f"{a!r}{f}" for a in _economised(series, 8 if f else 18)]
    lines, power = [f"const real w1 = fabs{f}(1 - fabs{f}(t));"], 1
    # Estrin's scheme, whose products do not wait for one another.
    while len(parts) > 1:
        if power > 1:
            lines.append(f"const real w{power} = w{power // 2} * w{power // 2};")
        pairs = [f" + w{power} * ".join(parts[i : i + 2]) for i in range(0, len(parts), 2)]
        parts = [f"p{power}_{i}" for i in range(len(pairs))]
        lines += [f"const real {name} = {pair};" for name, pair in zip(parts, pairs, strict=True)]
        power *= 2
    return [*lines, f"return copysign{f}({math.pi / 2!r}{f} - sqrt{f}(2 * w1) * {parts[0]}, t);"]


def _power_of_half_in_c(f: str) -> list[str]:
    """2^(−t/32) = 2^(−n/32) P(t − n), with n = ⌊t⌋.

    The first factor is a table's entry, shifted. That leaves a short P, and few operations on
    real numbers, each of which takes a chip without an FPU over a hundred cycles.
    """
    log_2 = sum(Fraction(1, k * 2**k) for k in range(1, 80))
    series = [Fraction(-log_2, 32) ** k / math.factorial(k) for k in range(12)]
    last, *others = reversed(_economised(series, 3 if f else 6))
    bits = 30 if f else 62
    # 2^(bits − i/32) is a 32nd root, which whole numbers give exactly.
    table = [2 ** (32 * bits - i) for i in range(32)]
    for _ in range(5):
        table = list(map(math.isqrt, table))
    whole, most, unit = f"int{bits + 2}_t", 32 * (bits + 1), 2.0**-bits
    return [
        f"/* 2^(-t/32), as a table's entry times a polynomial. It is 0 from t = {most} on. */",
        f"static const {whole} table[32] = {{",
        *(f"    {', '.join(map(str, table[i : i + 4]))}," for i in range(0, 32, 4)),
        "};",
        f"const real held = t < {most} ? t : {most};",
        "const int n = (int)held;",
        "const real r = held - (real)n;",
        f"real p = {last * unit!r}{f};",
        *(f"p = p * r + {a * unit!r}{f};" for a in others),
        "return p * (real)(table[n & 31] >> (n >> 5));",
    ]


def _matern(t: Array) -> Array:
    # The floor keeps CasADi's derivative finite at a centre.
    r = apply("sqrt", 5 * t + 1e-300)
    return (1 + r + r * r / 3) * apply("exp", -r)


def _matern_in_c(f: str) -> list[str]:
    return [f"const real r = sqrt{f}(5 * t);", f"return (1 + r + r * r / 3) * exp{f}(-r);"]


_LOG_2 = 0.6931471805599453
KERNELS: dict[str, Kernel] = {
    # The paper's kernel, with Σ = I on the features.
    "neural_network": Kernel(
        "angular",
        lambda t: apply("asin", t) * (2 / math.pi),
        Routine(_arcsine_in_c, "asin", slope=1, relative=0, absolute=64, factor=2 / math.pi),
    ),
    # Smoothness ν = 5/2.
    "matern": Kernel(
        "radial", _matern, Routine(_matern_in_c, "matern", slope=1, relative=0, absolute=24)
    ),
    "squared_exponential": Kernel(
        "radial",
        lambda t: apply("exp", -0.5 * t),
        Routine(
            _power_of_half_in_c,
            "exp",
            slope=-_LOG_2 / 32,
            relative=12,
            absolute=1,
            stretch=math.sqrt(16 / _LOG_2),
        ),
    ),
}
