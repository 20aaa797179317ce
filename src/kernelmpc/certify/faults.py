"""Faults that real plants have and models lack, and the edits that put one into the design."""

from dataclasses import dataclass, fields, replace

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.rounding import up
from kernelmpc.model.blocks import Block
from kernelmpc.model.model import Model
from kernelmpc.model.plant import Faults
from kernelmpc.model.problem import Problem
from kernelmpc.simulation.closed_loop import as_written


@dataclass(frozen=True)
class Fault:
    """How a plant differs from the one that was drawn.

    Attributes:
        late: the steps by which every input arrives later.
        dead_times, time_constants, gain: factors on all of these.
        load: adds to each input, as a share of its range.
        noise: each reading errs by up to this share of its scale, uniformly and anew at each step.
    """

    text: str
    late: float = 0
    dead_times: float = 1
    time_constants: float = 1
    gain: float = 1
    load: float = 0
    noise: float = 0


FAULTS = {
    "delay": Fault("one more step of delay", late=1),
    "delay_part": Fault("half a step more of delay", late=0.5),
    "dead_time_short": Fault("dead times 20 % shorter", dead_times=0.8),
    "dead_time_long": Fault("dead times 20 % longer", dead_times=1.2),
    "fast": Fault("time constants 20 % shorter", time_constants=0.8),
    "slow": Fault("time constants 20 % longer", time_constants=1.2),
    "gain_low": Fault("inputs 20 % weaker", gain=0.8),
    "gain_high": Fault("inputs 20 % stronger", gain=1.2),
    "load": Fault("a load of 3 % of each input's range", load=0.03),
    "noise": Fault("noise of 1 % of each reading's scale", noise=0.01),
}
_SIZES = [field.name for field in fields(Fault)[1:-1]]


def _own_dead_times(model: Model) -> bool:
    """Whether the plant's equations have dead times, besides those under `inputs`."""
    plant = model.spec.plant
    return "delay(" in str(plant) or "exp(" in str(plant.transfer)


def faults_of(model: Model) -> dict[str, Fault]:
    """Those that this plant can have."""
    delayed = _own_dead_times(model) or any(u.delay_range[1] for u in model.spec.inputs.values())
    return {
        key: fault
        for key, fault in FAULTS.items()
        if (delayed or fault.dead_times == 1)
        and (model.is_continuous or (fault.time_constants == 1 and fault.late % 1 == 0))
    }


def input_ranges(problem: Problem) -> Array:
    """The distance between each input's bounds, or else twice its scale."""
    widths = np.diff(problem.model.input_bounds)[:, 0]
    return np.where(np.isfinite(widths), widths, 2 * problem.terminal.u_scale)


def reading_scales(problem: Problem) -> dict[str, float]:
    """The scale of each measured quantity: the sensors, or else the states."""
    model = problem.model
    if model.has_estimator:
        return dict(zip(model.sensor_names, problem.size(model.sensors).tolist(), strict=True))
    return dict(zip(model.spec.states, problem.terminal.z_scale.tolist(), strict=False))


def faulty_plant(problem: Problem) -> Block:
    """The plant as written, with the size of each fault as an unknown. See `fault_unknowns`."""
    model, sizes = problem.model, {name: ca.SX.sym(name) for name in _SIZES}
    possible, noise = faults_of(model).values(), ca.SX.sym("noise", len(model.readings))
    ranges = {name: [getattr(fault, name) for fault in possible] for name in _SIZES}
    used = {name: sizes[name] for name in _SIZES if np.ptp(ranges[name])}
    faults = Faults(
        **used | {"load": sizes["load"] * ca.DM(input_ranges(problem))},
        ranges={name: (min(values), max(values)) for name, values in ranges.items()},
    )
    plant = as_written(problem, faults)
    outputs = {**plant.outputs, "measured": plant.outputs["measured"] + noise}
    return replace(plant, outputs=outputs, unknowns=ca.vertcat(*sizes.values(), noise))


def fault_unknowns(
    problem: Problem, fault: Fault, unknowns: Array, random: np.random.Generator
) -> Array:
    """The model's unknowns (runs, steps, nw), followed by those of `faulty_plant`."""
    scales, (runs, steps, _) = reading_scales(problem), unknowns.shape
    widths = [fault.noise * scales.get(name, 0) for name in problem.model.readings]
    sizes = np.tile([getattr(fault, name) for name in _SIZES], (runs, steps, 1))
    noise = random.uniform(-1, 1, (runs, steps, len(widths))) * widths
    return np.concatenate([unknowns, sizes, noise], axis=2)


def _interval(low: float, high: float) -> str:
    return f"[{low:.6g}, {high:.6g}]"


def _factor(model: Model, name: str, use: str) -> str:
    """A new uncertain constant, which the user must put into the equations."""
    while name in model.symbols or name in model.spec.plant.constants:
        name += "_"
    return f"uncertain.{name}: {{range: [0.8, 1.2]}} (and {use} by {name})"


def _timing_settings(model: Model, fault: Fault) -> list[str]:
    plant, delays = model.spec.plant, {n: u.delay_range for n, u in model.spec.inputs.items()}
    if fault.time_constants != 1:
        use = "multiply each time constant" if plant.transfer else "divide each derivative"
        return [_factor(model, "slowness", use)]
    settings = [
        f"inputs.{name}.delay: {_interval(0.8 * low, max(1.2 * high, high + plant.dt))}"
        for name, (low, high) in delays.items()
        if fault.late or high
    ]
    if not fault.late and _own_dead_times(model):
        settings.append(_factor(model, "lateness", "multiply each dead time in plant"))
    return settings


def _noise_settings(problem: Problem, share: float) -> list[str]:
    spec, scales = problem.model.spec, reading_scales(problem)
    if not (spec.sensors or spec.plant.transfer):
        sensors = (f"{n}: {{expr: {n}, noise: {up(share * s, 2)}}}" for n, s in scales.items())
        return [f"sensors: {{{', '.join(sensors)}}}"]
    section = "sensors" if spec.sensors else "outputs"
    noises = zip(scales.items(), problem.model.sensor_noise.tolist(), strict=True)
    return [
        f"{section}.{name}.noise: {up(now + share * scale, 2)}" for (name, scale), now in noises
    ]


def settings_for(problem: Problem, fault: Fault, *, offset: bool, unsafe: bool) -> list[str]:
    """The lines for the problem file whose ranges then hold the faulty plant.

    Faults that concern the same key give it the same value.

    Args:
        offset: whether the fault moves the input that holds the target.
        unsafe: whether it breaks limits, and does not only keep outputs from settling.
    """
    spec = problem.model.spec
    if fault.noise:
        return _noise_settings(problem, fault.noise)
    if not fault.load and fault.gain == 1:
        return _timing_settings(problem.model, fault)
    offset_free = ["mpc.offset_free: true"] if offset and not spec.offset_free else []
    if offset_free and not unsafe:
        return offset_free
    if not fault.load:
        gains = {
            name: _interval(0.8 * u.gain[0], 1.2 * u.gain[1]) for name, u in spec.inputs.items()
        }
        return offset_free + [f"inputs.{name}.gain: {ends}" for name, ends in gains.items()]
    covered = [np.abs(spec.loads.get(name, 0)).max() for name in spec.inputs]
    loads = zip(spec.inputs, covered + fault.load * input_ranges(problem), strict=True)
    return offset_free + [f"inputs.{name}.load: {up(round(load, 12), 2)}" for name, load in loads]
