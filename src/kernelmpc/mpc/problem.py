"""A model together with its target and terminal ingredients: all that the MPC is made from."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, Literal

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.errors import ProblemError
from kernelmpc.controller.schedule import Schedule
from kernelmpc.controller.tape import Tape
from kernelmpc.controller.wrapping import wrapped_expression
from kernelmpc.native.instructions import record
from kernelmpc.plant.model import Limit, Model

# A scheduled target breaks a constraint if by more than this share of the constraint's size.
_BROKEN = 1e-5
# Far beyond a constraint the schedule is not fitted. That shows as a drift of this share.
_ADRIFT = 5e-3


@dataclass(frozen=True)
class Terminal:
    """The target, the local law u = offset + K (z − origin), and V = (z − origin)ᵀ P (z − origin).

    Attributes:
        origin, offset, K, P: scheduled over the parameters. K and P are None without an LQR.
        alpha: the terminal set is V ≤ alpha. None if there is no set.
        at_rest: whether the target is an equilibrium at which the plant should end.
        z_scale, u_scale: typical sizes, in the user's units.
        no_lqr: why there is no LQR, if there is none.
        multistart: further guesses (count, horizon, nu), as `guesses.rollout` takes them.
        determined: (nx + nu,), the states and inputs whose target is unique.
        nearest: whether a set-point that cannot be reached gives the nearest one that can.
        touched: the labels of the limits on which the target lies.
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
    determined: Array = field(default_factory=lambda: np.ones(0, bool))
    nearest: bool = False
    touched: tuple[str, ...] = ()

    @cached_property
    def target(self) -> Tape:
        """From the parameters to the origin (nz,) and the offset (nu,)."""
        p = ca.SX.sym("p", len(self.schedule.ranges))
        return record([p], self.schedule.expression(np.c_[self.origin, self.offset], p))

    def at(self, p: Array) -> tuple[Array, Array]:
        """The origin (batch, nz) and the offset (batch, nu) at parameters (batch, parameters)."""
        both, nz = self.target(p), len(self.z_scale)
        return both[:, :nz], both[:, nz:]


@dataclass(frozen=True)
class Output:
    """A state or an output that the user cares about.

    Attributes:
        value, target: expressions in z. The target is the problem file's own and not a fit to it.
            It is None if the file implies none.
        scale: a typical distance from the target, in the user's units.
        period: 0 unless the quantity is periodic.
    """

    name: str
    value: ca.SX
    target: ca.SX | None
    scale: float
    period: float
    source: Literal["given", "derived", "absent"] = "given"
    wanted: ca.SX | None = None


def corners(dimensions: int, most: int) -> Array:
    """The corners of the unit cube, or `most` of them where it has more."""
    if 2**dimensions <= most:
        return np.array(list(product((0.0, 1.0), repeat=dimensions)))
    return np.random.default_rng(0).integers(2, size=(most, dimensions)).astype(float)


def show_target(model: Model, z: Array, u: Array) -> str:
    inputs = ", ".join(f"{name} = {v:.6g}" for name, v in zip(model.inputs, u, strict=True))
    shown = [*range(model.nx), *model.parameters]
    return ", ".join(f"{model.arguments[i]} = {z[i]:.6g}" for i in shown) + f"; {inputs}"


def broken_target(model: Model, limit: Limit, z: Array, u: Array) -> ProblemError:
    """The refusal of a target (z, u) that breaks a tightened constraint."""
    margin = f" by the margin {limit.margin:g}" * bool(limit.margin)
    ways = ["Move the target" + " or narrow the parameters' ranges" * bool(len(model.parameters))]
    ways += ["lessen the margin"] * bool(limit.margin) + ["or widen that constraint"]
    cause = f"the target ({show_target(model, z, u)}) must keep {limit.label}{margin}, and does not"
    return ProblemError(limit.key, f"{cause}. {', '.join(ways)}.")


def smooth_cost(model: Model, origin: Any, offset: Any) -> Any:
    """ℓ(z, u) without the price of soft bounds, for a target given as CasADi vectors."""
    spec, cost = model.spec, model.stage_cost
    if cost is None:
        q = spec.mpc.Q or np.diag([state.weight for state in spec.states.values()])
        r = spec.mpc.R or np.diag([item.weight for item in spec.inputs.values()])
        dx = wrapped_expression(model.x - origin[: model.nx], model.periods[: model.nx])
        du = model.u - offset
        cost = ca.dot(dx, ca.sparsify(ca.DM(q)) @ dx) + ca.dot(du, ca.sparsify(ca.DM(r)) @ du)
    for j, i in enumerate(model.remembered.tolist()):
        move = model.u[i] - model.z[model.previous[j]]
        cost = cost + (spec.inputs[model.inputs[i]].rate_weight or 0) * move**2
    return cost


@dataclass(frozen=True)
class Problem:
    """Expressions here are in the model's symbols and the user's units."""

    model: Model
    terminal: Terminal

    def _scheduled(self, quantity: Array) -> Any:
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
    def error(self) -> Any:
        return wrapped_expression(self.model.z - self.origin, self.model.periods)

    @cached_property
    def smooth_cost(self) -> Any:
        return smooth_cost(self.model, self.origin, self.offset)

    @cached_property
    def stage_cost(self) -> Any:
        """What a step of any controller costs, with the price of soft bounds."""
        prices = (limit.price * ca.fmax(limit.g, 0) for limit in self.model.soft_limits)
        return sum(prices, self.smooth_cost)

    @cached_property
    def outputs(self) -> list[Output]:
        """The quantities that settling, tracking and the figures speak of."""
        model, terminal = self.model, self.terminal
        target = self.origin
        return [
            Output(
                name,
                model.x[i],
                target[i] if terminal.at_rest else None,
                float(terminal.z_scale[i]),
                float(model.periods[i]),
                "given" if terminal.at_rest else "absent",
            )
            for i, name in enumerate(model.spec.states)
        ]

    @cached_property
    def local_law(self) -> Any:
        """The LQR law, or the target input where there is none."""
        offset, gain = self.offset, self.terminal.K
        return offset if gain is None else offset + self._scheduled(gain) @ self.error

    @cached_property
    def lyapunov(self) -> Any:
        """V, or 0 where there is no LQR."""
        if self.terminal.P is None:
            return ca.SX(0)
        return ca.dot(self.error, self._scheduled(self.terminal.P) @ self.error)

    @cached_property
    def terminal_cost(self) -> Any:
        if self.model.terminal_cost is not None:
            return self.model.terminal_cost
        return ca.SX(0) if self.model.spec.mpc.terminal == "none" else self.lyapunov

    def limits(self, *kinds: str) -> list[Limit]:
        return [limit for limit in self.model.limits if limit.kind in kinds]

    def target(self, z: Array) -> tuple[Array, Array]:
        """The target state and input that go with the parameters in each row of z."""
        terminal, p = self.terminal, z[:, self.model.parameters]
        state = terminal.schedule.at(terminal.origin, p)
        for at, value in zip(self.model.previews, p.T, strict=True):
            state[:, at] = value[:, None]
        return state, terminal.schedule.at(terminal.offset, p)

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
        kept = (excess.max(0) <= _BROKEN) & (np.abs(drift).max(0) <= _ADRIFT)
        return np.where(kept | ~np.isfinite(z).all(1), -1, excess.argmax(0))

    def target_refusal(self, z: Array) -> ProblemError:
        """Why a start z (nz,), for which `broken_targets` is not −1, is infeasible."""
        model = self.model
        limit = (model.limits + model.soft_limits)[self.broken_targets(z[None])[0]]
        state, action = (part[0] for part in self.target(z[None]))
        if np.abs(self._target_excess(state, action)[1].full()).max() <= _ADRIFT:
            return broken_target(model, limit, state, action)
        values = ", ".join(f"{model.arguments[i]} = {z[i]:.6g}" for i in model.parameters)
        cause = f"at {values} the plant cannot rest at its target within the constraints"
        return ProblemError(("parameters",), f"{cause}. Narrow the parameters' ranges.")

    def starts(self, unit: Array) -> Array:
        """Map points (batch, nz) of the unit cube onto the initial set."""
        return self.model.initial_set.sample(unit, lambda z: self.target(z)[1])

    def shown_start(self) -> Array:
        """The centre of the initial set (1, nz) or, if that is at the target, a far corner."""
        nz = self.model.nz
        z = self.starts(np.r_[np.full((1, nz), 0.5), corners(nz, 64)])
        distance = np.linalg.norm(
            self.model.wrap(z - self.target(z)[0]) / self.terminal.z_scale, axis=1
        )
        return z[[0 if distance[0] > 0.2 * distance.max() else distance.argmax()]]

    def size(self, value: Any) -> Array:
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
