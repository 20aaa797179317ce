"""The likeliest cause of a design's failure, as the design cases show it."""

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.core.rounding import down, up
from kernelmpc.design.data import DesignData
from kernelmpc.design.losses import policy_of
from kernelmpc.design.screening import judged
from kernelmpc.model.edits import Edit
from kernelmpc.simulation.cases import Cases
from kernelmpc.simulation.records import Round
from kernelmpc.simulation.requirements import COST

# Ranges are cut at so many places. A part is named if it holds this share of the runs.
_CUTS, _LEAST_PART = 20, 0.25


def passing_part(
    values: Array, failed: Array, rate: float, nominal: float
) -> tuple[float, float] | None:
    """The widest interval round a constant's nominal value in which at most `rate` of runs fail."""
    cuts = np.linspace(values.min(), values.max(), _CUTS + 1)
    runs, failures = (np.r_[0, np.histogram(v, cuts)[0].cumsum()] for v in (values, values[failed]))
    inside = (runs - runs[:, None]) * np.outer(cuts <= nominal, cuts >= nominal)
    inside[failures - failures[:, None] > rate * inside] = 0
    low, high = np.unravel_index(inside.argmax(), inside.shape)
    return (
        (float(cuts[low]), float(cuts[high])) if inside.max() >= _LEAST_PART * len(values) else None
    )


def _constant_at_fault(data: DesignData, cases: Cases, failed: Array) -> tuple[str, str] | None:
    model, rate, found = data.problem.model, data.tolerated(1), []
    for i in np.flatnonzero(model.held & (np.ptp(model.unknown_ranges, axis=1) > 0)):
        values = cases.unknowns[:, 0, i]
        if part := passing_part(values, failed, rate, model.nominal_w[i]):
            found.append(
                (int(((part[0] <= values) & (values <= part[1])).sum()), model.unknowns[i], part)
            )
    if not found or failed.mean() <= rate:
        return None
    runs, name, (low, high) = max(found)
    key = model.constant_keys[name]
    edit = Edit(
        {
            (*key, "range") if key[0] == "uncertain" else key: (
                float(up(low, 3)),
                float(down(high, 3)),
            )
        }
    )
    advice = f"The law is good enough in the {runs} design runs within a part of it, so {edit}."
    return f"the range of {name} is too wide", advice


def likeliest_cause(
    data: DesignData, best: Round, law: Law, cases: Cases
) -> tuple[str | None, str | None]:
    """Why the best round's law is not good enough, and what to edit, if the cases show it."""
    if data.audit_failure:
        return None, None
    if not best.stable:
        radius = up(best.spectral_radius or 1, 3)
        return f"the loop is not stable at its target (spectral radius {radius})", None
    cases, judgement, _ = judged(data, policy_of(data, law), cases)
    failed = (np.delete(judgement.excess, [COST] if best.relaxed else [], axis=1) > 0).max(1)
    if found := _constant_at_fault(data, cases, failed):
        return found
    if 2 * (shared := int((failed & ~cases.compared).sum())) > failed.sum():
        return f"the MPC fails too, in {shared} of the {failed.sum()} runs that the law fails", None
    counts = best.screening.failed.items()
    return next(
        (f"{n} of {len(cases)} design runs fail on {name}" for name, n in counts), None
    ), None
