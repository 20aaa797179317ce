"""`kernelmpc fit`: from logs to ranges, as the record that fit.json holds."""

import math
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import ProblemError
from kernelmpc.core.rounding import down, up
from kernelmpc.core.tables import Group, write_table
from kernelmpc.identification.constants import Constant
from kernelmpc.identification.coverage import beyond_the_logs, unexplained
from kernelmpc.identification.estimate import Estimate, best_fit
from kernelmpc.identification.predictor import Predictor
from kernelmpc.identification.ranges import Ranges, ranges_from
from kernelmpc.identification.samples import Samples, driving_names, refined
from kernelmpc.model.model import Model


class Fitted(BaseModel):
    """A constant. `given` is the file's range."""

    nominal: float
    range: tuple[float, float]
    given: tuple[float, float]


class Fit(BaseModel):
    """What the logs say.

    Attributes:
        rms, best: by log, the error of each reading and the constants of that log's own best fit.
        unstable: the logs that cannot be simulated freely. Their errors are a filter's.
        fixed: each constant that is held, with those that the logs cannot tell from it.
        undetermined: the constants of which the logs say little.
        explained: whether the model explains every log.
    """

    format_version: int = 1
    constants: dict[str, Fitted]
    rms: dict[str, dict[str, float]]
    best: dict[str, dict[str, float]]
    unstable: list[str]
    fixed: dict[str, list[str]]
    undetermined: list[str]
    explained: bool
    notices: list[str]


def _fitted(constant: Constant, centre: float, ends: Array) -> Fitted:
    """Rounded outwards, to a tenth of the range's width or finer."""
    low, nominal, high = map(constant.value, (ends[0], centre, ends[1]))
    low, high = max(low, constant.range[0]), min(high, constant.range[1])
    digits = 2 + max(0, math.ceil(math.log10(max(-low, high) / (high - low))))
    ends = np.clip([float(down(low, digits)), float(up(high, digits))], *constant.range)
    nominal = float(np.clip(float(f"{nominal:.{digits + 1}g}"), *ends))
    return Fitted(nominal=nominal, range=tuple(ends), given=constant.range)


def _doubts(constants: list[Constant], ranges: Ranges) -> list[str]:
    notices = [
        f"The logs push {constant.name} beyond {constant.value(centre):.4g}, where its range "
        "ends. Widen that range and fit again, or the new ranges may all be wrong."
        for constant, centre, pushed in zip(constants, ranges.centre, ranges.pushed, strict=True)
        if pushed and not 1e-6 < centre < 1 - 1e-6
    ]
    if ranges.rival is not None:
        pairs = zip(constants, ranges.rival, strict=True)
        values = ", ".join(f"{c.name} = {c.value(position):.3g}" for c, position in pairs)
        notices.append(
            f"The logs fit {values} as well, so the ranges hold that too. If you know it to be "
            "wrong, rule it out in the file's ranges."
        )
    return notices


def fit_logs(model: Model, logs: dict[str, Samples]) -> tuple[Fit, list[Estimate]]:
    """The record, and each log's own best fit."""
    stated = [name for name in model.spec.loads if any(model.spec.inputs[name].load or ())]
    model, finer = refined(model, list(logs.values()))
    predictor = Predictor(model, stated)
    if not (constants := predictor.constants):
        raise ProblemError(("uncertain",), "there is nothing to fit. Give some constant a range")
    estimates = {name: best_fit(predictor, log) for name, log in zip(logs, finer, strict=True)}
    ranges, names = ranges_from(list(estimates.values())), [c.name for c in constants]
    fitted = dict(zip(names, map(_fitted, constants, ranges.centre, ranges.ends), strict=True))
    fixed = {names[i]: [names[j] for j in others] for i, others in ranges.fixed.items()}
    undetermined = [
        name for name, ends in zip(names, ranges.ends, strict=True) if np.ptp(ends.clip(0, 1)) > 0.8
    ]

    missed = [
        f"The model does not explain {log}: at best it misses {reading} by {rms:.3g} rms. So do "
        "not trust the ranges. Look for wrong units or signs, wild readings, or a missing lag."
        for log, estimate in estimates.items()
        for reading, rms in unexplained(estimate).items()
    ]
    notices = missed + _doubts(constants, ranges)
    notices += [
        f"The logs cannot tell {name} from {' and '.join(others)}. It is held at "
        f"{fitted[name].nominal:g}, and the other ranges depend on that. Fix {name} by other means."
        for name, others in fixed.items()
    ]
    if undetermined:
        notices.append(f"The logs say little of {' and '.join(undetermined)}.")
    notices += beyond_the_logs(model, [samples.log for samples in logs.values()])
    if len(logs) == 1:
        notices.append("One log cannot show how the plant varies from day to day. Add another.")
    record = Fit(
        constants=fitted,
        rms={log: estimate.rms() for log, estimate in estimates.items()},
        best={log: estimate.values() for log, estimate in estimates.items()},
        unstable=[log for log, estimate in estimates.items() if estimate.gains is not None],
        fixed=fixed,
        undetermined=undetermined,
        explained=not missed,
        notices=notices,
    )
    return record, list(estimates.values())


def write_residuals(path: Path, estimates: list[Estimate]) -> None:
    """A row for each row of each log: what was logged, the fit, and their difference."""
    model, logs = estimates[0].predictor.model, [e.samples.log for e in estimates]
    simulated, names = [e.simulated() for e in estimates], [log.name for log in logs]
    readings, drives = list(dict.fromkeys(n for s in simulated for n in s)), driving_names(model)

    def table(values: list[dict[str, Array]], names: list[str]) -> Array:
        return np.vstack(
            [
                np.column_stack([found.get(name, log.time * np.nan) for name in names])
                for found, log in zip(values, logs, strict=True)
            ]
        )

    logged, fitted = table([log.values for log in logs], readings), table(simulated, readings)
    groups: dict[str, Group] = {
        "log": np.repeat(np.arange(len(logs)), [len(log.time) for log in logs]),
        "time": np.concatenate([log.time for log in logs]),
        "drives": (drives, table([log.values for log in logs], drives)),
        "logged": (readings, logged),
        "fitted": ([f"{name}_fitted" for name in readings], fitted),
        "residuals": ([f"{name}_residual" for name in readings], logged - fitted),
    }
    write_table(path, groups, drives + readings, logs=names, drives=drives, readings=readings)
