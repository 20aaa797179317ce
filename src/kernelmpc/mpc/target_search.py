"""The steady state that minimises an objective, from many starts and for many parameter values.

    minimise f(v, p)  subject to  drift(v, p) = 0,  excess(v, p) ≤ 0

The solver is local, and a clip, a dead band or an obstacle stops it. So it starts again from points
all over the inputs' ranges, and what it finds for some parameters is a start for their neighbours.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.spatial import KDTree

from kernelmpc.core.arrays import Array
from kernelmpc.mpc.target_equations import SteadyStates
from kernelmpc.mpc.target_solver import Expansion, Minima, minimise
from kernelmpc.mpc.terminal_scheduling import latin_hypercube

# The starts of a round that looks for any steady state, and of one that looks for a better one.
_MANY, _FEW, _ROUNDS = 128, 16, 4
# A sum of scaled squares below this is 0.
EXACT = 1e-14


def _take_better(best: Minima, rows: Array, found: Minima, order: Array) -> Array:
    """Put into `best` what is clearly cheaper, with ties going by `order`. Returns those rows."""
    before = best.cost.copy()
    for k in order[np.isfinite(found.cost[order])]:
        row, cost = rows[k], found.cost[k]
        if cost + 1e-8 * abs(cost) + EXACT < best.cost[row]:
            for name, values in vars(best).items():
                values[row] = getattr(found, name)[k]
    return np.flatnonzero(best.cost < before)


@dataclass(frozen=True)
class Program:
    """An objective f, which is an expression in `steady.v` and `steady.p`.

    Attributes:
        least_squares: f is a sum of squares, for which Gauss-Newton steps will do.
        held: (v,), the entries that stay as they start.
        limited: whether the limits count.
    """

    steady: SteadyStates
    objective: ca.SX
    least_squares: bool
    held: Array
    limited: bool = True

    @cached_property
    def _expansion(self) -> tuple[Callable[[Array, Array], list[Array]], int]:
        """From v, and from p with the multipliers after it, to an `Expansion`; and their number."""
        steady, f, v = self.steady, self.objective, self.steady.v
        c, g = steady.drift, steady.excess if self.limited else ca.SX(0, 1)
        multipliers = ca.SX.sym("multipliers", c.numel() + g.numel())
        lagrangian = f if self.least_squares else f + ca.dot(multipliers, ca.vertcat(c, g))
        parts = [f, ca.gradient(f, v), ca.hessian(lagrangian, v)[0]]
        parts += [c, ca.jacobian(c, v), g, ca.jacobian(g, v)]
        return steady.function(*parts, further=multipliers), multipliers.numel()

    def _from(self, starts: Array, p: Array) -> Minima:
        function, count = self._expansion

        def expand(rows: Array, v: Array, multipliers: Array | None) -> Expansion:
            further = np.zeros((len(v), count)) if multipliers is None else multipliers
            f, gradient, hessian, c, dc, g, dg = function(v, np.c_[p[rows], further])
            return Expansion(f[:, 0, 0], gradient[..., 0], hessian, c[..., 0], dc, g[..., 0], dg)

        return minimise(expand, starts, self.steady.scale, self.held)

    def _scattered(self, p: Array, rng: np.random.Generator) -> Array:
        """A start for each row. Half of them go far out in the quantities that have no bounds."""
        steady, guess = self.steady, self.steady.guess(p)
        far = np.where(np.isfinite(steady.bounds).all(1), 1, 10 + 10 * abs(guess) / steady.scale)
        spread = steady.scale * far ** np.maximum(np.linspace(-1, 1, len(p)), 0)[:, None]
        return guess + spread * (2 * latin_hypercube(len(p), steady.size, rng) - 1)

    def search(self, starts: Array, p: Array, enough: float = np.inf) -> Minima:
        """The best minimum that is found for each row of p.

        Args:
            starts: the first v for each row. A row that is NaN is left out.
            p: (rows, parameters).
            enough: a row gets no further start once its objective is below this.
        """
        steady, best, rng = self.steady, self._from(starts, p), np.random.default_rng(0)
        fixed, places = self.held | steady.set_points.given, p / np.ptp(steady.ranges, axis=1)
        for _ in range(_ROUNDS):
            if not len(unsolved := np.flatnonzero((best.cost >= enough) & ~np.isnan(starts[:, 0]))):
                break
            known = self.limited and np.isfinite(best.cost[unsolved]).all()
            rows = np.resize(rng.permutation(unsolved), _FEW if known else _MANY)
            scattered = self._scattered(p[rows], rng)
            found = self._from(np.where(fixed, starts[rows], scattered), p[rows])
            nearest = np.argsort(np.linalg.norm((found.v - starts[rows]) / steady.scale, axis=1))
            better = _take_better(best, rows, found, nearest)
            if not len(better) or not len(rows := np.setdiff1d(unsolved, better)):
                break
            neighbours = best.v[better[KDTree(places[better]).query(places[rows])[1]]]
            found = self._from(np.where(fixed, starts[rows], neighbours), p[rows])
            _take_better(best, rows, found, np.arange(len(rows)))
        return best

    def over(self, start: Array, p: Array, enough: float, elsewhere: float = np.inf) -> Minima:
        """Search in mid-range, which is p[0], and keep to that branch in the other rows.

        Args:
            start: (v,), the first start in mid-range.
            p: (rows, parameters).
            enough, elsewhere: as `search` takes it, for mid-range and for the other rows.
        """
        middle = self.search(start[None], p[:1], enough)
        if len(p) == 1:
            return middle
        start = middle.v[0] if np.isfinite(middle.cost[0]) else start
        starts = np.where(self.steady.set_points.given, self.steady.guess(p), start)
        return self.search(np.r_[start[None], starts[1:]], p, elsewhere)
