"""Everything that is checked before a run starts. `kernelmpc check` and the workflow share it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.batch import BatchFunction
from kernelmpc.core.errors import ProblemError, dotted
from kernelmpc.core.instructions import dense_function
from kernelmpc.core.wrapping import wrapped
from kernelmpc.model.actuator import actuator
from kernelmpc.model.edits import FEASIBLE_PART, Mendable, finer_integration
from kernelmpc.model.equations import column, input_span
from kernelmpc.model.estimator import memory_of
from kernelmpc.model.integrator_check import finer_steps, step_error
from kernelmpc.model.model import Model
from kernelmpc.model.probes import probe_points
from kernelmpc.model.problem import Problem
from kernelmpc.model.reader import ProblemFile
from kernelmpc.model.reading import read
from kernelmpc.model.schema import Spec
from kernelmpc.mpc.terminal import compute_terminal
from kernelmpc.mpc.unbounded import check_bounded

# The last probes are random ones.
_RANDOM = 256
# An integrator is far off if it errs by this share of a state's scale in one step.
_STEP_ERROR = 0.02


@dataclass(frozen=True)
class Checked:
    file: ProblemFile
    spec: Spec
    problem: Problem


def check(path: Path, overrides: Mapping[str, Any] | None = None) -> Checked:
    """Read a problem file and build its problem. Raises `KernelMpcError` for any fault in it."""
    file, spec, model = read(path, overrides)
    with file.locating():
        return Checked(file, spec, build_problem(model, file.notices, starts=spec.verify.starts))


def build_problem(model: Model, notices: list[str], *, starts: str = "all") -> Problem:
    """Check the model on its initial set, and find its target and terminal ingredients.

    Args:
        model: the plant and its MPC's settings.
        notices: remarks for the user are appended here.
        starts: the file's `verify.starts`. Under `all`, a set-point that cannot be reached gives
            the nearest steady state that can. Under `feasible` it makes a start infeasible.
    """
    try:
        return checked_problem(model, notices, starts)
    except Mendable as error:
        raise error.advised(
            lambda edit: checked_problem(edit.model(model), [], edit.verify("starts", starts))
        ) from None


def checked_problem(model: Model, notices: list[str], starts: str) -> Problem:
    """As `build_problem`, but a refusal leaves its edits untried."""
    probes = _probes(model)
    _check_initial_set(model, probes)
    if starts == "all":
        _check_first_limits(model, probes)
    _check_periods(model, probes)
    check_bounded(model, probes[0][0], probes[1][0])
    problem = Problem(model, compute_terminal(model, notices, starts=starts))
    notices += _integrator_warning(problem, probes) + _margin_notice(model)
    notices += memory_of(problem).notices
    # Building it refuses constraints that no levels can keep.
    actuator(problem)
    return problem


def _evaluate(model: Model, value: ca.SX, probes: list[Array]) -> Array:
    function = dense_function("probe", [model.z, model.u, model.w], [value])
    return BatchFunction(function, compiled=False)(*probes)[0]


def _probes(model: Model) -> list[Array]:
    """z, u and w at the middle, the corners and random points of their ranges."""
    inputs = np.array([input_span(item) for item in model.spec.inputs.values()])
    z = model.resting(model.initial_states.T, model.parameter_ranges.T, inputs.T).T
    ranges = np.r_[z, inputs, model.unknown_ranges]
    unit = probe_points(np.tile([0, 1], (len(ranges), 1)))
    points = np.clip(ranges[:, 0] + unit * np.ptp(ranges, axis=1), *ranges.T)
    z, u, w = np.split(points, [model.nz, model.nz + model.nu], axis=1)
    if model.initial_set.tied:
        z = model.initial_set.sample(unit[:, : model.nz], lambda _: u)
    return [z, u, w]


def _check_periods(model: Model, probes: list[Array]) -> None:
    """The law cannot tell x from x plus a period, so nothing else may."""
    keys, values = zip(*(pair for pair in model.stated() if pair[0][0] != "sensors"), strict=True)
    for i in np.flatnonzero(model.periods):
        z, name, period = probes[0].copy(), model.arguments[i], model.periods[i]
        z[:, i] += period
        here, there = (
            _evaluate(model, ca.vcat(values), [at, *probes[1:]]) for at in (probes[0], z)
        )
        change = there - here
        if not model.continuous:
            change[:, : model.nx] = wrapped(change[:, : model.nx], model.periods[: model.nx])
        # A probe may lie on a jump, as that of mod, where rounding decides.
        differs = ~(np.abs(change) <= 1e-6 * np.abs(here).max(0) + 1e-12)[-_RANDOM:]
        if differs.any():
            raise ProblemError(
                keys[int(differs.any(0).argmax())],
                f"it changes when {name} grows by its period, {period:.6g}. Use {name} through "
                f"sin, cos or mod, or remove states.{name}.periodic",
            )


def _check_initial_set(model: Model, probes: list[Array]) -> None:
    z, u, _ = probes
    values = model.stated()
    results = _evaluate(model, ca.vertcat(*(value for _, value in values)), probes)
    for (key, _), found in zip(values, results.T, strict=True):
        if len(bad := np.flatnonzero(~np.isfinite(found))):
            inputs = ", ".join(
                f"{n} = {v:.6g}" for n, v in zip(model.inputs, u[bad[0]], strict=True)
            )
            what = "NaN" if np.isnan(found[bad[0]]) else "infinite"
            cause = f"it is {what} on the initial set, at {model.show(z[bad[0]])} with {inputs}"
            raise ProblemError(key, cause)
    if not np.isfinite(after := _evaluate(model, model.next, probes)[0]).all():
        state = model.arguments[int(np.argmin(np.isfinite(after)))]
        cause = f"one step from the middle of the initial set makes {state} NaN or infinite"
        raise Mendable(("plant", "integrator"), cause, "", finer_integration(model))


def _check_first_limits(model: Model, probes: list[Array]) -> None:
    z, results = probes[0], _evaluate(model, column(limit.g for limit in model.limits), probes)
    past = model.moving[model.nx :].tolist()
    for limit, g in zip(model.limits, results.T, strict=True):
        fixed_by_start = limit.kind == "state" and not ca.depends_on(limit.g, model.z[past, 0])
        if fixed_by_start and g.max() > 0:
            rest = "" if model.spec.states else ", where the plant starts at rest"
            if model.lead:
                rest = f", which it reaches in the {model.lead} steps before any input can act"
            raise Mendable(
                limit.key,
                f"the initial set breaks {limit.label}, at {model.show(z[g.argmax()])}{rest}",
                "You can also narrow those ranges.",
                [FEASIBLE_PART],
            )


def _margin_notice(model: Model) -> list[str]:
    keys = {
        dotted(limit.key[:-1]): None
        for limit in model.limits
        if limit.kind in ("state", "mixed") and not limit.margin
    }
    if not keys:
        return []
    return [
        f"The hard limits of {', '.join(keys)} have no margin. Where the MPC runs along one, the "
        "law has no room for its error, and may need more points or break it. A margin gives room."
    ]


def _integrator_warning(problem: Problem, probes: list[Array]) -> list[str]:
    # Inputs at their limits would blame the integrator for steps that no controller takes.
    z, u, w = (probe[:: len(probe) // 48] for probe in probes)
    if not (error := step_error(problem, z, (u + problem.target(z)[1]) / 2, w, _STEP_ERROR)):
        return []
    remedy = finer_steps(problem.model.spec.plant)
    return [f"Warning: {error}. The certificate holds for the discrete model. {remedy}."]
