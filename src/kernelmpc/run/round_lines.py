"""The line that a run prints after each round."""

from kernelmpc.core.rounding import percent_up
from kernelmpc.simulation.records import Action, Round

_DONE = {
    Action.POLISH: "refined",
    Action.HARDEN: "refitted to unsafe runs",
    Action.RELAX: "more do not pay",
    Action.RETURN: "more made it no safer",
    Action.PRUNE: "pruned",
}
# So many of the requirements that fail are named.
_NAMED = 3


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
    if failed := [f"{name}: {count}" for name, count in screening.failed.items()]:
        parts[0] += f" ({', '.join(failed[:_NAMED])})"
    if this.relaxed:
        earned = screening.earned
        parts[0] += f" with a cost gap of {percent_up(earned.relative)} + {earned.absolute:g}"
    if not this.stable:
        parts.append("the loop is not stable at its target")
    if search:
        parts.append(f"{search.unsafe} of {search.runs} further runs are unsafe")
    if attempt and attempt.claims:
        parts.append(f"attempt {attempt.number} passed")
    elif attempt:
        rate = percent_up(attempt.failure_rate, 2)
        parts.append(f"attempt {attempt.number} failed on {rate} of its fresh runs")
        if failure := attempt.failure:
            name = failure.limit if failure.requirement == "constraint" else failure.requirement
            parts[-1] += f" ({str(name).replace('_', ' ')})"
    return f"Round {this.round}: {law}, {'; '.join(parts)}"
