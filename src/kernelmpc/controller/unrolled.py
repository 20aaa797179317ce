"""One call of a small law as straight-line Python, since numpy's overhead would be most of it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.controller.kernels import KERNELS, embed
from kernelmpc.controller.law import Law

# For a law with more numbers than this, numpy is about as fast.
_MOST_NUMBERS = 1000


def _sum(numbers: Array, names: list[str]) -> str:
    """numbers · (1, names)."""
    constant, *factors = map(float, numbers)
    products = [f"{a!r} * {name}" for a, name in zip(factors, names, strict=True) if a]
    return f"({' + '.join([repr(constant), *products])})"


def _clipped(name: str, low: object, high: object) -> str:
    return f"{name} = {low} if {name} < {low} else {high} if {name} > {high} else {name}"


def _monomials(law: Law, z: list[str]) -> list[str]:
    """Lines that set m1, m2 and so on to the schedule's basis."""
    lines = []
    ranges = zip([z[i] for i in law.parameters], law.schedule.ranges.tolist(), strict=True)
    for i, (name, (low, high)) in enumerate(ranges):
        lines.append(f"p{i} = ({name} - {(low + high) / 2}) / {(high - low) / 2}")
        lines.append(_clipped(f"p{i}", -1.0, 1.0))
    for t, powers in enumerate(law.schedule.powers[1:].tolist(), 1):
        lines.append(f"m{t} = " + " * ".join(f"p{i} ** {n:d}" for i, n in enumerate(powers)))
    return lines


def _stretched(features: list[str], widths: list[float], centre: list[float]) -> str:
    """The argument of a radial kernel with widths of its own."""
    parts = [f"{w!r} * {f} - {c!r}" for f, w, c in zip(features, widths, centre, strict=True)]
    return f"math.hypot({', '.join(parts)}) ** 2"


def _is_plain(law: Law) -> bool:
    """Whether the law is small, and has none of the rarer parts."""
    stretched_angles = law.widths is not None and KERNELS[law.kernel].family == "angular"
    tapes = law.safety_filter or law.projection
    rare = stretched_angles or law.switch is not None or tapes or law.periods.any()
    return not rare and law.numbers + 10 * law.points <= _MOST_NUMBERS


def _kernels(law: Law, features: list[str]) -> tuple[str, list[str]]:
    """A line to run first, and then the kernel at each centre."""
    point = f"({', '.join(features)},)"
    if law.widths is not None:
        points = zip(law.widths.tolist(), (law.widths * law.centres).tolist(), strict=True)
        return "pass", [f"profile({_stretched(features, *pair)}, math)" for pair in points]
    if KERNELS[law.kernel].family == "angular":
        first = f"norm = (1.5 + math.hypot{point} ** 2) ** -0.5"
        arguments = [f"norm * {_sum(centre, features)}" for centre in embed(law.centres)]
    else:
        first = f"point = {point}"
        arguments = [f"math.dist(point, {tuple(c)}) ** 2" for c in law.centres.tolist()]
    return first, [f"profile({t}, math)" for t in arguments]


def single_call(law: Law) -> Callable[[list[float]], Array]:
    """The law for one argument. The code that is built holds numbers, and no text from a file."""
    if not _is_plain(law):
        return lambda values: law(np.array([values], dtype=float))[0]

    def numbered(letter: str, *span: int) -> list[str]:
        return [f"{letter}{i}" for i in range(*span)]

    z, features = numbered("z", len(law.scale)), numbered("f", len(law.scale))
    basis, terms = numbered("m", 1, len(law.origin)), numbered("k", law.points)
    lines = [f"{', '.join(z)}, = z", *_monomials(law, z)]
    for i, scale in enumerate(law.scale.tolist()):
        lines.append(f"f{i} = (z{i} - {_sum(law.origin[:, i], basis)}) / {scale}")
    first, values = _kernels(law, features)
    lines += [first, *map("{} = {}".format, terms, values)]
    if law.pin_moves:
        target = [f if i in law.parameters else "0.0" for i, f in enumerate(features)]
        first, values = _kernels(law, target)
        lines += [first, *map("{} -= {}".format, terms, values)]

    previous = zip([z[i] for i in law.previous], law.rates.tolist(), strict=True)
    rates = dict(zip(law.remembered.tolist(), previous, strict=True))
    for i, limits in enumerate(law.limits.tolist()):
        rows = np.c_[law.constant_offset()[:, i], law.gain[:, i] * law.scale]
        parts = [_sum(np.r_[rows[0], law.weights[:, i]], features + terms)]
        parts += [f"{m} * {_sum(row, features)}" for m, row in zip(basis, rows[1:], strict=True)]
        lines.append(f"u{i} = {' + '.join(parts)}")
        if i in rates:
            before, (low, high) = rates[i]
            lines.append(_clipped(f"u{i}", f"{before} + {low}", f"{before} + {high}"))
        lines.append(_clipped(f"u{i}", *limits))
    lines.append(f"return array([{', '.join(numbered('u', len(law.limits)))}])")
    names: dict[str, Any] = {"math": math, "inf": math.inf, "array": np.array}
    names["profile"] = KERNELS[law.kernel].profile
    exec("\n ".join(["def call(z):", *lines]), names)
    return names["call"]
