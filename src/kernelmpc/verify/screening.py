"""How a law fares on the design data."""

from dataclasses import dataclass

from kernelmpc.verify.judge import Failure


@dataclass(frozen=True)
class Screening:
    """A law on the design data.

    Attributes:
        tolerated: how many may fail, with the law still worth an attempt.
        severity: the largest over the cases; see `Judgement`.
        loss: a smooth summary by which laws are ranked.
        gap, allowance: of the case that uses most of its allowance.
        gap_max, gap_mean: over the cases.
        input_range: (nu, 2).
        failure: the worst, if any.
    """

    cases: int
    failures: int
    unsafe: int
    tolerated: int
    severity: float
    loss: float
    gap: float
    allowance: float
    gap_max: float
    gap_mean: float
    input_range: list[list[float]]
    failure: Failure | None

    @property
    def passed(self) -> bool:
        return self.failures <= self.tolerated
