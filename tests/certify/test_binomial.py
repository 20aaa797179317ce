import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kernelmpc.certify.binomial import (
    SequentialTest,
    allowed_failures,
    claims,
    performance_test,
    significance,
    upper_bound,
)
from kernelmpc.model.schema import Verify


def at_most(k, n, p):
    return sum(math.comb(n, i) * p**i * (1 - p) ** (n - i) for i in range(k + 1))


def chance_to_pass(test, rate, *, may_give_up, most=400):
    """Exactly, by following the distribution of the failures from sample to sample."""
    counts = np.arange(most)
    needed, going, passed, samples = test.needed(counts), np.eye(most)[0], 0, 0
    while going.sum() > 1e-14:
        samples += 1
        going = (1 - rate) * going + rate * np.r_[0, going[:-1]]
        passed += going[needed <= samples].sum()
        going[(needed <= samples) | (may_give_up & test.gives_up(counts, samples))] = 0
    return passed


@pytest.mark.parametrize("starts", ["all", "feasible"])
@pytest.mark.parametrize("scope", ["trajectories", "hull"])
@pytest.mark.parametrize(("risk", "confidence"), [(0.05, 1 - 1e-5), (0.3, 0.5), (0.1, 0.9)])
def test_all_attempts_and_statements_together_keep_the_confidence(starts, scope, risk, confidence):
    verify = Verify(steps=1, starts=starts, scope=scope, risk=risk, confidence=confidence)
    wrongly = 0
    for j in range(1, 100):
        alpha = passes = significance(verify, j)
        if j < 4:
            passes = chance_to_pass(performance_test(verify, 1, j), risk, may_give_up=False)
            assert passes <= alpha
        # The bound on unsafe runs, and on a region that on the feasible share.
        wrongly += len(claims(verify)) * passes + alpha * (1 + (starts == "feasible"))
    assert wrongly <= 1 - confidence


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 30), st.floats(1e-4, 0.9), st.floats(1e-9, 0.5))
def test_the_samples_needed_are_the_fewest_that_will_do(failures, risk, alpha):
    samples = int(SequentialTest(risk, alpha, 0).needed(np.array(failures)))
    share = alpha / ((failures + 1) * (failures + 2))
    assert at_most(failures, samples, risk) <= share * (1 + 1e-9)
    assert samples == failures + 1 or at_most(failures, samples - 1, risk) > share * (1 - 1e-9)


def test_a_fixed_test_allows_as_many_failures_as_it_can():
    allowed = allowed_failures(3000, 0.01, 1e-4)
    assert at_most(allowed, 3000, 0.01) <= 1e-4 < at_most(allowed + 1, 3000, 0.01)


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 30), st.integers(1, 5000), st.floats(1e-7, 0.3))
def test_the_upper_bound_is_where_so_few_failures_become_that_unlikely(failures, passes, alpha):
    bound = upper_bound(failures, failures + passes, alpha)
    assert at_most(failures, failures + passes, bound) == pytest.approx(alpha, rel=1e-5)


@pytest.mark.parametrize(
    ("number", "share", "least"), [(1, 0.2, 0.99), (1, 0.35, 0.9), (3, 0.5, 0.9)]
)
def test_a_law_well_within_the_risk_is_seldom_given_up(number, share, least):
    test = performance_test(Verify(steps=1, risk=0.05), 1, number)
    assert chance_to_pass(test, share * 0.05, may_give_up=True) > least
