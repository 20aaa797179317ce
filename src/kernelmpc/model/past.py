"""Lines of past samples, and the value that they give a signal at any time before now.

Inputs and parameters are constant between samples. A state is interpolated linearly between them.
Time is counted in steps. A lag may be an expression in constants that are known only roughly.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca

from kernelmpc.model.functions import clip
from kernelmpc.model.probes import Ranges
from kernelmpc.model.schema import previous_name

# A division by dt leaves a whole number of steps off by less than this.
_ROUNDING = 1e-6


def in_steps(steps: float) -> float:
    """A number of steps, less the rounding error of a division by dt."""
    return round(steps) if abs(steps - round(steps)) < _ROUNDING else round(steps, 9)


def same(left: ca.SX, right: ca.SX) -> bool:
    """Whether two scalars are written alike."""
    return bool(ca.is_equal(left, right, 20))


@dataclass(frozen=True, eq=False)
class Tap:
    """The value of the variable `name`, `lag` steps ago. `lag` need not be whole."""

    name: str
    lag: ca.SX


# Symbols of an expression, each with the value that it stands for.
Taps = list[tuple[ca.SX, Tap]]


def replaced(value: ca.SX, taps: Taps, by: Callable[[Tap], ca.SX]) -> ca.SX:
    """An expression with `by(tap)` for the symbol of each tap."""
    pairs = [(symbol, by(tap)) for symbol, tap in taps]
    if not (pairs := [pair for pair in pairs if not ca.is_equal(*pair)]):
        return value
    return ca.substitute(value, *(ca.vcat(side) for side in zip(*pairs, strict=True)))


@dataclass(frozen=True)
class Held:
    """A delayed signal during one step: `older` for the `share` of it, and then `newer`."""

    newer: ca.SX
    older: ca.SX
    share: ca.SX

    def at(self, phase: ca.SX | float) -> ca.SX:
        return ca.if_else(phase < self.share, self.older, self.newer)


def split(lag: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The whole steps of a lag, and the share of a step that is left."""
    if lag.is_constant():
        whole, share = divmod(in_steps(float(lag)), 1)
        return ca.SX(whole), ca.SX(in_steps(share))
    whole = ca.floor(lag + _ROUNDING)
    return whole, lag - whole


class Past:
    """A line for each variable, which grows to hold whatever is asked of it.

    Args:
        now: each variable's present value.
        states: the names of those that are interpolated.
        ranges: of the symbols that a lag may hold.

    Attributes:
        lines: the symbols of each variable's past values, newest first.
    """

    def __init__(self, now: Mapping[str, ca.SX], states: Collection[str], ranges: Ranges) -> None:
        self.now, self._states, self._ranges = now, states, ranges
        self.lines: dict[str, list[ca.SX]] = {name: [] for name in now}

    def sample(self, name: str, steps: int) -> ca.SX:
        """A variable's value a whole number of steps ago."""
        line = self.lines[name]
        line += [ca.SX.sym(previous_name(name, lag + 1)) for lag in range(len(line), steps)]
        return line[steps - 1] if steps else self.now[name]

    def _reach(self, lag: ca.SX) -> tuple[int, int]:
        """The whole numbers of steps between which a lag lies."""
        low, high = map(in_steps, self._ranges.span(lag))
        return math.floor(low), math.ceil(high)

    def held(self, tap: Tap) -> Held:
        """An input or a parameter. A lag beyond its range gives no number."""
        (whole, share), (first, last) = split(tap.lag), self._reach(tap.lag)
        if tap.lag.is_constant():
            return Held(self.sample(tap.name, first), self.sample(tap.name, last), share)
        newer = older = ca.SX(math.nan)
        for steps in range(first, last + 1):
            newer = ca.if_else(whole == steps, self.sample(tap.name, steps), newer)
            older = ca.if_else(whole == steps, self.sample(tap.name, steps + 1), older)
        return Held(newer, older, share)

    def _state(self, tap: Tap, phase: ca.SX, reached: ca.SX) -> ca.SX:
        """A state `tap.lag` before the `phase` of a step, by when it has `reached` a value."""
        if tap.lag.is_zero():
            return reached
        lag, start = tap.lag - phase, self.now[tap.name]
        first, last = self._reach(lag if lag.is_constant() else tap.lag)
        first = max(first - (not lag.is_constant()), 0)
        value = self.sample(tap.name, first)
        for steps in range(first, last):
            change = self.sample(tap.name, steps + 1) - self.sample(tap.name, steps)
            value += clip(lag - steps, 0, 1) * change
        return ca.if_else(lag < 0, start - lag / phase * (reached - start), value)

    def during(
        self, value: ca.SX, taps: Taps, phase: ca.SX | float, states: Mapping[str, ca.SX]
    ) -> ca.SX:
        """An expression at the share `phase` of a step, by when the states have become `states`."""

        def at_phase(tap: Tap) -> ca.SX:
            if tap.name in self._states:
                return self._state(tap, ca.SX(phase), states[tap.name])
            return self.held(tap).at(phase)

        return replaced(value, taps, at_phase)

    def at_sample(self, value: ca.SX, taps: Taps) -> ca.SX:
        """An expression at the instant of a sample, as sensors, limits and costs see it."""
        return self.during(value, taps, 0, self.now)

    def on_average(self, value: ca.SX, taps: Taps) -> ca.SX:
        """An expression with each delayed input or parameter at its mean over the step."""

        def mean(tap: Tap) -> ca.SX:
            held = self.held(tap)
            return held.newer + held.share * (held.older - held.newer)

        return replaced(value, taps, mean)

    def pieces(
        self, taps: Taps, start: float, end: float, substeps: int
    ) -> list[tuple[ca.SX, ca.SX]]:
        """The middle and the length of each substep between two phases of a step.

        No substep holds a jump of a delayed input or parameter. Some may have the length 0.
        """
        cuts, seen = [ca.SX(start), ca.SX(end)], list[ca.SX]()
        for share in (split(tap.lag)[1] for _, tap in taps if tap.name not in self._states):
            outside = share.is_constant() and not start < float(share) < end
            if not (outside or any(same(share, other) for other in seen)):
                seen.append(share)
                # The cuts stay in order wherever the new one falls.
                cuts[1:-1] = [clip(share, left, right) for left, right in pairwise(cuts)]
        pieces = []
        for left, right in pairwise(cuts):
            length = right - left
            count = math.ceil(substeps * (float(length) if length.is_constant() else end - start))
            pieces += [(left + (i + 0.5) * length / count, length / count) for i in range(count)]
        return pieces
