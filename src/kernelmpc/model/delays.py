"""`delay(X, time)`, and the past values of inputs, parameters and states that it needs.

Inputs and parameters are constant between samples. A state is interpolated linearly between them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca

from kernelmpc.model import size_limits
from kernelmpc.model.schema import ModelSpec, previous_name


def in_steps(steps: float) -> float:
    """A number of steps, less the rounding error of a division by dt."""
    return round(steps) if abs(steps - round(steps)) < 1e-6 else round(steps, 9)


@dataclass(frozen=True)
class Tap:
    """The value of the variable `name`, `lag` steps ago. `lag` need not be whole."""

    name: str
    lag: float


class Delays:
    """The function `delay`.

    It returns a placeholder for each `Tap`, since what that stands for depends on where it is
    used. `at_sample`, `on_average` and `during` replace the placeholders by entries of `past`.

    Attributes:
        past: for each input, parameter and state, the symbols of its past values, newest first.
        taps: the placeholders.
    """

    def __init__(self, spec: ModelSpec, symbols: dict[str, ca.SX]) -> None:
        self._spec = spec
        self._now = {n: symbols[n] for n in (*spec.inputs, *spec.parameters, *spec.states)}
        self._constants = [symbols[name] for name in spec.uncertain]
        self.past: dict[str, list[ca.SX]] = {name: [] for name in self._now}
        self.taps: dict[Tap, ca.SX] = {}
        self._meanings = {now.element_hash(): Tap(name, 0) for name, now in self._now.items()}
        for name, item in spec.inputs.items():
            # Under transfer functions, the past input says where the plant rests.
            varies = spec.plant.transfer and item.initial and item.initial[0] < item.initial[1]
            self.sample(name, int(item.remembered or bool(varies)))

    def __call__(self, value: ca.SX, time: ca.SX | float) -> ca.SX:
        """An expression as it was `time` ago. Raises ValueError with the cause."""
        if not ca.SX(time).is_constant() or not 0 <= float(time) < math.inf:
            raise ValueError("a delay must be a constant, and not below 0")
        for symbol in ca.symvar(value := ca.SX(value)):
            if not self.tap_of(symbol) and not any(ca.is_equal(symbol, c) for c in self._constants):
                cause = "only inputs, parameters and states can be delayed"
                raise ValueError(f"{cause}, and {symbol} is none of them")
        steps = float(time) / self._spec.plant.dt
        return self.replaced(value, lambda tap: self.placeholder(tap.name, tap.lag + steps))

    def placeholder(self, name: str, lag: float) -> ca.SX:
        """What stands for a variable's value `lag` steps ago."""
        if (lag := in_steps(lag)) > size_limits.DELAY:
            raise ValueError(
                f"a delay may be at most {size_limits.DELAY} steps, but that of {name} is "
                f"{lag:.6g}. Raise plant.dt, or write a linear plant as plant.transfer, which "
                "predicts across long dead times"
            )
        if not lag:
            return self._now[name]
        if (tap := Tap(name, lag)) not in self.taps:
            self.taps[tap] = self._symbol(f"delayed {name}", tap)
        return self.taps[tap]

    def _symbol(self, name: str, tap: Tap) -> ca.SX:
        symbol = ca.SX.sym(name)
        self._meanings[symbol.element_hash()] = tap
        return symbol

    def sample(self, name: str, steps: int) -> ca.SX:
        """A variable's value a whole number of steps ago. Lengthens its past as needed."""
        past = self.past[name]
        for lag in range(len(past) + 1, steps + 1):
            past.append(self._symbol(previous_name(name, lag), Tap(name, lag)))
        return past[steps - 1] if steps else self._now[name]

    def symbols(self) -> list[ca.SX]:
        """The past values and the placeholders that have been made so far."""
        return [*self.taps.values(), *(symbol for past in self.past.values() for symbol in past)]

    def tap_of(self, symbol: ca.SX) -> Tap | None:
        """What a present value, a past value or a placeholder stands for."""
        return self._meanings.get(symbol.element_hash())

    def replaced(self, value: ca.SX, by: Callable[[Tap], ca.SX]) -> ca.SX:
        """An expression with `by(tap)` for each present, past or delayed variable."""
        found = [(self.tap_of(symbol), symbol) for symbol in ca.symvar(value)]
        pairs = [(symbol, by(tap)) for tap, symbol in found if tap]
        if not (pairs := [pair for pair in pairs if not ca.is_equal(*pair)]):
            return value
        return ca.substitute(value, *(ca.vcat(side) for side in zip(*pairs, strict=True)))

    def _interpolated(self, name: str, lag: float) -> ca.SX:
        newer, share = self.sample(name, math.floor(lag)), lag % 1
        return newer + share * (self.sample(name, math.ceil(lag)) - newer) if share else newer

    def at_sample(self, value: ca.SX) -> ca.SX:
        """An expression at the instant of a sample, as sensors, limits and costs see it."""
        return self.during(value, 0, {}) if self.taps else value

    def on_average(self, value: ca.SX) -> ca.SX:
        """An expression with each delayed input or parameter at its mean over the step."""
        if not self.taps:
            return value
        return self.replaced(value, lambda tap: self._interpolated(tap.name, tap.lag))

    def during(self, value: ca.SX, phase: float, states: dict[str, ca.SX]) -> ca.SX:
        """An expression at the share `phase` of a step, by when the states have become `states`."""

        def at_phase(tap: Tap) -> ca.SX:
            lag = tap.lag - phase
            if tap.name not in self._spec.states:
                return self.sample(tap.name, math.ceil(lag))
            if not tap.lag:
                return states.get(tap.name, self._now[tap.name])
            if lag >= 0:
                return self._interpolated(tap.name, lag)
            start = self._now[tap.name]
            return start - lag / phase * (states[tap.name] - start)

        return self.replaced(value, at_phase)

    def switches(self, value: ca.SX) -> list[float]:
        """The shares of a step, with 0 and 1, at which a delayed input or parameter jumps."""
        held = [tap for tap in self.taps if tap.name not in self._spec.states]
        phases = {in_steps(tap.lag % 1) for tap in held if ca.depends_on(value, self.taps[tap])}
        return sorted(phases | {0, 1})
