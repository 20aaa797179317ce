"""The targets for many values of the parameters, and how they stand to the limits."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model.actuator_relays import switching_weights
from kernelmpc.model.problem import smooth_cost
from kernelmpc.mpc.target_equations import SteadyStates
from kernelmpc.mpc.target_step import Optimum

# A target is on a limit if it is within this share of the limit's size.
_ON = 1e-6
# Up to this share beyond it, the target is still followed, so that the edge can be found.
_NEAR = 0.1
# The nodes that are added where some have no target, and those that a rough K and P take.
_FURTHER, _FEW = 300, 100
# The least weight of a spare input, as a share of the cost of the starts.
_SLIGHT = 1e-5


@dataclass(frozen=True)
class Resting:
    """The targets v (rows, states + inputs + outputs) at the parameters p (rows, parameters).

    Attributes:
        optimum: what the targets minimise. None if they are no equilibria, but a mere reference.
        cheapest: where that leaves inputs to spare, what those minimise.
        kept, near: the rows whose target keeps the limits, and those whose target nearly does.
        active: (rows, limits), the limits that each target lies on or beyond.
        nearest: some targets are not the file's, which cannot be reached.
        beyond: the label of a limit that every target breaks.
    """

    steady: SteadyStates
    p: Array
    v: Array
    optimum: Optimum | None
    kept: Array
    near: Array
    active: Array
    cheapest: Optimum | None = None
    nearest: bool = False
    beyond: str = ""

    @property
    def nodes(self) -> Array:
        """The rows to fit to. Where some have no target, further rows make up for them."""
        count = len(self.steady.nodes)
        return np.arange(len(self.p)) < (count if self.near.all() else count + _FURTHER)

    @cached_property
    def lqr_nodes(self) -> Array:
        """The rows at which K and P are found. Few will do if no terminal set rests on them."""
        rows, few = self.kept & self.nodes, self.nearest or self.steady.model.outputs
        return rows & (np.cumsum(rows) <= _FEW) if few else rows

    @cached_property
    def reach(self) -> Array:
        """A rough size of each entry of v."""
        return self.steady.reach(self.v[self.near & self.nodes]).max(0)

    @cached_property
    def determined(self) -> Array:
        """The entries of v that are unique, be it only because a weight pulls them there."""
        if self.optimum is None:
            return np.zeros(self.steady.size, bool)
        pulled = (self.steady.set_points.weights > 0) & (self.steady.model.stage_cost is None)
        return self.optimum.determined | pulled

    @property
    def touched(self) -> tuple[str, ...]:
        return tuple(self.steady.limits[i].label for i in np.flatnonzero(self.active.any(0)))

    @cached_property
    def exact(self) -> Array:
        """The entries of v that are the file's own targets in every row that counts."""
        v, wanted = self.v[self.near], self.steady.guess(self.p[self.near])
        same = np.abs(v - wanted) <= 1e-7 * self.steady.reach(wanted)
        return self.steady.set_points.given & same.all(0)

    @cached_property
    def pull(self) -> Array:
        """A slight weight for each spare input that the file leaves without one.

        A heater and a cooler that only pay for their moves would else stay on against each other.
        """
        steady, model = self.steady, self.steady.model
        if not (self.optimum and self.kept.any()):
            return np.zeros(model.nu)
        (z,), (u,) = steady.split(self.v[self.kept][:1], self.p[self.kept][:1])
        calm = switching_weights(model, z, u)
        if not (self.cheapest and self.touched):
            return calm
        cost = smooth_cost(model, ca.SX(z), ca.SX(u))
        weighted = ca.which_depends(steady.at_rest(cost), model.u, 1, False)
        z_scale, u_scale = steady.scales(self.reach)
        costs = ca.Function("cost", [model.z, model.u], [cost])(z[:, None] + np.diag(z_scale), u)
        slight = _SLIGHT * np.nanmax(np.abs(costs.full())) / u_scale**2
        moves = np.array([item.rate_weight or 0 for item in model.spec.inputs.values()])
        # Against the weight on its moves, an input returns with this time constant in steps.
        steps = max(model.spec.mpc.horizon / 4, 1)
        return calm + np.where(weighted, 0, np.maximum(slight, moves / steps**2))

    @cached_property
    def sloped(self) -> Array:
        """The rows at whose target a free-form stage cost has a slope, as an economic one does."""
        return self.kept & has_slope(self.steady, self.v, self.p)


def reference_point(steady: SteadyStates, p: Array, *, least_inputs: bool = False) -> Resting:
    """The file's targets as they stand, and else a point among the starts, for scaling."""
    rows, active = np.ones(len(p), bool), np.zeros((len(p), len(steady.limits)), bool)
    return Resting(steady, p, steady.guess(p, least_inputs=least_inputs), None, rows, rows, active)


def has_slope(steady: SteadyStates, v: Array, p: Array) -> Array:
    """For each row, whether the stage cost's slope is more than rounding."""
    cost, reach = steady.stage_cost, steady.reach(v)
    function = steady.function(cost, ca.gradient(cost, steady.v))
    (value, slope), further = function(v, p), function(v + reach, p)[0]
    rise = np.abs(further - value)[:, 0, 0]
    return np.sum(np.abs(slope[..., 0]) * reach, axis=1) > 1e-3 * rise


def against_limits(steady: SteadyStates, p: Array, v: Array, optimum: Optimum | None) -> Resting:
    """The targets v, with how they stand to the limits. Rows that are NaN have no target."""
    excess, slopes = steady.function(steady.excess, ca.jacobian(steady.excess, steady.v))(v, p)
    found, excess = ~np.isnan(v[:, 0]), excess[..., 0]
    sizes = np.abs(slopes) @ np.fmax.reduce(steady.reach(v[found]), initial=0)
    kept, near = (found & ~np.any(excess > share * sizes, axis=1) for share in (_ON, _NEAR))
    # Rounding must not leave a target a hair beyond its bound.
    loads = steady.function(steady.loads)(v, p)[0][..., 0]
    v = np.where(kept[:, None], np.clip(v, *(ends + loads for ends in steady.bounds.T)), v)
    return Resting(steady, p, v, optimum, kept, near, found[:, None] & (excess >= -_ON * sizes))
