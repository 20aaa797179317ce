"""How many samples an attempt draws, and how many of them may fail."""

import math

from scipy.special import bdtr

from kernelmpc.reach.sampling import theorem_samples
from kernelmpc.spec.schema import Verify

# An attempt grows by up to this factor, until a law that is as good as it seems is likely to pass.
_MOST_FACTOR, _LIKELY = 4, 0.9


def claims(verify: Verify) -> list[str]:
    """The claims of a certificate, in the order in which they are tested."""
    return ["trajectories", "boxes"] if verify.scope == "hull" else ["trajectories"]


def doubt(verify: Verify, number: int) -> float:
    """The chance that a claim of attempt j may wrongly pass: 6ω / (π² j²) sums to ω."""
    return 6 * (1 - verify.confidence) / (math.pi * number) ** 2 / len(claims(verify))


def allowed_failures(verify: Verify, number: int, samples: int) -> int:
    """The largest k with P(at most k fail) ≤ `doubt`, for a law that fails as often as `risk`.

    The paper's test allows none.
    """
    allowed, limit = 0, doubt(verify, number)
    while verify.scope != "hull" and bdtr(allowed + 1, samples, verify.risk) <= limit:
        allowed += 1
    return allowed


def attempt_samples(verify: Verify, dimensions: int, number: int, rate: float = 0) -> int:
    """Samples for each claim of attempt `number`, counted from 1.

    Args:
        rate: how often the law is expected to fail. It must not depend on the attempt's samples.
    """
    needed = math.ceil(math.log(doubt(verify, number)) / math.log1p(-verify.risk))
    least = max(theorem_samples(verify.risk, verify.confidence, dimensions), needed)
    # Where no sample may fail, more of them cannot help.
    rate *= verify.scope != "hull"
    for samples in range(least, _MOST_FACTOR * least + 1, least):
        if bdtr(allowed_failures(verify, number, samples), samples, min(rate, 1)) >= _LIKELY:
            break
    return samples
