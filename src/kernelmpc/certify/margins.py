"""A limit's units and size, and the margin that would keep it."""

from collections.abc import Iterable

import casadi as ca
import numpy as np

from kernelmpc.certify.trying import edited
from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import Key, dotted
from kernelmpc.core.rounding import up
from kernelmpc.model.edits import FEASIBLE_PART, Edit, first_that_works
from kernelmpc.model.equations import column
from kernelmpc.model.limits import Limit
from kernelmpc.model.model import Model
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.survey import survey

# More runs would show a worse excess, so the margin grows by this multiple of the worst one seen.
_EXCESSES = 2
# A small step would only be followed by another. So it also doubles, to at least this of the size.
_LEAST = 0.02
# A run that passes a limit by more than this share of its size was lost, not merely inexact.
_LOST = 0.1


def sizes(problem: Problem) -> Array:
    """How much each hard limit's quantity typically changes."""
    return problem.size(column(limit.g for limit in problem.model.limits))


def on_states(model: Model) -> Array:
    """Which hard limits involve the plant's state, and not the inputs alone."""
    return np.array([a.kind == "state" or ca.depends_on(a.g, model.x) for a in model.limits], bool)


def margin_key(limit: Limit) -> str:
    return dotted((*limit.key[:-1], "margin"))


def span(model: Model, limit: Limit) -> float | None:
    """The distance between a limit and the opposite one, if there is one."""
    sides = [other.g for other in model.limits if other.key == limit.key]
    if len(sides) != 2:
        return None
    total = ca.Function("total", [model.z, model.u], [sides[0] + sides[1]])
    return -float(total(0, 0))


def _wider(problem: Problem, limit: Limit, excess: float | None) -> float | None:
    """A margin that makes room for `excess`. None if no margin would."""
    size = problem.size(limit.g)[0]
    if limit.kind == "rate" or excess is None or not excess <= _LOST * size:
        return None
    margin = max(limit.margin + _EXCESSES * excess, 2 * limit.margin, _LEAST * size)
    return float(up(float(f"{margin:.9g}"), 2))


def tried_margins(
    problem: Problem, spec: DesignSpec, excesses: Iterable[tuple[str | None, float | None]]
) -> Edit | None:
    """Margins for all limits that were broken, with which the file still passes `check`.

    Args:
        problem, spec: the file as it is.
        excesses: for each run that broke a limit, the limit's label and by how much.
    """
    limits, values = {limit.label: limit for limit in problem.model.limits}, dict[Key, float]()
    for label, excess in excesses:
        if label in limits and (margin := _wider(problem, limits[label], excess)):
            key = (*limits[label].key[:-1], "margin")
            values[key] = max(margin, values.get(key, 0))
    feasible = spec.verify.starts == "feasible"
    reference = Reference(Mpc(problem), spec.verify.steps, feasible_only=feasible)
    edits = [Edit(values), Edit({**values, **FEASIBLE_PART.values})][: 1 if feasible else 2]
    return first_that_works(
        edits if values else [], lambda edit: survey(edited(reference, edit), spec.seed, 0)
    )
