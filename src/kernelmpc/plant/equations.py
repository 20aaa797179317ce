"""The texts of a problem file as CasADi expressions, before they are laid out in vectors."""

from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.base.errors import Key, ProblemError
from kernelmpc.plant import algebraic, python_model
from kernelmpc.plant.delays import Delays
from kernelmpc.spec import limits
from kernelmpc.spec.expressions import DELAY, define, equation, expression, inequality
from kernelmpc.spec.schema import Input, ModelSpec, previous_name


def column(items: Iterable[Any]) -> Any:
    return ca.vertcat(ca.SX(0, 1), *items)


def input_span(item: Input) -> tuple[float, float]:
    """A finite part of an input's range, in which the model must make sense."""
    low, high = item.tightened
    rest = float(np.clip(0, low, high))
    return low if np.isfinite(low) else rest, high if np.isfinite(high) else rest


class Equations:
    """Parses every expression, since any of them may lengthen the inputs' past.

    Attributes:
        symbols: all that an expression can name.
        dynamics: each state's derivative if `continuous`, and else its next value.
        constraints: g ≤ 0, for each entry of the file.
        past: for each input, the symbols of those past values that anything needs.
    """

    def __init__(self, spec: ModelSpec) -> None:
        self._spec = spec
        names = [*spec.states, *spec.inputs, *spec.parameters, *spec.disturbances, *spec.uncertain]
        self.symbols: dict[str, Any] = {name: ca.SX.sym(name) for name in names}
        delay = Delays(spec, self.symbols)
        self.past = delay.past
        self.symbols |= {previous_name(name): past[0] for name, past in self.past.items() if past}
        self.symbols |= {DELAY: delay, **spec.plant.constants}
        if spec.plant.algebraic:
            self.symbols |= self._solve_algebraic()
        self.symbols |= define(spec.plant.definitions, self.symbols, ("plant", "definitions"))

        self.continuous, self.dynamics = self._dynamics()
        self.constraints = [
            self._known(item.expr, ("constraints", index, "expr"), inequality)
            for index, item in enumerate(spec.constraints)
        ]
        self.stage_cost = self._known(spec.mpc.stage_cost, ("mpc", "stage_cost"))
        self.terminal_cost = self._known(spec.mpc.terminal_cost, ("mpc", "terminal_cost"))
        self.sensors = {
            name: self._known(item.expr, ("sensors", name, "expr"))
            for name, item in spec.sensors.items()
        }

    def _solve_algebraic(self) -> dict[str, Any]:
        spec, plant = self._spec, self._spec.plant
        unknowns = {name: ca.SX.sym(name) for name in plant.algebraic}
        known = self.symbols | unknowns
        known |= define(plant.definitions, known, ("plant", "definitions"))
        residual = [equation(t, known, (*algebraic.KEY, n)) for n, t in plant.algebraic.items()]

        ranges = {name: item.initial for name, item in spec.states.items()}
        for group in (spec.parameters, spec.disturbances, spec.uncertain):
            ranges |= {name: item.range for name, item in group.items()}
        for name, item in spec.inputs.items():
            names = [name, *(previous_name(name, k + 1) for k in range(limits.DELAY))]
            ranges |= dict.fromkeys(names, input_span(item))
        solved = algebraic.solve_algebraic(column(residual), column(unknowns.values()), ranges)
        return dict(zip(unknowns, ca.vertsplit(ca.densify(solved)), strict=True))

    def _dynamics(self) -> tuple[bool, Any]:
        plant, states = self._spec.plant, list(self._spec.states)
        if plant.python:
            kind, vector, outputs = python_model.equations(
                plant.python, states, self.symbols, self.past
            )
            self.symbols |= outputs
            return kind == "ode", vector
        if plant.A is not None:
            vector = self._product("A", states) + self._product("B", list(self._spec.inputs))
            return not plant.discrete, ca.densify(vector)
        kind, texts = ("ode", plant.ode) if plant.ode else ("next", plant.next or {})
        rows = (expression(texts[name], self.symbols, ("plant", kind, name)) for name in states)
        return kind == "ode", column(rows)

    def _product(self, letter: str, names: list[str]) -> Any:
        entries = [
            [expression(text, self.symbols, ("plant", letter, i, j)) for j, text in enumerate(row)]
            for i, row in enumerate(getattr(self._spec.plant, letter))
        ]
        return ca.blockcat(entries) @ column(self.symbols[name] for name in names)

    def _known(self, text: str | None, key: Key, parse: Any = expression) -> Any:
        """An expression that the MPC evaluates, and that so cannot hold an unknown."""
        if text is None:
            return None
        value, spec = parse(text, self.symbols, key), self._spec
        for name in spec.disturbances | spec.uncertain:
            if name not in spec.all_parameters and ca.depends_on(value, self.symbols[name]):
                cause = "disturbances and uncertain constants belong in the plant only"
                hint = f". To use {name} here, give it `estimate: true`" * (name in spec.uncertain)
                raise ProblemError(key, cause + hint)
        return value
