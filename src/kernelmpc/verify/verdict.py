"""The verdict of a round: certified, go on, or give up. This is Algorithm 2's stopping test."""

from dataclasses import asdict
from typing import Any, TypedDict

from kernelmpc.controller.file import law_hash
from kernelmpc.controller.law import Law
from kernelmpc.solver.mpc import COUNTS
from kernelmpc.spec.schema import DesignSpec
from kernelmpc.verify.attempt import Attempt
from kernelmpc.verify.binomial import claims
from kernelmpc.verify.judge import Failure
from kernelmpc.verify.screening import Screening
from kernelmpc.verify.tally import Statistics, Tally

# A law is refuted if it passed its attempt, and the proof then found a start that fails.
PASSED, FAILED, REFUTED, GAVE_UP = "passed", "failed", "refuted", "gave_up"
GOING_ON = FAILED, REFUTED
# A loss or a failure rate is progress if it is below this share of the best so far.
_PROGRESS = 0.9
# A safe law goes before unsafe ones within this many allowances. Beyond, it may just be drifting.
_NEAR_MISS = 10


class Verdict(TypedDict):
    """verdict.json. The two records hold the best loss or failure rate, and what came since."""

    round: int
    status: str
    reason: str | None
    points: int
    guarded: bool
    law: str
    attempts: int
    samples: int
    allowed_failures: int
    c_source: str | None
    claims: list[dict[str, Any]]
    failure: dict[str, Any] | None
    screening: dict[str, Any]
    rounds_record: dict[str, Any] | None
    attempts_record: dict[str, Any] | None
    # The last law that was refuted: its round, why, and how many have been.
    repair: dict[str, Any] | None


def _record(past: dict[str, Any] | None, value: float) -> dict[str, Any]:
    """The best value so far, and how many have come since."""
    if past is None or value < _PROGRESS * past["best"]:
        return {"best": value, "stalled": 0}
    return past | {"stalled": past["stalled"] + 1}


def _claim(name: str, seen: Statistics, failures: list[Failure]) -> dict[str, Any]:
    passed = seen.samples - len(failures)
    return {
        "name": name,
        "samples": seen.samples,
        "failures": len(failures),
        "unsafe_failures": seen.unsafe,
        "failed_runs": [asdict(failure) for failure in failures],
        "cost_gap": {"max": seen.gap_max, "mean": float(seen.gap_sum / passed)},
        "relative_gap": {"max": seen.relative_max, "mean": float(seen.relative_sum / passed)},
        "worst_start": seen.worst_start,
        "input_range": seen.input_range,
        "state_range": seen.boxes.extent(),
        "final_error": seen.final_error,
        "settled_error": seen.settled_error,
        "soft_excess": seen.soft_excess,
        "soft_steps": seen.soft_steps,
        "infeasible_states_redrawn": seen.redrawn,
        "solver": {key: seen.counts[key] for key in COUNTS},
    }


def _passed_claims(attempt: Attempt | None, tallies: list[Tally]) -> list[dict[str, Any]]:
    """The record of each claim, or nothing unless all its samples ran and few enough failed."""
    if attempt is None:
        return []
    names = claims(attempt.spec.verify)
    seen = [
        (tally.statistics, tally.kept.failures)
        for tally in tallies
        if tally.statistics and len(tally.kept.failures) <= attempt.allowed
    ]
    if [statistics.samples for statistics, _ in seen] != [attempt.samples] * len(names):
        return []
    return [_claim(name, *part) for name, part in zip(names, seen, strict=True)]


def decide(
    spec: DesignSpec,
    previous: Verdict | None,
    law: Law,
    screening: Screening,
    audit: dict[str, Any],
    attempt: Attempt | None,
    tallies: list[Tally],
) -> Verdict:
    """The verdict on `law`. `attempt` is None if the screening or the audit failed."""
    design = spec.design
    past: Any = previous or dict.fromkeys(Verdict.__annotations__) | {"round": -1, "attempts": 0}
    passed = _passed_claims(attempt, tallies) if audit["passed"] else []
    reasons = [reason for tally in tallies for reason in tally.kept.failures]
    failure = reasons[0] if reasons else screening.failure

    # An attempt adds to the design data, so the losses of rounds then start anew.
    rounds = None if attempt else _record(past["rounds_record"], screening.loss)
    attempts = past["attempts_record"]
    if reasons:
        attempts = _record(attempts, max(tally.kept.rate for tally in tallies))

    round_, reason = past["round"] + 1, None
    if not audit["passed"]:
        reason = "the MPC's solves failed the audit against IPOPT"
    elif law.points >= design.max_points and not (attempt and design.refine and law.points):
        reason = f"design.max_points ({design.max_points}) ran out"
    elif rounds and 0 < design.patience <= rounds["stalled"]:
        reason = f"design.patience ({design.patience}) rounds brought no progress"
    elif attempts and 0 < design.patience <= attempts["stalled"]:
        reason = f"design.patience ({design.patience}) attempts failed as often as an earlier one"
    elif round_ >= 2 * design.max_points + 10:
        reason = (
            f"{round_ + 1} rounds were not enough within design.max_points ({design.max_points})"
        )
    return {
        "round": round_,
        "status": PASSED if passed else GAVE_UP if reason else FAILED,
        "reason": None if passed else reason,
        "points": law.points,
        "guarded": bool(law.safety_filter),
        "law": law_hash(law),
        "attempts": past["attempts"] + bool(attempt),
        "samples": attempt.samples if attempt else 0,
        "allowed_failures": attempt.allowed if attempt else 0,
        "c_source": attempt.source_hash if attempt else None,
        "claims": passed,
        "failure": asdict(failure) if failure and not passed else None,
        "screening": {key: value for key, value in asdict(screening).items() if key != "failure"},
        "rounds_record": rounds,
        "attempts_record": attempts,
        "repair": past["repair"],
    }


def round_in_words(verdict: Verdict) -> str:
    screening = verdict["screening"]
    line = f"Round {verdict['round']}: {verdict['points']} point{'s' * (verdict['points'] != 1)}"
    line += " and a guard, " if verdict.get("guarded") else ", "
    line += f"cost gap {screening['gap']:.3g} (allowed {screening['allowance']:.3g}), "
    if screening["failures"]:
        line += f"{screening['failures']} of {screening['cases']} design runs fail"
        line += f", {screening['unsafe']} of them unsafe" * bool(screening["unsafe"])
    else:
        line += "all design runs pass"
    if verdict["samples"]:
        outcome = "passed" if verdict["claims"] else "failed"
        line += f"; attempt {verdict['attempts']} {outcome} on {verdict['samples']} fresh samples"
    if verdict["status"] == REFUTED and verdict["repair"]:
        line += f", but the proof found that {verdict['repair']['text']}"
    return line


def earned(last: Verdict) -> bool:
    """Whether an attempt has passed, in this round or before."""
    return last["status"] == PASSED or last["repair"] is not None


def best_round(verdicts: list[Verdict]) -> int:
    """The last round that passed, or else the one that did best on the design data."""
    if passed := [verdict["round"] for verdict in verdicts if verdict["claims"]]:
        return passed[-1]

    def rank(verdict: Verdict) -> tuple[Any, ...]:
        screening = verdict["screening"]
        # JSON holds an infinite severity as null.
        near = screening["severity"] is not None and screening["severity"] <= _NEAR_MISS
        return screening["unsafe"] > 0 or not near, screening["failures"] > 0, screening["loss"]

    return int(min(verdicts, key=rank)["round"])
