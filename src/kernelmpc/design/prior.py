"""The law that a design starts from, before it has any point."""

import numpy as np

from kernelmpc.arrays import Array
from kernelmpc.design.bench import Bench
from kernelmpc.law import Law
from kernelmpc.problem.problem import Problem
from kernelmpc.problem.spec import Design


def prior_kind(problem: Problem, design: Design) -> str:
    return "linear" if design.prior == "lqr" and problem.terminal.K is None else design.prior


def prior_notice(problem: Problem, design: Design) -> str:
    """What to tell a user who asked for an LQR prior and gets another."""
    if prior_kind(problem, design) == design.prior:
        return ""
    return (
        f"There is no LQR, since {problem.terminal.no_lqr}. "
        "The prior is a linear least-squares fit to the MPC's inputs."
    )


def _inward(intervals: Array, by: Array, precision: str) -> Array:
    """Intervals shrunk `by`, to numbers that the precision holds exactly and that lie inside."""
    exact = intervals + by[:, None] * [1, -1]
    with np.errstate(over="ignore"):
        rounded = exact.astype(precision)
    toward = np.array([np.inf, -np.inf], precision)
    outside = np.c_[rounded[:, 0] < exact[:, 0], rounded[:, 1] > exact[:, 1]]
    return np.where(outside, np.nextafter(rounded, toward), rounded).astype(float)


def _clipping(bench: Bench) -> tuple[Array, Array]:
    model, precision = bench.problem.model, bench.spec.export.precision
    if not bench.spec.design.clip:
        free = np.array([-np.inf, np.inf])
        return np.tile(free, (model.nu, 1)), np.tile(free, (len(model.rates), 1))
    terminal = bench.problem.terminal
    # previous + rate is rounded, and must keep the rate all the same.
    largest = np.minimum(
        np.abs(model.input_bounds).max(1), np.abs(terminal.offset[0]) + 100 * terminal.u_scale
    )
    guard = 4 * float(np.finfo(precision).eps) * largest[model.remembered]
    return _inward(model.tight_inputs, np.zeros(model.nu), precision), _inward(
        model.rates, guard, precision
    )


def prior_law(bench: Bench) -> Law:
    problem, design = bench.problem, bench.spec.design
    model, terminal, kind = problem.model, problem.terminal, prior_kind(problem, design)
    # A free-form cost can have many resting points, so only an LQR vouches for this one.
    known = terminal.K is not None or (terminal.at_rest and model.stage_cost is None)
    pinned = design.pin and known
    origin, offset = terminal.origin.copy(), terminal.offset.copy()
    gain = np.zeros((len(origin), model.nu, model.nz))
    if kind == "lqr" and terminal.K is not None:
        gain += terminal.K
    elif kind == "linear":
        z, u = bench.candidates.start, bench.candidates.mpc_input
        p = z[:, model.parameters]
        regressors = np.c_[(z - terminal.schedule.at(origin, p)) / bench.reach, np.ones(len(z))]
        if pinned:
            regressors[:, model.parameters], regressors[:, -1] = 0, 0
        fit = np.linalg.lstsq(regressors, u - terminal.schedule.at(offset, p), 1e-6)[0]
        gain[0] = fit[:-1].T / bench.reach
        offset[0] += fit[-1]
    elif not pinned:
        offset[:] = 0
        origin *= design.scales != "raw"
    limits, rates = _clipping(bench)
    return Law(
        kernel=design.kernel,
        schedule=terminal.schedule,
        origin=origin,
        offset=offset,
        gain=gain,
        scale=np.ones(model.nz) if design.scales == "raw" else bench.reach,
        centres=np.zeros((0, model.nz)),
        weights=np.zeros((0, model.nu)),
        pinned=pinned,
        limits=limits,
        remembered=model.remembered,
        rates=rates,
    )
