"""A log on the steps of the plant's own `dt`, whatever its own times are."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import KernelMpcError, ProblemError, suggest
from kernelmpc.identification.log import FEWEST_STEPS, Log, read_log
from kernelmpc.model.model import Model
from kernelmpc.model.schema import Logs

# A row this share of a step late still counts for that step, so that jitter skips none.
_LATE = 0.25
# The second difference of a reading, as a share of its spread, that interpolation can follow.
_BEND = 0.06
_MOST_REFINED = 50_000


def measured_names(model: Model) -> list[str]:
    """The sensors, or else the states."""
    return model.sensor_names or model.arguments[: model.nx]


def driving_names(model: Model) -> list[str]:
    """The inputs, and the parameters that act on the plant. A set-point does not."""
    plant = model.at_rest(ca.vertcat(model.equations, model.sensors))
    told = model.spec.parameters
    return model.inputs + [name for name in told if ca.depends_on(plant, model.symbols[name])]


@dataclass(frozen=True)
class Samples:
    """Each array has a row for each step.

    Attributes:
        drive: the means of the inputs and of the file's parameters over the step.
        readings: the mean of each reading since the step before, or 0 if it is not `seen`.
        age: how many steps ago that mean was true.
        spread: (readings,), the standard deviation of each reading, or 1 if it has none.
    """

    log: Log
    drive: Array
    readings: Array
    seen: Array
    age: Array
    spread: Array

    @property
    def rows(self) -> Array:
        return np.c_[self.drive, self.readings, self.seen, self.age]


def sampled(log: Log, model: Model) -> Samples:
    spec, dt = model.spec, model.spec.plant.dt
    step = np.ceil(log.time / dt - _LATE).astype(int)
    steps = step[-1] + 1
    drive = [log.held(name, dt, steps) for name in spec.inputs] + [
        log.held(name, dt, steps) if name in log.values else np.full(steps, np.mean(item.range))
        for name, item in spec.parameters.items()
    ]
    columns, spread = [], []
    for name in measured_names(model):
        values = log.values.get(name, np.full(len(step), np.nan))
        known = np.isfinite(values)
        count = np.bincount(step[known], minlength=steps)
        mean, age = (
            np.bincount(step[known], x[known], steps) / np.maximum(count, 1)
            for x in (values, step - log.time / dt)
        )
        columns.append((mean, count > 0, age))
        spread.append((known.any() and values[known].std()) or 1.0)
    readings, seen, ages = np.transpose(columns, (1, 2, 0))
    return Samples(log, np.transpose(drive), readings, seen > 0, ages, np.array(spread))


def refined(model: Model, logs: list[Samples]) -> tuple[Model, list[Samples]]:
    """Both on shorter steps, if rows lie between steps in which the readings bend sharply.

    Interpolation would then bias the constants, by the square of the step.
    """
    bend = max(
        np.abs(np.diff(log.readings[seen, i], 2)).max(initial=0)
        / log.spread[i]
        * (np.abs(log.age).max() > 0.05)
        for log in logs
        for i, seen in enumerate(log.seen.T)
    )
    steps = sum(len(log.drive) for log in logs)
    parts = min(round(np.sqrt(bend / _BEND)), 4, _MOST_REFINED // steps) * model.is_continuous
    for count in range(parts, 1, -1):
        # A dead time may then be longer than the limit on delays.
        with suppress(KernelMpcError):
            finer = model.resampled(model.spec.plant.dt / count)
            return finer, [sampled(log.log, finer) for log in logs]
    return model, logs


def read_samples(path: Path, keys: Logs, model: Model) -> Samples:
    """A log, less the readings that cannot be true, and with each angle unwrapped."""
    spec, measured = model.spec, measured_names(model)
    usable = [*model.inputs, *spec.parameters, *measured]
    for name in keys.columns:
        if name not in usable:
            cause = f"it is no input, parameter or reading. {suggest(name, usable)}"
            raise ProblemError(("logs", "columns", name), cause)
    needed = driving_names(model) + [name for name in measured if name in keys.columns]
    log = read_log(path, keys, spec.plant, needed, usable)
    for i, name in enumerate(measured):
        if (values := log.values.get(name)) is None:
            continue
        if model.has_estimator:
            low, high = model.sensor_ranges[i]
            values[(values < low) | (values > high)] = np.nan
        state = spec.states.get(spec.sensors[name].expr if spec.sensors else name)
        if state and state.periodic:
            known = np.isfinite(values)
            values[known] = np.unwrap(values[known], period=state.periodic)
    samples = sampled(log, model)
    counts = {
        name: samples.seen[:, i].sum() for i, name in enumerate(measured) if name in log.values
    }
    if not counts:
        cause = f"{path} has no reading. Name the column of {' or '.join(measured)}"
        raise ProblemError(("logs", "columns"), cause)
    if few := [name for name, count in counts.items() if count < FEWEST_STEPS]:
        raise KernelMpcError(f"{path}: fewer than {FEWEST_STEPS} steps have a valid {few[0]}")
    return samples
