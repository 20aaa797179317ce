"""A design ends with its best law, or with the likeliest cause."""

import numpy as np
import pytest
from helpers import TINY, checked, data_for, designed

from kernelmpc.design.diagnosis import passing_part
from kernelmpc.design.parametrisation import Parametrisation
from kernelmpc.design.prior import prior_law
from kernelmpc.design.screening import earned_gap
from kernelmpc.model.schema import CostGap
from kernelmpc.run.round_lines import round_in_words

AIM = CostGap(absolute=0.01, relative=0.02)
# The pendulum's clipped LQR settles, but costs over 2 % more than the MPC.
LQR_ALONE = {"design": {"max_points": 0}, "verify__proof": "off"}


@pytest.mark.parametrize("seed", range(5))
def test_an_earned_gap_covers_all_runs_but_the_spared_ones(seed):
    rng = np.random.default_rng(seed)
    costs, needed = rng.lognormal(size=500), np.arange(500) < 3
    gaps = rng.lognormal(size=500) * (0.1 * costs if seed % 2 else 0.1) * np.where(needed, 50, 1)
    gap = earned_gap(AIM, gaps, costs, 4, needed)
    uncovered = gaps > gap.absolute + gap.relative * costs
    assert uncovered.sum() <= 4 and not uncovered[needed].any()
    assert gap.absolute >= AIM.absolute and gap.relative >= AIM.relative


def test_a_law_within_the_aim_earns_the_aim():
    assert earned_gap(AIM, np.full(9, 0.001), np.ones(9), 0, np.zeros(9, bool)) == AIM


def test_a_default_gap_gives_way_and_a_stated_one_does_not(tmp_path):
    data = data_for(checked(tmp_path, verify__cost_gap=None, **LQR_ALONE))
    first, *_, last = designed(data).rounds
    assert "(cost: " in round_in_words(first)
    assert last.claims and last.attempt.allowance == last.screening.earned
    assert last.attempt.allowance.model_dump() != data.requirements.gap.model_dump()

    stated = checked(tmp_path, verify__cost_gap={"relative": 0.02}, **LQR_ALONE)
    (last,) = designed(data_for(stated)).rounds
    assert not last.attempt and last.cause.endswith("design runs fail on cost")


def test_the_part_of_a_range_that_passes_holds_the_nominal_value():
    values = np.linspace(0, 1, 1001)
    failed = (values > 0.4) & (values < 0.44)
    assert passing_part(values, failed, 0.004, 0.2) == pytest.approx((0, 0.4))
    assert passing_part(values, failed, 0.004, 0.42) is None


def test_no_controller_is_tested_for_a_plant_that_none_can_hold_and_the_constant_is_named(tmp_path):
    # The input is too weak for a pole beyond 1 + 0.2/x.
    plant = {"plant__next": {"x": "a*x + u"}, "uncertain": {"a": {"range": [0.6, 1.25]}}}
    rounds = designed(data_for(checked(tmp_path, TINY, design={"trials": 2}, **plant))).rounds
    assert not any(each.attempt for each in rounds) and max(each.points for each in rounds) <= 24
    assert rounds[-1].cause == "the range of a is too wide"
    assert 1 < float(rounds[-1].advice.split(", ")[-1].rstrip("].")) < 1.2


@pytest.mark.parametrize("limit", ["u <= cap", "2*u + cap >= 0.1", "u*v <= 0"])
def test_moving_bounds_and_exclusions_are_kept_whatever_the_law_wants(tmp_path, limit):
    changes = {
        "plant__next": {"x": "0.9*x + u - v - 0.01"},
        "parameters": {"cap": {"range": [0.1, 0.5]}},
        "inputs": {"u": {"bounds": [0, 1]}, "v": {"bounds": [0, 1]}},
        "constraints": [{"expr": limit}],
    }
    law, rng = prior_law(data_for(checked(tmp_path, TINY, **changes))), np.random.default_rng(0)
    z = rng.uniform(0, 0.5, (1000, 2)).astype(np.float32).astype(float)
    u, v = law.clip(z, 3 * rng.normal(size=(1000, 2))).T
    assert eval(limit, {"u": u, "v": v, "cap": z[:, 1]}).all()
    assert u.min() >= 0 and u.max() > 0.4


def test_the_numbers_of_a_point_do_not_grow_with_the_preview(tmp_path):
    goal = {"range": [0, 0.5], "rate": 0.01, "preview": 30}
    data = data_for(
        checked(
            tmp_path, TINY, parameters={"goal": goal}, states__x__target="goal", mpc__horizon=30
        )
    )
    parameters = Parametrisation(data, prior_law(data))
    rows = parameters.new_rows(
        data.cases.start[:2], np.ones((2, len(parameters.axes))), np.zeros(2)
    )
    theta = parameters.with_rows(parameters.encode(parameters.prior), rows)
    assert parameters.row_size <= 20 < parameters.nz
    np.testing.assert_allclose(parameters.encode(parameters.decode(theta)), theta)
