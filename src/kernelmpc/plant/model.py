"""The plant, its constraints and its free-form costs as CasADi expressions.

Everything downstream sees one extended state z = (states, parameters, past inputs), which is also
the controller's argument. A parameter is followed by its preview, and the estimated constants are
the last parameters.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.errors import Key, ProblemError
from kernelmpc.base.rounding import down, up
from kernelmpc.controller.wrapping import wrapped
from kernelmpc.plant import python_model
from kernelmpc.plant.equations import Equations, column
from kernelmpc.plant.integrators import INTEGRATORS
from kernelmpc.plant.motion import Unknown, move
from kernelmpc.plant.norms import without_norm
from kernelmpc.spec import limits
from kernelmpc.spec.consistency import check_names
from kernelmpc.spec.schema import UNBOUNDED, ModelSpec, preview_name


@dataclass(frozen=True)
class Limit:
    """One true constraint g(z, u) ≤ 0. The MPC keeps g + margin ≤ 0.

    Attributes:
        kind: `input` and `rate` are hard in the MPC. `state` (g of z alone) and `mixed` get slacks.
        price: of a soft bound, what each unit of g above 0 costs in a step.
    """

    label: str
    key: Key
    kind: str
    g: Any
    margin: float
    price: float | None = None


def _intervals(pairs: Iterable[tuple[float, float]]) -> Array:
    return np.array(list(pairs), dtype=float).reshape(-1, 2)


def _between(label: str, key: Key, kind: str, value: Any, ends: Any, *rest: Any) -> list[Limit]:
    # Rounded outward, so that a label never claims more than is kept.
    sides = ((f">= {down(ends[0], 6)}", ends[0] - value), (f"<= {up(ends[1], 6)}", value - ends[1]))
    return [
        Limit(f"{label} {bound}", key, kind, g, *rest)
        for end, (bound, g) in zip(ends, sides, strict=True)
        if np.isfinite(end)
    ]


class Model:
    """z⁺ = next(z, u, w), where w holds what the controller does not know.

    Attributes:
        parameters, previous, moving: where z holds the parameters' present values, the last value
            of each input in `remembered`, and all that the inputs can move.
        previews, history: where z holds P, P_1, … for each parameter, and U_prev, U_prev2, … for
            each input in `remembered`.
        estimated: where z holds the uncertain constants that are estimated.
        periods: of each entry of z, or 0. `next` does not wrap.
        unknowns, unknown_ranges: the entries of w, each uniform in its range.
        held, shifting: the entries of w that are drawn once for a run, and that move a parameter.
        nominal_w: the w with which the MPC predicts.
        sensors, readings: what the sensors measure, in z, and that with their noise, in z and w.
            Both are empty if the controller is given the whole of z.
        limits, soft_limits: the constraints that must hold, and the bounds that have a price.
    """

    def __init__(self, spec: ModelSpec) -> None:
        self.spec = spec
        check_names(spec, {})
        texts = Equations(spec)
        self.symbols, self.continuous = texts.symbols, texts.continuous
        self.equations = texts.dynamics
        self.stage_cost, self.terminal_cost = texts.stage_cost, texts.terminal_cost
        self._lay_out(texts.past)

        inputs = list(spec.inputs.values())
        self.initial_states = _intervals(state.initial for state in spec.states.values())
        self.parameter_ranges = _intervals(p.range for p in spec.all_parameters.values())
        self.input_bounds = _intervals(item.bounds for item in inputs)
        self.tight_inputs = _intervals(item.tightened for item in inputs)
        self.input_margins = np.array([item.tightening for item in inputs], dtype=float)
        self.rates = _intervals(inputs[i].rate or UNBOUNDED for i in self.remembered)
        self.periods = np.zeros(self.nz)
        self.periods[: self.nx] = [state.periodic for state in spec.states.values()]

        self.next, moves = self._next()
        self._name_unknowns(moves + self._sense(texts.sensors))
        self.nominal_next = self.nominal(self.next)
        found = self._bounds() + self._constraints(texts.constraints)
        self.limits = [limit for limit in found if limit.price is None]
        self.soft_limits = [limit for limit in found if limit.price is not None]
        if self.terminal_cost is not None and ca.depends_on(self.terminal_cost, self.u):
            raise ProblemError(("mpc", "terminal_cost"), "a terminal cost cannot depend on inputs")

    def nominal(self, value: Any) -> Any:
        """An expression with each unknown at its nominal value."""
        if not self.w.numel():
            return value
        return ca.substitute(value, self.w, ca.SX(ca.DM(self.nominal_w)))

    def tightened(self, limits: list[Limit]) -> Any:
        """What the MPC keeps at or below 0, as a column."""
        v = ca.vertcat(self.z[self.moving.tolist()], self.u)
        return column(without_norm(limit.g + limit.margin, v) for limit in limits)

    def wrap(self, error: Array) -> Array:
        """Differences in z (..., nz), with each periodic one taken the short way round."""
        return wrapped(error, self.periods)

    def resting(self, x: Array, p: Array, u: Array) -> Array:
        """Rows of z in which the parameters will stay at p, and the inputs have long been u."""
        ahead = np.repeat(p, [len(at) for at in self.previews], axis=1)
        past = np.repeat(u[:, self.remembered], [len(at) for at in self.history], axis=1)
        return np.c_[x, ahead, past]

    def equation_key(self, state: int | None = None) -> Key:
        """Where the file gives the dynamics, or those of one state."""
        if self.spec.plant.python:
            return python_model.KEY
        if self.spec.plant.A is not None:
            return ("plant", "A")
        key = ("plant", "ode" if self.continuous else "next")
        return key if state is None else (*key, self.arguments[state])

    def stated(self) -> list[tuple[Key, Any]]:
        """The file's expressions with their keys: dynamics, limits, costs and then sensors."""
        values = [(self.equation_key(i), self.equations[i]) for i in range(self.nx)]
        values += [(limit.key, limit.g) for limit in self.limits]
        values += [(("mpc", key), getattr(self, key)) for key in ("stage_cost", "terminal_cost")]
        values += [
            (("sensors", n, "expr"), self.sensors[i]) for i, n in enumerate(self.spec.sensors)
        ]
        return [(key, value) for key, value in values if value is not None]

    def show(self, z: Array) -> str:
        """A state in words."""
        return ", ".join(f"{name} = {v:.6g}" for name, v in zip(self.arguments, z, strict=False))

    def _lay_out(self, past: dict[str, list[Any]]) -> None:
        spec = self.spec
        entries, derived = [self.symbols[name] for name in spec.states], dict[str, str]()

        def place(symbols: list[Any]) -> Array:
            entries.extend(symbols)
            return np.arange(len(entries) - len(symbols), len(entries))

        self.previews = []
        for name, item in spec.all_parameters.items():
            ahead = [preview_name(name, k) for k in range(1, item.preview)]
            derived |= dict.fromkeys(ahead, f"a coming value of {name}")
            self.previews.append(place([self.symbols[name], *map(ca.SX.sym, ahead)]))
        first_past = len(entries)
        self.history = [place(symbols) for symbols in past.values() if symbols]
        for name, symbols in past.items():
            derived |= {symbol.name(): f"a previous value of {name}" for symbol in symbols}
            if spec.inputs[name].initial and not symbols:
                cause = "it has an effect only beside rate, rate_weight or a delay"
                raise ProblemError(("inputs", name, "initial"), cause)
        check_names(spec, derived)

        self.arguments, self.inputs = [entry.name() for entry in entries], list(spec.inputs)
        self.nx, self.nu, self.nz = len(spec.states), len(self.inputs), len(entries)
        self.remembered = np.flatnonzero([bool(symbols) for symbols in past.values()])
        self.parameters = np.array([at[0] for at in self.previews], int)
        self.estimated = self.parameters[len(spec.parameters) :]
        self.previous = np.array([at[0] for at in self.history], int)
        self.moving = np.r_[0 : self.nx, first_past : self.nz]
        self.z, self.u = column(entries), column(self.symbols[name] for name in self.inputs)
        self.x, self.p = self.z[: self.nx, 0], self.z[self.parameters.tolist(), 0]

    def _next(self) -> tuple[Any, list[Unknown]]:
        """z⁺, and the unknowns that move the parameters."""
        z, rows, unknowns = ca.vertsplit(self.z), [self._step()], []
        for at, (name, item) in zip(self.previews, self.spec.all_parameters.items(), strict=True):
            last, moves = move(name, item, z[at[-1]])
            rows += [*(z[i] for i in at[1:]), last]
            unknowns += moves
        for at, index in zip(self.history, self.remembered.tolist(), strict=True):
            rows += [self.u[index], *(z[i] for i in at[:-1])]
        return column(rows), unknowns

    def _sense(self, measured: dict[str, Any]) -> list[Unknown]:
        """Set up the sensors, and return their noises."""
        spec = self.spec
        for name, value in measured.items():
            if ca.depends_on(value, self.u):
                cause = "a sensor is read before the input is chosen, so it cannot depend on it"
                raise ProblemError(("sensors", name, "expr"), f"{cause}. Write delay(U, dt)")
        noise = [item.noise for item in spec.sensors.values()]
        if len(self.estimated) and not measured:
            measured, noise = {name: self.symbols[name] for name in spec.states}, [0.0] * self.nx
        self.sensor_names, self.sensor_noise = list(measured), np.array(noise, float)
        errors = [ca.SX.sym(f"noise of {name}") for name in measured]
        self.sensors = column(measured.values())
        self.readings = self.sensors + column(errors)
        return [Unknown(e, (-n, n), 0, "noise") for e, n in zip(errors, noise, strict=True)]

    def _name_unknowns(self, further: list[Unknown]) -> None:
        spec = self.spec
        stated = [
            Unknown(self.symbols[name], item.range, sum(item.range) / 2, kind)
            for kind, group in (("disturbance", spec.disturbances), ("held", spec.uncertain))
            for name, item in group.items()
            if name not in spec.all_parameters
        ]
        unknowns = stated + further
        self.w = column(unknown.symbol for unknown in unknowns)
        self.unknowns = [unknown.symbol.name() for unknown in unknowns]
        self.unknown_ranges = _intervals(unknown.range for unknown in unknowns)
        self.nominal_w = np.array([unknown.nominal for unknown in unknowns], float)
        self.held = np.array([unknown.kind == "held" for unknown in unknowns], bool)
        self.shifting = np.array([unknown.kind == "shifting" for unknown in unknowns], bool)

    def _step(self) -> Any:
        plant = self.spec.plant
        self._check_size(ca.n_nodes(self.equations))
        if not self.continuous:
            return self.equations
        integrator, x = INTEGRATORS[plant.integrator], self.x
        for substep in range(plant.substeps):
            x = integrator(
                lambda at: ca.substitute(self.equations, self.x, at), x, plant.dt / plant.substeps
            )
            if substep == 0:
                self._check_size(ca.n_nodes(x) * plant.substeps)
        return x

    def _check_size(self, operations: int) -> None:
        if operations > limits.OPERATIONS_PER_STEP:
            cause = f"one step takes {operations} operations; the limit is "
            raise ProblemError(self.equation_key(), f"{cause}{limits.OPERATIONS_PER_STEP}")

    def _bounds(self) -> list[Limit]:
        found: list[Limit] = []
        for kind, items in (("state", self.spec.states), ("input", self.spec.inputs)):
            for name, item in items.items():
                key, value = (f"{kind}s", name, "bounds"), self.symbols[name]
                price = getattr(item, "soft", None)
                found += _between(name, key, kind, value, item.bounds, item.tightening, price)
        for i, at, rate in zip(self.remembered, self.previous, self.rates.tolist(), strict=True):
            name = self.inputs[i]
            change = self.symbols[name] - self.z[int(at)]
            found += _between(
                f"change of {name}", ("inputs", name, "rate"), "rate", change, rate, 0
            )
        return found

    def _constraints(self, values: list[Any]) -> list[Limit]:
        found = []
        for index, (item, g) in enumerate(zip(self.spec.constraints, values, strict=True)):
            key, mixed = ("constraints", index, "expr"), ca.depends_on(g, self.u)
            if not mixed and not ca.depends_on(g, self.z[self.moving.tolist()]):
                raise ProblemError(key, "the constraint holds no state and no input")
            found.append(Limit(item.expr, key, "mixed" if mixed else "state", g, item.margin))
        return found
