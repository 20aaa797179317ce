"""A law's numbers as one vector θ, in units in which each is of the order of 1."""

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.design.data import DesignData
from kernelmpc.model.model import Model

# The kernels see all of a preview or a past up to this length, and so many values of a longer one.
_SEEN = 8


def _axes(model: Model) -> Array:
    """The entries of z that the kernels depend on. The gain takes them all.

    Neighbouring values of a long preview say much the same, and the nearest matter most.
    """
    seen = np.ones(model.nz, bool)
    for at in (*model.previews, *model.history, *model.lags.values()):
        if len(at) > _SEEN:
            seen[at] = False
            seen[at[np.geomspace(1, len(at), _SEEN).round().astype(int) - 1]] = True
    return np.flatnonzero(seen)


class Parametrisation:
    """θ is what is added to the prior's gain and offset, and then one row for each point.

    A row holds weights, a centre, widths and a side: 1 or −1 of the switch, or 0 without one.
    Centres and widths have an entry for each of `axes`.
    """

    def __init__(self, data: DesignData, prior: Law) -> None:
        self.prior, self._data, design = prior, data, data.spec.design
        self.nu, self.nz = nu, nz = prior.gain.shape[1:]
        self._u_scale = data.problem.terminal.u_scale
        self._gain_unit = self._u_scale[:, None] / data.reach
        # Features are in the law's scale, which may be raw.
        self._unit = data.reach / prior.scale
        self._tuned = design.scales == "tuned"
        self.axes = _axes(data.problem.model) if self._tuned else np.arange(nz)
        n = len(self.axes)
        self._spread = np.eye(nz)[self.axes]
        self.shared_size, self.row_size = nu * nz + nu, nu + 2 * n + 1

        gain = np.full((nu, nz), design.prior != "none")
        # A pinned law's input at the target must not change, whatever the parameters are.
        gain[:, prior.parameters] &= not prior.pinned
        offset = np.full(nu, design.prior != "none" and not prior.pinned)
        self._free_shared = np.r_[gain.ravel(), offset]
        self._free_row = np.r_[np.ones(nu + n, bool), np.full(n, self._tuned), False]

    def rows(self, theta: Array) -> Array:
        return theta[self.shared_size :].reshape(-1, self.row_size)

    def with_rows(self, theta: Array, rows: Array) -> Array:
        return np.r_[theta[: self.shared_size], rows.ravel()]

    def free(self, theta: Array) -> Array:
        """Which entries of θ may be fitted."""
        return np.r_[self._free_shared, np.tile(self._free_row, len(self.rows(theta)))]

    def new_rows(self, states: Array, widths: Array, sides: Array) -> Array:
        """Points at these states, with no weight yet. `widths` count where scales are tuned."""
        centres = (self.prior.prior(states)[0] / self._unit)[:, self.axes]
        widths = widths if self._tuned else np.broadcast_to(self._unit, centres.shape)
        return np.c_[np.zeros((len(states), self.nu)), centres, widths, sides]

    def encode(self, law: Law) -> Array:
        gain = (law.gain[0] - self.prior.gain[0]) / self._gain_unit
        offset = (law.offset[0] - self.prior.offset[0]) / self._u_scale
        sides = np.where(np.arange(law.points) < law.split, 1, -1) * (law.switch is not None)
        centres, widths = law.centres / self._unit, law.stretches * self._unit
        parts = law.weights / self._u_scale, centres[:, self.axes], widths[:, self.axes]
        return np.r_[gain.ravel(), offset, np.c_[*parts, sides].ravel()]

    def decode(self, theta: Array) -> Law:
        nu, nz, n, rows = self.nu, self.nz, len(self.axes), self.rows(theta)
        rows = rows[np.argsort(-rows[:, -1], kind="stable")]
        weights, centres, widths, sides = np.split(rows, np.cumsum([nu, n, n]), axis=1)
        gain, offset = self.prior.gain.copy(), self.prior.offset.copy()
        gain[0] += theta[: nu * nz].reshape(nu, nz) * self._gain_unit
        offset[0] += theta[nu * nz : self.shared_size] * self._u_scale
        return replace(
            self.prior,
            gain=gain,
            offset=offset,
            weights=weights * self._u_scale,
            centres=centres @ self._spread * self._unit,
            widths=np.abs(widths) @ self._spread / self._unit
            if self._tuned and len(rows)
            else None,
            switch=self._switch if sides.any() else None,
            split=int((sides > 0).sum()),
        )

    @property
    def _switch(self) -> Array | None:
        plane = self._data.plane
        return None if plane is None else np.r_[1, self.prior.scale] * plane

    def expressions(self, z: Any) -> tuple[dict[str, Any], Any]:
        """The law's part of a `Recursion`, and its input before the clip, for an SX vector z."""
        nu, nz, prior = self.nu, self.nz, self.prior
        shared, term = ca.SX.sym("shared", self.shared_size), ca.SX.sym("term", self.row_size)
        features, total = ca.SX.sym("features", nz + 1), ca.SX.sym("total", nu)
        own, affine = prior.prior_expression(z)
        plane = np.zeros(nz + 1) if self._switch is None else self._switch
        side = 2 * (plane[0] + ca.dot(ca.SX(ca.DM(plane[1:])), own) >= 0) - 1
        own = own * (1 / self._unit)

        weights, cut = term[:nu], nu + len(self.axes)
        centre, widths = (
            ca.SX(ca.DM(self._spread.T)) @ part for part in (term[nu:cut], term[cut:-1])
        )
        value = prior.term_expression(features[:nz], centre, widths)
        if self._switch is not None:
            value *= term[-1] * features[nz] >= 0
        added = ca.reshape(shared[: nu * nz], nz, nu).T @ own + shared[nu * nz :] + total
        parts = {"shared": shared, "features": features, "term": term, "total": total}
        parts |= {"features_of": ca.vertcat(own, side), "term_of": value * weights}
        return parts, prior.guard_expression(z, affine + self._u_scale * added)
