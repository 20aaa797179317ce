"""What the design needs of the certificate. The caller hands it in."""

from collections.abc import Callable
from dataclasses import dataclass

from kernelmpc.core.law import Law
from kernelmpc.simulation.cases import Cases
from kernelmpc.simulation.judge import Judge
from kernelmpc.simulation.records import Outcome


@dataclass(frozen=True)
class Examiner:
    """The tests that a law is put to.

    Attributes:
        attempt: the test on fresh samples, from the judge, the law, the attempt's number and the
            rate of unsafe runs to expect. It gives the outcome, the cases that failed or nearly
            did, and how many starts those come from.
        counterexamples: the cases in which a short proof finds a law to fail.
        search_runs: how many runs the search for unsafe ones may take with a law.
    """

    attempt: Callable[[Judge, Law, int, float], tuple[Outcome, Cases, int]]
    counterexamples: Callable[[Law], Cases]
    search_runs: Callable[[Law], int]
