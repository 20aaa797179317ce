"""Screening, and the search for rare unsafe runs on a real design."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import TINY, checked, data_for, designed

from kernelmpc.design.history import History
from kernelmpc.design.loop import next_action
from kernelmpc.design.prior import prior_law
from kernelmpc.design.screening import screen
from kernelmpc.design.search import search_unsafe
from kernelmpc.run.examiner import examiner
from kernelmpc.simulation.records import Action, Round, Screening, best_round
from kernelmpc.simulation.sampling import Stream


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return data_for(checked(tmp_path_factory.mktemp("tiny"), TINY, design__patience=2))


def round_of(action=Action.GROW, points=2, failures=0, unsafe=0, severity=1, loss=1, **more):
    figures = dict.fromkeys(("gap", "allowance", "gap_max", "gap_mean"), 1)
    counts = {"cases": 100, "samples": 100, "failures": failures, "unsafe": unsafe}
    screening = Screening(
        **counts, **figures, severity=severity, loss=loss, input_range=[], failure=None
    )
    return Round(
        round=0, action=action, points=points, guarded=False, law="", screening=screening, **more
    )


@pytest.mark.parametrize("scope", ["trajectories", "hull"])
def test_screening_does_not_depend_on_how_the_cases_are_cut_up(tmp_path, monkeypatch, scope):
    data = data_for(checked(tmp_path, TINY, verify__scope=scope))
    whole = screen(data, prior_law(data), data.cases)
    monkeypatch.setattr("kernelmpc.design.screening._RECORDED", 7)
    assert len(data.cases) > 14
    assert screen(data, prior_law(data), data.cases) == whole


def test_no_attempt_is_made_after_a_failed_audit(data):
    data, rounds = replace(data, audit_failure="solves differ"), (round_of(points=0),)
    assert next_action(data, rounds) == Action.GIVE_UP
    assert "audit" in History(data, rounds).reason_to_give_up()


@pytest.mark.parametrize(("severity", "best"), [(2, 0), (5000, 1), (np.inf, 1)])
def test_a_safe_law_is_the_best_only_if_it_comes_near_the_cost(severity, best):
    rounds = [
        round_of(failures=9, severity=severity, loss=8),
        round_of(failures=3, unsafe=3, severity=1.3),
    ]
    assert best_round(rounds) is rounds[best]


def test_a_round_survives_json_with_what_is_not_finite():
    this = round_of(severity=np.inf)
    assert Round.model_validate_json(this.model_dump_json()) == this


def test_unsafe_runs_that_the_risk_would_allow_are_found_and_removed(tmp_path):
    # Clipped LQR overshoots x ≤ 1.16 from one corner, which is well under the risk of 10 %.
    changes = {
        "plant": {"dt": 0.2, "next": {"x": "x + 0.2*v + 0.02*u", "v": "v + 0.2*u"}},
        "states": {
            "x": {"initial": [-1, 1], "bounds": [-3, 1.16]},
            "v": {"initial": [-0.8, 0.8]},
        },
        "inputs": {"u": {"bounds": [-3, 3]}},
        "verify": {"steps": 30, "risk": 0.1, "confidence": 0.9, "proof": "off"},
    }
    state = designed(data_for(checked(tmp_path, TINY, **changes)))
    assert state.rounds[0].search.known > 0 and state.rounds[-1].claims
    x, v = (
        grid.ravel() for grid in np.meshgrid(np.linspace(-1, 1, 201), np.linspace(-0.8, 0.8, 201))
    )
    for _ in range(60):
        u = state.fit.law(np.c_[x, v])[:, 0]
        x, v = x + 0.2 * v + 0.02 * u, v + 0.2 * u
        assert x.max() <= 1.16


def test_no_limit_is_said_to_break_from_a_start_from_which_the_mpc_breaks_it_too(tmp_path):
    # The cart cannot stop from most fast starts, which shows only after `verify.steps`.
    changes = {
        "plant": {"dt": 0.1, "ode": {"x": "v", "v": "u"}},
        "states": {"x": {"initial": [-5, 0], "bounds": [-10, 0.5]}, "v": {"initial": [-1, 2]}},
        "inputs": {"u": {"bounds": [-0.3, 0.3], "weight": 0.1}},
        "mpc": {"horizon": 8, "terminal": "none"},
        "verify": {"steps": 10, "starts": "feasible", "risk": 0.1, "proof": "off"},
    }
    data = data_for(checked(tmp_path, TINY, states__v__weight=3, **changes))
    coasting = replace(prior_law(data), gain=np.zeros((1, 1, 2)))
    found, _ = search_unsafe(
        data, examiner(data), coasting, data.reference.no_cases(), Stream(0), 1
    )
    x, v = found.worst["x <= 0.5"].start
    # It needs v² / 0.6 to stop.
    assert x + v**2 / 0.6 < 0.51
