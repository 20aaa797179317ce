"""The equations of the plant at rest, in the unknowns v = (states, inputs, outputs)."""

from collections.abc import Callable
from functools import cached_property

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.batch import BatchFunction
from kernelmpc.core.instructions import dense_function
from kernelmpc.model.equations import column, input_span
from kernelmpc.model.model import Model
from kernelmpc.model.set_points import SetPoints
from kernelmpc.model.shape import has_kinks
from kernelmpc.mpc.terminal_scheduling import parameter_nodes


def _conserved_ties(model: Model) -> list[int]:
    """The states whose `initial` is an expression that stays true, as for a quaternion's norm."""
    tied = [i for i, state in enumerate(model.states.values()) if isinstance(state.initial, str)]
    if not tied:
        return []
    rng, spans = np.random.default_rng(0), np.array([*map(input_span, model.spec.inputs.values())])
    z = model.initial_set.sample(rng.uniform(0.25, 0.75, (16, model.nz)))
    u = rng.uniform(spans[:, 0], spans[:, 1], (16, model.nu))
    parts = [model.nominal_next, (model.x - model.initial_set.states)[tied]]
    step = BatchFunction(dense_function("step", [model.z, model.u], parts), compiled=False)
    after = step(step(z, u)[0], u)[0]
    gaps, moves = (np.abs(part).max(0) for part in (step(after, u)[1], (after - z)[:, tied]))
    return [i for i, gap, move in zip(tied, gaps, moves, strict=True) if gap < 1e-3 * move]


class SteadyStates:
    """Expressions in v and the parameters p. An input in v includes its estimated load.

    Args:
        model, set_points: the plant with its limits, and what the file asks of it.
        reserve: for each limit, a further margin that a steady state leaves unused.

    Attributes:
        drift: 0 at a steady state: the change of each state in a step, each output's error,
            and the gaps in what the file fixes otherwise.
        stage_cost: the file's own expression, or 0.
        limits, excess: the hard and soft limits, and what each keeps at or below 0.
        loads: (v,), what must be taken from v to give the controller's own inputs.
        bounds: (v, 2), the bounds less their margins.
        nodes: the parameters at which polynomials are fitted. The first row is mid-range.
        ranges, scale: the parameters' ranges, and the `reach` of the targets in mid-range.
        linearise, wanted: batch functions of (v, p), for the drift with its Jacobian, and for the
            file's targets.
    """

    def __init__(self, model: Model, set_points: SetPoints, reserve: Array | None = None) -> None:
        self.model, self.set_points = model, set_points
        nx, nu, self.p = model.nx, model.nu, model.p
        values = column(output.value for output in model.outputs.values())
        outputs = ca.SX.sym("y", values.numel())
        self.v, self.inputs = ca.vertcat(model.x, model.u, outputs), slice(nx, nx + nu)
        self.size, self._loads = self.v.numel(), model.z[model.loads.tolist(), 0]
        self.loads = ca.SX.zeros(self.size)
        if len(model.loads):
            self.loads[self.inputs] = self._loads

        rates = model.equations
        change = model.spec.plant.dt * rates if model.continuous else rates - model.x
        # Where a cost picks the steady state, an input's target is one more equation.
        fixed = np.flatnonzero(self.set_points.given & self.set_points.from_cost).tolist()
        tied = [i for i in _conserved_ties(model) if not self.set_points.given[i]]
        further = (
            (self.v - self.set_points.wanted)[fixed, 0],
            (model.x - model.initial_set.states)[tied, 0],
        )
        self.drift = self.at_rest(ca.vertcat(change, values - outputs, *further))
        self._moved = [*range(nx), *range(nx + nu, self.size), *fixed, *tied]
        self.stage_cost = self.at_rest(ca.SX(0) if model.stage_cost is None else model.stage_cost)
        self.limits = model.limits + model.soft_limits
        excess = model.at_rest(model.tightened(self.limits)) + (0 if reserve is None else reserve)
        self.excess = ca.substitute(excess, model.u, model.u - self.loads[self.inputs])
        items = [*model.states.values(), *model.spec.inputs.values()]
        items += [output.spec for output in model.outputs.values()]
        self.bounds = np.array([item.tightened for item in items], float)
        self.linearise = self.function(self.drift, ca.jacobian(self.drift, self.v))
        self.wanted = self.function(self.set_points.wanted)

        self._is_load, ranges = np.isin(model.parameters, model.loads), model.parameter_ranges
        own = parameter_nodes(ranges[~self._is_load])
        self.nodes = np.tile(ranges.mean(1), (len(own), 1))
        self.nodes[:, ~self._is_load] = own

        bounded = np.isfinite(np.ptp(model.input_bounds, axis=1))
        self._input_size = np.where(bounded, np.diff(model.input_bounds)[:, 0] / 2, 1)
        self._least_inputs = np.clip(0, *model.tight_inputs.T)
        finite = np.where(bounded[:, None], model.tight_inputs, self._least_inputs[:, None])
        self._middle_inputs = finite.mean(1)
        self._starts = np.r_[model.initial_states, finite, self._output_ranges(values)]
        self._periods = np.r_[model.periods[:nx], np.zeros(self.size - nx)]
        self.ranges, self.scale = ranges, self.reach(self.guess(self.nodes[:1]))[0]

    def at_rest(self, value: ca.SX) -> ca.SX:
        """An expression of the model's in z and u as one in v and p."""
        value = self.model.at_rest(self.model.nominal(ca.SX(value)))
        return ca.substitute(value, self._loads, ca.SX.zeros(self._loads.shape))

    def function(
        self, *values: ca.SX, further: ca.SX | None = None
    ) -> Callable[[Array, Array], list[Array]]:
        """From rows of v and of (p, further) to each of these values, as (rows, *its shape)."""
        p = self.p if further is None else ca.vertcat(self.p, further)
        dense = dense_function("at_rest", [self.v, p], [ca.SX(value).T for value in values])
        batch = BatchFunction(dense, compiled=False)
        return lambda v, p: [
            result.reshape(len(v), *value.shape)
            for result, value in zip(batch(v, p), values, strict=True)
        ]

    @cached_property
    def effort(self) -> ca.SX:
        """What the inputs cost at rest: by the stage cost, their weights, or else their ranges."""
        model, u = self.model, self.model.u - self.loads[self.inputs]
        slopes = ca.gradient(self.stage_cost, model.u)
        if all(ca.which_depends(self.stage_cost, model.u, 1, False)) and not has_kinks(slopes):
            return ca.substitute(self.stage_cost, model.u, u)
        weights, items = self.set_points.weights[self.inputs], model.spec.inputs.values()
        stated = model.spec.mpc.R or all("weight" in item.model_fields_set for item in items)
        weights = weights if stated and weights.all() else self._input_size**-2.0
        return ca.sumsqr((u - self._least_inputs) * np.sqrt(weights))

    def _output_ranges(self, values: ca.SX) -> Array:
        """Roughly, where the outputs start."""
        model, rng = self.model, np.random.default_rng(0)
        low, high = model.initial_states.T
        x = rng.uniform(low, high, (64, model.nx))
        v = np.c_[x, np.tile(self._least_inputs, (64, 1)), np.zeros((64, values.numel()))]
        p = np.tile(model.parameter_ranges.mean(1), (64, 1))
        y = np.nan_to_num(self.function(self.at_rest(values))(v, p)[0][..., 0])
        return np.c_[y.min(0), y.max(0)]

    def guess(self, p: Array, *, least_inputs: bool = False) -> Array:
        """For rows of p, the file's targets and else the middle of the starts and input bounds."""
        others = self._starts.mean(1)
        others[self.inputs] = self._least_inputs if least_inputs else self._middle_inputs
        wanted = self.wanted(np.zeros((len(p), self.size)), p)[0][..., 0]
        return np.where(self.set_points.given, wanted, others)

    def reach(self, v: Array) -> Array:
        """For targets (..., v), a rough size of each quantity, which follows the user's units."""
        reach = np.abs(self._starts - v[..., None]).max(-1)
        reach = np.where(self._periods > 0, np.minimum(reach, self._periods / 2), reach)
        reach = np.where(reach > 1e-6 * np.abs(v), reach, np.where(v != 0, 0.1 * np.abs(v), 1))
        reach[..., self.inputs] = self._input_size
        return reach

    def scaled_drift(self, v: Array, p: Array, scale: Array) -> tuple[Array, Array]:
        """The drift and its Jacobian, each equation scaled to change by 1 over `scale`."""
        drift, jacobian = self.linearise(v, p)
        sizes = np.linalg.norm(jacobian * scale[..., None, :], axis=2)
        sizes = np.where(sizes > 0, sizes, scale[..., self._moved])
        with np.errstate(invalid="ignore"):
            return drift[..., 0] / sizes, jacobian / sizes[..., None]

    def split(self, v: Array, p: Array) -> tuple[Array, Array]:
        """The rows of z and u that go with rows of v and p."""
        model, u = self.model, v[:, self.inputs]
        if len(model.loads):
            u = u - p[:, self._is_load]
        return model.resting(v[:, : model.nx], p, u), u

    def scales(self, scale: Array) -> tuple[Array, Array]:
        """The sizes of z and u that go with those of v."""
        model, u_scale = self.model, scale[self.inputs]
        half_ranges = np.ptp(model.parameter_ranges, axis=1) / 2
        z_scale = model.resting(scale[None, : model.nx], half_ranges[None], u_scale[None])[0]
        for at, item in zip(model.previews, model.parameter_specs.values(), strict=True):
            if not item.change:
                z_scale[at[1:]] = np.minimum(z_scale[at[1:]], item.rate * np.arange(1, len(at)))
        return z_scale, u_scale

    def show(self, v: Array, rows: Array) -> str:
        """Some entries of v in words."""
        names = self.set_points.names
        return ", ".join(f"{names[i]} = {v[i]:.6g}" for i in np.flatnonzero(rows))

    def where(self, p: Array) -> str:
        """A clause that gives the parameters, if there are any."""
        names = [self.model.arguments[i] for i in self.model.parameters]
        pairs = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, p, strict=True))
        return f" when {pairs}" if pairs else ""
