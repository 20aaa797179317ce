"""A false certificate is the worst bug, so most of these tests are refusals."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import checked, data_for, reference_of
from scipy.stats import binom

from kernelmpc.certify.attempt import attempt
from kernelmpc.certify.bench import Bench
from kernelmpc.design.jumps import find_jump
from kernelmpc.design.prior import prior_law
from kernelmpc.mpc.mpc import MpcRun
from kernelmpc.simulation.cases import BOX, START
from kernelmpc.simulation.sampling import Stream

# x⁺ = x + u from x in [0, 1], with a cost gap that nothing reaches.
LINE = {
    "name": "line",
    "plant": {"dt": 1, "next": {"x": "x + u"}},
    "states": {"x": {"initial": [0, 1], "bounds": [-1, 1]}},
    "inputs": {"u": {"bounds": [-2, 2]}},
    "mpc": {"horizon": 3},
    "verify": {"steps": 3, "cost_gap": {"absolute": 1e6}},
}
# With no bound on x, only the first input can fail.
ONE_STEP = {"verify__steps": 1, "states__x__bounds": None}


def linear_law(folder, gain, *, settles=False, **changes):
    """The design data of LINE, and the unclipped law u = gain × x."""
    data = data_for(checked(folder, LINE, **changes))
    data = data if settles else replace(data, survey=replace(data.survey, settling=None))
    unclipped = np.array([[-np.inf, np.inf]])
    return data, replace(prior_law(data), gain=np.full((1, 1, 1), gain), limits=unclipped)


def outcome_of(data, law, number=1, threads=1, unsafe_rate=0):
    return attempt(data.reference, data.judge, data.spec, law, number, unsafe_rate, threads)[0]


def tried(folder, gain, **changes):
    return outcome_of(*linear_law(folder, gain, **changes))


@pytest.mark.parametrize("seed", range(5))
def test_a_controller_that_fails_at_three_times_the_risk_is_refused(tmp_path, seed):
    # |u| exceeds 2 for x > 0.97, which is 3 % of the starts.
    outcome = tried(tmp_path, -2 / 0.97, seed=seed, **ONE_STEP)
    assert not outcome.claims
    assert "u >= -2 is broken at step 0" in outcome.failure.text
    assert outcome.failure.start[0] > 0.97


def test_a_poor_controller_is_given_up_long_before_a_good_one_would_pass(tmp_path):
    outcome = tried(tmp_path, -2 / 0.95, verify__risk=0.001, **ONE_STEP)
    assert not outcome.claims and outcome.samples < 1000
    assert outcome.failure_rate == pytest.approx(0.05, abs=0.025)


@pytest.mark.parametrize("threads", [1, 3])
def test_each_failure_lengthens_the_test_and_it_ends_at_the_first_sample_that_it_may(
    tmp_path, threads
):
    # |u| exceeds 2 from 0.3 % of the starts.
    (claim,) = outcome_of(*linear_law(tmp_path, -2 / 0.997, **ONE_STEP), 2, threads).claims
    k, n = claim.failures, claim.samples
    share = 6e-5 / (2 * np.pi) ** 2 / 2 / ((k + 1) * (k + 2))
    assert k == len(claim.failed_runs) > 3
    assert binom.cdf(k, n, 0.01) <= share < binom.cdf(k, n - 1, 0.01)


def test_a_safe_controller_passes_with_its_own_figures(tmp_path):
    outcome = tried(tmp_path, -1)
    (claim,) = outcome.claims
    # No failure among n samples shows a risk of 1 % once 0.99ⁿ is below a quarter of 6e-5 / π².
    assert claim.samples == int(np.ceil(np.log(1.5e-5 / np.pi**2) / np.log(0.99)))
    np.testing.assert_allclose(claim.input_range, [[-1, 0]], atol=0.01)
    assert (outcome.safety.failures, outcome.safety.worst) == (0, {})
    assert (1 - outcome.safety.risk) ** outcome.safety.samples == pytest.approx(3e-5 / np.pi**2)
    assert outcome.safety.risk <= 1e-4


@pytest.mark.parametrize(
    ("gain", "changes", "requirement", "words"),
    [
        (0.01, {}, "constraint", "x <= 1 is broken"),
        (-1, {"verify__cost_gap": {"relative": 0.01}}, "cost_gap", "above the allowance"),
        (-1, {"constraints": [{"expr": "u + x/2 >= -0.4"}]}, "constraint", "x/2"),
        (
            -1.9,
            {"plant__next": {"x": "x + u + 1e-9*(sqrt(x + 0.5) - sqrt(0.5))"}},
            "finite",
            "non-finite",
        ),
        (2, {"states__x__bounds": None, "inputs__u__bounds": None}, "finite", "diverges"),
        (-0.2, {"settles": True, "verify__steps": 10}, "tracking", "under the MPC at most"),
        (-0.45, {"settles": True, "verify__steps": 2}, "settling", "has not settled"),
    ],
)
def test_each_way_to_fail(tmp_path, gain, changes, requirement, words):
    data, law = linear_law(tmp_path, gain, **changes)
    if requirement == "settling":
        strict = replace(data.survey.settling, band=np.array([1e-3]))
        data = replace(data, survey=replace(data.survey, settling=strict))
    failure = outcome_of(data, law).failure
    assert failure.requirement == requirement
    assert words in failure.text


@pytest.mark.parametrize("settles", [False, True])
def test_a_bound_that_is_broken_only_at_the_last_state_counts(tmp_path, settles):
    data, law = linear_law(tmp_path, 0, settles=settles, states__x__initial=0.5)
    length = data.requirements.length
    # x passes 1 between the last two states of the run.
    law = replace(law, gain=np.full((1, 1, 1), 2 ** (1 / (length - 0.5)) - 1))
    failure = outcome_of(data, law).failure
    assert (failure.requirement, failure.step) == ("constraint", length)


@pytest.mark.parametrize(("scope", "passes"), [("trajectories", True), ("hull", False)])
def test_being_cheaper_than_the_mpc_passes_unless_the_scope_is_hull(tmp_path, scope, passes):
    changes = {"inputs__u__margin": 1.7, "mpc__horizon": 9, "verify__cost_gap": {"absolute": 0.01}}
    outcome = tried(tmp_path, -0.618, verify__scope=scope, verify__steps=9, **changes)
    assert bool(outcome.claims) == passes


def test_doing_nothing_is_no_gain_over_an_mpc_that_is_tuned_by_its_terminal_cost(tmp_path):
    mpc = {"horizon": 3, "stage_cost": "u^2", "terminal_cost": "100*x^2", "terminal": "none"}
    outcome = tried(tmp_path, 0, mpc=mpc, verify__cost_gap={"relative": 0.5})
    assert outcome.failure.requirement == "cost_gap"


def test_a_sample_whose_reference_solve_fails_is_judged_alone_and_counted(tmp_path, monkeypatch):
    data, law = linear_law(tmp_path, -1)
    solve = MpcRun.__call__
    monkeypatch.setattr(
        MpcRun, "__call__", lambda run, z: np.where(z > 0.99, np.nan, solve(run, z))
    )
    (claim,) = outcome_of(data, law).claims
    assert claim.uncompared / claim.samples == pytest.approx(0.01, abs=0.007)


def test_it_is_the_compiled_code_that_is_tested(tmp_path):
    data, law = linear_law(tmp_path, -1 / 3, export={"precision": "float32"})
    cases = replace(data.cases[:1], start=np.ones((1, 1)))
    runs = Bench(data.requirements, law).run(cases, record=1)[1]
    assert runs.inputs[0, 0, 0] == float(np.float32(-1 / 3))


def test_each_attempt_and_each_law_gets_fresh_samples(tmp_path):
    data, law = linear_law(tmp_path, -1)
    other = replace(law, gain=1.0001 * law.gain)
    outcomes = [outcome_of(data, *pair) for pair in ((law, 1), (law, 2), (other, 1))]
    starts = [outcome.claims[0].worst_start[0] for outcome in outcomes]
    assert len({*starts}) == 3 and not np.isin(starts, data.cases.start).any()


def test_a_few_failures_pass_and_are_reported_unless_the_scope_is_hull(tmp_path):
    # |u| exceeds 2 from 0.1 % of the starts.
    rare = linear_law(tmp_path, -2 / 0.999, verify__risk=0.005, **ONE_STEP)
    outcome = outcome_of(*rare)
    (claim,) = outcome.claims
    assert claim.failures == claim.unsafe_failures == len(claim.failed_runs) > 0
    assert all(run.start[0] > 0.999 for run in claim.failed_runs)
    assert 0.001 < outcome.safety.risk < 0.002
    worst = outcome.safety.worst["u >= -2"]
    assert worst.excess == pytest.approx(2 / 0.999 * worst.start[0] - 2)
    assert not tried(
        tmp_path, -2 / 0.999, verify__risk=0.005, verify__scope="hull", **ONE_STEP
    ).claims


@pytest.mark.parametrize(("safety_risk", "passes"), [(5e-4, False), (1e-2, True)])
def test_nothing_passes_without_the_safety_risk_that_is_asked_for(tmp_path, safety_risk, passes):
    changes = {"verify__risk": 0.2, "verify__safety_risk": safety_risk}
    outcome = outcome_of(*linear_law(tmp_path, -2 / 0.999, **changes, **ONE_STEP), 1, 1, 0.001)
    assert bool(outcome.claims) == passes
    assert (outcome.safety.risk <= safety_risk) == passes


UNSTABLE = {
    "plant__next": {"x": "2*x + u"},
    "inputs__u__bounds": [-0.5, 2],
    "mpc": {"horizon": 1, "terminal": "none"},
    "verify__starts": "feasible",
    "verify__risk": 0.1,
}


def test_on_a_region_the_bound_is_about_the_starts_that_count(tmp_path):
    # The MPC holds x from x ≤ 0.5 alone, and this law from x ≤ 0.495. It loses 1 % of those starts.
    data, law = linear_law(tmp_path, -1.5, verify__steps=20, **UNSTABLE | {"mpc": {"horizon": 20}})
    law = replace(law, limits=np.array([[-0.495, 2]]))
    outcome = outcome_of(data, law)
    assert 0.01 < outcome.safety.risk < 0.025
    assert 0.35 < outcome.safety.feasible_share < 0.5


def test_starts_from_which_the_mpc_fails_after_the_claims_steps_do_not_count(tmp_path):
    # From x > 0.5 nothing holds x, which passes 1 once 2ᵏ (x − 0.5) > 0.5.
    data = data_for(checked(tmp_path, LINE, verify__steps=1, **UNSTABLE | {"mpc": {"horizon": 2}}))
    assert 0.4 < data.survey.share < 0.6
    notice = "So a start counts as feasible only if the MPC keeps its limits for"
    assert notice in data.survey.notices[-1]
    starts = np.array([[0.45], [0.505], [0.55]])
    assert data.reference.feasible(starts).all()
    assert data.reference.counts(starts).tolist() == [True, False, False]
    assert data.reference.starts(Stream(0), range(50)).max() < 0.505
    assert data.cases.start[data.cases.kind == START].max() < 0.505


def test_states_in_the_boxes_answer_for_a_limit_that_inputs_share(tmp_path):
    changes = {
        "constraints": [{"expr": "u >= -0.5"}, {"expr": "u + x <= 0.1"}],
        "design__clip": False,
    }
    data, law = linear_law(
        tmp_path, -0.8, verify__scope="hull", states__x__initial=[0, 0.5], **changes
    )
    cases = data.reference.run(np.array([[0.55], [0.7]]), np.zeros((2, 3, 0)), BOX)[0]
    judgement, _ = data.judge(law, replace(cases, mpc_cost=np.zeros(2)))
    assert judgement.unsafe.tolist() == [False, True]


@pytest.mark.parametrize("gain", [-1, -0.1, 0.002])
def test_threads_do_not_change_an_outcome(tmp_path, gain):
    data, law = linear_law(tmp_path, gain, verify__risk=0.003, verify__starts="feasible")
    assert outcome_of(data, law, threads=1) == outcome_of(data, law, threads=3)


def test_a_jump_is_found_where_starts_lie_on_both_sides_of_an_obstacle():
    mpc = reference_of("unicycle").mpc
    one_side = reference_of("unicycle").starts(Stream(0), range(64))
    both_sides = one_side * [1, 1, 0] - [0, 0.5, 0]
    assert find_jump(mpc, one_side, mpc(one_side)) is None
    jump = find_jump(mpc, both_sides, mpc(both_sides))
    assert np.abs(np.array(jump.states)[:, 1]).max() < 0.05
    assert jump.inputs[0][1] * jump.inputs[1][1] < 0
