"""The kernel law κ̃: the paper's sum of kernels, on top of an affine prior."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.controller.kernels import KERNELS
from kernelmpc.controller.schedule import Schedule
from kernelmpc.controller.tape import Tape
from kernelmpc.controller.wrapping import wrapped, wrapped_expression


@dataclass(frozen=True, eq=False)
class Law:
    """u = clip(offset + gain e + Σ_i weights_i k(ξ, centres_i)); e = z − origin, ξ = e / scale.

    z holds the states, the parameters and past inputs. `origin`, `offset` and `gain` are
    scheduled over the parameters.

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

    @property
    def points(self) -> int:
        return len(self.centres)

    @property
    def numbers(self) -> int:
        """How many real numbers the law stores."""
        arrays = [self.origin, self.offset, self.gain, self.limits, self.rates, self.switch]
        arrays += [self.scale, self.centres, self.widths, self.weights] * bool(self.points)
        constants = (
            sum(step[0] == "const" for step in self.safety_filter.steps)
            if self.safety_filter
            else 0
        )
        return constants + sum(int(np.isfinite(a).sum()) for a in arrays if a is not None)

    @property
    def stretches(self) -> Array:
        """`widths`, also where there are none."""
        return np.ones_like(self.centres) if self.widths is None else self.widths

    @property
    def pin_moves(self) -> bool:
        """Whether what the pin subtracts depends on z."""
        return self.pinned and (len(self.parameters) > 0 or self.switch is not None)

    def prior(self, z: Array) -> tuple[Array, Array]:
        """The features ξ (batch, n) and the affine part of u (batch, inputs)."""
        if len(self.origin) == 1:
            error = wrapped(z - self.origin[0], self.periods)
            return error / self.scale, self.offset[0] + error @ self.gain[0].T
        basis = self.schedule.basis(z[:, self.parameters])
        error = wrapped(z - basis @ self.origin, self.periods)
        linear = np.einsum("bij,bj->bi", np.tensordot(basis, self.gain, 1), error)
        return error / self.scale, basis @ self.offset + linear

    def at_target(self, features: Array) -> Array:
        """The features of the target that goes with each row's parameters."""
        target = np.zeros_like(features[: None if len(self.parameters) else 1])
        target[:, self.parameters] = features[: len(target), self.parameters]
        return target

    def side(self, features: Array) -> Array:
        """Whether each row takes the first kernel sum."""
        assert self.switch is not None
        return self.switch[0] + features @ self.switch[1:] >= 0

    def _kernels(self, features: Array) -> Array:
        return KERNELS[self.kernel](features, self.centres, self.widths)

    def design_matrix(self, features: Array) -> Array:
        """What multiplies the weights, as (batch, points)."""
        matrix = self._kernels(features)
        if self.pinned:
            matrix = matrix - self._kernels(self.at_target(features))
        if self.switch is not None:
            matrix *= self.side(features)[:, None] == (np.arange(self.points) < self.split)
        return matrix

    def constant_offset(self) -> Array:
        """`offset` with the pin folded in, where nothing moves it."""
        if not self.pinned or self.pin_moves:
            return self.offset
        return self.offset - self._kernels(np.zeros((1, len(self.scale))))[0] @ self.weights

    def clip(self, z: Array, u: Array) -> Array:
        """Keep the rates, then the limits, so that the limits hold whatever z says."""
        if len(self.remembered):
            previous = z[:, self.previous]
            u = u.copy()
            moved = np.maximum(u[:, self.remembered], previous + self.rates[:, 0])
            u[:, self.remembered] = np.minimum(moved, previous + self.rates[:, 1])
        u = np.minimum(np.maximum(u, self.limits[:, 0]), self.limits[:, 1])
        return self.projection(z, u) if self.projection else u

    def __call__(self, z: Array) -> Array:
        """(batch, n) to (batch, inputs)."""
        features, u = self.prior(z)
        u = u + self.design_matrix(features) @ self.weights
        if self.safety_filter:
            # Far from its range a model may overflow. The C then gives the target input too.
            u, target = (
                self.safety_filter(z, u),
                self.schedule.at(self.offset, z[:, self.parameters]),
            )
            u = np.where(np.isfinite(u) | ~np.isfinite(z).all(1, keepdims=True), u, target)
        return self.clip(z, u)

    def centre_states(self) -> Array:
        """The centres in the units of z."""
        error = self.centres * self.scale
        parameters = (self.origin[0] + error)[:, self.parameters]
        return error + self.schedule.at(self.origin, parameters)

    def prior_expression(self, z: Any) -> tuple[Any, Any]:
        """`prior` for a CasADi vector z."""
        p = z[self.parameters.tolist(), 0]
        origin, offset, gain = (
            self.schedule.expression(part, p) for part in (self.origin, self.offset, self.gain)
        )
        error = wrapped_expression(z - origin, self.periods)
        return error * (1 / self.scale), offset + gain @ error

    def term_expression(self, features: Any, centre: Any, widths: Any) -> Any:
        """What multiplies one point's weights, on its own side of the switch."""
        kernel = KERNELS[self.kernel]
        value = kernel.expression(widths * features, widths * centre)
        if not self.pinned:
            return value
        target = features * self.at_target(np.ones((1, len(self.scale))))[0]
        return value - kernel.expression(widths * target, widths * centre)

    def expression(self, z: Any) -> Any:
        """u for a CasADi vector z, before clipping."""
        import casadi as ca

        features, u = self.prior_expression(z)
        terms = [
            self.term_expression(features, ca.DM(centre), ca.DM(widths)) * ca.DM(weights)
            for centre, widths, weights in zip(
                self.centres, self.stretches, self.weights, strict=True
            )
        ]
        if self.switch is None:
            return self.guard_expression(z, sum(terms, u))
        first = self.switch[0] + ca.dot(ca.SX(ca.DM(self.switch[1:])), features) >= 0
        u += ca.if_else(first, sum(terms[: self.split]), sum(terms[self.split :]))
        return self.guard_expression(z, u)

    def guard_expression(self, z: Any, u: Any) -> Any:
        return self.safety_filter.expression(z, u) if self.safety_filter else u

    def clip_expression(self, z: Any, u: Any) -> Any:
        """`clip` for CasADi vectors."""
        import casadi as ca

        def within(value: Any, ends: Array, base: Any = 0) -> Any:
            low, high = ends.tolist()
            value = ca.fmax(value, base + low) if low > -np.inf else value
            return ca.fmin(value, base + high) if high < np.inf else value

        rows = ca.vertsplit(u)
        for i, rate, previous in zip(self.remembered, self.rates, self.previous, strict=True):
            rows[i] = within(rows[i], rate, z[int(previous)])
        u = ca.vertcat(*map(within, rows, self.limits))
        return self.projection.expression(z, u) if self.projection else u
