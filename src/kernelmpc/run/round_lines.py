"""The line that a run prints after each round."""

from kernelmpc.core.rounding import percent_up
from kernelmpc.simulation.records import Action, Round

_DONE = {
    Action.POLISH: "refined",
    Action.HARDEN: "refitted to unsafe runs",
    Action.PRUNE: "pruned",
}


def round_in_words(this: Round) -> str:
    screening, search, attempt = this.screening, this.search, this.attempt
    law = "1 point" if this.points == 1 else f"{this.points} points"
    if this.guarded:
        law += " and a safety filter"
    elif this.action == Action.FILTER:
        law += " (a safety filter did not help)"
    if this.action in _DONE:
        law += f" ({_DONE[this.action]})"
    parts = [f"{screening.failures} of {screening.cases} design runs fail"]
    if search:
        parts.append(f"{search.unsafe} of {search.runs} further runs are unsafe")
    if attempt:
        failed = f"failed on {percent_up(attempt.failure_rate, 2)} of its fresh runs"
        parts.append(f"attempt {attempt.number} {'passed' if attempt.claims else failed}")
    return f"Round {this.round}: {law}, {'; '.join(parts)}"
