"""The plant, its limits, its sensors and its free-form costs as CasADi expressions."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import Key, ProblemError
from kernelmpc.model.consistency import check_names
from kernelmpc.model.equations import Equations, column
from kernelmpc.model.expressions import names_in
from kernelmpc.model.initial_set import InitialSet
from kernelmpc.model.layout import Layout
from kernelmpc.model.limits import Limit, limits_of
from kernelmpc.model.motion import Unknown, move
from kernelmpc.model.norms import without_norm
from kernelmpc.model.past import in_steps
from kernelmpc.model.probes import probe_points
from kernelmpc.model.schema import (
    UNBOUNDED,
    ModelSpec,
    Output,
    Parameter,
    State,
    delay_name,
    gain_name,
    load_name,
)
from kernelmpc.model.state_starts import enclosing_box

__all__ = ["Limit", "Model", "ModelOutput"]

# How far the estimate of a load may go if its input has no bounds to say so.
_ANY_LOAD = 1e9


@dataclass(frozen=True)
class ModelOutput:
    """An entry of `outputs`.

    Attributes:
        value: an expression in z.
        lead: `value` at step k is the real plant's output at step k + lead. See `plant.transfer`.
    """

    value: ca.SX
    spec: Output
    lead: int


def _intervals(pairs: Iterable[tuple[float, float]]) -> Array:
    return np.array(list(pairs), dtype=float).reshape(-1, 2)


class Model(Layout):
    """z⁺ = next(z, u, w), where w holds what the controller does not know.

    `Layout` says what z holds. The properties below describe w, the sensors and the ranges.

    Attributes:
        next, nominal_next: z⁺, and that with the w with which the MPC predicts. Neither wraps.
        equations: each state's derivative if `continuous`, and else its next value.
        outputs: the file's outputs, by name.
        limits, soft_limits: the constraints that must hold, and those that have a price.
        stage_cost, terminal_cost: the file's own expressions, if it gives them.
        initial_set: where runs start.
        symbols: what a `target` may name.
        texts: the file's expressions, from which `plant.written_plant` is built too.
    """

    def __init__(self, spec: ModelSpec) -> None:
        check_names(spec, {})
        self.spec = spec
        self.texts = texts = Equations(spec)
        super().__init__(spec, texts)
        self.symbols, self.continuous = texts.symbols, texts.continuous
        self.equations = texts.dynamics
        self.stage_cost, self.terminal_cost = texts.stage_cost, texts.terminal_cost
        if self.terminal_cost is not None and ca.depends_on(self.terminal_cost, self.u):
            raise ProblemError(("mpc", "terminal_cost"), "a terminal cost cannot depend on inputs")
        self.outputs = {
            name: ModelOutput(value, spec.outputs[name], self.leads.get(name, 0))
            for name, value in texts.outputs.items()
        }

        self.next, moves = self._next()
        self._unknowns = self._stated_unknowns() + moves + self._noises()
        self.nominal_next = self.nominal(self.next)
        found = limits_of(spec, texts, self)
        self.limits = [limit for limit in found if limit.price is None]
        self.soft_limits = [limit for limit in found if limit.price is not None]
        self.initial_set = InitialSet(spec, texts, self, self.nominal)
        self.initial_states = self._box_of_starts()

    # The dynamics

    def _next(self) -> tuple[ca.SX, list[Unknown]]:
        """z⁺, and the unknowns that move the parameters."""
        z, unknowns = ca.vertsplit(self.z), []
        rows = [self.texts.step()]
        for at, name in zip(self.previews, self.parameter_specs, strict=True):
            last, moves = move(name, self.spec, z[at[-1]])
            rows += [*(z[i] for i in at[1:]), last]
            unknowns += moves
        for at, index in zip(self.history, self.remembered.tolist(), strict=True):
            rows += [self.u[index], *(z[i] for i in at[:-1])]
        for present, at in self.lags.items():
            rows += [z[present], *(z[i] for i in at[:-1])]
        return column(rows), unknowns

    @cached_property
    def leads(self) -> dict[str, int]:
        """The steps by which outputs, states and parameters run ahead of the real plant's."""
        made = self.texts.transfer
        return made.leads | {s.symbol.name(): s.lead for s in made.states} if made else {}

    @property
    def lead(self) -> int:
        """The longest dead time, in steps, that the model predicts across."""
        return max(self.leads.values(), default=0)

    @property
    def is_continuous(self) -> bool:
        """Whether the plant has values between the samples."""
        return self.continuous or self.texts.transfer is not None

    @cached_property
    def delay_spread(self) -> float:
        """The most steps by which a dead time may differ from the one that `next` has."""
        texts, delays = self.texts, self.texts.delays
        written = column([texts.field, *texts.measured.values()])
        lags = [tap.lag for _, tap in delays.taps_in(written)]
        for row in texts.transfer.rows.values() if texts.transfer else ():
            lags += [channel.lag for channel in row.channels]
        errors = (
            abs(end - delays.nominal(lag)) for lag in lags for end in delays.constants.span(lag)
        )
        return in_steps(max(errors, default=0))

    def resampled(self, dt: float) -> "Model":
        """The model of a continuous plant at another sampling time, with no longer substeps."""
        plant = self.spec.plant
        substeps = math.ceil(in_steps(plant.substeps * dt / plant.dt))
        plant = plant.model_copy(update={"dt": dt, "substeps": substeps})
        return Model(self.spec.model_copy(update={"plant": plant, "scenarios": {}}))

    # The unknowns: each entry of w is uniform in its range

    def _stated_unknowns(self) -> list[Unknown]:
        spec = self.spec
        constants = self.texts.delays.constants
        ranges = {name: item.range for name, item in (spec.disturbances | spec.uncertain).items()}
        ranges |= {load_name(name): ends for name, ends in spec.loads.items()} | spec.input_unknowns
        kinds = dict.fromkeys(spec.disturbances, "disturbance")
        nominal = {name: sum(ends) / 2 for name, ends in ranges.items()} | dict(constants.nominal)
        return [
            Unknown(self.symbols[name], ends, nominal[name], kinds.get(name, "held"))
            for name, ends in ranges.items()
            if name not in self.parameter_specs
        ]

    @cached_property
    def w(self) -> ca.SX:
        return column(unknown.symbol for unknown in self._unknowns)

    @cached_property
    def unknowns(self) -> list[str]:
        """The names of the entries of w."""
        return [unknown.symbol.name() for unknown in self._unknowns]

    @cached_property
    def unknown_ranges(self) -> Array:
        return _intervals(unknown.range for unknown in self._unknowns)

    @cached_property
    def nominal_w(self) -> Array:
        """The w with which the MPC predicts."""
        return np.array([unknown.nominal for unknown in self._unknowns], float)

    @cached_property
    def held(self) -> Array:
        """Which entries of w are drawn once for a run."""
        return np.array([unknown.kind == "held" for unknown in self._unknowns], bool)

    @cached_property
    def shifting(self) -> Array:
        """Which entries of w move a parameter."""
        return np.array([unknown.kind in ("drift", "jump") for unknown in self._unknowns], bool)

    @cached_property
    def drifting(self) -> Array:
        """Which entries of w add to a parameter, so that holding one makes a ramp."""
        return np.array([unknown.kind == "drift" for unknown in self._unknowns], bool)

    @cached_property
    def constant_keys(self) -> dict[str, Key]:
        """Where the file gives each constant that is drawn once for a run, estimated or not."""
        keys: dict[str, Key] = {name: ("uncertain", name) for name in self.spec.uncertain}
        drawn = [*map(load_name, self.spec.loads), *self.spec.input_unknowns]
        for key, named in (("load", load_name), ("gain", gain_name), ("delay", delay_name)):
            keys |= {named(u): ("inputs", u, key) for u in self.inputs if named(u) in drawn}
        return keys

    def nominal(self, value: ca.SX) -> ca.SX:
        """An expression with each unknown at its nominal value."""
        if not self.w.numel():
            return value
        return ca.substitute(value, self.w, ca.SX(ca.DM(self.nominal_w)))

    # The sensors: there are none if the controller is given the whole of z

    @property
    def reads_states(self) -> bool:
        """Whether there is an estimator that is given x itself."""
        return bool(len(self.estimated)) and not (self.spec.sensors or self.spec.plant.transfer)

    @cached_property
    def _measured(self) -> dict[str, tuple[ca.SX, float]]:
        """What each sensor measures, and its noise."""
        spec, texts = self.spec, self.texts
        if texts.transfer:
            return {name: (texts.outputs[name], item.noise) for name, item in spec.outputs.items()}
        if self.reads_states:
            return {name: (symbol, 0) for name, symbol in texts.states.items()}
        return {name: (texts.sensors[name], item.noise) for name, item in spec.sensors.items()}

    def _noises(self) -> list[Unknown]:
        return [
            Unknown(ca.SX.sym(f"noise of {name}"), (-noise, noise), 0, "noise")
            for name, (_, noise) in self._measured.items()
        ]

    @property
    def sensor_names(self) -> list[str]:
        return list(self._measured)

    @property
    def has_estimator(self) -> bool:
        """Whether the law's argument is estimated from sensors, and not given whole."""
        return bool(self._measured)

    @property
    def sensor_ranges(self) -> Array:
        """(sensors, 2): the readings that can be true."""
        stated = self.spec.outputs if self.spec.plant.transfer else self.spec.sensors
        return _intervals(stated[n].range if n in stated else UNBOUNDED for n in self._measured)

    @cached_property
    def told(self) -> list[int]:
        """The entries of z that follow the sensors in y, and that are taken as they are."""
        parameters = [int(i) for at in self.previews for i in at if i not in self.estimated]
        return parameters if self.has_estimator else [*range(self.nx), *parameters]

    @cached_property
    def told_from(self) -> list[int]:
        """For each entry of `told`, the one among them whose reading it takes.

        An output that runs ahead is compared with the set-point that is previewed for its own time.
        """
        sources = np.arange(len(self.told))
        for at, name in zip(self.previews, self.spec.parameters, strict=False):
            window = self.told.index(at[0]) + np.arange(len(at))
            sources[window] = np.minimum(window + self._set_point_lead(name), window[-1])
        return list(sources.tolist())

    def _set_point_lead(self, name: str) -> int:
        """The least lead of the outputs whose target or cost holds a parameter, if only they do."""
        texts, symbol = self.texts, self.symbols[name]
        if not texts.transfer or name in texts.transfer.sources:
            return 0
        if any(ca.depends_on(g, symbol) for g in texts.constraints):
            return 0

        def follows(output: ModelOutput) -> bool:
            named = [self.symbols.get(word) for word in names_in(output.spec.target or "")]
            own = column(ca.symvar(output.value))
            if self.stage_cost is not None and ca.depends_on(self.stage_cost, own):
                named.append(self.stage_cost)
            return any(isinstance(v, ca.SX) and ca.depends_on(v, symbol) for v in named)

        return min((output.lead for output in self.outputs.values() if follows(output)), default=0)

    @property
    def readings(self) -> list[str]:
        """The names of the entries of y."""
        return [*self.sensor_names, *(self.arguments[i] for i in self.told)]

    @property
    def sensor_noise(self) -> Array:
        """The half-width of each sensor's error."""
        return np.array([noise for _, noise in self._measured.values()], float)

    @cached_property
    def sensors(self) -> ca.SX:
        """What the sensors measure, in z."""
        return column(value for value, _ in self._measured.values())

    @cached_property
    def sensor_errors(self) -> ca.SX:
        """The entries of w that add to `sensors`."""
        return column(unknown.symbol for unknown in self._unknowns if unknown.kind == "noise")

    # The ranges, each (count, 2)

    def _box_of_starts(self) -> Array:
        """`initial_states`: a box round the states' starts."""
        if not self.texts.transfer:
            return _intervals(enclosing_box(self.spec, self.texts.tied).values())
        x = self.initial_set.sample(probe_points(np.tile([0, 1], (self.nz, 1))))[:, : self.nx]
        return np.c_[x.min(0), x.max(0)]

    @cached_property
    def states(self) -> dict[str, State]:
        """The file's entry for each state, or one without a weight for each made-up state."""
        return self.spec.states or {
            name: State(initial=tuple(ends), weight=0)
            for name, ends in zip(self.texts.states, self.initial_states.tolist(), strict=True)
        }

    @cached_property
    def parameter_specs(self) -> dict[str, Parameter]:
        return self.spec.all_parameters

    @cached_property
    def parameter_ranges(self) -> Array:
        """Those that the law is designed for."""
        return _intervals(item.range for item in self.parameter_specs.values())

    @cached_property
    def parameter_limits(self) -> Array:
        """Those in which the target must follow. A model error may pass for a much larger load."""
        ends = self.parameter_ranges.copy()
        for row, width in enumerate(np.ptp(self.input_bounds, axis=1)[: len(self.loads)]):
            ends[row - self.nu] += np.array([-1, 1]) * min(width, _ANY_LOAD)
        return ends

    @cached_property
    def input_bounds(self) -> Array:
        return _intervals(item.bounds for item in self.spec.inputs.values())

    @cached_property
    def input_margins(self) -> Array:
        return np.array([item.tightening for item in self.spec.inputs.values()], dtype=float)

    @cached_property
    def tight_inputs(self) -> Array:
        """The inputs' bounds less their margins."""
        return _intervals(item.tightened for item in self.spec.inputs.values())

    @cached_property
    def rates(self) -> Array:
        """The bounds on the change of each input in `remembered`."""
        inputs = list(self.spec.inputs.values())
        return _intervals(inputs[i].rate or UNBOUNDED for i in self.remembered)

    # The limits and the file's keys

    def tightened(self, limits: list[Limit]) -> ca.SX:
        """What the MPC keeps at or below 0, as a column."""
        v = ca.vertcat(self.z[self.moving.tolist()], self.u)
        return column(without_norm(limit.g + limit.margin, v) for limit in limits)

    def show(self, z: Array) -> str:
        """A state in words, with outputs for made-up states, and without the older past."""
        named, first = {}, 0
        if not self.spec.states:
            values = column(output.value for output in self.outputs.values())
            found = ca.Function("outputs", [self.z], [values])(z).full().ravel()
            named, first = dict(zip(self.outputs, found, strict=True)), self.nx
        older = {i for at in (*self.history, *self.lags.values()) for i in at[1:].tolist()}
        named |= {self.arguments[i]: z[i] for i in range(first, len(z)) if i not in older}
        return ", ".join(f"{name} = {value:.6g}" for name, value in named.items())

    def equation_key(self, state: int | None = None) -> Key:
        """Where the file gives the dynamics, or those of the state with this index."""
        return self.texts.key(None if state is None else self.arguments[state])

    def stated(self) -> list[tuple[Key, ca.SX]]:
        """The file's expressions with their keys: dynamics, limits, costs, outputs and sensors."""
        values = [(self.equation_key(i), self.equations[i]) for i in range(self.nx)]
        values += [(limit.key, limit.g) for limit in self.limits]
        values += [(("mpc", key), getattr(self, key)) for key in ("stage_cost", "terminal_cost")]
        values += [(("outputs", name), output.value) for name, output in self.outputs.items()]
        values += [(("sensors", n, "expr"), value) for n, value in self.texts.sensors.items()]
        return [(key, value) for key, value in values if value is not None]
