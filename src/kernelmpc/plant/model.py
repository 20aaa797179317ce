"""The plant, its constraints and its free-form costs as CasADi expressions.

Everything downstream sees one extended state z = (states, parameters, previous inputs), which is
also the controller's argument.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.errors import Key, ProblemError
from kernelmpc.controller.wrapping import wrapped
from kernelmpc.plant import python_model
from kernelmpc.plant.integrators import INTEGRATORS
from kernelmpc.spec import limits
from kernelmpc.spec.expressions import define, expression, inequality
from kernelmpc.spec.schema import UNBOUNDED, Limited, ModelSpec, previous_name


@dataclass(frozen=True)
class Limit:
    """One true constraint g(z, u) ≤ 0. The MPC keeps g + margin ≤ 0.

    Attributes:
        kind: `input` and `rate` are hard in the MPC. `state` (g of z alone) and `mixed` are soft.
    """

    label: str
    key: Key
    kind: str
    g: Any
    margin: float


def _intervals(pairs: Iterable[tuple[float, float]]) -> Array:
    return np.array(list(pairs), dtype=float).reshape(-1, 2)


def _column(items: Iterable[Any]) -> Any:
    return ca.vertcat(ca.SX(0, 1), *items)


class Model:
    """z⁺ = next(z, u, w), where w holds what the controller does not know.

    Attributes:
        parameters, previous, moving: where z holds the parameters, the last value of each input
            in `remembered`, and all that the inputs can move.
        periods: of each entry of z, or 0.
        unknowns, unknown_ranges: the entries of w, each uniform in its range.
        held, shifting: the entries of w that are drawn once for a run, and that move a parameter.
        calm: the w with which the MPC predicts.
    """

    def __init__(self, spec: ModelSpec) -> None:
        self.spec = spec
        inputs = list(spec.inputs.values())
        unknown = spec.disturbances | spec.uncertain
        self.inputs = list(spec.inputs)
        self.remembered = np.flatnonzero([item.remembered for item in inputs])
        previous = [previous_name(self.inputs[i]) for i in self.remembered]
        self.arguments = [*spec.states, *spec.parameters, *previous]
        self.nx, self.nu, self.nz = len(spec.states), len(inputs), len(self.arguments)
        self.parameters = self.nx + np.arange(len(spec.parameters))
        self.previous = np.arange(self.nz - len(previous), self.nz)
        self.moving = np.r_[0 : self.nx, self.previous]
        self.periods = np.zeros(self.nz)

        self.initial_states = _intervals(state.initial for state in spec.states.values())
        self.parameter_ranges = _intervals(p.range for p in spec.parameters.values())
        self.unknown_ranges = _intervals(item.range for item in unknown.values())
        self.unknowns, self.calm = list(unknown), self.unknown_ranges.mean(1)
        self.held = np.array([name in spec.uncertain for name in unknown], bool)
        self.shifting = np.zeros(len(unknown), bool)
        self.input_bounds = _intervals(item.bounds for item in inputs)
        self.tight_inputs = _intervals(item.tightened for item in inputs)
        self.input_margins = np.array([item.tightening for item in inputs], dtype=float)
        self.rates = _intervals(inputs[i].rate or UNBOUNDED for i in self.remembered)

        names = [*self.arguments, *self.inputs, *unknown]
        self.symbols: dict[str, Any] = {name: ca.SX.sym(name) for name in names}
        self.z, self.u, self.w = (
            _column(self.symbols[name] for name in group)
            for group in (self.arguments, self.inputs, unknown)
        )
        self.x, self.p = self.z[: self.nx, 0], self.z[self.parameters.tolist(), 0]
        self.symbols |= spec.plant.constants
        self.symbols |= define(spec.plant.definitions, self.symbols, ("plant", "definitions"))

        self.continuous, self.equations = self._equations()
        self.next = ca.vertcat(self._step(), self.p, *(self.u[int(i)] for i in self.remembered))
        self.nominal_next = self.nominal(self.next)
        self.limits = self._limits()
        self.stage_cost = self._known(spec.mpc.stage_cost, ("mpc", "stage_cost"))
        self.terminal_cost = self._known(spec.mpc.terminal_cost, ("mpc", "terminal_cost"))
        if self.terminal_cost is not None and ca.depends_on(self.terminal_cost, self.u):
            raise ProblemError(("mpc", "terminal_cost"), "a terminal cost cannot depend on inputs")

    def nominal(self, value: Any) -> Any:
        """An expression with each unknown at the middle of its range."""
        if not self.w.numel():
            return value
        return ca.substitute(value, self.w, ca.SX(ca.DM(self.calm)))

    def wrap(self, error: Array) -> Array:
        """Differences in z (..., nz), with each periodic one taken the short way round."""
        return wrapped(error, self.periods)

    def equation_key(self, state: int | None = None) -> Key:
        """Where the file gives the dynamics, or those of one state."""
        if self.spec.plant.python:
            return python_model.KEY
        key = ("plant", "ode" if self.continuous else "next")
        return key if state is None else (*key, self.arguments[state])

    def show(self, z: Array) -> str:
        """A state in words."""
        return ", ".join(f"{name} = {v:.6g}" for name, v in zip(self.arguments, z, strict=False))

    def _equations(self) -> tuple[bool, Any]:
        plant, states = self.spec.plant, list(self.spec.states)
        if plant.python:
            kind, vector = python_model.equations(plant.python, states, self.symbols)
            return kind == "ode", vector
        kind, texts = ("ode", plant.ode) if plant.ode else ("next", plant.next or {})
        rows = (expression(texts[name], self.symbols, ("plant", kind, name)) for name in states)
        return kind == "ode", _column(rows)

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

    def _known(self, text: str | None, key: Key, parse: Any = expression) -> Any:
        """An expression that the MPC evaluates, and that so cannot hold an unknown."""
        if text is None:
            return None
        value = parse(text, self.symbols, key)
        if self.w.numel() and ca.depends_on(value, self.w):
            raise ProblemError(key, "disturbances and uncertain constants belong in the plant only")
        return value

    def _limits(self) -> list[Limit]:
        found: list[Limit] = []

        def between(label: str, key: Key, kind: str, value: Any, ends: Any, margin: float) -> None:
            if ends[0] > -np.inf:
                found.append(Limit(f"{label} >= {ends[0]:g}", key, kind, ends[0] - value, margin))
            if ends[1] < np.inf:
                found.append(Limit(f"{label} <= {ends[1]:g}", key, kind, value - ends[1], margin))

        groups: dict[str, dict[str, Limited]] = {
            "state": {**self.spec.states},
            "input": {**self.spec.inputs},
        }
        for kind, items in groups.items():
            for name, item in items.items():
                key: Key = (f"{kind}s", name, "bounds")
                between(name, key, kind, self.symbols[name], item.bounds, item.tightening)
        for i, rate in zip(self.remembered, self.rates.tolist(), strict=True):
            name = self.inputs[i]
            move = self.symbols[name] - self.symbols[previous_name(name)]
            between(f"change of {name}", ("inputs", name, "rate"), "rate", move, rate, 0)
        for index, constraint in enumerate(self.spec.constraints):
            key = ("constraints", index, "expr")
            g = self._known(constraint.expr, key, inequality)
            mixed = ca.depends_on(g, self.u)
            if not mixed and not ca.depends_on(g, self.z[self.moving.tolist()]):
                raise ProblemError(key, "the constraint holds no state and no input")
            kind = "mixed" if mixed else "state"
            found.append(Limit(constraint.expr, key, kind, g, constraint.margin))
        return found
