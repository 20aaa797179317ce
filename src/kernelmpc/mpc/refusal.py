"""Why the MPC is infeasible at a start, and the edit that gets past it."""

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import Key, ProblemError
from kernelmpc.core.rounding import percent_down
from kernelmpc.mpc.mpc import Mpc, MpcRun
from kernelmpc.mpc.ocp import SLACK_TOLERANCE

# Drawing feasible starts takes 1 / share solves for each.
LEAST_SHARE = 0.01


def _cause(mpc: Mpc, slack: Array) -> tuple[Key, str, str]:
    """The key, the cause and the remedy, from a plan's slacks."""
    problem, labels = mpc.problem, mpc.ocp.labels
    # The terminal set comes last, and is to blame only if it is broken by more.
    step, index = np.unravel_index(slack.argmax(), slack.shape)
    if index < len(labels):
        key = (problem.limits("state") + problem.limits("mixed"))[index].key
        cause = f"at step {step} of its plan it cannot keep {labels[index]}"
        return key, cause, "widen that constraint, lessen its margin, or shrink the initial set"
    others = [a for a, b in zip(labels, slack.max(0), strict=False) if b > SLACK_TOLERANCE]
    also = f", and breaks {' and '.join(others)}" if others else ""
    cause = f"it cannot reach the terminal set in {mpc.ocp.horizon} steps{also}"
    return ("mpc", "horizon"), cause, "lengthen the horizon, or set mpc.terminal: none"


def refusal(mpc: Mpc, starts: Array, run: MpcRun) -> ProblemError:
    """The error for a batch of starts (batch, nz), at some of which `run` was infeasible."""
    if run.broken_target.any():
        key, cause, remedy = mpc.problem.target_fault(starts[run.broken_target][0])
    else:
        worst = int(run.slack.max((1, 2)).argmax())
        key, cause, remedy = _cause(mpc, run.slack[worst])
        start = mpc.problem.model.show(starts[worst])
        cause = f"the MPC is infeasible from the start {start}: {cause}"
    if (share := 1 - run.infeasible.mean()) < LEAST_SHARE:
        count = f"Only {int((~run.infeasible).sum())} of {len(starts)} starts are feasible"
        return ProblemError(key, f"{cause}. {count}, which is too few: {remedy}.")
    return ProblemError(
        key,
        f"{cause}. The MPC is feasible from about {percent_down(share)} of the initial set. "
        f"Set verify.starts: feasible to certify that part, or {remedy}.",
    )
