"""Parameters that jump or drift, and the values of them that are known ahead."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.spec.functions import clip
from kernelmpc.spec.schema import Parameter


@dataclass(frozen=True)
class Unknown:
    """An entry of w, uniform in `range`. The MPC predicts with `nominal`.

    Attributes:
        kind: `disturbance`, `held` for a whole run, `shifting` a parameter, or a sensor's `noise`.
    """

    symbol: Any
    range: tuple[float, float]
    nominal: float
    kind: str


def move(name: str, item: Parameter, value: Any) -> tuple[Any, list[Unknown]]:
    """The value that follows `value`, and the unknowns that decide it. Nominal ones keep it."""
    unknowns = []
    if item.rate:
        drift = ca.SX.sym(f"drift of {name}")
        unknowns.append(Unknown(drift, (-item.rate, item.rate), 0, "shifting"))
        value = clip(value + drift, *item.range)
    if item.change:
        lot, fresh = ca.SX.sym(f"lot of {name}"), ca.SX.sym(f"draw of {name}")
        unknowns.append(Unknown(lot, (0, 1), 1, "shifting"))
        unknowns.append(Unknown(fresh, item.range, sum(item.range) / 2, "shifting"))
        value = ca.if_else(lot < item.change, fresh, value)
    return value, unknowns


def preview_path(item: Parameter, unit: Array) -> Array:
    """Map (batch, preview) points of the unit cube onto paths that `move` could have made."""
    low, high = item.range
    path = np.clip(low + unit * (high - low), low, high)
    for k in range(1, unit.shape[1]):
        # One number serves twice: where it lies within its side of `change` is uniform again.
        jumps = (unit[:, k] < item.change) | (item.change == 1)
        fresh = low + unit[:, k] / (item.change or 1) * (high - low)
        drift = item.rate * (2 * (unit[:, k] - item.change) / (1 - item.change or 1) - 1)
        path[:, k] = np.clip(np.where(jumps, fresh, path[:, k - 1] + drift), low, high)
    return path
