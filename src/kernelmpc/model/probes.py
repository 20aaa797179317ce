"""Points that spread over ranges, at which expressions are tried."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array

_RANDOM, _GRID_DIMENSIONS = 512, 6


def probe_points(ranges: Array) -> Array:
    """Points (count, n) of a box (n, 2): its middle, its corners and edges, and random ones."""
    rng, n = np.random.default_rng(0), len(ranges)
    levels = (0.5, 0, 1)
    if n <= _GRID_DIMENSIONS:
        grid = np.array([*product(levels, repeat=n)])
    else:
        count = len(levels) ** _GRID_DIMENSIONS // 2
        grid = np.r_[
            np.full((1, n), 0.5), rng.choice(levels, (count, n)), rng.choice(2, (count, n))
        ]
    return ranges[:, 0] + np.r_[grid, rng.random((_RANDOM, n))] * np.ptp(ranges, axis=1)


@dataclass(frozen=True)
class Ranges:
    """Where symbols lie, and the nominal values of those that have one, by their names."""

    ends: Mapping[str, tuple[float, float]]
    nominal: Mapping[str, float] = field(default_factory=dict)

    def cover(self, value: ca.SX) -> bool:
        """Whether an expression holds these symbols alone."""
        return all(symbol.name() in self.ends for symbol in ca.symvar(value))

    def at_nominal(self, value: ca.SX) -> ca.SX:
        """An expression with the nominal values in place of their symbols."""
        if not (symbols := [s for s in ca.symvar(value) if s.name() in self.nominal]):
            return value
        values = ca.SX(ca.DM([self.nominal[symbol.name()] for symbol in symbols]))
        return ca.substitute(value, ca.vcat(symbols), values)

    def points(self, symbols: list[ca.SX]) -> Array:
        """`probe_points` (count, symbols)."""
        return probe_points(np.reshape([self.ends[s.name()] for s in symbols], (-1, 2)))

    def values(self, value: ca.SX) -> Array:
        """A column of expressions at the `points` of its symbols, as (count, entries)."""
        if not (symbols := ca.symvar(value)):
            return np.asarray(ca.evalf(value).full().T)
        points, function = self.points(symbols), ca.Function("at", [ca.vcat(symbols)], [value])
        return np.asarray(function.map(len(points))(points.T).full().T)

    def span(self, value: ca.SX) -> tuple[float, float]:
        """The least and the largest of a scalar's `values`."""
        values = self.values(value)
        return float(values.min()), float(values.max())
