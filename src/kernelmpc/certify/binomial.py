"""Binomial tests, with one confidence budget for all the attempts and claims of a design."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr, bdtrin, betaincinv

from kernelmpc.core.arrays import Array
from kernelmpc.model.schema import Verify
from kernelmpc.simulation.sampling import theorem_samples

# A test of fixed size grows by up to this factor, until the law seems likely to pass.
_MOST_FACTOR, _LIKELY = 12, 0.9
# Attempts 1, 2 and later give up at so many failures more than these shares of the risk would give.
_BAD_LUCK, _HOPEFUL = 4, (0.5, 0.6, 0.7)


def claims(verify: Verify) -> list[str]:
    """The claims that compare the law with the MPC, in the order in which they are tested."""
    return ["trajectories", "boxes"] if verify.scope == "hull" else ["trajectories"]


def significance(verify: Verify, number: int) -> float:
    """The chance that one statement of attempt j is wrong, by α-spending.

    With ω = 1 − confidence, attempt j spends 6ω / (π² j²), which sums to ω. That is split evenly
    between its claims, the bound on unsafe runs and, on a region, the bound on the feasible share.
    """
    statements = len(claims(verify)) + (2 if verify.starts == "feasible" else 1)
    return 6 * (1 - verify.confidence) / (math.pi * number) ** 2 / statements


def upper_bound(failures: int, samples: int, alpha: float) -> float:
    """Clopper and Pearson's one-sided bound on a probability, at the significance `alpha`."""
    if failures >= samples:
        return 1.0
    return float(1 - betaincinv(samples - failures, failures + 1, alpha))


def allowed_failures(samples: int, risk: float, alpha: float) -> int:
    """The largest k with P(Binomial(samples, risk) ≤ k) ≤ alpha, or −1 if there is none."""
    allowed = -1
    while allowed < samples and bdtr(allowed + 1, samples, risk) <= alpha:
        allowed += 1
    return allowed


def samples_needed(risk: float, alpha: float, rate: float = 0) -> int:
    """How many samples are likely to show `risk` of a law that fails at `rate`.

    `rate` is a guess, and must not depend on the samples of the test.
    """
    least = math.ceil(math.log(alpha) / math.log1p(-risk))
    for samples in range(least, _MOST_FACTOR * least + 1, math.ceil(least / 4)):
        if bdtr(allowed_failures(samples, risk, alpha), samples, min(rate, 1)) >= _LIKELY:
            break
    return samples


@dataclass(frozen=True)
class SequentialTest:
    """Shows a failure probability below `risk`, with the more samples the more of them fail.

    It passes at the first n with k failures at which P(Binomial(n, risk) ≤ k) ≤ α / ((k+1)(k+2)).
    These shares sum to α over all k, so that stopping there costs no confidence.

    Attributes:
        hopeful: a law that fails more often than this is sooner improved than tested to the end.
    """

    risk: float
    alpha: float
    hopeful: float

    def needed(self, failures: Array) -> Array:
        """The samples with which it passes, for each count of failures."""
        share = self.alpha / ((failures + 1) * (failures + 2))
        samples = np.floor(bdtrin(failures, share, self.risk)).astype(int)
        return samples + (bdtr(failures, samples, self.risk) > share)

    def gives_up(self, failures: int, samples: int) -> bool:
        return failures > self.hopeful * samples + _BAD_LUCK


@dataclass(frozen=True)
class FlawlessTest:
    """The paper's test: none of so many samples may fail."""

    samples: int

    def needed(self, failures: Array) -> Array:
        return np.where(failures > 0, np.inf, self.samples)

    def gives_up(self, failures: int, samples: int) -> bool:
        return failures > 0


Test = SequentialTest | FlawlessTest


def performance_test(verify: Verify, dimensions: int, number: int) -> Test:
    """The test of each claim of attempt `number`, counted from 1."""
    alpha = significance(verify, number)
    if verify.scope == "hull":
        # The hulls need Theorem 1's count.
        least = theorem_samples(verify.risk, verify.confidence, dimensions)
        return FlawlessTest(max(least, samples_needed(verify.risk, alpha)))
    hopeful = _HOPEFUL[min(number, len(_HOPEFUL)) - 1]
    return SequentialTest(verify.risk, alpha, hopeful * verify.risk)
