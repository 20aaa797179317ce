"""Trying an edit of the problem file, by putting the edited file through the same checks."""

from collections.abc import Callable
from typing import TypeVar

from kernelmpc.model.edits import Edit, Mendable
from kernelmpc.mpc.checks import checked_problem
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.simulation.reference import Reference

T = TypeVar("T")


def edited(reference: Reference, edit: Edit) -> Reference:
    """The MPC in closed loop, as the edited file has it.

    Raises:
        ProblemError: the edited file is refused.
    """
    model = reference.problem.model
    starts = edit.verify("starts", "feasible" if reference.feasible_only else "all")
    problem = checked_problem(edit.model(model), [], starts)
    steps = edit.verify("steps", reference.steps - model.lead)
    return Reference(Mpc(problem), steps, feasible_only=starts == "feasible")


def with_tried_advice(reference: Reference, check: Callable[[Reference], T]) -> T:
    """What `check` returns. If it refuses the file, the refusal names an edit that passes it."""
    try:
        return check(reference)
    except Mendable as error:
        raise error.advised(lambda edit: check(edited(reference, edit))) from None
