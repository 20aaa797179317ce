"""The kernel law κ̃: the paper's sum of kernels, on top of an affine prior.

This is its only definition. The methods take numbers or, as tracing.py explains, symbols.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.kernels import KERNELS
from kernelmpc.core.schedule import Schedule
from kernelmpc.core.tape import Tape
from kernelmpc.core.tracing import apply, named, replay, symbolic
from kernelmpc.core.wrapping import wrapped

if TYPE_CHECKING:
    import casadi as ca

# From features (batch, n) and a range of the points to what those points give, (batch, any).
Terms = Callable[[Array, range], Array]


def _within(value: Array, low: Array, high: Array) -> Array:
    return apply("at_most", apply("at_least", value, low), high)


@dataclass(frozen=True, eq=False)
class Law:
    """u = clip(offset + gain e + Σ_i weights_i k(ξ, centres_i)); e = z − origin, ξ = e / scale.

    z holds the states, the parameters and past inputs. `origin`, `offset` and `gain` are
    polynomials in the parameters, with the monomials of `schedule`.

    Attributes:
        origin, offset, gain: (terms, n), (terms, inputs) and (terms, inputs, n).
        scale, centres, weights: (n,), (points, n) and (points, inputs). Centres are features ξ.
        pinned: subtract the kernel sum at the target, so that u is `offset` there.
        limits: (inputs, 2), what u is clipped to.
        remembered, rates: the inputs whose previous value is in z, and (remembered, 2), what
            their change is clipped to.
        parameters, previous: where z holds the parameters, and those previous values.
        periods: (n,). An entry of e with a period above 0 is wrapped.
        widths: (points, n). Point i's kernel is k(widths_i ξ, widths_i centres_i). None means 1.
        switch, split: the first `split` points count where switch · (1, ξ) ≥ 0, and the others
            elsewhere. Without a switch, all do everywhere.
        safety_filter: (z, u) to u, before the clip. It keeps limits on the next state.
        projection: (z, u) to u, after the clip. It keeps convex limits that couple the inputs.
        target: from the parameters to n + inputs numbers, which are added to `origin` and `offset`.
            It gives a target that is no polynomial exactly.
    """

    kernel: str
    schedule: Schedule
    origin: Array
    offset: Array
    gain: Array
    scale: Array
    centres: Array
    weights: Array
    pinned: bool
    limits: Array
    remembered: Array
    rates: Array
    parameters: Array
    previous: Array
    periods: Array
    widths: Array | None = None
    switch: Array | None = None
    split: int = 0
    safety_filter: Tape | None = None
    projection: Tape | None = None
    target: Tape | None = None

    @property
    def points(self) -> int:
        return len(self.centres)

    @property
    def numbers(self) -> int:
        """How many real numbers the law stores, the constants of its tapes among them."""
        arrays = [self.gain, self.limits, self.rates, self.switch]
        # Beside a tape for the target, the polynomials hold only what the design added.
        arrays += [a[a != 0] if self.target else a for a in (self.origin, self.offset)]
        if self.points:
            arrays += [self.scale, self.centres, self.widths, self.weights]
        tapes = self.target, self.safety_filter, self.projection
        constants = sum(tape.constants for tape in tapes if tape)
        return constants + sum(int(np.isfinite(a).sum()) for a in arrays if a is not None)

    @property
    def stretches(self) -> Array:
        """`widths`, also where there are none."""
        return np.ones_like(self.centres) if self.widths is None else self.widths

    def reference(self, parameters: Array) -> tuple[Array, Array]:
        """The origin (batch, n) and the offset (batch, inputs) at (batch, parameters)."""
        both = self.schedule.basis(parameters) @ np.hstack([self.origin, self.offset])
        if self.target:
            both = both + replay(self.target, parameters)
        n = len(self.scale)
        return named("origin", both[:, :n]), named("offset", both[:, n:])

    def _prior(self, z: Array) -> tuple[Array, Array, Array]:
        """`prior`, and the offset. Without parameters one row of those serves the whole batch."""
        parameters = z[: None if len(self.parameters) else 1, self.parameters]
        origin, offset = self.reference(parameters)
        error = named("error", wrapped(z - origin, self.periods))
        if self.gain[1:].any():
            gain = np.tensordot(self.schedule.basis(parameters), self.gain, 1)
            u = offset + (gain * error[:, None]).sum(2)
        else:
            u = offset + error @ self.gain[0].T
        return named("feature", error * (1 / self.scale)), named("prior", u), offset

    def prior(self, z: Array) -> tuple[Array, Array]:
        """The features ξ (batch, n) and the affine part of u (batch, inputs), at z (batch, n)."""
        return self._prior(z)[:2]

    def at_target(self, features: Array) -> Array:
        """The features of the target that goes with each row's parameters."""
        target = np.zeros_like(features[: None if len(self.parameters) else 1])
        target[:, self.parameters] = features[: len(target), self.parameters]
        return target

    def side(self, features: Array) -> Array:
        """(batch,), 1 where a row takes the first kernel sum and else 0."""
        assert self.switch is not None
        return apply("le", 0, named("side", self.switch[0] + features @ self.switch[1:]))

    def _pin(self, terms: Callable[[Array], Array], features: Array) -> Array:
        value = terms(features)
        return value - terms(self.at_target(features)) if self.pinned else value

    def _superpose(self, terms: Terms, features: Array) -> Array:
        """`terms` of the points on each row's side of the switch, less those at the target."""

        def of(points: range) -> Array:
            return self._pin(lambda at: terms(at, points), features)

        if self.switch is None or not self.points:
            return of(range(self.points))
        first, second = of(range(self.split)), of(range(self.split, self.points))
        return apply("where", self.side(features)[:, None], first, second)

    def _kernels(self, features: Array, points: range) -> Array:
        rows = slice(points.start, points.stop)
        return KERNELS[self.kernel](features, self.centres[rows], self.stretches[rows])

    def kernel_sum(self, features: Array, points: range) -> Array:
        """Σ weights_i k(ξ, centres_i) over these points, as (batch, inputs)."""
        if not points:
            return np.zeros((len(features), len(self.limits)))
        return self._kernels(features, points) @ self.weights[points.start : points.stop]

    def design_matrix(self, features: Array) -> Array:
        """What multiplies the weights, as (batch, points)."""

        def columns(at: Array, points: range) -> Array:
            matrix, others = self._kernels(at, points), (points.start, self.points - points.stop)
            return np.pad(matrix, [(0, 0), others]) if any(others) else matrix

        return self._superpose(columns, features)

    def unclipped(self, z: Array, kernel_sum: Terms | None = None) -> Array:
        """u before the clip. The export gives its own `kernel_sum`, which is a loop in C."""
        features, u, offset = self._prior(z)
        u = named("wanted", u + self._superpose(kernel_sum or self.kernel_sum, features))
        if self.safety_filter:
            u = named("filtered", replay(self.safety_filter, z, u))
        # Far from its range, a sum or the filter's model may overflow.
        return named("finite", apply("finite_or", u, offset))

    def clip(self, z: Array, u: Array) -> Array:
        """Keep the rates, then the limits, so that the limits hold whatever z says."""
        if len(self.remembered):
            previous, u = z[:, self.previous], u.astype(np.result_type(z, u))
            ends = previous + self.rates[:, 0], previous + self.rates[:, 1]
            u[:, self.remembered] = named("rate_limited", _within(u[:, self.remembered], *ends))
        u = named("clipped", _within(u, self.limits[:, 0], self.limits[:, 1]))
        return named("projected", replay(self.projection, z, u)) if self.projection else u

    def __call__(self, z: Array) -> Array:
        """u (batch, inputs) at z (batch, n)."""
        return self.clip(z, self.unclipped(z))

    def centre_states(self) -> Array:
        """The centres in the units of z, as (points, n)."""
        error = self.centres * self.scale
        middle = self.reference(self.schedule.ranges.mean(1)[None])[0]
        return error + self.reference((middle + error)[:, self.parameters])[0]

    def prior_expression(self, z: "ca.SX") -> "tuple[ca.SX, ca.SX]":
        """`prior` for a CasADi vector."""
        both, n = symbolic(lambda at: np.hstack(self.prior(at)), z), len(self.scale)
        return both[:n], both[n:]

    def term_expression(self, features: "ca.SX", centre: "ca.SX", widths: "ca.SX") -> "ca.SX":
        """What multiplies one point's weights, on its own side of the switch."""

        def term(features: Array, centre: Array, widths: Array) -> Array:
            return self._pin(lambda at: KERNELS[self.kernel](at, centre, widths), features)

        return symbolic(term, features, centre, widths)

    def expression(self, z: "ca.SX") -> "ca.SX":
        """`unclipped` for a CasADi vector."""
        return symbolic(self.unclipped, z)

    def guard_expression(self, z: "ca.SX", u: "ca.SX") -> "ca.SX":
        """The safety filter for CasADi vectors."""
        return self.safety_filter.expression(z, u) if self.safety_filter else u

    def clip_expression(self, z: "ca.SX", u: "ca.SX") -> "ca.SX":
        """`clip` for CasADi vectors."""
        return symbolic(self.clip, z, u)
