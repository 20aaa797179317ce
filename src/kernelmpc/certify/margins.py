"""A limit's units and size, and the margin that would keep it."""

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import dotted
from kernelmpc.core.rounding import up
from kernelmpc.model.equations import column
from kernelmpc.model.limits import Limit
from kernelmpc.model.model import Model
from kernelmpc.model.problem import Problem

# More runs would show a worse excess, so the margin grows by this multiple of the worst one seen.
_EXCESSES = 2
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


def margin_setting(problem: Problem, limit: Limit, excess: float | None) -> str | None:
    """The line for the problem file that makes room for `excess`. None if no margin would."""
    if limit.kind == "rate" or excess is None or not excess <= _LOST * problem.size(limit.g)[0]:
        return None
    margin = float(f"{limit.margin + _EXCESSES * excess:.9g}")
    return f"{margin_key(limit)}: {up(margin, 2)}"
