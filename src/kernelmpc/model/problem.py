"""A model together with its target and terminal ingredients: all that the MPC is made from."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Literal

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import Key
from kernelmpc.core.instructions import record
from kernelmpc.core.schedule import Schedule
from kernelmpc.core.tape import Tape
from kernelmpc.core.wrapping import wrapped_expression
from kernelmpc.model.equations import column
from kernelmpc.model.model import Limit, Model
from kernelmpc.model.set_points import SetPoints

# A target breaks a limit if by more than this share of the limit's size.
_BROKEN = 1e-5
# Far beyond a limit the target is not followed. That shows as a drift of this share.
_ADRIFT = 5e-3

Source = Literal["given", "derived", "absent"]


@dataclass(frozen=True)
class Terminal:
    """The target, the local law u = offset + K e and V = eᵀ P e, with e = z − origin.

    Attributes:
        schedule: the monomials of the parameters over which the first axis of the next five runs.
        origin, offset: the polynomial part of the target. Row 0 is the target in mid-range.
        K: None if no linear law stabilises the target, or if the MPC does not rest there.
        P: None if the MPC has no V. `no_lqr` then says why.
        slope: for an economic cost, the terminal cost is V + slope · e.
        deviation: from the parameters to what the target (nz + nu,) has beyond the polynomials.
        error: of the parts of the target that were solved for, as a share of their scales.
        alpha: the terminal set is V ≤ alpha. None if there is no set.
        at_rest: whether the target is an equilibrium. If not, it is a mere point of reference.
        z_scale, u_scale: typical sizes, in the user's units.
        multistart: further guesses (count, horizon, nu), as `guesses.rollout` takes them.
        veers: whether the usual guesses that veer off have been seen to be of any use.
        determined: (nx + nu,), the states and inputs whose target is unique.
        nearest: whether a set-point that cannot be reached gives the nearest one that can.
        pull: (nu,), weights that the MPC adds to keep spare inputs at their cheapest.
        touched: the labels of the limits on which the target lies.
        sources: where the target comes from, for each state or output that the user cares about.
    """

    schedule: Schedule
    origin: Array
    offset: Array
    K: Array | None
    P: Array | None
    alpha: float | None
    at_rest: bool
    z_scale: Array
    u_scale: Array
    no_lqr: str
    multistart: Array = field(default_factory=lambda: np.zeros(0))
    veers: bool = True
    slope: Array | None = None
    deviation: Tape | None = None
    error: float = 0
    determined: Array = field(default_factory=lambda: np.ones(0, bool))
    nearest: bool = False
    pull: Array = field(default_factory=lambda: np.zeros(0))
    touched: tuple[str, ...] = ()
    sources: dict[str, Source] = field(default_factory=dict)

    @cached_property
    def target(self) -> Tape:
        """From the parameters to the whole origin (nz,) and offset (nu,)."""
        p = ca.SX.sym("p", len(self.schedule.ranges))
        whole = self.schedule.expression(np.c_[self.origin, self.offset], p)
        return record([p], whole + self.deviation.expression(p) if self.deviation else whole)

    def at(self, p: Array) -> tuple[Array, Array]:
        """The origin (batch, nz) and the offset (batch, nu) at parameters (batch, parameters)."""
        both, nz = self.target(p), len(self.z_scale)
        return both[:, :nz], both[:, nz:]


@dataclass(frozen=True)
class Output:
    """A state or an output that the user cares about.

    Attributes:
        value, target: expressions in z. The target is None if the problem file implies none.
        scale: a typical distance from the target, in the user's units.
        period: 0 unless the quantity is periodic.
        source: a `given` target is the file's own expression. A `derived` one was solved for.
        wanted: the file's own target, if it gives one. It may be out of reach.
        accuracy: how far a derived target may be from the true solution, in the user's units.
    """

    name: str
    value: ca.SX
    target: ca.SX | None
    scale: float
    period: float
    source: Source = "given"
    wanted: ca.SX | None = None
    accuracy: float = 0


def corners(dimensions: int, most: int) -> Array:
    """The corners of the unit cube, or `most` of them where it has more."""
    if 2**dimensions <= most:
        return np.array(list(product((0.0, 1.0), repeat=dimensions)))
    return np.random.default_rng(0).integers(2, size=(most, dimensions)).astype(float)


def show_target(model: Model, z: Array, u: Array) -> str:
    """A target in words: its outputs or else its states, the parameters, and the inputs."""
    values = ca.Function("outputs", [model.z], [_output_values(model)])(z).full().ravel()
    shown = dict(zip(model.outputs, values, strict=True)) or dict(
        zip(model.states, z, strict=False)
    )
    shown |= {model.arguments[i]: z[i] for i in model.parameters if i not in model.loads}
    parts = shown.items(), zip(model.inputs, u, strict=True)
    return "; ".join(", ".join(f"{name} = {v:.6g}" for name, v in part) for part in parts)


def broken_target(model: Model, limit: Limit, z: Array, u: Array) -> tuple[Key, str, str]:
    """The key, the cause and the remedy, for a target (z, u) that breaks a tightened limit."""
    margin = f" by the margin {limit.margin:g}" if limit.margin else ""
    ways = ["move the target"]
    if len(model.parameters):
        ways.append("narrow the parameters' ranges")
    if limit.margin:
        ways.append("lessen the margin")
    cause = f"the target ({show_target(model, z, u)}) must keep {limit.label}{margin}, and does not"
    return limit.key, cause, f"{', '.join(ways)}, or widen that limit"


def _output_values(model: Model) -> ca.SX:
    return column(output.value for output in model.outputs.values())


def _at_origin(model: Model, value: ca.SX, origin: ca.SX) -> ca.SX:
    """An expression in z at the target that goes with the present parameters."""
    moving = model.moving.tolist()
    return ca.substitute(value, model.z[moving], origin[moving])


def smooth_cost(model: Model, origin: ca.SX, offset: ca.SX) -> ca.SX:
    """ℓ(z, u) without the price of soft bounds, for the target origin (nz,) and offset (nu,)."""
    spec, cost = model.spec, model.stage_cost
    if cost is None:
        q = spec.mpc.Q or np.diag([state.weight for state in model.states.values()])
        r = spec.mpc.R or np.diag([item.weight for item in spec.inputs.values()])
        dx = wrapped_expression(model.x - origin[: model.nx], model.periods[: model.nx])
        du = model.u - offset
        cost = ca.dot(dx, ca.sparsify(ca.DM(q)) @ dx) + ca.dot(du, ca.sparsify(ca.DM(r)) @ du)
        for output in model.outputs.values():
            cost += (
                output.spec.weight * (output.value - _at_origin(model, output.value, origin)) ** 2
            )
    for j, i in enumerate(model.remembered.tolist()):
        move = model.u[i] - model.z[model.previous[j]]
        cost = cost + (spec.inputs[model.inputs[i]].rate_weight or 0) * move**2
    return cost


def pull_cost(model: Model, offset: ca.SX, pull: Array) -> ca.SX:
    """What `Terminal.pull` adds to the MPC's cost, for the target input `offset`."""
    return ca.dot(ca.SX(pull), (model.u - offset) ** 2) if pull.any() else ca.SX(0)


@dataclass(frozen=True)
class Problem:
    """Expressions here are in the model's symbols and the user's units."""

    model: Model
    terminal: Terminal

    def _scheduled(self, quantity: Array) -> ca.SX:
        return self.terminal.schedule.expression(quantity, self.model.p)

    @cached_property
    def _target(self) -> ca.SX:
        return self.terminal.target.expression(self.model.p)

    @property
    def origin(self) -> ca.SX:
        """The target of z, (nz,), as an expression in the parameters."""
        return self._target[: self.model.nz]

    @property
    def offset(self) -> ca.SX:
        """The input at the target, (nu,), as an expression in the parameters."""
        return self._target[self.model.nz :]

    @cached_property
    def error(self) -> ca.SX:
        return wrapped_expression(self.model.z - self.origin, self.model.periods)

    @cached_property
    def smooth_cost(self) -> ca.SX:
        """The MPC's stage cost, without the price of soft bounds."""
        pull = pull_cost(self.model, self.offset, self.terminal.pull)
        return smooth_cost(self.model, self.origin, self.offset) + pull

    @cached_property
    def stage_cost(self) -> ca.SX:
        """What a step of any controller costs by the file, with the price of soft bounds."""
        prices = (limit.price * ca.fmax(limit.g, 0) for limit in self.model.soft_limits)
        return sum(prices, smooth_cost(self.model, self.origin, self.offset))

    @cached_property
    def outputs(self) -> list[Output]:
        """The quantities that settling, tracking and the figures speak of."""
        model, terminal, asked = self.model, self.terminal, SetPoints(self.model)
        values, found = ca.vertcat(model.x, model.u, _output_values(model)), []
        for name, source in terminal.sources.items():
            # An output may have the name of the state that it is.
            i = max(k for k in np.flatnonzero(asked.cared).tolist() if asked.names[k] == name)
            reached = _at_origin(model, values[i], self.origin)
            wanted = asked.wanted[i] if asked.given[i] else None
            target = {"given": wanted, "derived": reached, "absent": None}[source]
            if i < model.nx:
                scale, period = float(terminal.z_scale[i]), float(model.periods[i])
            else:
                scale, period = self._largest_at_starts(values[i] - reached), 0
            accuracy = terminal.error * scale if source == "derived" else 0
            found.append(Output(name, values[i], target, scale, period, source, wanted, accuracy))
        return found

    def _largest_at_starts(self, error: ca.SX) -> float:
        """Or, if it starts next to 0, a tenth of what it changes over the scales."""
        z = self.starts(corners(self.model.nz, 256))
        largest = np.nanmax(np.abs(ca.Function("error", [self.model.z], [error])(z.T).full()))
        return float(max(largest, self.size(error)[0] / 10))

    @cached_property
    def local_law(self) -> ca.SX:
        """The LQR law, or the target input where there is none."""
        offset, gain = self.offset, self.terminal.K
        return offset if gain is None else offset + self._scheduled(gain) @ self.error

    @cached_property
    def lyapunov(self) -> ca.SX:
        """V, or 0 where there is no LQR."""
        if self.terminal.P is None:
            return ca.SX(0)
        return ca.dot(self.error, self._scheduled(self.terminal.P) @ self.error)

    @cached_property
    def terminal_cost(self) -> ca.SX:
        if self.model.terminal_cost is not None:
            return self.model.terminal_cost
        if self.terminal.slope is not None:
            return self.lyapunov + ca.dot(self._scheduled(self.terminal.slope), self.error)
        return ca.SX(0) if self.model.spec.mpc.terminal == "none" else self.lyapunov

    def limits(self, *kinds: str) -> list[Limit]:
        return [limit for limit in self.model.limits if limit.kind in kinds]

    def target(self, z: Array) -> tuple[Array, Array]:
        """The target state and input that go with the parameters in each row of z."""
        p = z[:, self.model.parameters]
        state, action = self.terminal.at(p)
        for at, value in zip(self.model.previews, p.T, strict=True):
            state[:, at] = value[:, None]
        return state, action

    @cached_property
    def _target_excess(self) -> ca.Function:
        model = self.model
        g = model.tightened(model.limits + model.soft_limits)
        drift = (model.nominal_next - model.z)[: model.nx]
        drift = wrapped_expression(drift, model.periods[: model.nx])
        return ca.Function(
            "excess", [model.z, model.u], [g / self.size(g), drift / self.size(drift)]
        )

    def broken_targets(self, z: Array) -> Array:
        """For each row, which of `limits + soft_limits` its parameters' target breaks, or −1."""
        model = self.model
        possible = len(model.parameters) and (model.limits or model.soft_limits)
        if not (possible and len(z) and self.terminal.at_rest):
            return np.full(len(z), -1)
        values = self._target_excess.map(len(z))(*(part.T for part in self.target(z)))
        excess, drift = (value.full() for value in values)
        # A target that was solved for within the limits keeps them but for its error.
        solved = self.terminal.nearest or (model.stage_cost is not None and self.terminal.touched)
        tolerance = max(_BROKEN, 10 * self.terminal.error) if solved else _BROKEN
        kept = (excess.max(0) <= tolerance) & (np.abs(drift).max(0) <= _ADRIFT)
        return np.where(kept | ~np.isfinite(z).all(1), -1, excess.argmax(0))

    def target_fault(self, z: Array) -> tuple[Key, str, str]:
        """The key, the cause and the remedy, for a start (nz,) that `broken_targets` marks."""
        model = self.model
        limit = (model.limits + model.soft_limits)[self.broken_targets(z[None])[0]]
        state, action = (part[0] for part in self.target(z[None]))
        if np.abs(self._target_excess(state, action)[1].full()).max() <= _ADRIFT:
            return broken_target(model, limit, state, action)
        values = ", ".join(f"{model.arguments[i]} = {z[i]:.6g}" for i in model.parameters)
        cause = f"at {values} the plant cannot rest at its target within the constraints"
        return ("parameters",), cause, "narrow the parameters' ranges"

    def starts(self, unit: Array) -> Array:
        """Map points (batch, nz) of the unit cube onto the initial set."""
        return self.model.initial_set.sample(unit, lambda z: self.target(z)[1])

    def size(self, value: ca.SX) -> Array:
        """How much each entry of an expression in z and u changes over their scales."""
        model, terminal = self.model, self.terminal
        function = ca.Function("size", [ca.vertcat(model.z, model.u)], [value])
        scale = np.r_[terminal.z_scale, terminal.u_scale]
        start = self.starts(np.full((1, model.nz), 0.5))[0]
        changes = []
        for z in (terminal.origin[0], start):
            point = np.r_[z, terminal.offset[0]][:, None]
            moved = function(point + np.c_[np.diag(scale), -np.diag(scale)]).full()
            changes.append(np.abs(moved - function(point).full()))
        size = np.nan_to_num(np.hstack(changes), nan=0, posinf=0).max(1, initial=0)
        return np.where(size > 0, size, 1)
