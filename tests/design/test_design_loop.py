"""The policy, on made-up rounds, and the search for rare unsafe runs on a real design."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import TINY, checked, data_for, designed

from kernelmpc.design.loop import next_action
from kernelmpc.design.prior import prior_law
from kernelmpc.design.search import search_unsafe
from kernelmpc.design.state import History
from kernelmpc.model.schema import Verify
from kernelmpc.simulation.cases import Cases
from kernelmpc.simulation.records import Action, Outcome, Round, Screening, Search, best_round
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


def search(unsafe):
    return Search(runs=10_000, unsafe=unsafe, known=unsafe, worst={})


FAILED = Outcome(number=1, samples=50, allowed_failures=0, c_source=None, failure_rate=0.2)


@pytest.mark.parametrize(
    ("rounds", "action"),
    [
        ([], Action.PRIOR),
        ([round_of(failures=30)], Action.GROW),
        ([round_of(search=search(0))], Action.PRUNE),
        ([round_of(Action.PRUNE, search=search(0))], Action.ATTEMPT),
        ([round_of(search=search(40))], Action.HARDEN),
        ([round_of(Action.HARDEN, search=search(40))] * 4, Action.ATTEMPT),
        ([round_of(attempt=FAILED)], Action.GROW),
        ([round_of(points=200, attempt=FAILED)], Action.POLISH),
        ([round_of(attempt=FAILED), round_of(search=search(0))], Action.ATTEMPT),
        ([round_of(attempt=FAILED)] * 3, Action.GIVE_UP),
        ([round_of(failures=30)] * 3, Action.GIVE_UP),
        ([round_of(points=200, failures=30)], Action.GIVE_UP),
    ],
)
def test_what_follows_some_rounds(data, rounds, action):
    assert next_action(data, tuple(rounds)) == action


def test_a_law_that_overfits_gets_more_runs_and_its_pruned_points_back(data):
    data = replace(data, spec=data.spec.model_copy(update={"verify": Verify(steps=1, risk=0.1)}))
    grown, pruned = round_of(points=4), round_of(Action.PRUNE, points=2, failures=2)
    before = History(data, (grown, pruned))
    after = History(data, (grown, pruned.updated(attempt=FAILED)))
    assert (before.points_to_grow(), after.points_to_grow()) == (4, 8)
    # 20 % of fresh runs fail, and 2 % of its own 100. That gap is to fall to a quarter of the risk.
    assert before.cases_wanted() < 100
    assert after.cases_wanted() == pytest.approx(100 * 0.18 / 0.025, abs=1)


@pytest.mark.parametrize("scope", ["trajectories", "hull"])
def test_screening_does_not_depend_on_how_the_cases_are_cut_up(tmp_path, monkeypatch, scope):
    data = data_for(checked(tmp_path, TINY, verify__scope=scope))
    whole = data.screen(prior_law(data), data.cases)
    monkeypatch.setattr("kernelmpc.design.data._RECORDED", 7)
    assert len(data.cases) > 14
    assert data.screen(prior_law(data), data.cases) == whole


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
    # It needs v² / 0.6 to stop, so the first start is doomed and the second is not.
    starts = np.array([[-1.4, 2], [-1.4, 1]])
    known = Cases.searched(data.problem, starts, data.cases.unknowns[:2])
    coasting = replace(prior_law(data), gain=np.zeros((1, 1, 2)))
    found, _ = search_unsafe(data, coasting, known, Stream(0), 1)
    x, v = found.worst["x <= 0.5"].start
    assert x + v**2 / 0.6 < 0.51
