"""Each channel of `plant.transfer` in a process engineer's terms: gain, lags and dead time."""

from dataclasses import dataclass

import casadi as ca

from kernelmpc.model.model import Model
from kernelmpc.model.past import same
from kernelmpc.model.rational import multiplied
from kernelmpc.model.realisation import near_zero, nominal_roots
from kernelmpc.model.transfer import Channel


@dataclass(frozen=True)
class ChannelSummary:
    """How a variable acts on an output, in the file's unit of time.

    Attributes:
        source: None for a transfer function that multiplies no variable.
        gain, dead_time: the least and the largest, over the uncertain constants.
        integrators: the power of time by which the gain is divided.
        poles: the others, with the constants at their nominal values.
    """

    output: str
    source: str | None
    gain: tuple[float, float]
    integrators: int
    poles: list[complex]
    dead_time: tuple[float, float]


def _summary(model: Model, output: str, parts: list[Channel]) -> ChannelSummary:
    """That of the terms which share a source and a dead time."""
    constants, dt = model.texts.delays.constants, model.spec.plant.dt
    limits = [near_zero(part.term.numerator, multiplied(*part.term.factors)) for part in parts]
    order = max(0, *(k for k, _ in limits))
    gains = (part.gain * g for part, (k, g) in zip(parts, limits, strict=True) if k == order)
    poles: list[complex] = []
    for part in parts:
        own = [root / dt for f in part.term.factors for root in nominal_roots(f, constants) if root]
        poles += [pole for pole in own if pole not in poles]
    gain, dead_time = (
        sum(gains, ca.SX(0)) / dt**order,
        (parts[0].lag if parts[0].source else parts[0].term.lag) * dt,
    )
    return ChannelSummary(
        output, parts[0].source, constants.span(gain), order, poles, constants.span(dead_time)
    )


def channels_of(model: Model) -> list[ChannelSummary]:
    """One for each output, variable and dead time. There are none without `plant.transfer`."""
    found, made = [], model.texts.transfer
    for output, row in made.rows.items() if made else ():
        varying = [channel.term for channel in row.channels if channel.source]
        groups: list[list[Channel]] = []
        for channel in row.channels:
            term = channel.term
            static = term.lag.is_zero() and not term.factors
            if channel.source is None and (static or any(term is other for other in varying)):
                continue
            alike = (
                g for g in groups if g[0].source == channel.source and same(g[0].lag, channel.lag)
            )
            if group := next(alike, None):
                group.append(channel)
            else:
                groups.append([channel])
        found += [_summary(model, output, group) for group in groups]
    return found
