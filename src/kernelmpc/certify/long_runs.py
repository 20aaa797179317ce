"""How long a run on the bench must be, for all that has a limit to come to rest.

A few runs find that out, from the corners of the initial set and of the uncertain constants. They
are no part of any test, so the length is fixed before the samples are drawn.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from kernelmpc.certify.bench import Bench
from kernelmpc.core.arrays import Array
from kernelmpc.model.equations import column
from kernelmpc.model.model import Model
from kernelmpc.model.problem import corners
from kernelmpc.simulation.cases import Cases
from kernelmpc.simulation.judge import violations
from kernelmpc.simulation.records import Violation
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.requirements import LIMITS
from kernelmpc.simulation.sampling import Stream, at_ends
from kernelmpc.simulation.settling import BAND, Settling, output_errors
from kernelmpc.simulation.simulate import Runs, along

_CORNERS, _RUNS, _LONGEST = 24, 32, 20_000


@dataclass(frozen=True)
class Rest:
    """What the long runs showed.

    Attributes:
        steps: after which all has come to rest, or else the length at which the search ended.
        moving: the limits and outputs that had not come to rest by then.
        leaving: the outputs that settle and later leave their radius, and how far they end off.
        unsafe, worst: the runs that broke a limit or diverged, and the worst for each limit.
        argument_range: (nz, 2), what the law was called with in the other runs.
    """

    steps: int
    moving: list[str]
    leaving: dict[str, float]
    unsafe: Cases
    worst: dict[str, Violation]
    argument_range: Array


def still_moving(values: Array, horizon: int) -> Array:
    """Which signals (steps, ...) would, at their last pace, move by `BAND` within `horizon` steps.

    A ripple about a steady value is no such motion.
    """
    quarter = max(len(values) // 4, 1)
    last, before = values[-quarter:], values[-2 * quarter :][:quarter]
    shift = np.maximum(np.abs(last.max(0) - before.max(0)), np.abs(last.min(0) - before.min(0)))
    return np.asarray((shift > np.ptp(last, axis=0) / 4) & (shift * horizon / quarter > BAND))


def arrival(values: Array) -> int:
    """The last step at which any signal (steps, ...) is more than `BAND` from where it ends up."""
    last = values[-max(len(values) // 4, 1) :]
    away = (values > last.max(0) + BAND) | (values < last.min(0) - BAND)
    return int(np.flatnonzero(away.reshape(len(values), -1).any(1)).max(initial=0))


def _on_states(model: Model) -> list[int]:
    """The limits that may break late. Those on inputs alone are kept at any time, by the clip."""
    return [i for i, limit in enumerate(model.limits) if ca.depends_on(limit.g, model.x)]


def _watched(runs: Runs, settling: Settling | None) -> tuple[list[str], Array]:
    """The names of those limits and of the outputs that settle, and their values in their sizes."""
    problem = runs.problem
    limits, outputs = (
        problem.model.limits,
        [o for o in problem.outputs if settling and o.name in settling.names],
    )
    errors = along(problem, output_errors(outputs), runs.states[:-1]) / [o.scale for o in outputs]
    kept = _on_states(problem.model)
    g = runs.limits[:-1, :, kept] / problem.size(column(limits[i].g for i in kept))
    return [limits[i].label for i in kept] + [o.name for o in outputs], np.dstack([g, errors])


def _leaving(runs: Runs, settling: Settling | None) -> dict[str, float]:
    if not settling:
        return {}
    errors = np.abs(settling.error(runs.problem, runs.states))
    settled = (errors[: settling.steps + 1][-settling.hold :].max(0) <= settling.radius).all(1)
    ends = errors[-settling.hold :, settled].max((0, 1), initial=0)
    off = zip(settling.names, ends.tolist(), settling.radius, strict=True)
    return {name: end for name, end, radius in off if end > radius}


def find_rest(reference: Reference, bench: Bench, stream: Stream) -> Rest:
    """Double the length of the runs until nothing moves any more.

    Each start is run undisturbed, to tell whether it rests, and with disturbances and noise.
    """
    problem, model, length = bench.problem, bench.problem.model, bench.requirements.length
    unit = np.r_[corners(model.nz, _CORNERS), stream.uniform(range(_RUNS), model.nz)][:_RUNS]
    starts = problem.starts(unit)
    if reference.feasible_only:
        starts = reference.starts(stream, range(_RUNS))
    longest, steps = max(_LONGEST, 2 * length) if bench.compiled else 2 * length, length
    if not ((settling := bench.requirements.settling) or _on_states(model)):
        longest = length
    while True:
        steps = min(2 * steps, longest)
        unknowns = at_ends(model, reference.unknowns(stream, range(_RUNS), steps))
        if disturbed := not (model.held | model.shifting).all():
            calm = np.where(model.held | model.shifting, unknowns, model.nominal_w)
            unknowns = np.r_[calm, unknowns]
        first = unknowns[:, : reference.steps]
        cases = Cases.searched(problem, np.tile(starts, (1 + disturbed, 1)), first, steps)
        judgement, runs = bench.run(cases, unknowns, None)
        safe = np.flatnonzero(~judgement.unsafe)
        names, values = _watched(runs[safe[safe < _RUNS]], settling)
        moving = np.asarray(still_moving(values, longest).any(0))
        if steps == longest or not moving.any():
            break
    if len(safe) < len(cases):
        # A run that is lost has not come to rest before it was.
        lost = (runs.limits > 0).any(2)
        latest = steps if (judgement.unsafe & ~lost.any(0)).any() else int(lost.argmax(0).max())
    else:
        latest = 0
    labels, seen = [limit.label for limit in model.limits], runs.seen[:, safe]
    excess = judgement.excess[:, LIMITS:] * bench.requirements.room
    return Rest(
        steps=steps if moving.any() else min(max(arrival(values), 2 * latest), steps),
        moving=[name for name, moves in zip(names, moving, strict=True) if moves],
        leaving=_leaving(runs[safe], settling),
        unsafe=cases[judgement.unsafe],
        worst=violations(labels, cases.start, excess),
        argument_range=np.c_[seen.min((0, 1), initial=np.inf), seen.max((0, 1), initial=-np.inf)],
    )
