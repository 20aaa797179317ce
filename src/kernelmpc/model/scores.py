"""How promising a candidate is as the next point: the paper's score S = Σ c_j S_j.

To add a score, add an entry to `SCORES`. Problem files can then name it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from kernelmpc.core.arrays import Array


@dataclass(frozen=True)
class Evidence:
    """What is known of each candidate under the current controller. Arrays are (candidates,).

    Attributes:
        cost, mpc_cost: closed-loop cost from the candidate. `cost` may be inf or NaN.
        input_error: |κ − κ̃|, each input divided by its scale.
        distance: to the nearest point, each state divided by its reach.
        chance: uniform random numbers.
    """

    cost: Array
    mpc_cost: Array
    input_error: Array
    distance: Array
    chance: Array


SCORES: dict[str, Callable[[Evidence], Array]] = {
    "absolute_gap": lambda e: np.abs(e.cost - e.mpc_cost),  # S₁
    "relative_gap": lambda e: np.abs(e.cost - e.mpc_cost) / (np.abs(e.mpc_cost) + 1e-300),  # S₂
    "input_error": lambda e: e.input_error,  # S₃
    "distance": lambda e: e.distance,
    "random": lambda e: e.chance,
}


def total_score(evidence: Evidence, weights: Mapping[str, float]) -> Array:
    """The weighted sum of the scores, each divided by its maximum.

    A score that is inf or NaN comes from a run that diverged, and counts as the maximum.
    """
    total = np.zeros(len(evidence.cost))
    for name, weight in weights.items():
        with np.errstate(all="ignore"):
            score = SCORES[name](evidence)
        finite = np.isfinite(score)
        total += weight * np.where(finite, score / (score[finite].max(initial=0) or 1), 1)
    return total
