"""Which starts are called feasible, against linear programming and against the MPC's own runs."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import checked, example
from scipy.optimize import linprog

from kernelmpc.mpc.mpc import Mpc

A, B, HORIZON = np.array([[1.1, 0.3], [0, 1.2]]), np.array([0.1, 0.3]), 12
UNSTABLE = {
    "plant": {"dt": 1, "next": {"x": "1.1*x + 0.3*y + 0.1*u", "y": "1.2*y + 0.3*u"}},
    "states": {name: {"initial": [-2, 2], "bounds": [-2, 2]} for name in "xy"},
    "inputs": {"u": {"bounds": [-1, 1]}},
    "mpc": {"horizon": HORIZON, "terminal": "none"},
    "verify": {"steps": 10, "starts": "feasible"},
}


def least_excess(start):
    """How far beyond the states' bounds the best inputs lead."""
    powers = [np.linalg.matrix_power(A, k) for k in range(HORIZON + 1)]
    free = np.concatenate([power @ start for power in powers[1:]])
    forced = np.zeros((2 * HORIZON, HORIZON))
    for k, j in zip(*np.tril_indices(HORIZON), strict=True):
        forced[2 * k : 2 * k + 2, j] = powers[k - j] @ B
    rows = np.c_[np.r_[forced, -forced], -np.ones(4 * HORIZON)]
    bounds = [(-1, 1)] * HORIZON + [(None, None)]
    return linprog(np.eye(HORIZON + 1)[-1], rows, 2 - np.r_[free, -free], bounds=bounds).fun


def test_a_linear_plant_is_feasible_where_a_linear_program_is(tmp_path):
    mpc = Mpc(checked(tmp_path, UNSTABLE).problem)
    z = np.random.default_rng(0).uniform(-2, 2, (150, 2))
    excess = np.array([least_excess(start) for start in z])
    assert 0.2 < np.mean(excess > 0) < 0.8
    np.testing.assert_array_equal(mpc.feasible(z), excess <= 0)

    # The edge is found to a thousandth, along the rays to the starts beyond it.
    rays = z[excess > 0][:8]
    inner, outer = np.zeros(len(rays)), np.ones(len(rays))
    for _ in range(12):
        middle = (inner + outer) / 2
        inside = mpc.feasible(middle[:, None] * rays)
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    assert max(map(least_excess, inner[:, None] * rays)) < 1e-5
    assert min(map(least_excess, (outer[:, None] + 1e-3) * rays)) > 0
    assert mpc.counts["fallback"] == 0


def test_a_cost_that_explodes_makes_no_start_infeasible(tmp_path):
    wide = {name: {"initial": [-2, 2], "bounds": [-1e3, 1e3]} for name in "xy"}
    changes = {"states": wide, "mpc__terminal_cost": "1e4*(x^2 + y^2)"}
    mpc = Mpc(checked(tmp_path, UNSTABLE, **changes).problem)
    assert mpc.keeps_constraints(np.random.default_rng(0).uniform(-2, 2, (100, 2))).all()


@pytest.fixture(scope="module")
def region():
    problem = example("chen_allgower_region").problem
    return Mpc(problem), problem.starts(np.random.default_rng(0).random((400, 2)))


@pytest.mark.parametrize("on_slack", ["go_on", "give_up"])
def test_runs_agree_with_it_and_a_feasible_start_gets_a_plan_without_slack(region, on_slack):
    mpc, z = region
    feasible, run = mpc.feasible(z), mpc.start(on_slack)
    u = run(z)
    np.testing.assert_array_equal(run.infeasible, ~feasible)
    np.testing.assert_array_equal(np.isfinite(u[:, 0]), feasible | (on_slack == "go_on"))
    plans, p = run.plans(z)[feasible], mpc.ocp.split(z[feasible])[1]
    assert mpc.ocp.assess(plans, p)[1].max() < 1e-6
    assert mpc.ocp.defects(plans, p).max() < 1e-6
    assert run.slack[~feasible].max((1, 2)).min() > 1e-6


def test_threads_get_what_one_batch_does(region):
    mpc, z = region

    def two_steps(rows):
        run = mpc.start("give_up")
        return np.c_[mpc.feasible(rows), run(rows), run(0.9 * rows)]

    before, whole = mpc.counts["solves"], two_steps(z)
    solves = mpc.counts["solves"] - before
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(two_steps, np.array_split(z, 13)))
    np.testing.assert_array_equal(np.concatenate(parts), whole)
    assert mpc.counts["solves"] - before == 2 * solves


def test_a_run_that_does_not_persist_never_reaches_ipopt(region, monkeypatch):
    mpc, z = Mpc(region[0].problem), region[1][:3]
    monkeypatch.setattr(mpc.lanes, "solve", lambda *_: None)
    monkeypatch.setattr(mpc.ipopt, "solve", lambda *_: pytest.fail("IPOPT was called"))
    for on_slack in ("go_on", "give_up", "insist"):
        run = mpc.start(on_slack, persist=False)
        assert np.isnan([run(z), run(z)]).all()
        assert not run.infeasible.any()
