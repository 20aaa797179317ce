"""The tuned recipe's choices. benchmarks/ablation.py takes out each in turn, to show its worth."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Heuristics:
    """benchmarks/ablation.md gives what each is worth.

    Attributes:
        tolerance: a law gets an attempt if its design runs fail at most this share of the risk.
        runs_per_point: the design runs, times the risk, for each point. Fewer would be overfitted.
        overfit: the share of the risk by which fresh runs may fail more often than design runs.
        free_share: of each allowance for performance, what a run may use at no loss.
        safety_room: of each limit's room, what a run must leave unused to add no loss.
        safety_weight: of the residuals of limits and divergence, against those of performance.
        ceiling: the residual at which that of a lost run levels off, so that it rules no fit.
        steepest: a run whose gradient is this many times the median is chaotic, and is left out.
        near: a step also respects the requirements that are this close to having a residual.
        metric: measure a step by the change of the law on the MPC's states, and not by that of θ.
        local_weight: of the labels next to the target, whose small errors decide stability.
        pursuit: place new points by matching pursuit, and not at random.
        restarts: let some trials start from the prior again.
        finalists: how many of a round's trials are refined at length.
        hardenings: the most rounds spent on rare unsafe runs, without `verify.safety_risk`.
    """

    tolerance: float = 0.4
    runs_per_point: float = 1.5
    overfit: float = 0.25
    free_share: float = 0.7
    safety_room: float = 0.3
    safety_weight: float = 2.0
    ceiling: float = 2.0
    steepest: float = 20
    near: float = 0.3
    metric: bool = True
    local_weight: float = 20
    pursuit: bool = True
    restarts: bool = True
    finalists: int = 2
    hardenings: int = 6
