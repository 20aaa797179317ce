"""The plant as a block: from the `applied` input to `truth` and to what is `measured`.

The MPC's model takes each dead time at its nominal value, and may run ahead across it. The written
plant does neither. Its state is laid out like z, and is followed by the lines of its dead times.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import casadi as ca

from kernelmpc.model.blocks import Block
from kernelmpc.model.equations import column
from kernelmpc.model.model import Model
from kernelmpc.model.past import Held, Past, Tap
from kernelmpc.model.probes import Ranges
from kernelmpc.model.transfer import Channel, Transfer


@dataclass(frozen=True)
class Faults:
    """How a plant differs from its file. Each is a number, or an expression in free symbols.

    Attributes:
        gain, load: on all inputs, or (nu,) on each, as `inputs.U.gain` and `load` are.
        late: steps that add to the dead time of every input.
        dead_times: a factor on all dead times in the dynamics. In a discrete plant, the inputs'.
        time_constants: a factor on all of them, if the plant is continuous.
        ranges: those of the symbols in the last three, by their names.
    """

    gain: ca.SX | float = 1
    load: ca.SX | float = 0
    late: ca.SX | float = 0
    dead_times: ca.SX | float = 1
    time_constants: ca.SX | float = 1
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)


def model_plant(model: Model) -> Block:
    """The MPC's own model, which may run ahead of the plant. It carries no claim."""
    measured = ca.vertcat(model.sensors, model.z[model.told, 0])
    outputs = {"truth": model.z, "measured": measured}
    return Block({"applied": model.u}, outputs, model.z, model.next, model.z)


def written_plant(
    model: Model, faults: Faults | None = None, *, before: ca.SX | None = None, instants: int = 0
) -> Block:
    """The plant as the file writes it, in real time.

    Args:
        before: (nu,), in z: what the inputs that have no past in z were before step 0. The default
            is `model.initial_set.inputs_before()`.
        instants: if the plant is continuous, the output `between` (nz, instants) is `truth` at so
            many evenly spaced times inside the step. It holds the block's own `applied`.
    """
    phases = [i / (instants + 1) for i in range(1, instants + 1) if model.is_continuous]
    before = model.initial_set.inputs_before() if before is None else ca.SX(before)
    if made := model.texts.transfer:
        return _TransferPlant(model, made, faults or Faults()).block(phases, before)
    return _EquationPlant(model, faults or Faults()).block(phases, before, as_modelled=not faults)


class _Plant:
    """What the two forms share."""

    def __init__(self, model: Model, faults: Faults) -> None:
        self.model, self.texts, self.faults = model, model.texts, faults
        self.ranges = Ranges({**self.texts.delays.constants.ends, **faults.ranges})
        self.gains, self.loads = (
            dict(zip(model.inputs, ca.vertsplit(each * ca.SX.ones(model.nu)), strict=True))
            for each in (faults.gain, faults.load)
        )

    def faulty(self, name: str, lag: ca.SX) -> Tap:
        """A dead time in the dynamics."""
        if name in self.model.inputs:
            return Tap(name, self.faults.dead_times * lag + self.faults.late)
        return Tap(name, self.faults.dead_times * lag if self.model.is_continuous else lag)

    def earlier(self, name: str, steps: int, before: ca.SX) -> ca.SX:
        """A variable so many steps before step 0, in z. Beyond its past in z, it was steady."""
        if line := self.texts.past[name]:
            return line[min(steps, len(line)) - 1]
        inputs = self.model.inputs
        return before[inputs.index(name)] if name in inputs else self.texts.symbols[name]

    def assembled(
        self, outputs: dict[str, ca.SX], x: ca.SX, first: ca.SX, past: Past, starts: list[ca.SX]
    ) -> Block:
        """The block, from its states' next and first values, and the starts of its own lines."""
        model, own, shifted = self.model, [], []
        in_z = {symbol.element_hash() for symbol in ca.vertsplit(model.z)}
        for name, line in past.lines.items():
            for newer, symbol in pairwise([past.now[name], *line]):
                if symbol.element_hash() not in in_z:
                    own.append(symbol)
                    shifted.append(newer)
        outputs["measured"] = ca.vertcat(outputs["measured"], model.z[model.told, 0])
        return Block(
            {"applied": model.u},
            outputs,
            column([model.z, *own]),
            column([x, model.next[model.nx :, 0], *shifted]),
            column([first, model.z[model.nx :, 0], *starts]),
        )


class _EquationPlant(_Plant):
    """Its lines carry on where the past values in z end."""

    def block(self, phases: list[float], before: ca.SX, *, as_modelled: bool) -> Block:
        model, texts, plant = self.model, self.texts, self.model.spec.plant
        past = Past(texts.delays.history.now, model.spec.states, self.ranges)
        past.lines = {name: list(line) for name, line in texts.past.items()}
        field = texts.changed(texts.field, self.gains, self.loads)
        taps = [(s, self.faulty(tap.name, tap.lag)) for s, tap in texts.delays.taps_in(field)]

        def advanced(x: ca.SX, start: float, end: float) -> ca.SX:
            pieces = past.pieces(taps, start, end, plant.substeps)
            slope = field / self.faults.time_constants
            return texts.integrated(x, slope, past, taps, pieces)

        if as_modelled and not model.delay_spread:
            after = model.next[: model.nx]
        else:
            after = advanced(model.x, 0, 1) if model.continuous else past.on_average(field, taps)
        sensed = column(texts.measured.values()) if texts.measured else model.sensors
        outputs = {
            "truth": model.z,
            "measured": past.at_sample(sensed, texts.delays.taps_in(sensed)),
        }
        if phases:
            path = [model.x]
            for start, end in pairwise([0, *phases]):
                path.append(advanced(path[-1], start, end))
            outputs["between"] = ca.hcat([ca.vertcat(x, model.z[model.nx :, 0]) for x in path[1:]])

        starts = [
            self.earlier(name, steps + 1, before)
            for name, line in past.lines.items()
            for steps in range(len(texts.past[name]), len(line))
        ]
        return self.assembled(outputs, after, model.x, past, starts)


class _TransferPlant(_Plant):
    """Its lines hold the signals as they enter the dead times, which loads do from step 0 on."""

    def __init__(self, model: Model, made: Transfer, faults: Faults) -> None:
        super().__init__(model, faults)
        self.made, spec = made, model.spec
        now = {name: model.symbols[name] for name in (*spec.parameters, *spec.disturbances)}
        now |= {name: self._acting(name, model.symbols[name], loaded=True) for name in model.inputs}
        self.past = Past(now, (), self.ranges)

    def _acting(self, name: str, value: ca.SX, *, loaded: bool = False) -> ca.SX:
        """What the plant gets for a value of an input."""
        texts, u = self.texts, self.model.symbols[name]
        acting = texts.actuated(u, loaded=loaded)
        return ca.substitute(
            texts.changed(acting, self.gains, self.loads if loaded else {}), u, value
        )

    def _signal(self, channel: Channel, later: int = 0) -> Held:
        if channel.source is None:
            return Held(ca.SX(1), ca.SX(1), ca.SX(0))
        tap = self.faulty(channel.source, channel.lag)
        return self.past.held(Tap(tap.name, tap.lag + later))

    def _read(self, channel: Channel, phase: float) -> ca.SX:
        """What passes straight through. A sensor is read just before an input's jump."""
        if phase or channel.source in self.model.spec.parameters:
            return self._signal(channel).at(phase)
        return self._signal(channel, later=1).newer

    def _advanced(self, phase: float) -> ca.SX:
        """z with the real states at the share `phase` of a step."""
        z, slower = ca.SX(self.model.z), self.faults.time_constants
        for row in self.made.rows.values() if phase else ():
            signals = [self._signal(channel) for channel in row.channels]
            z[self._places(row.x), 0] = row.advanced(row.x, signals, self.ranges, phase, slower)
        return z

    def _places(self, symbols: ca.SX) -> list[int]:
        return [self.model.arguments.index(symbol.name()) for symbol in ca.vertsplit(symbols)]

    def _truth(self, phase: float) -> ca.SX:
        """One state of each output makes up for what the model has otherwise of its direct part."""
        model, truth = self.model, self._advanced(phase)
        for name, row in self.made.rows.items():
            direct = [
                row.direct(j) * self._read(channel, phase)
                for j, channel in enumerate(row.channels)
                if not row.direct(j).is_zero()
            ]
            output = self.made.outputs[name]
            lacking = sum(direct) - ca.substitute(output, row.x, ca.SX.zeros(row.x.shape))
            if states := [i for i in range(model.nx) if ca.depends_on(output, model.x[i])]:
                truth[states[-1]] += lacking
        return truth

    def _earlier(self, name: str | None, steps: int, before: ca.SX) -> ca.SX:
        """What entered a line so many steps before step 0."""
        if name is None:
            return ca.SX(1)
        if name in self.model.spec.disturbances:
            return self.model.nominal(self.model.symbols[name])
        value = self.earlier(name, steps, before)
        return self._acting(name, value) if name in self.model.inputs else value

    def block(self, phases: list[float], before: ca.SX) -> Block:
        model, truth, after = self.model, self._truth(0), self._advanced(1)[: self.model.nx]
        outputs = {"truth": truth, "measured": ca.substitute(model.sensors, model.z, truth)}
        if phases:
            outputs["between"] = ca.hcat([self._truth(phase) for phase in phases])

        # A start outside the initial set, such as one near the target, is that far from true rest.
        first, deviation = ca.SX(model.x), model.x - model.initial_set.states
        for row in self.made.rows.values():
            values = [self._earlier(channel.source, 1, before) for channel in row.channels]
            at = self._places(row.x)
            first[at, 0] = row.steady(values, 0) + deviation[at, 0]
        starts = [
            self._earlier(name, steps + 1, before)
            for name, line in self.past.lines.items()
            for steps in range(len(line))
        ]
        return _remembering(self.assembled(outputs, after, first, self.past, starts), model.w)


def _remembering(block: Block, w: ca.SX) -> Block:
    """A block with the constants that its `truth` holds copied into its state."""
    truth = block.outputs["truth"]
    constants = column(symbol for symbol in ca.vertsplit(w) if ca.depends_on(truth, symbol))
    copies = ca.SX.sym("constant", constants.numel())
    return Block(
        block.inputs,
        {**block.outputs, "truth": ca.substitute(truth, constants, copies)},
        ca.vertcat(block.state, copies),
        ca.vertcat(block.after, constants),
        ca.vertcat(block.start, constants),
    )
