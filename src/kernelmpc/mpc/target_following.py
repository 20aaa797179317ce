"""The target as arithmetic in the parameters, which the MPC, the law and the proof all use.

A target that the file gives is its own expression. What must be solved for is a polynomial where
one fits, and else a few steps of Newton's method from a rough guess. Either is tested against the
solved targets at parameter values that it was not fitted to.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.schedule import Schedule
from kernelmpc.model.edits import Mendable, narrower_ranges
from kernelmpc.model.equations import column
from kernelmpc.model.functions import clip
from kernelmpc.model.shape import is_affine
from kernelmpc.mpc.target_resting import Resting
from kernelmpc.mpc.terminal_scheduling import Quantity, fit

# Shares of the scales: what a short and a long polynomial aim for at their nodes; the error that
# is good enough elsewhere; and the largest that is accepted.
_AIMS, _GOOD, _ACCEPTED = (1e-6, 1e-4), 2e-4, 2e-3
_MOST_STEPS, _GUESS_DEGREES, _MOST_OPERATIONS = 6, (0, 2), 20_000


@dataclass(frozen=True)
class Followed:
    """v(p) is the polynomial that is fitted to `polynomial`, plus `added`.

    Attributes:
        error: the largest that was found, as a share of the scales.
        worst: the row of the targets at which it was.
    """

    polynomial: Quantity
    added: ca.SX
    error: float
    worst: int


class TooSharp(Mendable):
    """No arithmetic that a controller can hold follows the targets, least of all in `row`."""

    def __init__(self, resting: Resting, row: int) -> None:
        steady = resting.steady
        super().__init__(
            ("parameters",),
            f"the steady state changes too sharply over these ranges for a controller to follow "
            f"it, most of all{steady.where(resting.p[row])}",
            "Narrow the ranges, so that they leave such values out.",
            narrower_ranges(steady.model, resting.p, np.arange(len(resting.p)) == row),
        )
        self.row = row


class _Follower:
    def __init__(self, resting: Resting, scale: Array) -> None:
        self.resting, self.steady, self.scale = resting, resting.steady, scale
        model, rows = self.steady.model, resting.near
        self.ranges, self.exact = model.parameter_ranges, resting.exact
        self.nodes = resting.nodes[rows]
        self.p, self.v = resting.p[rows], resting.v[rows]
        self.wanted = self.steady.guess(self.p)
        # Beyond their ranges the parameters are held, so that the target stays a tested one.
        self.held = clip(model.p, *model.parameter_limits.T)

    def _quantity(self, values: Array) -> Quantity:
        return Quantity(self.ranges, self.p[self.nodes], values[self.nodes], self.scale, _AIMS)

    def _measured(self, quantity: Quantity, added: ca.SX, v: Array) -> Followed:
        """The outcome of a candidate whose targets at the rows of `self.p` are v."""
        last, error = self.resting.cheapest or self.resting.optimum, np.abs(v - self.v) / self.scale
        drift = np.abs(self.steady.scaled_drift(v, self.p, self.scale)[0])
        if last and not last.determined.all():
            # Any equilibrium of a continuum will do.
            error = np.c_[error[:, last.determined], drift]
        if last and last.determined.all() and not (self.resting.nearest or self.resting.cheapest):
            # Within a dead band, one input holds the target as well as another.
            error[np.all(drift < 1e-12, axis=1), self.steady.inputs] = 0
        if last:
            # However near it is, a target outside the plant's domain is of no use.
            error[np.isnan(drift).any(1)] = np.inf
        error = np.nan_to_num(error, nan=np.inf).max(1)
        worst = int(np.flatnonzero(self.resting.near)[error.argmax()])
        return Followed(quantity, added, float(error.max()), worst)

    def _own_targets(self, rows: Array, others: ca.SX) -> ca.SX:
        wanted = ca.substitute(self.steady.set_points.wanted, self.steady.p, self.held)
        return column(wanted[i] if own else others[i] for i, own in enumerate(rows))

    def by_polynomial(self) -> Followed:
        steady, middle = self.steady, self.v[0]
        affine = [is_affine(entry, steady.p) for entry in ca.vertsplit(steady.set_points.wanted)]
        own = self.exact & ~np.array(affine)
        added = self._own_targets(own, ca.SX(middle)) - middle
        quantity = self._quantity(np.where(own, middle, self.v))
        schedule, (coefficients,) = fit([quantity])
        v = np.where(own, self.wanted, schedule.at(coefficients, self.p))
        return self._measured(quantity, added, v)

    def _guess(self, degree: int) -> ca.SX:
        """A polynomial of this degree, from half of the rows."""
        schedule, rows = Schedule.of_degree(self.ranges, degree), slice(None, None, 2)
        scaled = np.linalg.lstsq(schedule.basis(self.p[rows]), self.v[rows] / self.scale)[0]
        # The steps make up for small terms.
        scaled[1:][np.abs(scaled[1:]) < 1e-2] = 0
        coefficients = scaled * self.scale if degree else self.v[:1]
        return self._own_targets(self.exact, schedule.expression(coefficients, self.steady.p))

    def by_newton(self, step: ca.SX) -> list[Followed]:
        """Ever more steps, until they are good enough."""
        steady, middle, tried = self.steady, self.v[0], []
        step = ca.substitute(step, steady.p, self.held)
        # A step starts within the targets' span, since the plant may have no meaning beyond it.
        inset = 1e-4 * np.ptp(self.v, axis=0)
        span = self.v.min(0) + inset, self.v.max(0) - inset
        bent = ca.which_depends(steady.drift, steady.v, 2, False)
        within = column(
            clip(steady.v[i], span[0][i], span[1][i]) if b else steady.v[i]
            for i, b in enumerate(bent)
        )
        step = ca.substitute(step, steady.v, within)
        constant = self._quantity(np.broadcast_to(middle, self.v.shape))
        iterates = [self._guess(degree) for degree in _GUESS_DEGREES]
        for _ in range(min(_MOST_STEPS, _MOST_OPERATIONS // max(ca.n_nodes(step), 1))):
            for k, guess in enumerate(iterates):
                iterates[k] = self._own_targets(self.exact, ca.substitute(step, steady.v, guess))
                v = steady.function(iterates[k])(self.v, self.p)[0][..., 0]
                tried.append(self._measured(constant, iterates[k] - middle, v))
                if tried[-1].error <= _GOOD:
                    return tried
        return tried

    def from_either_end(self, step: ca.SX) -> Followed:
        """For an input that jumps, as across a dead band: the better step from its two extremes."""
        steady, middle = self.steady, self.v[0]
        inputs = (self.v / self.scale)[:, steady.inputs]
        jumping = inputs[:, np.diff(np.sort(inputs, axis=0), axis=0).max(0).argmax()]
        starts = (ca.SX(self.v[row]) for row in (jumping.argmin(), jumping.argmax()))
        step, drift = ca.substitute([step, ca.sumsqr(steady.drift)], [steady.p], [self.held])
        ends = [ca.substitute(step, steady.v, self._own_targets(self.exact, v)) for v in starts]
        low, high = (ca.substitute(drift, steady.v, v) for v in ends)
        best = self._own_targets(self.exact, ca.if_else(low < high, *ends))
        v = steady.function(best)(self.v, self.p)[0][..., 0]
        return self._measured(self._quantity(np.broadcast_to(middle, v.shape)), best - middle, v)


def _step(resting: Resting) -> ca.SX | None:
    """v after a step towards the set-points, and then one towards the cheapest inputs."""
    first, second = resting.optimum, resting.cheapest
    if second is None:
        return first and first.step
    if np.all(resting.exact | ~second.program.held):
        return second.step
    if first is None or first.step is None or second.step is None:
        return None
    return ca.substitute(second.step, resting.steady.v, first.step)


def follow(resting: Resting, scale: Array) -> Followed:
    """The shortest arithmetic that follows the targets, with errors in units of `scale` (v,)."""
    follower = _Follower(resting, scale)
    tried = [follower.by_polynomial()]
    # A polynomial would round off the corners of a file's own target, or those that limits make.
    rough = resting.nearest or resting.cheapest or not tried[0].added.is_zero()
    if tried[0].error > (1e-9 if rough else _GOOD) and (step := _step(resting)) is not None:
        tried += follower.by_newton(step)
        if min(followed.error for followed in tried) > _GOOD:
            tried.append(follower.from_either_end(step))
    best = min(tried, key=lambda followed: followed.error)
    if best.error > _ACCEPTED:
        raise TooSharp(resting, best.worst)
    return best
