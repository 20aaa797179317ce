import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kernelmpc.spec.schema import Verify
from kernelmpc.verify.binomial import (
    allowed_failures,
    attempt_samples,
    claims,
    significance,
    upper_bound,
)


def at_most(k, n, p):
    return sum(math.comb(n, i) * p**i * (1 - p) ** (n - i) for i in range(k + 1))


@pytest.mark.parametrize("starts", ["all", "feasible"])
@pytest.mark.parametrize("scope", ["trajectories", "hull"])
@pytest.mark.parametrize(("risk", "confidence"), [(0.01, 1 - 1e-5), (0.3, 0.5), (1e-4, 0.9)])
def test_all_attempts_and_statements_together_keep_the_confidence(starts, scope, risk, confidence):
    verify = Verify(steps=1, starts=starts, scope=scope, risk=risk, confidence=confidence)
    wrongly = 0
    for j in range(1, 100):
        n, alpha = attempt_samples(verify, 1, j, risk / 3 * (j % 2)), significance(verify, j)
        k = allowed_failures(n, risk, alpha)
        assert k >= 0 and at_most(k + 1, n, risk) > alpha
        # The bound on unsafe runs, and on a region that on the feasible share.
        wrongly += len(claims(verify)) * at_most(k, n, risk) + alpha * (1 + (starts == "feasible"))
    assert wrongly <= 1 - confidence


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 30), st.integers(1, 5000), st.floats(1e-7, 0.3))
def test_the_upper_bound_is_where_so_few_failures_become_that_unlikely(failures, passes, alpha):
    bound = upper_bound(failures, failures + passes, alpha)
    assert at_most(failures, failures + passes, bound) == pytest.approx(alpha, rel=1e-5)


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
            n, k = np.array(
                [[n, allowed_failures(n, 0.05, significance(verify, j))] for n in sizes]
            )[larger].T
            failures = rng.binomial(n, rate)
            passed, seen = passed | (failures <= k), failures / n
        return passed.mean()

    assert 0.01 < passes(0.0501) <= 0.05
    assert passes(0.015) > 0.95
