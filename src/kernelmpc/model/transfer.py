"""`plant.transfer` as a discrete model that predicts across its dead times.

If every input takes at least `lead` steps to reach an output, that dead time commutes to the
output's sensor. The model's states for that output then run `lead` steps ahead of the real plant:
its value at step k is the real output at step k + lead, and the sensor reads it that much later.
Only the differences between dead times remain as past values in the law's argument.

A parameter that reaches an output sooner than the inputs do runs ahead too, by the steps that it
lacks, and the controller reads it that much later. So the model stays exact.
"""

import math
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from numpy.polynomial import Polynomial

from kernelmpc.core.errors import ProblemError
from kernelmpc.model import size_limits
from kernelmpc.model.delays import Delays, Tap, in_steps
from kernelmpc.model.expressions import expression, names_in
from kernelmpc.model.rational import Term, terms_of
from kernelmpc.model.realisation import Ratio, realise
from kernelmpc.model.schema import ModelSpec, previous_name

KEY = ("plant", "transfer")
LAPLACE = "s"


@dataclass(frozen=True)
class Channel:
    """gain · ratio(s) · exp(−lag·s) · `source`, which is a variable's name, or None for 1.

    `gain` may hold uncertain constants, and `lag` is in steps.
    """

    source: str | None
    gain: ca.SX
    ratio: Ratio
    lag: float

    @property
    def direct(self) -> bool:
        """Whether a step of the source makes the output jump."""
        return bool(self.ratio[0].degree() == self.ratio[1].degree())


@dataclass(frozen=True)
class MadeState:
    """A state of the realisation.

    Attributes:
        rest: its steady value, in the present inputs, parameters and unknowns.
        lead: the steps by which it runs ahead of the real plant.
    """

    symbol: ca.SX
    next: ca.SX
    rest: ca.SX
    lead: int


def _proper_ratio(term: Term) -> Ratio:
    """The term's polynomials, less the powers of s that cancel."""
    both = term.numerator.trim().coef, term.denominator.trim().coef
    if len(both[0]) > len(both[1]):
        raise ValueError(
            f"a term is improper: its numerator has the degree {len(both[0]) - 1} in s, and its "
            f"denominator {len(both[1]) - 1}. Add a lag, such as 1/(0.1*s + 1)"
        )
    zeros = min(np.flatnonzero(part)[0] for part in both)
    return Polynomial(both[0][zeros:]), Polynomial(both[1][zeros:])


def _agree(left: ca.SX, right: ca.SX) -> bool:
    """Whether two expressions agree at random points. A slope cannot tell, as `sign` has none."""
    symbols = ca.vertcat(ca.SX(0, 1), *ca.symvar(ca.vertcat(left, right)))
    points = np.random.default_rng(0).standard_cauchy((symbols.numel(), 32))
    a, b = ca.Function("both", [symbols], [left, right]).map(32)(points)
    return np.allclose(a.full(), b.full(), rtol=1e-6, atol=1e-9, equal_nan=True)


class Transfer:
    """The discrete model of a file's transfer functions.

    Attributes:
        states: the made-up states.
        outputs: each output, in those states and the parameters.
        leads: the steps by which each output, and each parameter that does, runs ahead.
        operating_point: the value u0 of each input that a term holds as (u − u0).
    """

    def __init__(self, spec: ModelSpec, symbols: dict[str, ca.SX], delays: Delays) -> None:
        self._spec, self._symbols, self._delays = spec, symbols, delays
        self.states: list[MadeState] = []
        self.operating_point: dict[str, float] = {}
        rows = {name: self._read(name) for name in spec.outputs}
        self.leads = {name: self._lead(name, row) for name, row in rows.items()}
        rows = self._shifted(rows)
        self.outputs = {name: self._discretise(name, row) for name, row in rows.items()}
        if len(self.states) > size_limits.STATES:
            cause = f"these need {len(self.states)} states, and the limit is {size_limits.STATES}"
            raise ProblemError(KEY, f"{cause}. Fit models of a lower order")
        used = {channel.source for row in rows.values() for channel in row}
        for name in spec.inputs:
            if name not in used:
                raise ProblemError(("inputs", name), "no entry of plant.transfer holds this input")

    def _read(self, name: str) -> list[Channel]:
        plant, key = self._spec.plant, (*KEY, name)
        value = expression((plant.transfer or {})[name], self._symbols, key)
        try:
            terms = terms_of(value, self._symbols[LAPLACE], plant.dt)
            return [channel for term in terms for channel in self._channels(term)]
        except ValueError as error:
            raise ProblemError(key, str(error)) from None

    def _channels(self, term: Term) -> list[Channel]:
        """A term's part in each variable, and its constant part."""
        spec, ratio = self._spec, _proper_ratio(term)
        signal = ca.SX(1) if term.signal is None else term.signal
        if in_steps(term.lag) < 0:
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
        channels = [] if constant.is_zero() else [Channel(None, constant, ratio, 0)]
        for i, symbol in enumerate(symbols):
            tap = self._delays.tap_of(symbol) or Tap(symbol.name(), 0)
            lag = term.lag + tap.lag
            if tap.name in spec.inputs:
                lag += spec.inputs[tap.name].nominal_delay / spec.plant.dt
                if len(symbols) == 1 and (centre := -constant / gains[i]).is_constant():
                    self.operating_point.setdefault(tap.name, float(centre) + 0)
            if lag > size_limits.DEAD_TIME:
                cause = f"the dead time of {tap.name} is {lag:.6g} steps"
                raise ValueError(
                    f"{cause}, and the limit is {size_limits.DEAD_TIME}. Raise plant.dt"
                )
            channels.append(Channel(tap.name, gains[i], ratio, in_steps(lag)))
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

    def _lead(self, name: str, row: list[Channel]) -> int:
        """The whole steps of dead time that can move to this output's sensor."""
        spec, steps = self._spec, []
        for channel in row:
            if channel.source in spec.inputs:
                # A sensor is read before the input is chosen.
                whole = math.ceil(channel.lag) - 1 if channel.direct else math.floor(channel.lag)
                steps.append(max(whole, 0))
            elif channel.source in spec.parameters and self._in_real_time(channel.source):
                steps.append(math.floor(channel.lag))
        return 0 if self._in_real_time(name) else min(steps, default=0)

    def _shifted(self, rows: dict[str, list[Channel]]) -> dict[str, list[Channel]]:
        """The rows with the dead times that remain once outputs and sources run ahead."""
        spec, ahead = self._spec, dict[str | None, int]()
        for source in (*spec.parameters, *spec.disturbances):
            lacking = [
                self.leads[name] - math.floor(channel.lag)
                for name, row in rows.items()
                for channel in row
                if channel.source == source
            ]
            # Nobody reads a disturbance, so it may as well run behind.
            ahead[source] = max(lacking, default=0)
            if source in spec.parameters:
                ahead[source] = self.leads[source] = max(ahead[source], 0)

        def shifted(name: str, channel: Channel) -> Channel:
            lag = channel.lag + ahead.get(channel.source, 0) - self.leads[name]
            if lag > size_limits.DELAY:
                raise ProblemError(
                    (*KEY, name),
                    f"the dead time of {channel.source} is {lag:.6g} steps longer than the part "
                    f"that can be predicted across, and the limit is {size_limits.DELAY}. "
                    "Raise plant.dt",
                )
            return replace(channel, lag=in_steps(lag) if channel.source else 0)

        return {name: [shifted(name, channel) for channel in row] for name, row in rows.items()}

    def _source(self, channel: Channel, steps: int) -> ca.SX:
        """A channel's signal, a whole number of steps ago."""
        name = channel.source
        if name is None:
            return channel.gain
        if name not in self._spec.disturbances:
            return channel.gain * self._delays.sample(name, steps)
        # The controller does not know a disturbance's past, so that is made of states.
        value = self._symbols[name]
        for k in range(1, steps + 1):
            if not (made := [s for s in self.states if s.symbol.name() == previous_name(name, k)]):
                symbol, lead = ca.SX.sym(previous_name(name, k)), max(self.leads.values())
                made = [MadeState(symbol, value, self._symbols[name], lead)]
                self.states += made
            value = made[0].symbol
        return channel.gain * value

    def _discretise(self, name: str, row: list[Channel]) -> ca.SX:
        """Add an output's states, and return the output.

        With the dead time m + f, a signal's older sample acts for the share f of a step:
        x⁺ = Φ(1) x + Γ(1 − f) v(k − m) + (Γ(1) − Γ(1 − f)) v(k − m − 1).
        """
        spec, system = self._spec, realise([channel.ratio for channel in row])
        n, (phi, gamma), resting = len(system.a), system.held(1), system.at_rest()
        if not np.isfinite(np.c_[phi, gamma]).all():
            raise ProblemError((*KEY, name), "a mode grows beyond all bounds within one step")
        x = ca.vertcat(ca.SX(0, 1), *(ca.SX.sym(f"{name}_x{i + 1}") for i in range(n)))
        after, rest, output = ca.DM(phi) @ x, ca.SX.zeros(n), ca.dot(ca.SX(system.c), x)
        jump, jump_at_rest = ca.SX(0), ca.SX(0)
        for j, channel in enumerate(row):
            newer, older = math.floor(channel.lag), math.ceil(channel.lag)
            if system.b[:, j].any():
                late = system.held(1 - channel.lag % 1)[1][:, j]
                after += ca.DM(late) * self._source(channel, newer)
                after += ca.DM(gamma[:, j] - late) * self._source(channel, older)
                rest += ca.DM(resting[:, j]) * self._source(channel, 0)
            if not (direct := float(system.d[j])):
                continue
            if channel.gain.is_constant() and channel.source in (None, *spec.parameters):
                output += direct * self._source(channel, older)
            else:
                # An output is a function of z, so a state holds what inputs and unknowns add.
                jump += direct * self._source(channel, max(older - 1, 0))
                jump_at_rest += direct * self._source(channel, 0)
        lead = self.leads[name]
        self.states += [MadeState(x[i], after[i], rest[i], lead) for i in range(n)]
        if not jump.is_zero():
            self.states.append(MadeState(ca.SX.sym(f"{name}_x{n + 1}"), jump, jump_at_rest, lead))
            output += self.states[-1].symbol
        return output
