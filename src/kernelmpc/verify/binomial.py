"""Binomial tests, with one confidence budget for all the attempts and claims of a design."""

import math

from scipy.special import bdtr, betaincinv

from kernelmpc.reach.sampling import theorem_samples
from kernelmpc.spec.schema import Verify

# A test grows by up to this factor, until a law that is as good as it seems is likely to pass.
_MOST_FACTOR, _LIKELY = 12, 0.9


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


def attempt_samples(verify: Verify, dimensions: int, number: int, rate: float = 0) -> int:
    """Samples for each claim of attempt `number`, counted from 1."""
    alpha = significance(verify, number)
    if verify.scope == "hull":
        # The hulls need Theorem 1's count, and the paper's test lets no sample fail.
        least = theorem_samples(verify.risk, verify.confidence, dimensions)
        return max(least, samples_needed(verify.risk, alpha))
    return samples_needed(verify.risk, alpha, rate)
