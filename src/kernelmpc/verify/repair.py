"""A law that passes its attempt may still fail at a corner. The proof finds those for the design.

The law keeps what it has earned: if no later one passes, it is the one that is certified.
"""

import numpy as np

from kernelmpc.controller.law import Law
from kernelmpc.proof.prover import QUICK, Prover
from kernelmpc.reach.cases import START, Cases, Reference
from kernelmpc.spec.schema import DesignSpec
from kernelmpc.verify.verdict import FAILED, GAVE_UP, PASSED, REFUTED, Verdict

_MOST_REPAIRS = {"off": 0, "try": 2, "required": 8}
# Under `try`, a repair is dropped after so many rounds in which no attempt passes.
_ROUNDS = 3


def _worth_a_search(spec: DesignSpec, law: Law, repairs: int) -> bool:
    verify, design = spec.verify, spec.design
    # The sharp edge of a feasible region always has a few starts that fail.
    hopeless = verify.starts == "feasible" and verify.proof == "try"
    can_change = law.points < design.max_points or bool(design.refine and law.points)
    allowed = design.counterexamples and repairs < _MOST_REPAIRS[verify.proof]
    return allowed and can_change and not hopeless


def _counterexamples(reference: Reference, spec: DesignSpec, law: Law) -> tuple[Cases, list[str]]:
    """Those from which the MPC has a run to learn from, and what goes wrong in each."""
    prover = Prover(reference.problem, spec, law, reference.feasible)
    if not (found := prover.counterexamples(prover.open(QUICK))):
        return reference.no_cases(), []
    unknowns = np.array([[item.unknowns] * reference.steps for item in found])
    lenient = Reference(reference.problem, reference.steps, feasible_only=True)
    cases = lenient.run(np.array([item.start for item in found]), unknowns, START)[0]
    rows = np.flatnonzero(np.isfinite(cases.mpc_cost))
    return cases[rows], [found[row].text for row in rows]


def with_repair(
    reference: Reference, spec: DesignSpec, law: Law, verdict: Verdict
) -> tuple[Verdict, Cases]:
    """The round's verdict once the proof has had its say, and cases to add to the design data."""
    repair, round_ = verdict["repair"], verdict["round"]
    count = repair["count"] if repair else 0
    if verdict["status"] == PASSED and _worth_a_search(spec, law, count):
        cases, texts = _counterexamples(reference, spec, law)
        if texts:
            repair = {"count": count + 1, "round": round_, "text": texts[0]}
            return {**verdict, "status": REFUTED, "repair": repair}, cases
    overdue = repair and spec.verify.proof == "try" and round_ >= repair["round"] + _ROUNDS
    if verdict["status"] == FAILED and overdue:
        reason = f"{_ROUNDS} rounds did not mend what the proof found"
        verdict = {**verdict, "status": GAVE_UP, "reason": reason}
    return verdict, reference.no_cases()
