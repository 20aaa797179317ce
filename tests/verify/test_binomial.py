import math

import numpy as np
import pytest

from kernelmpc.spec.schema import Verify
from kernelmpc.verify.binomial import allowed_failures, attempt_samples, claims, doubt


def at_most(k, n, p):
    return sum(math.comb(n, i) * p**i * (1 - p) ** (n - i) for i in range(k + 1))


@pytest.mark.parametrize("scope", ["trajectories", "hull"])
@pytest.mark.parametrize(("risk", "confidence"), [(0.01, 1 - 1e-5), (0.3, 0.5), (1e-4, 0.9)])
def test_all_attempts_together_keep_the_confidence(scope, risk, confidence):
    verify, wrongly = Verify(steps=1, scope=scope, risk=risk, confidence=confidence), 0
    for j in range(1, 300):
        n = attempt_samples(verify, 1, j, rate=risk / 3 * (j % 2))
        k = allowed_failures(verify, j, n)
        wrongly += at_most(k, n, risk)
        assert k == 0 if scope == "hull" else at_most(k + 1, n, risk) > doubt(verify, j)
    assert len(claims(verify)) * wrongly <= 1 - confidence


def test_by_simulation_a_law_just_above_the_risk_rarely_passes_however_often_it_is_tried():
    verify, rng, designs = (
        Verify(steps=1, risk=0.05, confidence=0.9),
        np.random.default_rng(0),
        20_000,
    )

    def passes(rate):
        passed, seen = np.zeros(designs, bool), np.zeros(designs)
        for j in range(1, 41):
            # Each size depends on what the attempts before it saw.
            sizes = [attempt_samples(verify, 2, j, guess) for guess in (0, 0.02)]
            larger = (seen > 0.05).astype(int)
            n, k = np.array([[n, allowed_failures(verify, j, n)] for n in sizes])[larger].T
            failures = rng.binomial(n, rate)
            passed, seen = passed | (failures <= k), failures / n
        return passed.mean()

    assert 0.02 < passes(0.0501) <= 0.1
    assert passes(0.015) > 0.999
