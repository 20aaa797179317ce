"""`plant.transfer` as it is written, and as a discrete model that predicts across dead times.

If every input takes at least `lead` steps to reach an output, that dead time commutes to the
output's sensor. The model's states for that output then run `lead` steps ahead of the real plant:
its value at step k is the real output at step k + lead, and the sensor reads it that much later.
Only the differences between dead times remain as past values in the law's argument.

A parameter that reaches an output sooner than the inputs do runs ahead too, by the steps that it
lacks, and the controller reads it that much later. So the model stays exact. A disturbance's dead
time is left out, since nobody knows its past.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from kernelmpc.core.errors import ProblemError
from kernelmpc.model import size_limits
from kernelmpc.model.delays import Delays
from kernelmpc.model.expressions import expression, names_in
from kernelmpc.model.past import Held, in_steps
from kernelmpc.model.probes import Ranges
from kernelmpc.model.rational import Term, terms_of
from kernelmpc.model.realisation import TIME, StateSpace, realise
from kernelmpc.model.schema import ModelSpec, previous_name

KEY = ("plant", "transfer")
LAPLACE = "s"


@dataclass(frozen=True)
class Channel:
    """gain · term(s) · exp(−lag·s) · `source`, which is a variable's name, or None for 1.

    `gain` and `lag` may hold uncertain constants. `lag` is all of the dead time, in steps.
    """

    source: str | None
    gain: ca.SX
    term: Term
    lag: ca.SX


@dataclass(frozen=True)
class Row:
    """One output, as the file writes it. Its `system` has one input for each channel."""

    channels: list[Channel]
    system: StateSpace
    x: ca.SX

    def advanced(
        self,
        x: ca.SX,
        signals: Sequence[Held],
        ranges: Ranges,
        phase: float = 1,
        slower: ca.SX | float = 1,
    ) -> ca.SX:
        """The states after the share `phase` of a step, with time constants that much `slower`.

        With the dead time m + f, a signal's older sample acts for the share f of a step:
        x⁺ = Φ(1) x + Γ(1 − f) v(k − m) + (Γ(1) − Γ(1 − f)) v(k − m − 1).
        """
        longest = phase / ranges.span(ca.SX(slower))[0]
        phi, gamma = self.system.held(ca.SX(phase / slower), longest, ranges)
        after = phi @ x
        for j, (channel, v) in enumerate(zip(self.channels, signals, strict=True)):
            late = gamma
            if not v.share.is_zero():
                late = self.system.held(ca.fmax(phase - v.share, 0) / slower, longest, ranges)[1]
            after += late[:, j] * (channel.gain * v.newer)
            after += (gamma[:, j] - late[:, j]) * (channel.gain * v.older)
        return ca.densify(after)

    def steady(self, values: Sequence[ca.SX], time: ca.SX | float) -> ca.SX:
        """The states at a time, if each channel's source has always had its value."""
        v = ca.vcat([c.gain * value for c, value in zip(self.channels, values, strict=True)])
        return ca.densify(ca.substitute(self.system.steady, TIME, ca.SX(time)) @ v)

    def direct(self, j: int) -> ca.SX:
        """The jump of the output when a channel's source jumps by 1."""
        return self.system.d[j] * self.channels[j].gain


@dataclass(frozen=True)
class MadeState:
    """A state of the model.

    Attributes:
        rest: its steady value, in the present inputs, parameters and unknowns, and in `TIME`.
        lead: the steps by which it runs ahead of the real plant.
    """

    symbol: ca.SX
    next: ca.SX
    rest: ca.SX
    lead: int


def _agree(left: ca.SX, right: ca.SX) -> bool:
    """Whether two expressions agree at random points. A slope cannot tell, as `sign` has none."""
    symbols = ca.vertcat(ca.SX(0, 1), *ca.symvar(ca.vertcat(left, right)))
    points = np.random.default_rng(0).standard_cauchy((symbols.numel(), 32))
    a, b = ca.Function("both", [symbols], [left, right]).map(32)(points)
    return np.allclose(a.full(), b.full(), rtol=1e-6, atol=1e-9, equal_nan=True)


class Transfer:
    """The discrete model of a file's transfer functions, with each dead time at its nominal value.

    Attributes:
        rows: the transfer functions of each output.
        states: the made-up states.
        outputs: each output, in those states and the parameters.
        leads: the steps by which each output, and each parameter that does, runs ahead.
        operating_point: the value u0 of each input that a term holds as (u − u0).
    """

    def __init__(self, spec: ModelSpec, symbols: dict[str, ca.SX], delays: Delays) -> None:
        self._spec, self._symbols, self._delays = spec, symbols, delays
        self.states: list[MadeState] = []
        self.operating_point: dict[str, float] = {}
        self.rows = {name: self._read(name) for name in spec.outputs}
        self.leads = {name: self._lead(name, row) for name, row in self.rows.items()}
        self.leads |= {name: self._lacking(name) for name in spec.parameters}
        self.outputs = {name: self._discretise(name, row) for name, row in self.rows.items()}
        if len(self.states) > size_limits.STATES:
            cause = f"these need {len(self.states)} states, and the limit is {size_limits.STATES}"
            raise ProblemError(KEY, f"{cause}. Fit models of a lower order")
        for name in spec.inputs:
            if name not in self.sources:
                raise ProblemError(("inputs", name), "no entry of plant.transfer holds this input")

    @property
    def sources(self) -> set[str | None]:
        return {channel.source for row in self.rows.values() for channel in row.channels}

    def _read(self, name: str) -> Row:
        plant, key, constants = self._spec.plant, (*KEY, name), self._delays.constants
        value = expression((plant.transfer or {})[name], self._symbols, key)
        try:
            terms = terms_of(value, self._symbols[LAPLACE], plant.dt, constants)
            channels = [channel for term in terms for channel in self._channels(term)]
            if not channels:
                raise ValueError("it is 0")
            system = realise([channel.term for channel in channels], constants)
        except ValueError as error:
            raise ProblemError(key, str(error)) from None
        x = (ca.SX.sym(f"{name}_x{i + 1}") for i in range(system.a.size1()))
        return Row(channels, system, ca.vertcat(ca.SX(0, 1), *x))

    def _channels(self, term: Term) -> list[Channel]:
        """A term's part in each variable, and its constant part."""
        spec, signal = self._spec, term.signal
        if in_steps(self._delays.constants.span(term.lag)[0]) < 0:
            raise ValueError("a dead time is below 0. Write it as exp(-T*s)")
        symbols = [s for s in ca.symvar(signal) if s.name() not in spec.uncertain]
        v = ca.vertcat(ca.SX(0, 1), *symbols)
        gains, constant = ca.jacobian(signal, v), ca.substitute(signal, v, ca.SX.zeros(v.shape))
        if ca.depends_on(gains, v) or not _agree(signal - constant, gains @ v):
            raise ValueError(
                f"it is nonlinear in {' and '.join(map(str, symbols))}. A transfer function "
                "multiplies a sum of inputs, parameters and disturbances. Write other plants as "
                "plant.ode"
            )
        channels = [] if constant.is_zero() else [Channel(None, constant, term, ca.SX(0))]
        for i, symbol in enumerate(symbols):
            tap = self._delays.tap_of(symbol)
            source, lag = (tap.name, term.lag + tap.lag) if tap else (symbol.name(), term.lag)
            if source in spec.inputs:
                lag += self._delays.of_inputs[source]
                centre = self._delays.constants.at_nominal(-constant / gains[i])
                if len(symbols) == 1 and math.isfinite(centre):
                    self.operating_point.setdefault(source, float(centre) + 0)
            self._delays.check(lag)
            channels.append(Channel(source, gains[i], term, lag))
        return channels

    def _in_real_time(self, name: str) -> bool:
        """Whether a variable must not run ahead: a constraint ties it to others of one instant."""
        spec = self._spec
        variables = {*spec.outputs, *spec.inputs, *spec.parameters, *spec.plant.definitions}
        variables |= {previous_name(other) for other in spec.inputs}
        named = [names_in(item.expr) & variables for item in spec.constraints]
        hidden = name in spec.parameters and any(n & set(spec.plant.definitions) for n in named)
        previewed = name in spec.parameters and spec.parameters[name].preview > 1
        return hidden or previewed or any(name in names and len(names) > 1 for names in named)

    def _lead(self, name: str, row: Row) -> int:
        """The whole steps of dead time that can move to this output's sensor."""
        spec = self._spec
        fixed = [*spec.inputs, *filter(self._in_real_time, spec.parameters)]
        lags = [self._delays.nominal(c.lag) for c in row.channels if c.source in fixed]
        return 0 if self._in_real_time(name) else math.floor(min(lags, default=0))

    def _lacking(self, source: str) -> int:
        """The steps by which a parameter must run ahead."""
        lacking = [
            self.leads[name] - math.floor(self._delays.nominal(channel.lag))
            for name, row in self.rows.items()
            for channel in row.channels
            if channel.source == source
        ]
        return max([0, *lacking])

    def _remaining(self, name: str, channel: Channel) -> float:
        """The dead time that remains once outputs and sources run ahead."""
        if channel.source is None or channel.source in self._spec.disturbances:
            return 0
        lag = self._delays.nominal(channel.lag) + self.leads.get(channel.source, 0)
        if (lag := in_steps(lag - self.leads[name])) > size_limits.DELAY:
            raise ProblemError(
                (*KEY, name),
                f"the dead time of {channel.source} is {lag:.6g} steps longer than the part "
                f"that can be predicted across, and the limit is {size_limits.DELAY}. "
                "Raise plant.dt",
            )
        return lag

    def _sample(self, name: str | None, steps: int) -> ca.SX:
        """A channel's source, a whole number of steps ago."""
        if name is None:
            return ca.SX(1)
        return self._delays.history.sample(name, steps) if steps else self._symbols[name]

    def _discretise(self, name: str, row: Row) -> ca.SX:
        """Add an output's states, and return the output."""
        constants, n, lead = self._delays.constants, row.x.numel(), self.leads[name]
        output, jump, jump_at_rest, signals = ca.dot(row.system.c.T, row.x), ca.SX(0), ca.SX(0), []
        for j, channel in enumerate(row.channels):
            lag, source, direct = self._remaining(name, channel), channel.source, row.direct(j)
            steps = (0, 0) if row.system.b[:, j].is_zero() else (math.floor(lag), math.ceil(lag))
            newer, older = (self._sample(source, k) for k in steps)
            signals.append(Held(newer, older, ca.SX(lag % 1)))
            if direct.is_zero():
                continue
            # An output is a function of z, so a state holds what inputs and unknowns add. One with
            # no other state also needs it to stand for a dead time that the model has otherwise.
            exact = n or (channel.lag.is_constant() and lag == self._delays.nominal(channel.lag))
            if direct.is_constant() and source in (None, *self._spec.parameters) and exact:
                output += direct * self._sample(source, math.ceil(lag))
                continue
            # A sensor is read just before an input's jump, and just after a parameter's.
            ago = max(math.ceil(lag) - 1, 0) if source in self._spec.parameters else math.floor(lag)
            jump += direct * self._sample(source, ago)
            jump_at_rest += direct * self._sample(source, 0)
        after = row.advanced(row.x, signals, constants)
        if not np.isfinite(constants.values(ca.vec(ca.jacobian(after, row.x)))).all():
            raise ProblemError((*KEY, name), "a mode grows beyond all bounds within one step")
        rest = row.steady(
            [self._sample(channel.source, 0) for channel in row.channels], TIME + lead
        )
        self.states += [MadeState(row.x[i], after[i], rest[i], lead) for i in range(n)]
        if not jump.is_zero():
            self.states.append(MadeState(ca.SX.sym(f"{name}_x{n + 1}"), jump, jump_at_rest, lead))
            output += self.states[-1].symbol
        return output
