"""The certificate's tests, as the design loop takes them."""

import numpy as np

from kernelmpc.certify.attempt import SAFETY_AIM, affordable_runs, attempt
from kernelmpc.certify.prover import QUICK, Prover
from kernelmpc.core.law import Law
from kernelmpc.design.data import DesignData
from kernelmpc.design.examiner import Examiner
from kernelmpc.simulation.cases import Cases
from kernelmpc.simulation.judge import Judge
from kernelmpc.simulation.records import Outcome

# The search draws this many starts for each unsafe one that the aim allows, within so much work.
_DRAWS, _WORK = 6, 3e9


def examiner(data: DesignData, threads: int = 1) -> Examiner:
    """The tests for the laws of one design."""
    reference, spec, verify = data.reference, data.spec, data.spec.verify

    def test(judge: Judge, law: Law, number: int, unsafe_rate: float) -> tuple[Outcome, Cases, int]:
        return attempt(reference, judge, spec, law, number, unsafe_rate, threads)

    def counterexamples(law: Law) -> Cases:
        if verify.proof == "off":
            return reference.no_cases()
        prover = Prover(data.problem, spec, law, reference.counts)
        if not (found := prover.counterexamples(prover.open(QUICK))):
            return reference.no_cases()
        unknowns = np.array([[item.unknowns] * reference.steps for item in found])
        return Cases.searched(data.problem, np.array([item.start for item in found]), unknowns)

    def search_runs(law: Law) -> int:
        if verify.safety_risk:
            return int(_DRAWS / verify.safety_risk)
        affordable = affordable_runs(data.requirements, law, verify.steps, _WORK)
        return min(int(_DRAWS / SAFETY_AIM), affordable)

    return Examiner(test, counterexamples, search_runs)
