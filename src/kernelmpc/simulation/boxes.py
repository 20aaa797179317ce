"""Interval hulls, one for each step, and uniform samples in their union."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.simulation.sampling import Stream


@dataclass(frozen=True)
class Boxes:
    """`low` and `high` are (boxes, n)."""

    low: Array
    high: Array

    @classmethod
    def around(cls, states: Array) -> "Boxes":
        """The hulls of runs (steps + 1, batch, n). States that are NaN are left out."""
        by_run = np.ascontiguousarray(states.transpose(0, 2, 1))
        return cls(
            np.fmin.reduce(by_run, 2, initial=np.inf), np.fmax.reduce(by_run, 2, initial=-np.inf)
        )

    @classmethod
    def merged(cls, parts: Iterable["Boxes"]) -> "Boxes":
        """The hulls of all the runs behind `parts`."""
        lows, highs = zip(*((part.low, part.high) for part in parts), strict=True)
        return cls(np.min(lows, axis=0), np.max(highs, axis=0))

    def extent(self) -> Array:
        """The one box around them all, as (n, 2)."""
        return np.c_[self.low.min(0), self.high.max(0)]

    def holding(self, points: Array) -> Array:
        """How many boxes hold each point."""
        inside = np.ones((len(points), len(self.low)), bool)
        for column, low, high in zip(points.T, self.low.T, self.high.T, strict=True):
            inside &= (column[:, None] >= low) & (column[:, None] <= high)
        return inside.sum(1)

    def sample(self, stream: Stream, samples: range, rows: Array | None = None) -> Array:
        """Points uniform in the union, for the samples or for some `rows` of them.

        Boxes overlap, so a box is chosen by volume and its draw is kept with probability
        1 / (boxes that hold it). Volume is taken in the most dimensions that any box has: flatter
        boxes have none of it.
        """
        widths = self.high - self.low
        rank = np.where((widths >= 0).all(1) & np.isfinite(widths).all(1), (widths > 0).sum(1), -1)
        full = rank == rank.max()
        boxes, widths = Boxes(self.low[full], self.high[full]), widths[full]
        log_volume = np.log(np.where(widths > 0, widths, 1)).sum(1)
        cumulative = np.cumsum(np.exp(log_volume - log_volume.max()))
        rows = np.arange(len(samples)) if rows is None else rows
        points, pending, draw = np.empty((len(samples), widths.shape[1])), rows, 0
        while len(pending):
            numbers = stream.child(draw).uniform(samples, widths.shape[1] + 2)[pending]
            box = np.searchsorted(cumulative[:-1], numbers[:, 0] * cumulative[-1], side="right")
            drawn = np.minimum(boxes.low[box] + numbers[:, 2:] * widths[box], boxes.high[box])
            points[pending] = drawn
            pending = pending[numbers[:, 1] * boxes.holding(drawn) >= 1]
            draw += 1
        return points[rows]
