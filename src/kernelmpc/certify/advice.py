"""What to change in the problem file when a law misses a requirement."""

import numpy as np

from kernelmpc.certify.proof_outcome import REFUTED, UNDECIDED
from kernelmpc.model.edits import Edit
from kernelmpc.model.model import Limit
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import Design

_ADVICE = {
    "cost_gap": "Widen verify.cost_gap, or shrink the initial set near that start.",
    "reference": "Check that the model is smooth there and that the MPC stabilises it; a longer "
    "mpc.horizon or more plant.substeps may help.",
    "design": "Raise design.patience or design.max_points, or relax verify.",
    "audit": "The problem may have several minima there. Shrink the initial set, or make the model "
    "and the cost smooth.",
}
_SHRINK = "Shrink the initial set near that start, or give the states bounds where the model ends."


def _margin_for(limit: Limit, margins: Edit | None) -> str:
    """`margins` as a clause, if they are about this limit."""
    own = margins and (*limit.key[:-1], "margin") in margins.values
    return f"{margins}, with which the file passes `check`" if own else ""


def for_limit(problem: Problem, limit: Limit, margins: Edit | None, start: list[float]) -> str:
    """How to keep a limit that the run from `start` broke. `tried_margins` gives the `margins`."""
    worst = f"{limit.label} breaks worst from {problem.model.show(np.array(start))}"
    if setting := _margin_for(limit, margins):
        return f"{worst}: to make room, {setting}."
    return f"{worst}, and no margin mends that: shrink the initial set or the ranges there."


def for_failure(
    problem: Problem, requirement: str, blamed: str | None, margins: Edit | None
) -> str:
    """`blamed` is the label of a limit or the name of an output or an input."""
    spec = problem.model.spec
    for limit in problem.model.limits:
        if limit.label == blamed and (setting := _margin_for(limit, margins)):
            return f"To keep the MPC further from that limit, {setting}."
    if requirement == "activity" and blamed in spec.inputs:
        key = "min_on and min_off" if spec.inputs[blamed].levels else "rate_weight"
        return f"Raise the {key} of inputs.{blamed}, so that its moves have a price."
    if requirement in ("settling", "tracking") and blamed:
        section = "outputs" if blamed in spec.outputs else "states"
        matrix = "mpc.stage_cost" if spec.mpc.stage_cost else "mpc.Q" if spec.mpc.Q else None
        weight = f"the weight of {blamed} in {matrix}" if matrix else f"{section}.{blamed}.weight"
        return f"Raise {weight} or verify.steps, so that the cost sees that error."
    return _ADVICE.get(requirement, _SHRINK)


def for_points(design: Design, points: int) -> str:
    """What to add to any advice, if the law could not grow."""
    return " Raise design.max_points too: it ran out." if points >= design.max_points else ""


def for_proof(problem: Problem, status: str, label: str | None, margins: Edit | None) -> str:
    """How to get past `verify.proof: required`."""
    if status == REFUTED:
        return for_failure(problem, "constraint", label, margins)
    relaxed = "Set verify.proof: try for the statistical claim alone"
    return f"{relaxed}, or shrink the initial set." if status == UNDECIDED else f"{relaxed}."
