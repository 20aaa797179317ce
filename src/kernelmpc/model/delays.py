"""`delay(X, time)`, and the past values of inputs, parameters and states that the model needs."""

import math

import casadi as ca

from kernelmpc.model import size_limits
from kernelmpc.model.past import Past, Tap, Taps, in_steps, replaced, same
from kernelmpc.model.probes import Ranges
from kernelmpc.model.schema import ModelSpec, delay_name


def rough_constants(spec: ModelSpec) -> Ranges:
    """The uncertain constants, and the inputs' unknown gains and delays."""
    ends = spec.input_unknowns
    nominal = {name: sum(pair) / 2 for name, pair in ends.items()}
    return Ranges(
        ends | {name: item.range for name, item in spec.uncertain.items()},
        nominal | {name: item.nominal_value for name, item in spec.uncertain.items()},
    )


class Delays:
    """The function `delay`.

    It returns a placeholder for each `Tap`, since what that stands for depends on where it is
    used. `history` replaces the placeholders by past values.

    Attributes:
        history: the past that the model has in z. It takes each lag at its nominal value.
        past: its lines.
        taps: the placeholders.
        constants: what the time of a delay may hold.
        of_inputs: each input's own `delay`, in steps.
    """

    def __init__(self, spec: ModelSpec, symbols: dict[str, ca.SX]) -> None:
        self._spec, self.constants = spec, rough_constants(spec)
        now = {n: symbols[n] for n in (*spec.inputs, *spec.parameters, *spec.states)}
        self.history = Past(now, spec.states, self.constants)
        self.past = self.history.lines
        self.taps: dict[Tap, ca.SX] = {}
        self.of_inputs, dt = dict[str, ca.SX](), spec.plant.dt
        for name, item in spec.inputs.items():
            time = symbols.get(delay_name(name)) if isinstance(item.delay, tuple) else None
            self.of_inputs[name] = ca.SX(item.nominal_delay if time is None else time) / dt
            # Under transfer functions, the past input says where the plant rests.
            varies = spec.plant.transfer and item.initial and item.initial[0] < item.initial[1]
            self.history.sample(name, int(item.remembered or bool(varies)))

    def __call__(self, value: ca.SX, time: ca.SX | float) -> ca.SX:
        """An expression as it was `time` ago. Raises ValueError with the cause."""
        steps, value = ca.SX(time) / self._spec.plant.dt, ca.SX(value)
        self.check(steps)
        for symbol in ca.symvar(value):
            if not self.tap_of(symbol) and symbol.name() not in self._spec.uncertain:
                cause = "only inputs, parameters and states can be delayed"
                raise ValueError(f"{cause}, and {symbol} is none of them")
        taps = self.taps_in(value)
        return replaced(value, taps, lambda tap: self.placeholder(tap.name, tap.lag + steps))

    def check(self, lag: ca.SX) -> None:
        """Raise ValueError unless this can be a number of steps of dead time."""
        if not self.constants.cover(lag):
            raise ValueError("a delay must be a constant, which may be uncertain")
        for symbol in ca.symvar(lag):
            if symbol.name() in self._spec.all_parameters:
                raise ValueError(
                    f"a dead time cannot be estimated. Remove `estimate` from {symbol}"
                )
        low, high = self.constants.span(lag)
        if not (math.isfinite(low + high) and in_steps(low) >= 0):
            raise ValueError("a delay must be a finite constant, and not below 0")
        if high > size_limits.DEAD_TIME:
            cause = f"a dead time is {high:.6g} steps, and the limit is {size_limits.DEAD_TIME}"
            raise ValueError(f"{cause}. Raise plant.dt")

    def nominal(self, lag: ca.SX) -> float:
        """The number of steps with which the model predicts."""
        return in_steps(float(self.constants.at_nominal(lag)))

    def placeholder(self, name: str, lag: ca.SX) -> ca.SX:
        """What stands for a variable's value `lag` steps ago."""
        if (steps := self.nominal(lag)) > size_limits.DELAY:
            raise ValueError(
                f"a delay may be at most {size_limits.DELAY} steps, but that of {name} is "
                f"{steps:.6g}. Raise plant.dt, or write a linear plant as plant.transfer, which "
                "predicts across long dead times"
            )
        self.check(lag)
        if lag.is_constant():
            lag = ca.SX(steps)
        else:
            # Even if the nominal lag is 0, z must say what the variable was before step 0.
            self.history.sample(name, 1)
        if lag.is_zero():
            return self.history.now[name]
        known = (tap for tap in self.taps if tap.name == name and same(tap.lag, lag))
        return self.taps.setdefault(next(known, Tap(name, lag)), ca.SX.sym(f"delayed {name}"))

    def _meanings(self) -> Taps:
        lines = ((name, [self.history.now[name], *line]) for name, line in self.past.items())
        samples = [(s, Tap(name, ca.SX(lag))) for name, line in lines for lag, s in enumerate(line)]
        return samples + [(symbol, tap) for tap, symbol in self.taps.items()]

    def symbols(self) -> list[ca.SX]:
        """The present and past values, and the placeholders, that have been made so far."""
        return [symbol for symbol, _ in self._meanings()]

    def taps_in(self, value: ca.SX) -> Taps:
        """The present values, past values and placeholders in an expression."""
        present = {symbol.element_hash() for symbol in ca.symvar(value)}
        return [pair for pair in self._meanings() if pair[0].element_hash() in present]

    def tap_of(self, symbol: ca.SX) -> Tap | None:
        """What a present value, a past value or a placeholder stands for."""
        return next((tap for _, tap in self.taps_in(symbol)), None)

    def nominal_taps(self, value: ca.SX) -> Taps:
        """`taps_in`, as the model takes them."""
        return [(s, Tap(tap.name, ca.SX(self.nominal(tap.lag)))) for s, tap in self.taps_in(value)]

    def at_sample(self, value: ca.SX) -> ca.SX:
        """An expression in z at the instant of a sample."""
        return self.history.at_sample(value, self.nominal_taps(value)) if self.taps else value
