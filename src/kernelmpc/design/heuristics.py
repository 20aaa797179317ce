"""The tuned recipe's choices. benchmarks/ablation.py takes out each in turn, to show its worth."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Heuristics:
    """docs/method.md gives what each is worth.

    Attributes:
        tolerance: a law gets an attempt if its design runs fail at most this share of the risk.
        runs_per_point: the design runs, times the risk, for each point. Fewer would be overfitted.
        free_share: of each allowance, what a run may use without adding to the loss.
        ceiling: the residual at which that of a lost run levels off, so that it rules no fit.
        steepest: a run whose gradient is this many times the median is chaotic, and is left out.
        metric: measure a step by the change of the law on the MPC's states, and not by that of θ.
        local_weight: of the labels next to the target, whose small errors decide stability.
        pursuit: place new points by matching pursuit, and not at random.
        restarts: let half of a round's trials start anew from the prior.
        finalists: how many of a round's trials are refined at length.
        safety_weight: of the residuals of limits and divergence, against those of performance.
        hardenings: the most rounds spent on rare unsafe runs, without `verify.safety_risk`.
        faces: the share of the search's starts that are moved towards the initial set's faces.
    """

    tolerance: float = 0.4
    runs_per_point: float = 1.5
    free_share: float = 0.7
    ceiling: float = 2.0
    steepest: float = 20
    metric: bool = True
    local_weight: float = 20
    pursuit: bool = True
    restarts: bool = True
    finalists: int = 2
    safety_weight: float = 1.0
    safety_room: float = 0.3
    loss_share: float = 0.3
    boost: float = 2.0
    most_boost: float = 30
    patience: int = 3
    steps: int = 10
    near: float = 0.3
    worst: int = 150
    floor: float = 0.001
    own: bool = True
    curved: bool = True
    beyond: float = 1.0
    hard_trials: int = 2
    hardenings: int = 5
    faces: float = 0.5
    perf_weight: float = 1
    misses: int = 128
    stay: float = 0.35
    enough: int = 100
