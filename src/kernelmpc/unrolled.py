"""One call of a small law as straight-line Python, since numpy's overhead would be most of it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from kernelmpc.arrays import Array
from kernelmpc.kernels import KERNELS, embed
from kernelmpc.law import Law


def _sum(numbers: Array, names: list[str]) -> str:
    """numbers · (1, names)."""
    constant, *factors = map(float, numbers)
    return " + ".join([repr(constant), *map("{!r} * {}".format, factors, names)])


def unrolled(law: Law) -> Callable[[list[float]], Array]:
    """For a law of states alone. The code that is built holds floats, and no text from a file."""
    kernel, features = KERNELS[law.kernel], [f"f{i}" for i in range(len(law.scale))]
    terms, listed = [f"k{j}" for j in range(law.points)], f"({', '.join(features)},)"
    lines = [f"{listed} = x"]
    for name, origin, scale in zip(features, law.origin[0], law.scale, strict=True):
        lines.append(f"{name} = ({name} - {float(origin)!r}) / {float(scale)!r}")
    if kernel.family == "angular":
        lines.append(f"norm = (1.5 + math.hypot{listed} ** 2) ** -0.5")
        arguments = [f"norm * ({_sum(centre, features)})" for centre in embed(law.centres)]
    else:
        arguments = [f"math.dist({listed}, {tuple(map(float, c))}) ** 2" for c in law.centres]
    lines += map("{} = profile({}, math)".format, terms, arguments)
    rows, inputs = np.c_[law.constant_offset()[0], law.gain[0] * law.scale, law.weights.T], []
    for i, (row, (low, high)) in enumerate(zip(rows, law.limits.tolist(), strict=True)):
        lines.append(f"u{i} = {_sum(row, features + terms)}")
        inputs.append(f"{low!r} if u{i} < {low!r} else {high!r} if u{i} > {high!r} else u{i}")
    lines.append(f"return array([{', '.join(inputs)}])")
    names: dict[str, Any] = {"math": math, "inf": math.inf, "array": np.array}
    names["profile"] = kernel.profile
    exec("\n ".join(["def call(x):", *lines]), names)
    return names["call"]
