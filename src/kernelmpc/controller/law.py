"""The kernel law κ̃: the paper's sum of kernels, on top of an affine prior."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.controller.kernels import KERNELS
from kernelmpc.controller.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Law:
    """u = clip(offset + gain e + Σ_i weights_i k(ξ, centres_i)); e = z − origin, ξ = e / scale.

    z holds the states, the parameters, and the previous value of each input in `remembered`.
    `origin`, `offset` and `gain` are scheduled over the parameters.

    Attributes:
        origin, offset, gain: (terms, n), (terms, inputs) and (terms, inputs, n).
        scale, centres, weights: (n,), (points, n) and (points, inputs). Centres are features ξ.
        pinned: subtract the kernel sum at the target, so that u is `offset` there.
        limits: (inputs, 2), what u is clipped to.
        remembered: the inputs whose previous value ends z.
        rates: (remembered, 2), what the change from the previous value is clipped to.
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

    @property
    def points(self) -> int:
        return len(self.centres)

    @cached_property
    def parameters(self) -> slice:
        """Where the parameters lie in z. The previous inputs follow them."""
        end = len(self.scale) - len(self.remembered)
        return slice(end - len(self.schedule.ranges), end)

    def prior(self, z: Array) -> tuple[Array, Array]:
        """The features ξ (batch, n) and the affine part of u (batch, inputs)."""
        if len(self.origin) == 1:
            error = z - self.origin[0]
            return error / self.scale, self.offset[0] + error @ self.gain[0].T
        basis = self.schedule.basis(z[:, self.parameters])
        error = z - basis @ self.origin
        linear = np.einsum("bij,bj->bi", np.tensordot(basis, self.gain, 1), error)
        return error / self.scale, basis @ self.offset + linear

    def at_target(self, features: Array) -> Array:
        """The features of the target that goes with each row's parameters."""
        target = np.zeros_like(features[: None if len(self.schedule.ranges) else 1])
        target[:, self.parameters] = features[: len(target), self.parameters]
        return target

    def design_matrix(self, features: Array) -> Array:
        """What multiplies the weights, as (batch, points)."""
        kernel = KERNELS[self.kernel]
        matrix = kernel(features, self.centres)
        return matrix - kernel(self.at_target(features), self.centres) if self.pinned else matrix

    def constant_offset(self) -> Array:
        """`offset` with the pin folded in, where no parameter moves it."""
        if not self.pinned or len(self.schedule.ranges):
            return self.offset
        at_target = KERNELS[self.kernel](np.zeros((1, len(self.scale))), self.centres)[0]
        return self.offset - at_target @ self.weights

    def clip(self, z: Array, u: Array) -> Array:
        """Keep the rates, then the limits, so that the limits hold whatever z says."""
        if len(self.remembered):
            previous = z[:, self.parameters.stop :]
            u = u.copy()
            moved = np.maximum(u[:, self.remembered], previous + self.rates[:, 0])
            u[:, self.remembered] = np.minimum(moved, previous + self.rates[:, 1])
        return np.minimum(np.maximum(u, self.limits[:, 0]), self.limits[:, 1])

    def __call__(self, z: Array) -> Array:
        """(batch, n) to (batch, inputs)."""
        features, u = self.prior(z)
        return self.clip(z, u + self.design_matrix(features) @ self.weights)

    def centre_states(self) -> Array:
        """The centres in the units of z."""
        error = self.centres * self.scale
        parameters = (self.origin[0] + error)[:, self.parameters]
        return error + self.schedule.at(self.origin, parameters)

    def expression(self, z: Any, **symbolic: Any) -> Any:
        """u for a CasADi vector z, before clipping.

        `offset`, `gain`, `scale`, `centres` and `weights` may be given as CasADi matrices. They
        replace the law's own, the first two in mid-range only.
        """
        import casadi as ca

        def scheduled(name: str) -> Any:
            quantity = getattr(self, name).copy()
            middle = symbolic.get(name, ca.DM(quantity[0]))
            quantity[0] = 0
            return middle + self.schedule.expression(quantity, z[self.parameters, 0])

        scale, centres, weights = (
            symbolic.get(name, ca.DM(getattr(self, name)))
            for name in ("scale", "centres", "weights")
        )
        error = z - scheduled("origin")
        u = scheduled("offset") + scheduled("gain") @ error
        features = error * (1 / scale)
        target = features * ca.DM(self.at_target(np.ones((1, len(self.scale))))[0])
        kernel = KERNELS[self.kernel]
        for i in range(self.points):
            value = kernel.expression(features, centres[i, :].T)
            if self.pinned:
                value -= kernel.expression(target, centres[i, :].T)
            u += value * weights[i, :].T
        return u

    def clip_expression(self, z: Any, u: Any) -> Any:
        """`clip` for CasADi vectors."""
        import casadi as ca

        def within(value: Any, ends: Array, base: Any = 0) -> Any:
            low, high = ends.tolist()
            value = ca.fmax(value, base + low) if low > -np.inf else value
            return ca.fmin(value, base + high) if high < np.inf else value

        rows = ca.vertsplit(u)
        for j, i in enumerate(self.remembered):
            rows[i] = within(rows[i], self.rates[j], z[self.parameters.stop + j])
        return ca.vertcat(*map(within, rows, self.limits))
