"""Parameters that jump or drift, and the values of them that are known ahead."""

from dataclasses import dataclass

import casadi as ca

from kernelmpc.model.expressions import names_in
from kernelmpc.model.functions import clip
from kernelmpc.model.schema import ModelSpec, Parameter


@dataclass(frozen=True)
class Unknown:
    """An entry of w, uniform in `range`. The MPC predicts with `nominal`.

    Attributes:
        kind: `disturbance`, `held` for a whole run, a parameter's `drift` or `jump`, or a
            sensor's `noise`.
    """

    symbol: ca.SX
    range: tuple[float, float]
    nominal: float
    kind: str


def _drifts(name: str, spec: ModelSpec) -> bool:
    """Whether w has an entry that adds to a parameter. Without `rate`, only scenarios use it."""
    texts = (scenario.values.get(name, "") for scenario in spec.scenarios.values())
    return bool(spec.all_parameters[name].rate) or any("time" in names_in(text) for text in texts)


def move(name: str, spec: ModelSpec, value: ca.SX) -> tuple[ca.SX, list[Unknown]]:
    """The value that follows `value`, and the unknowns that decide it. Nominal ones keep it."""
    item, unknowns = spec.all_parameters[name], []
    if _drifts(name, spec):
        drift = ca.SX.sym(f"drift of {name}")
        unknowns.append(Unknown(drift, (-item.rate, item.rate), 0, "drift"))
        value = clip(value + drift, *item.range)
    if item.change:
        lot, fresh = ca.SX.sym(f"lot of {name}"), ca.SX.sym(f"draw of {name}")
        unknowns.append(Unknown(lot, (0, 1), 1, "jump"))
        unknowns.append(Unknown(fresh, item.range, sum(item.range) / 2, "jump"))
        value = ca.if_else(lot < item.change, fresh, value)
    return value, unknowns


def within(low: float, high: float, unit: ca.SX) -> ca.SX:
    """The number that lies the share `unit` of the way from low to high."""
    return clip(low + unit * (high - low), low, high) if low < high else ca.SX(low)


def preview_path(item: Parameter, unit: list[ca.SX]) -> list[ca.SX]:
    """Map numbers that are uniform in [0, 1] onto a path that `move` could have made."""
    low, high = item.range
    path = [within(low, high, unit[0])]
    for t in unit[1:]:
        # One number serves twice: where it lies within its side of `change` is uniform again.
        fresh = low + t / (item.change or 1) * (high - low)
        drift = item.rate * (2 * (t - item.change) / (1 - item.change or 1) - 1)
        value = fresh if item.change == 1 else ca.if_else(t < item.change, fresh, path[-1] + drift)
        path.append(clip(value, low, high))
    return path
