"""Faults that real plants have and models lack, and a controller that meets them unawares."""

from dataclasses import dataclass

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.rounding import up
from kernelmpc.core.running import Running
from kernelmpc.core.step import StepFunction
from kernelmpc.model.problem import Problem
from kernelmpc.simulation.sampling import Stream
from kernelmpc.simulation.simulate import Policy, Sensing


@dataclass(frozen=True)
class Fault:
    """The plant gets `zero + gain × (u − zero) + load × range` for each commanded input u.

    Attributes:
        delayed: it gets that one step late.
        noise: each reading errs by up to this share of its scale, uniformly and anew at each step.
    """

    text: str
    delayed: bool = False
    gain: float = 1
    load: float = 0
    noise: float = 0


FAULTS = {
    "delay": Fault("one more step of delay", delayed=True),
    "gain_low": Fault("an input gain of 0.8", gain=0.8),
    "gain_high": Fault("an input gain of 1.2", gain=1.2),
    "load": Fault("a load of 3 % of each input's range", load=0.03),
    "noise": Fault("noise of 1 % of each reading's scale", noise=0.01),
}


def input_zeros(problem: Problem) -> Array:
    """What a gain leaves alone: 0, or the nearest bound, as for a temperature in kelvin."""
    return np.clip(0, *problem.model.input_bounds.T)


def input_ranges(problem: Problem) -> Array:
    """The distance between each input's bounds, or else twice its scale."""
    widths = np.diff(problem.model.input_bounds)[:, 0]
    return np.where(np.isfinite(widths), widths, 2 * problem.terminal.u_scale)


def reading_scales(problem: Problem) -> dict[str, float]:
    """The scale of each measured quantity: the sensors, or else the states."""
    model = problem.model
    if model.sensor_names:
        return dict(zip(model.sensor_names, problem.size(model.sensors).tolist(), strict=True))
    return dict(zip(model.spec.states, problem.terminal.z_scale.tolist(), strict=False))


class Faulty:
    """From readings (runs, ny) to the inputs that the plant gets, with one fault for each run.

    The controller and its estimator remember the inputs that they commanded.
    """

    def __init__(
        self,
        problem: Problem,
        loop: StepFunction,
        policy: Policy,
        faults: list[Fault],
        starts: Array,
        stream: Stream,
    ) -> None:
        self._model = model = problem.model
        self._loop = loop
        self._delayed, self._gain, load, noise = (
            np.array([[getattr(fault, key)] for fault in faults])
            for key in ("delayed", "gain", "load", "noise")
        )
        scales = reading_scales(problem)
        self._noise = noise * [scales.get(name, 0) for name in loop.readings]
        self._shift = (1 - self._gain) * input_zeros(problem) + load * input_ranges(problem)
        self._random, box = stream.generator(), np.tile([-np.inf, np.inf], (model.nz, 1))
        self._running = Running(policy, loop, tuple(model.inputs), box)
        # Before step 0 each input has been steady.
        self._last = np.clip(problem.target(starts)[1], *model.input_bounds.T)
        self._last[:, model.remembered] = starts[:, model.previous]
        self._running.applied(self._last)

    def as_policy(self) -> Policy | Sensing:
        """Without sensors, the readings are entries of the true z."""
        if self._model.sensor_names:
            return Sensing(self)
        read = [self._model.arguments.index(name) for name in self._loop.readings]
        return lambda z: self(z[:, read])

    def __call__(self, readings: Array) -> Array:
        noisy = readings + self._noise * self._random.uniform(-1, 1, readings.shape)
        commanded = self._running(noisy)
        applied, self._last = np.where(self._delayed, self._last, commanded), commanded
        return self._gain * applied + self._shift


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


def _gain_setting(problem: Problem) -> str:
    model, ends = problem.model, [FAULTS[key].gain for key in ("gain_low", "gain_high")]
    name = "input_gain"
    while name in model.symbols or name in model.spec.plant.constants:
        name += "_"
    inputs = [
        f"{zero:g} + {name}*({u} - {zero:g}) for {u}" if zero else f"{name}*{u} for {u}"
        for u, zero in zip(model.inputs, input_zeros(problem), strict=True)
    ]
    use = f"B multiplied by {name}" if model.spec.plant.B else f"{', '.join(inputs)} in the plant"
    return f"uncertain.{name}: {{range: {ends}}} (with {use})"


def settings_for(problem: Problem, fault: Fault, *, bad_runs: bool) -> list[str]:
    """The lines for the problem file that make the design allow for a fault.

    Args:
        bad_runs: whether it breaks limits or diverges, or only keeps outputs from settling.
    """
    spec = problem.model.spec
    if fault.delayed:
        return [f"inputs.{u}.delay: {i.delay + spec.plant.dt:.9g}" for u, i in spec.inputs.items()]
    if fault.noise:
        return _noise_settings(problem, fault.noise)
    offset_free = [] if spec.offset_free else ["mpc.offset_free: true"]
    if offset_free and not bad_runs:
        return offset_free
    if not fault.load:
        return [_gain_setting(problem)]
    covered = [np.abs(spec.loads.get(name, 0)).max() for name in spec.inputs]
    loads = zip(spec.inputs, covered + fault.load * input_ranges(problem), strict=True)
    return offset_free + [f"inputs.{name}.load: {up(round(load, 12), 2)}" for name, load in loads]
