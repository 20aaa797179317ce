"""What the bench must see, on plants whose runs are known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import PROBLEMS, checked, data_for

from kernelmpc.certify.attempt import attempt
from kernelmpc.certify.bench import Bench
from kernelmpc.certify.long_runs import arrival, still_moving
from kernelmpc.core.errors import ProblemError
from kernelmpc.core.files import sha256
from kernelmpc.design.prior import prior_law
from kernelmpc.export.source import CSource
from kernelmpc.model.schema import CostGap
from kernelmpc.mpc.checks import check
from kernelmpc.simulation.cases import START, Cases
from kernelmpc.simulation.sampling import Stream, draw_unknowns

QUICK = {"steps": 20, "risk": 0.05, "confidence": 0.99, "safety_risk": 0.05}
LAG = {
    "name": "lag",
    "plant": {"dt": 1, "next": {"x": "0.5*x + u"}},
    "states": {"x": {"initial": [-1, 1]}},
    "inputs": {"u": {"bounds": [-2, 2]}},
    "mpc": {"horizon": 8},
    "verify": QUICK,
}


def outcome_of(data, law=None, judge=None):
    law = law or prior_law(data)
    return attempt(data.reference, judge or data.judge, data.spec, law, 1)[:2]


def with_gain(data, gain):
    return replace(prior_law(data), gain=np.full((1, 1, 1), gain))


@pytest.fixture(scope="module")
def lag(tmp_path_factory):
    return data_for(checked(tmp_path_factory.mktemp("lag"), LAG))


def heating(folder, largest):
    """T rises to c with a time constant of 200 steps, whatever the controller does."""
    return data_for(
        checked(
            folder,
            LAG,
            plant__next__T="T + (c - T)/200",
            states__T={"initial": 0, "weight": 0, "bounds": [-1, 108]},
            uncertain={"c": {"range": [80, largest], "nominal": 90}},
            mpc__terminal="none",
        )
    )


def test_a_slow_state_that_breaks_its_limit_late_is_refused_and_handed_to_the_design(tmp_path):
    data = heating(tmp_path, 120)
    outcome, found = outcome_of(data)
    assert not outcome.claims and outcome.failure.limit == "T <= 108"
    # At the earliest, 120 (1 − 0.995ᵏ) passes 108.
    assert outcome.failure.step >= np.log(0.1) / np.log(0.995) > data.requirements.length
    assert data.judge(prior_law(data), found)[0].unsafe.all()


def test_a_slow_state_that_keeps_its_limit_gets_a_risk_for_each_length(tmp_path):
    outcome, _ = outcome_of(heating(tmp_path, 100))
    assert outcome.claims and not outcome.moving
    assert outcome.safety.steps < 100 and 0.995**outcome.long_safety.steps < 0.02
    assert outcome.safety.argument_range[1][1] > 99


def test_a_run_from_a_corner_that_breaks_a_limit_is_not_dropped(tmp_path):
    outcome, _ = outcome_of(heating(tmp_path, 108.02))
    assert outcome.corners["T <= 108"].excess == pytest.approx(0.02, abs=0.005)


def test_rest_is_told_from_creep_and_from_ripple():
    k = np.arange(400.0)
    signals = np.c_[0.9**k, np.sin(k), 1e-5 * k, 0.01 * 1.01**k * np.sin(k), 1e-9 * k]
    assert still_moving(signals, 20_000).tolist() == [False, False, True, True, False]
    assert arrival(signals[:, :2]) == int(np.log(0.01) / np.log(0.9))


def test_an_input_that_chatters_fails_though_the_output_settles(tmp_path):
    # The plant hardly sees a fast input. Under u = −1.2 u₋₁ that swings between its bounds.
    plant = {"dt": 1, "next": {"x": "0.5*x + 0.001*u"}}
    inputs = {"u": {"bounds": [-2, 2], "weight": 0, "rate_weight": 1e-9, "initial": [0.5, 1]}}
    verify = QUICK | {"cost_gap": {"absolute": 1}}
    states = {"x": {"initial": [-0.001, 0.001], "tolerance": 0.1}}
    data = data_for(
        checked(tmp_path, LAG, plant=plant, inputs=inputs, verify=verify, states=states)
    )
    law = replace(prior_law(data), gain=np.array([[[0, -1.2]]]))
    failure = outcome_of(data, law)[0].failure
    assert (failure.requirement, failure.limit) == ("activity", "u")


def test_runs_in_which_the_mpc_diverges_widen_nothing(tmp_path):
    changes = {"plant__next__x": "a*x + u", "inputs__u__bounds": [-0.05, 0.05]}
    data = data_for(checked(tmp_path, LAG, uncertain={"a": {"range": [0.7, 1.15]}}, **changes))
    assert data.survey.settling.radius == pytest.approx([0.01])
    assert np.abs(data.survey.envelope).max() < 20
    assert not outcome_of(data)[0].claims


@pytest.mark.parametrize(("tolerance", "passes"), [(0.25, True), (0.1, False)])
def test_the_tolerance_is_the_radius(tmp_path, tolerance, passes):
    # With u = −0.5 x, x rests at the load.
    changes = {"plant__next__x": "0.5*x + u + d", "uncertain": {"d": {"range": [-0.2, 0.2]}}}
    changes |= {"states__x__tolerance": tolerance, "verify__cost_gap": {"absolute": 1e3}}
    data = data_for(checked(tmp_path, LAG, **changes))
    outcome, _ = outcome_of(data, with_gain(data, -0.5))
    assert data.survey.settling.radius == [tolerance] and bool(outcome.claims) == passes


def test_a_tolerance_that_the_mpc_misses_on_the_nominal_plant_is_refused(tmp_path):
    states = {"x": {"initial": [0.5, 1], "tolerance": 0.01}}
    with pytest.raises(ProblemError, match="does not settle"):
        data_for(checked(tmp_path, LAG, states=states, plant__next__x="0.9999*x + 1e-6*u"))


def test_a_start_without_a_run_of_the_mpc_must_settle_all_the_same(lag):
    cases = Cases.searched(lag.problem, np.ones((1, 1)), np.zeros((1, 20, 0)), kind=START)
    for gain, fails in ((-0.5, False), (0.5, True)):
        judgement, _ = Bench(lag.requirements, with_gain(lag, gain)).run(cases)
        assert judgement.failed.tolist() == judgement.unsettled.tolist() == [fails]


def test_the_gap_that_was_fixed_beforehand_is_tested_and_recorded(lag):
    # Doing nothing costs x² / (1 − 0.25), and the LQR P x² with P = (1 + √65) / 8.
    worse = (4 / 3) / ((1 + np.sqrt(65)) / 8) - 1
    for relative, passes in ((1.05 * worse, True), (0.95 * worse, False)):
        judge = lag.judge.allowing(CostGap(relative=relative))
        outcome, _ = outcome_of(lag, with_gain(lag, 0), judge)
        assert bool(outcome.claims) == passes and outcome.allowance.relative == relative


def test_both_sources_that_ran_are_named_by_their_hashes(lag):
    outcome, source = outcome_of(lag)[0], CSource(lag.problem, lag.spec, prior_law(lag))
    assert (outcome.c_source, outcome.c_step) == (sha256(source.code()), sha256(source.step()))


def test_a_limit_that_breaks_only_between_the_samples_is_found(tmp_path):
    # One sample is one period, in which x swings from 0 to ±|v| and back.
    plant = {"dt": 1, "substeps": 40, "ode": {"x": "2*pi*v", "v": "-2*pi*x - 0.1*v", "y": "u - y"}}
    states = {
        "x": {"initial": 0, "weight": 0, "bounds": [-5, 0.5]},
        "v": {"initial": [0.9, 1], "weight": 0},
        "y": {"initial": [-1, 1]},
    }
    data = data_for(checked(tmp_path, LAG, plant=plant, states=states, mpc__terminal="none"))
    outcome, _ = outcome_of(data)
    assert outcome.claims and not outcome.safety.failures
    assert list(outcome.between.worst) == ["x <= 0.5"]
    assert outcome.between.worst["x <= 0.5"].excess == pytest.approx(0.5, abs=0.07)


def test_a_drifting_parameter_also_ramps_at_its_full_rate(tmp_path):
    changes = {"parameters": {"r": {"range": [-1, 1], "rate": 0.01}}, "states__x__target": "r"}
    model = checked(tmp_path, LAG, **changes).problem.model
    drifts = draw_unknowns(model, 90, Stream(0), range(2000))[..., 0]
    assert np.abs(drifts).max() == pytest.approx(0.01)
    # A random walk of 90 steps goes a tenth as far.
    assert 0.02 < np.mean(np.abs(drifts.sum(1)) > 0.7) < 0.3
    assert np.mean(np.diff(drifts).all(1)) == pytest.approx(0.5, abs=0.05)
    assert np.array_equal(drifts[7:9], draw_unknowns(model, 90, Stream(0), range(7, 9))[..., 0])


@pytest.mark.parametrize(("gain", "passes"), [(-0.5, True), (0, False)])
def test_a_scenario_must_pass(tmp_path, gain, passes):
    # Under a steady push d, x rests at d / (0.5 − gain). Random pushes rarely take it to 0.97.
    push = {"steps": 45, "start": {"x": 0}, "values": {"d": "where(time > 30, 0.5, 0)"}}
    changes = {"plant__next__x": "0.5*x + u + d", "disturbances": {"d": {"range": [-0.5, 0.5]}}}
    changes |= {"states__x": {"initial": [-0.1, 0.1], "bounds": [-2, 0.97]}}
    changes |= {"scenarios": {"push": push}, "verify__cost_gap": {"absolute": 1e3}}
    data = data_for(checked(tmp_path, LAG, **changes))
    law = with_gain(data, gain)
    outcome, _ = outcome_of(data, law)
    assert bool(outcome.claims) == passes and outcome.scenarios["push"].steps == 45
    assert data.judge(law, data.reference.scenarios)[0].failed.tolist() == [not passes]
    if not passes:
        assert "x <= 0.97 is broken at step 37" in outcome.failure.text
        assert outcome.failure.text.endswith("in the scenario push")


def test_on_a_region_a_start_counts_only_if_the_weakest_plant_can_hold_it(tmp_path):
    # x⁺ = 2x + g u with |u| ≤ 1 can be held from |x| < g alone.
    changes = {"plant__next__x": "2*x + g*u", "uncertain": {"g": {"range": [0.8, 1.2]}}}
    changes |= {"inputs__u__bounds": [-1, 1], "states__x": {"initial": [-1, 1], "bounds": [-3, 3]}}
    data = data_for(checked(tmp_path, LAG, verify__starts="feasible", **changes))
    assert data.survey.hard_plants == [[0.8]]
    assert data.reference.counts(np.array([[0.5], [0.82]])).tolist() == [True, False]


def test_a_plant_that_rests_beyond_a_limit_under_its_drawn_gain_is_refused():
    # The output starts at 5 K, which passes 11 above K = 2.2.
    result = check(PROBLEMS / "false_claims/gain.yaml")
    with pytest.raises(ProblemError, match=r"break y <= 11 before .*K.range: \[1.6, 2.1\d\]"):
        data_for(result)


def test_an_output_that_settles_and_later_leaves_its_target_is_named(tmp_path):
    # The law does not answer T, which creeps up to 1 and pushes x to 0.05.
    changes = {"plant__next": {"x": "0.5*x + u + 0.05*T", "T": "T + (1 - T)/500"}}
    changes |= {"states__x__target": 0, "states__T": {"initial": 0, "weight": 0}}
    data = data_for(checked(tmp_path, LAG, verify__cost_gap={"absolute": 1}, **changes))
    law = replace(prior_law(data), gain=np.array([[[-0.5, 0]]]), offset=np.zeros((1, 1)))
    outcome, _ = outcome_of(data, law)
    assert outcome.claims and outcome.leaving == {"x": pytest.approx(0.05, abs=0.001)}
