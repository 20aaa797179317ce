"""Problems whose certificate could mislead."""

import re
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest
from helpers import PROBLEMS, checked, data_for, designed

from kernelmpc import KernelMpcError
from kernelmpc.core import rounding
from kernelmpc.design.prior import prior_law
from kernelmpc.design.screening import screen
from kernelmpc.mpc.checks import check
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.survey import survey


def data_of(name):
    return data_for(check(PROBLEMS / f"{name}.yaml", {"verify": {"risk": 0.2, "proof": "off"}}))


def try_mpc(result):
    survey(Reference(Mpc(result.problem), result.spec.verify.steps), 0, 64)


def test_an_mpc_that_diverges_is_not_imitated():
    result = check(PROBLEMS / "runaway.yaml")
    with pytest.raises(KernelMpcError, match=r"MPC itself diverges.*from the start x = [23]"):
        try_mpc(result)


def test_a_limit_that_breaks_at_the_last_step_is_seen():
    with pytest.raises(KernelMpcError, match=r"MPC itself breaks x <= where.* at step 30"):
        try_mpc(check(PROBLEMS / "false_claims/last_step.yaml"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        # It sees the wall too late to brake.
        (
            {"states__x": {"initial": -10, "bounds": [-20, 0.3], "weight": 1e3}},
            r"MPC itself breaks x <= 0.3 at step \d+, from the start x = -10",
        ),
        # With one step in view, it does not see that u moves x.
        (
            {"mpc__horizon": 1, "states__x": {"initial": -10}, "states__v": {"initial": 0}},
            "MPC itself does not settle.* x is up to 10 from its target",
        ),
    ],
)
def test_an_mpc_that_breaks_a_constraint_or_stops_short_is_not_imitated(tmp_path, changes, message):
    cart = {"plant__ode": {"x": "v", "v": "u"}, "inputs__u__bounds": [-1, 1]}
    result = checked(tmp_path, **cart | {"mpc": {"horizon": 4, "terminal": "none"}} | changes)
    with pytest.raises(KernelMpcError, match=message):
        try_mpc(result)


@pytest.mark.parametrize(
    ("name", "requirement", "words"),
    [
        ("nopin", "finite", "the run diverges"),
        ("unsafe", "constraint", "x <= 0.3 is broken"),
        ("wall", "constraint", r"x <= 0.3 is broken at step [45]\d"),
    ],
)
def test_the_prior_alone_fails_every_run(name, requirement, words):
    data = data_of(name)
    screening = screen(data, prior_law(data), data.cases)
    assert screening.failures == screening.cases
    assert screening.failure.requirement == requirement
    assert re.search(words, screening.failure.text)


def test_a_law_that_passes_never_hits_the_wall():
    state = designed(data_of("wall"))
    law = state.fit.law
    assert state.rounds[-1].claims
    x = np.random.default_rng(0).uniform([-10, -0.1], [-9, 0.1], (200, 2))
    for _ in range(2000):
        u = law(x)[:, 0]
        x = x + np.c_[0.1 * x[:, 1] + 0.005 * u, 0.1 * u]
        assert x[:, 0].max() <= 0.3
    assert np.abs(x).max() < 1e-6


def test_states_in_the_boxes_must_keep_a_limit_that_inputs_share():
    data = data_of("shared_input")
    law, cases = prior_law(data), data.candidates[data.candidates.start[:, 0] < -1]
    assert not data.judge(law, cases)[0].unsafe.any()
    assert data.judge(replace(law, projection=None), cases)[0].unsafe.all()


def test_rounding_goes_the_way_that_it_is_told():
    rng = np.random.default_rng(0)
    for value in (rng.normal(size=300) * 10.0 ** rng.integers(-12, 12, 300)).tolist():
        assert float(rounding.down(value)) <= value <= float(rounding.up(value))
        assert Decimal(rounding.percent_down(value)[:-2]) <= 100 * Decimal(repr(value))
        low, high = map(float, rounding.inward([value, value + abs(value) * 1e-7])[1:-1].split(","))
        assert value <= low <= high <= value + abs(value) * 1e-7
    assert (rounding.percent_up(0.07), rounding.percent_down(0.99999)) == ("7 %", "99.9 %")
