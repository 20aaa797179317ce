"""The law that a design starts from, before it has any point."""

from dataclasses import replace

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.core.schedule import Schedule
from kernelmpc.design.data import DesignData
from kernelmpc.design.projection import projection

# A term of the gain's schedule below this share of the gain is not worth its operations.
_SLIGHT = 0.01


def _inward(intervals: Array, by: Array, precision: str) -> Array:
    """Intervals shrunk `by`, to numbers that the precision holds exactly and that lie inside."""
    exact = intervals + by[:, None] * [1, -1]
    with np.errstate(over="ignore"):
        rounded = exact.astype(precision)
    toward = np.array([np.inf, -np.inf], precision)
    outside = np.c_[rounded[:, 0] < exact[:, 0], rounded[:, 1] > exact[:, 1]]
    return np.where(outside, np.nextafter(rounded, toward), rounded).astype(float)


def _clipping(data: DesignData) -> tuple[Array, Array]:
    model, precision = data.problem.model, data.spec.export.precision
    if not data.spec.design.clip:
        free = np.array([-np.inf, np.inf])
        return np.tile(free, (model.nu, 1)), np.tile(free, (len(model.rates), 1))
    terminal = data.problem.terminal
    # previous + rate is rounded, and must keep the rate all the same.
    largest = np.minimum(
        np.abs(model.input_bounds).max(1), np.abs(terminal.offset[0]) + 100 * terminal.u_scale
    )
    rounding = 4 * float(np.finfo(precision).eps) * largest[model.remembered]
    return _inward(model.tight_inputs, np.zeros(model.nu), precision), _inward(
        model.rates, rounding, precision
    )


def prior_law(data: DesignData) -> Law:
    problem, design = data.problem, data.spec.design
    model, terminal, pinned = problem.model, problem.terminal, data.pinned
    origin, offset = terminal.origin.copy(), terminal.offset.copy()
    target = terminal.deviation
    gain = np.zeros((len(origin), model.nu, model.nz))
    if design.prior == "lqr" and terminal.K is not None:
        gain += np.where(np.abs(terminal.K) < _SLIGHT * np.abs(terminal.K[0]), 0, terminal.K)
    elif design.prior != "none":
        z, u = data.labels.states, data.labels.inputs
        state, action = terminal.at(z[:, model.parameters])
        regressors = np.c_[model.wrap(z - state) / data.reach, np.ones(len(z))]
        if pinned:
            regressors[:, model.parameters], regressors[:, -1] = 0, 0
        fit = np.linalg.lstsq(regressors, u - action, 1e-6)[0]
        gain[0] = fit[:-1].T / data.reach
        offset[0] += fit[-1]
    elif not pinned:
        offset[:], target = 0, None
        origin *= design.scales != "raw" or model.periods.any()
    limits, rates = _clipping(data)
    # Some of the schedule's terms serve P alone.
    parts = (part.reshape(len(part), -1) for part in (origin, offset, gain, terminal.offset))
    terms = np.hstack(list(parts)).any(1) | (np.arange(len(origin)) == 0)
    law = Law(
        kernel=design.kernel,
        schedule=Schedule(terminal.schedule.ranges, terminal.schedule.powers[terms]),
        origin=origin[terms],
        offset=offset[terms],
        gain=gain[terms],
        scale=np.ones(model.nz) if design.scales == "raw" else data.reach,
        centres=np.zeros((0, model.nz)),
        weights=np.zeros((0, model.nu)),
        pinned=pinned,
        limits=limits,
        remembered=model.remembered,
        rates=rates,
        parameters=model.parameters,
        previous=model.previous,
        periods=model.periods,
        target=target,
    )
    return replace(law, projection=projection(problem, law.clip_expression)) if design.clip else law
