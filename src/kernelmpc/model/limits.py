"""The file's bounds, rates and constraints, each as g(z, u) ≤ 0."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from kernelmpc.core.errors import Key, ProblemError
from kernelmpc.core.rounding import down, up
from kernelmpc.model.equations import Equations
from kernelmpc.model.layout import Layout
from kernelmpc.model.schema import Limited, ModelSpec


@dataclass(frozen=True)
class Limit:
    """One true constraint g(z, u) ≤ 0. The MPC keeps g + margin ≤ 0.

    Attributes:
        kind: `input` and `rate` are hard in the MPC. `state` (g of z alone) and `mixed` get slacks.
        price: of a soft limit, what each unit of g above 0 costs in a step.
    """

    label: str
    key: Key
    kind: str
    g: ca.SX
    margin: float
    price: float | None = None


def _between(name: str, key: Key, kind: str, value: ca.SX, item: Limited) -> list[Limit]:
    low, high = item.bounds
    # Rounded outward, so that a label never claims more than is kept.
    sides = ((low, f">= {down(low, 6)}", low - value), (high, f"<= {up(high, 6)}", value - high))
    return [
        Limit(f"{name} {bound}", key, kind, g, item.tightening, getattr(item, "soft", None))
        for end, bound, g in sides
        if np.isfinite(end)
    ]


def limits_of(spec: ModelSpec, texts: Equations, layout: Layout) -> list[Limit]:
    """The bounds of the states, outputs and inputs, the rates, and then the constraints."""
    found: list[Limit] = []
    key: Key
    for group, kind, values in (
        ("states", "state", texts.symbols),
        ("outputs", "state", texts.outputs),
        ("inputs", "input", texts.symbols),
    ):
        for name, item in getattr(spec, group).items():
            found += _between(name, (group, name, "bounds"), kind, values[name], item)
    for name, item in spec.inputs.items():
        if item.rate:
            change, key = texts.symbols[name] - texts.past[name][0], ("inputs", name, "rate")
            found += _between(f"change of {name}", key, "rate", change, Limited(bounds=item.rate))
    for index, (stated, g) in enumerate(zip(spec.constraints, texts.constraints, strict=True)):
        key, mixed = ("constraints", index, "expr"), ca.depends_on(g, layout.u)
        if not mixed and not ca.depends_on(g, layout.z[layout.moving.tolist()]):
            raise ProblemError(key, "the constraint holds no state and no input")
        kind = "mixed" if mixed else "state"
        found.append(Limit(stated.expr, key, kind, g, stated.margin, stated.soft))
    return found
