"""The targets over the parameters' ranges, and how they stand to the constraints."""

from dataclasses import dataclass, replace
from typing import Self

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.errors import ProblemError
from kernelmpc.mpc.problem import broken_target
from kernelmpc.plant.model import Model
from kernelmpc.terminal.target import Target, TargetFinder

# A target is on a constraint if it is within this share of the constraint's size.
_ON = 1e-6
# Up to this share beyond it, the schedule follows the target, and so knows where the edge is.
_NEAR = 0.1
# If this many nodes have no equilibrium before any has one, the target is wrong throughout.
_PATIENCE = 80


@dataclass(frozen=True)
class Resting:
    """The targets z and u, with a row for each node, and their rough sizes.

    Attributes:
        kept, near: where the targets keep the constraints, and where they nearly do.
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
    near: Array
    touched: str = ""
    economic: bool = False
    no_lqr: str = ""

    def given_up(self, model: Model) -> Self:
        """No more than a point of reference, which may as well be among the starts."""
        if model.spec.mpc.terminal == "none":
            return replace(self, at_rest=False)
        find, nodes = TargetFinder(model), self.z[:, model.parameters]
        z, u, z_scale, u_scale = _laid_out(
            find, np.array([find.guess(p) for p in nodes]), nodes, self.near
        )
        return replace(self, z=z, u=u, z_scale=z_scale, u_scale=u_scale, at_rest=False)


def _laid_out(
    find: TargetFinder, v: Array, nodes: Array, counts: Array
) -> tuple[Array, Array, Array, Array]:
    """z and u at the targets v, and their rough sizes."""
    model, nx = find.model, find.model.nx
    reach = np.max([find.reach(row) for row in v[counts]], axis=0)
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
    found = resting.kept[:, None]
    broken, touching = broken & found, touching & found
    if not touching.any():
        return resting
    index = int((broken if broken.any() else touching).any(0).argmax())
    label, kept = limits[index].label, resting.kept & ~broken.any(1)
    resting = replace(resting, touched=label)
    if not kept.any():
        row = int(broken.any(1).argmax())
        limit = limits[int(broken[row].argmax())]
        error = broken_target(model, limit, resting.z[row], resting.u[row])
        if choice != "none":
            raise error
        notices.append(f"Warning: {error.cause}")
        return replace(resting, no_lqr=f"the target lies beyond the constraint {label}")
    if resting.economic and choice != "ellipsoid":
        return replace(resting, no_lqr=f"the target lies on the constraint {label}")
    return replace(resting, kept=kept, near=resting.near & np.all(values <= _NEAR * sizes, 1))


def _targets(find: TargetFinder, nodes: Array) -> tuple[list[Target], dict[int, ProblemError]]:
    """A target for each node, with a stand-in and the refusal where there is no equilibrium."""
    targets, refusals = [], dict[int, ProblemError]()
    for row, p in enumerate(nodes):
        try:
            targets.append(find(p))
        except ProblemError as error:
            if find.model.spec.mpc.terminal or len(refusals) == row > _PATIENCE:
                raise next(iter(refusals.values()), error) from None
            targets.append(Target(find.guess(p), True))
            refusals[row] = error
    if len(refusals) == len(nodes):
        raise refusals[0]
    return targets, refusals


def find_resting(model: Model, nodes: Array, notices: list[str]) -> Resting:
    """The target at each row of `nodes`. Adds remarks to `notices`."""
    find = TargetFinder(model)
    targets, refusals = _targets(find, nodes)
    v, found = np.array([t.v for t in targets]), ~np.isin(np.arange(len(nodes)), list(refusals))
    at_rest = all(target.at_rest for target in targets)
    resting = Resting(*_laid_out(find, v, nodes, found), at_rest, found, found)
    if not at_rest:
        notices.append(next(target.notice for target in targets if not target.at_rest))
        return replace(resting, no_lqr="the target is no equilibrium")

    economic = find.from_cost and _is_economic(model, resting)
    resting = _against_limits(model, replace(resting, economic=economic), notices)
    # Targets may end beyond a constraint, where they no longer count, but not before one.
    if refusals and np.array_equal(resting.kept, found):
        raise next(iter(refusals.values()))
    notices += [targets[i].notice for i in np.flatnonzero(resting.kept) if targets[i].notice][:1]
    z_scale, u_scale = _laid_out(find, v, nodes, resting.near)[2:]
    return replace(resting, z_scale=z_scale, u_scale=u_scale)
