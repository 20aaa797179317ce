"""The texts of a problem file as CasADi expressions, before they are laid out in vectors."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial

import casadi as ca
import numpy as np

from kernelmpc.core.errors import Key, ProblemError
from kernelmpc.model import algebraic, python_model, size_limits, transfer
from kernelmpc.model.delays import Delays
from kernelmpc.model.expressions import DELAY, define, equation, expression, inequality
from kernelmpc.model.integrators import INTEGRATORS
from kernelmpc.model.past import Past, Tap, Taps, replaced
from kernelmpc.model.schema import Input, ModelSpec, delay_name, gain_name, load_name, previous_name
from kernelmpc.model.state_starts import enclosing_box, tied_states


def column(items: Iterable[ca.SX]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *items)


def input_span(item: Input) -> tuple[float, float]:
    """A finite part of an input's range, in which the model must make sense."""
    low, high = item.tightened
    rest = float(np.clip(0, low, high))
    return low if np.isfinite(low) else rest, high if np.isfinite(high) else rest


class Equations:
    """Parses every expression, since any of them may lengthen a variable's past.

    The plant gets each input times its gain and plus its load, after the input's `delay`. Costs
    see the estimated loads too, and constraints the input as it is commanded.

    Attributes:
        symbols: the variables, constants and definitions, by name.
        states: the file's states, or those that `transfer` made.
        dynamics: each state's derivative if `continuous`, and else its next value.
        field, measured: the dynamics and the sensors as they are written, with the placeholders
            of `delays`. All else is in z, and has each dead time at its nominal value.
        constraints: g ≤ 0, for each entry of the file.
        past: for each input, parameter and state, those past values that anything needs.
        transfer: the model of `plant.transfer`, if the file has one.
    """

    def __init__(self, spec: ModelSpec) -> None:
        self._spec = spec
        names = [*spec.states, *spec.inputs, *spec.parameters, *spec.disturbances, *spec.uncertain]
        unnamed = [*map(load_name, spec.loads), *spec.input_unknowns]
        variables = {name: ca.SX.sym(name) for name in [*names, *unnamed]}
        self.delays = delays = Delays(spec, variables)
        self.past = delays.past
        self._scope = {name: variables[name] for name in names} | spec.plant.constants
        self.tied = tied_states(spec, self._scope)
        self._define()

        self.transfer: transfer.Transfer | None = None
        self.states = {name: variables[name] for name in spec.states}
        self._loads = {name: variables[load_name(name)] for name in spec.loads}
        self._gains = {
            name: variables[gain_name(name)] if item.gain[0] < item.gain[1] else item.gain[0]
            for name, item in spec.inputs.items()
        }
        self.continuous, dynamics = self._dynamics()
        self.field = self.actuated(self._late(dynamics))
        self.dynamics = delays.history.on_average(self.field, delays.nominal_taps(self.field))

        self.outputs = self._outputs()
        self.measured: dict[str, ca.SX] = {}
        self.sensors = {name: self._sensor(name, item.expr) for name, item in spec.sensors.items()}
        self.constraints = [
            delays.at_sample(self._known(item.expr, ("constraints", index, "expr"), inequality))
            for index, item in enumerate(spec.constraints)
        ]
        self.stage_cost = self._cost("stage_cost", spec.mpc.stage_cost)
        self.terminal_cost = self._cost("terminal_cost", spec.mpc.terminal_cost)
        self.symbols = variables | self.states
        for name, value in self._scope.items():
            if name != DELAY and not (self.transfer and self._holds_laplace(value)):
                self.symbols[name] = delays.at_sample(value) if isinstance(value, ca.SX) else value

    def step(self) -> ca.SX:
        """The model's states after dt."""
        self._check_size(ca.n_nodes(self.dynamics))
        if not self.continuous:
            return self.dynamics
        history, taps = self.delays.history, self.delays.nominal_taps(self.field)
        pieces = history.pieces(taps, 0, 1, self._spec.plant.substeps)
        x = self.integrated(column(self.states.values()), self.field, history, taps, pieces[:1])
        self._check_size(ca.n_nodes(x) * len(pieces))
        return self.integrated(x, self.field, history, taps, pieces[1:])

    def integrated(
        self, x: ca.SX, field: ca.SX, past: Past, taps: Taps, pieces: list[tuple[ca.SX, ca.SX]]
    ) -> ca.SX:
        """The states after some of `past.pieces`, under ẋ = field."""

        def slope(phase: ca.SX, x: ca.SX) -> ca.SX:
            states = dict(zip(self.states, ca.vertsplit(x), strict=True))
            return past.during(field, taps, phase, states)

        plant = self._spec.plant
        for middle, length in pieces:
            x = INTEGRATORS[plant.integrator](partial(slope, middle), x, plant.dt * length)
        return x

    def key(self, state: str | None = None) -> Key:
        """Where the file gives the dynamics, or those of one state."""
        plant = self._spec.plant
        if plant.python:
            return python_model.KEY
        if plant.A is not None:
            return ("plant", "A")
        if plant.transfer:
            output = (state or "").rpartition("_x")[0]
            return (*transfer.KEY, output) if output in plant.transfer else transfer.KEY
        key = ("plant", "ode" if self.continuous else "next")
        return key if state is None else (*key, state)

    def _check_size(self, operations: int) -> None:
        if operations > size_limits.OPERATIONS_PER_STEP:
            cause = f"one step takes {operations} operations; the limit is "
            raise ProblemError(self.key(), f"{cause}{size_limits.OPERATIONS_PER_STEP}")

    def _define(self) -> None:
        """Add to the scope all that the equations may name beside the variables."""
        plant = self._spec.plant
        self._scope |= {previous_name(name): past[0] for name, past in self.past.items() if past}
        self._scope[DELAY] = self.delays
        if plant.transfer:
            self._laplace = self._scope[transfer.LAPLACE] = ca.SX.sym(transfer.LAPLACE)
        if plant.algebraic:
            self._scope |= self._solve_algebraic()
        self._scope |= define(plant.definitions, self._scope, ("plant", "definitions"))

    def _holds_laplace(self, value: object) -> bool:
        return isinstance(value, ca.SX) and ca.depends_on(value, self._laplace)

    def _solve_algebraic(self) -> dict[str, ca.SX]:
        spec, plant = self._spec, self._spec.plant
        unknowns = {name: ca.SX.sym(name) for name in plant.algebraic}
        known = self._scope | unknowns
        known |= define(plant.definitions, known, ("plant", "definitions"))
        residual = [equation(t, known, (*algebraic.KEY, n)) for n, t in plant.algebraic.items()]

        ranges = enclosing_box(spec, self.tied)
        ranges |= {name: input_span(item) for name, item in spec.inputs.items()}
        for group in (spec.parameters, spec.disturbances, spec.uncertain):
            ranges |= {name: item.range for name, item in group.items()}
        for symbol, tap in self.delays.taps_in(column(residual)):
            ranges[symbol.name()] = ranges[tap.name]
        solved = algebraic.solve_algebraic(column(residual), column(unknowns.values()), ranges)
        return dict(zip(unknowns, ca.vertsplit(ca.densify(solved)), strict=True))

    def _dynamics(self) -> tuple[bool, ca.SX]:
        plant, states = self._spec.plant, list(self._spec.states)
        if plant.transfer:
            self.transfer = made = transfer.Transfer(self._spec, self._scope, self.delays)
            self.states = {state.symbol.name(): state.symbol for state in made.states}
            self._scope |= made.outputs
            return False, ca.densify(column(state.next for state in made.states))
        if plant.python:
            kind, vector, values = python_model.equations(plant.python, states, self._scope)
            self._scope |= values
            return kind == "ode", vector
        if plant.A is not None:
            vector = self._product("A", states) + self._product("B", list(self._spec.inputs))
            return not plant.discrete, ca.densify(vector)
        kind, texts = ("ode", plant.ode) if plant.ode else ("next", plant.next or {})
        rows = (expression(texts[name], self._scope, ("plant", kind, name)) for name in states)
        return kind == "ode", column(rows)

    def _product(self, letter: str, names: list[str]) -> ca.SX:
        entries = [
            [expression(text, self._scope, ("plant", letter, i, j)) for j, text in enumerate(row)]
            for i, row in enumerate(getattr(self._spec.plant, letter))
        ]
        return ca.blockcat(entries) @ column(self._scope[name] for name in names)

    def _late(self, value: ca.SX) -> ca.SX:
        """An expression with each input later by its `delay`. `transfer` has seen to its own."""

        def later(tap: Tap) -> ca.SX:
            try:
                return self.delays.placeholder(tap.name, tap.lag + self.delays.of_inputs[tap.name])
            except ValueError as error:
                raise ProblemError(("inputs", tap.name, "delay"), str(error)) from None

        delayed = {name for name, item in self._spec.inputs.items() if item.delay}
        taps = [pair for pair in self.delays.taps_in(value) if pair[1].name in delayed]
        return value if self.transfer else replaced(value, taps, later)

    def changed(
        self, value: ca.SX, gains: Mapping[str, ca.SX | float], loads: Mapping[str, ca.SX | float]
    ) -> ca.SX:
        """An expression with these gains and loads on each present, past or delayed input."""
        for symbol, tap in self.delays.taps_in(value):
            if tap.name in self._spec.inputs:
                gain, zero = ca.SX(gains.get(tap.name, 1)), self._spec.inputs[tap.name].zero
                gained = symbol if gain.is_one() else zero + gain * (symbol - zero)
                if not ca.is_equal(symbol, new := gained + loads.get(tap.name, 0)):
                    value = ca.substitute(value, symbol, new)
        return value

    def actuated(self, value: ca.SX, *, loaded: bool = True) -> ca.SX:
        """An expression in the inputs as they reach the plant."""
        return self.changed(value, self._gains, self._loads if loaded else {})

    def _predicted(self, value: ca.SX, *, gained: bool = False) -> ca.SX:
        """An expression at a sample, with the loads if the controller estimates them."""
        gains = {name: sum(item.gain) / 2 for name, item in self._spec.inputs.items() if gained}
        loads = self._loads if self._spec.offset_free else {}
        return self.delays.at_sample(self.changed(value, gains, loads))

    def _outputs(self) -> dict[str, ca.SX]:
        if self.transfer:
            return self.transfer.outputs
        outputs = {}
        for name, item in self._spec.outputs.items():
            key = ("outputs", name, "expr")
            if item.expr is None and name not in self._scope:
                raise ProblemError(key, f"this key is required, since nothing else is named {name}")
            text = item.expr or f"`{name}`"
            self._scope.setdefault(name, known := self._known(text, key))
            outputs[name] = self._before_input(self._late(known), key)
            for _, tap in self.delays.taps_in(known):
                if {gain_name(tap.name), delay_name(tap.name)} & set(self._spec.input_unknowns):
                    cause = f"it holds {tap.name}, whose gain or delay is not known"
                    raise ProblemError(key, f"{cause}. Give the output a state of its own")
        return outputs

    def _sensor(self, name: str, text: str) -> ca.SX:
        key = ("sensors", name, "expr")
        value = self._late(self._known(text, key))
        self.measured[name] = self.actuated(value)
        return self._before_input(value, key)

    def _before_input(self, value: ca.SX, key: Key) -> ca.SX:
        """A quantity of the plant in z. It has a value before the input is chosen."""
        predicted = self._predicted(value, gained=True)
        for _, tap in self.delays.taps_in(value):
            name, shortest = tap.name, self.delays.constants.span(tap.lag)[0]
            if name in self._spec.inputs and not shortest:
                cause = f"it is read before the input is chosen, so it cannot depend on {name}"
                raise ProblemError(key, f"{cause}. Write delay({name}, {self._spec.plant.dt:g})")
        return predicted

    def _cost(self, key: str, text: str | None) -> ca.SX | None:
        return None if text is None else self._predicted(self._known(text, ("mpc", key)))

    def _known(self, text: str, key: Key, parse: Callable[..., ca.SX] = expression) -> ca.SX:
        """An expression that the MPC evaluates, and that so cannot hold an unknown."""
        value, spec = parse(text, self._scope, key), self._spec
        if self.transfer and self._holds_laplace(value):
            raise ProblemError(key, f"{transfer.LAPLACE} has a meaning in plant.transfer only")
        rough = any(not tap.lag.is_constant() for _, tap in self.delays.taps_in(value))
        if rough and key[0] != "sensors":
            raise ProblemError(key, "an uncertain delay belongs in the plant or in a sensor only")
        for name in spec.disturbances | spec.uncertain:
            if name not in spec.all_parameters and ca.depends_on(value, self._scope[name]):
                cause = "disturbances and uncertain constants belong in the plant only"
                if name in spec.uncertain:
                    cause += f". To use {name} here, give it `estimate: true`"
                raise ProblemError(key, cause)
        return value
