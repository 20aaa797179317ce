"""The targets over the parameters' ranges, and how they stand to the constraints."""

from dataclasses import dataclass, replace
from typing import Self

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.mpc.problem import broken_target
from kernelmpc.mpc.target import TargetFinder
from kernelmpc.plant.model import Model

# A target is on a constraint if it is within this share of the constraint's size.
_ON = 1e-6


@dataclass(frozen=True)
class Resting:
    """The targets z and u, with a row for each node, and their rough sizes.

    Attributes:
        kept: where the targets keep the constraints.
        touched: a constraint that some target lies on or beyond, if any.
        economic: a free-form cost would fall if the plant left its steady state.
        no_lqr: why an LQR would make no sense here, if so.
    """

    z: Array
    u: Array
    z_scale: Array
    u_scale: Array
    at_rest: bool
    kept: Array
    touched: str = ""
    economic: bool = False
    no_lqr: str = ""

    def given_up(self, model: Model) -> Self:
        """No more than a point of reference, which may as well be among the starts."""
        if model.spec.mpc.terminal == "none":
            return replace(self, at_rest=False)
        find, nodes = TargetFinder(model), self.z[:, model.parameters]
        z, u, z_scale, u_scale = _laid_out(find, np.array([find.guess(p) for p in nodes]), nodes)
        return replace(self, z=z, u=u, z_scale=z_scale, u_scale=u_scale, at_rest=False)


def _laid_out(find: TargetFinder, v: Array, nodes: Array) -> tuple[Array, Array, Array, Array]:
    """z and u at the targets v, and their rough sizes."""
    model, nx = find.model, find.model.nx
    reach = np.max([find.reach(row) for row in v], axis=0)
    half_ranges = np.ptp(model.parameter_ranges, axis=1) / 2
    z_scale = model.resting(reach[None, :nx], half_ranges[None], reach[None, nx:])[0]
    for at, item in zip(model.previews, model.spec.all_parameters.values(), strict=True):
        if not item.change:
            z_scale[at[1:]] = np.minimum(z_scale[at[1:]], item.rate * np.arange(1, len(at)))
    return model.resting(v[:, :nx], nodes, v[:, nx:]), v[:, nx:], z_scale, reach[nx:]


def _values_and_sizes(model: Model, resting: Resting, value: ca.SX) -> tuple[Array, Array]:
    """A vector at each target, and how much its tangent changes over the rough sizes."""
    v = ca.vertcat(model.z[model.moving.tolist()], model.u)
    size = ca.fabs(ca.jacobian(value, v)) @ np.r_[resting.z_scale[model.moving], resting.u_scale]
    function = ca.Function("at", [model.z, model.u], [value, size]).map(len(resting.z))
    values, sizes = function(resting.z.T, resting.u.T)
    return values.full().T, sizes.full().T


def _is_economic(model: Model, resting: Resting) -> bool:
    if model.stage_cost is None:
        return False
    at_target, slope = _values_and_sizes(model, resting, model.stage_cost)
    moved = replace(resting, z=resting.z.copy(), u=resting.u + resting.u_scale)
    moved.z[:, model.moving] += resting.z_scale[model.moving]
    rise = np.abs(_values_and_sizes(model, moved, model.stage_cost)[0] - at_target)
    return bool(np.any(slope > 1e-3 * rise))


def _against_limits(model: Model, resting: Resting, notices: list[str]) -> Resting:
    limits, choice = model.limits + model.soft_limits, model.spec.mpc.terminal
    if not limits:
        return resting
    values, sizes = _values_and_sizes(model, resting, model.tightened(limits))
    broken, touching = values > _ON * sizes, values >= -_ON * sizes
    if not touching.any():
        return resting
    index = int((broken if broken.any() else touching).any(0).argmax())
    label, kept = limits[index].label, np.asarray(~broken.any(1))
    resting = replace(resting, touched=label)
    if not kept.any():
        index = int(broken[0].argmax())
        error = broken_target(model, limits[index], resting.z[0], resting.u[0])
        if choice != "none":
            raise error
        notices.append(f"Warning: {error.cause}")
        return replace(resting, no_lqr=f"the target lies beyond the constraint {label}")
    if resting.economic and choice != "ellipsoid":
        return replace(resting, no_lqr=f"the target lies on the constraint {label}")
    return replace(resting, kept=kept)


def find_resting(model: Model, nodes: Array, notices: list[str]) -> Resting:
    """The target at each row of `nodes`. Adds remarks to `notices`."""
    find = TargetFinder(model)
    targets = [find(p) for p in nodes]
    notices += [target.notice for target in targets if target.notice][:1]
    at_rest = all(target.at_rest for target in targets)
    z, u, z_scale, u_scale = _laid_out(find, np.array([target.v for target in targets]), nodes)
    resting = Resting(z, u, z_scale, u_scale, at_rest, np.ones(len(nodes), bool))
    if not at_rest:
        return replace(resting, no_lqr="the target is no equilibrium")
    economic = find.from_cost and _is_economic(model, resting)
    return _against_limits(model, replace(resting, economic=economic), notices)
