"""Why the MPC is infeasible at a start, and the edits that may get past it."""

from typing import TYPE_CHECKING

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import Key
from kernelmpc.model.edits import (
    FEASIBLE_PART,
    LEAST_SHARE,
    NO_TERMINAL,
    Edit,
    Mendable,
    longer_horizon,
    narrower_ranges,
)
from kernelmpc.mpc.ocp import SLACK_TOLERANCE

if TYPE_CHECKING:
    from kernelmpc.mpc.mpc import Mpc, MpcRun


def _cause(mpc: "Mpc", slack: Array) -> tuple[Key, str, str, list[Edit]]:
    """The key, the cause, a hint and the edits, from a plan's slacks."""
    problem, labels = mpc.problem, mpc.ocp.labels
    # The terminal set comes last, and is to blame only if it is broken by more.
    step, index = np.unravel_index(slack.argmax(), slack.shape)
    if index < len(labels):
        limit = (problem.limits("state") + problem.limits("mixed"))[index]
        cause = f"at step {step} of its plan it cannot keep {labels[index]}"
        edits = [Edit({(*limit.key[:-1], "margin"): 0})] if limit.margin else []
        return limit.key, cause, "widen that limit, or shrink the initial set", edits
    others = [a for a, b in zip(labels, slack.max(0), strict=False) if b > SLACK_TOLERANCE]
    also = f", and breaks {' and '.join(others)}" if others else ""
    cause = f"it cannot reach the terminal set in {mpc.ocp.horizon} steps{also}"
    edits = [longer_horizon(problem.model), NO_TERMINAL]
    return ("mpc", "horizon"), cause, "shrink the initial set", edits


def refusal(mpc: "Mpc", starts: Array, run: "MpcRun") -> Mendable:
    """The error for a batch of starts (batch, nz), at some of which `run` was infeasible."""
    model, feasible = mpc.problem.model, int((~run.infeasible).sum())
    if run.broken_target.any():
        key, cause, hint = mpc.problem.target_fault(starts[run.broken_target][0])
        edits = narrower_ranges(model, starts[:, model.parameters], run.broken_target)[:1]
    else:
        worst = int(run.slack.max((1, 2)).argmax())
        key, cause, hint, edits = _cause(mpc, run.slack[worst])
        cause = f"the MPC is infeasible from the start {model.show(starts[worst])}: {cause}"
    # These starts include the corners, so their count is no estimate of the feasible share.
    cause += f". It is feasible from {feasible} of the {len(starts)} starts that were tried"
    part = [FEASIBLE_PART] if feasible >= LEAST_SHARE * len(starts) else []
    return Mendable(key, cause, f"You can also {hint}.", part + edits)
