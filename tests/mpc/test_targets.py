"""Where the plant should rest, against closed forms, other solvers and the MPC's own runs."""

import casadi as ca
import numpy as np
import pytest
import yaml
from helpers import PROBLEMS, ROOT, TINY, changed, checked
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are
from scipy.optimize import lsq_linear

from kernelmpc.mpc import terminal
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.mpc.terminal_stored import read_terminal, write_terminal
from kernelmpc.simulation.settling import Settling
from kernelmpc.simulation.simulate import along

pytestmark = pytest.mark.usefixtures("without_compiling")

TWO_TANKS = {
    "plant": {
        "dt": 1,
        "ode": {"top": "0.1*(pump - sqrt(top))", "low": "0.1*(sqrt(top) + tap - sqrt(low))"},
    },
    "parameters": {"a": {"range": [0.5, 5]}, "b": {"range": [0.5, 5]}},
    "outputs": {"top": {"target": "a"}, "low": {"target": "b"}},
    "states": {"top": {"initial": [1, 2]}, "low": {"initial": [1, 2]}},
    "inputs": {"pump": {"bounds": [0, 2]}, "tap": {"bounds": [0, 1]}},
    "mpc": {"horizon": 10},
    "verify": {"steps": 50},
}


@pytest.fixture
def without_compiling(monkeypatch):
    """The target needs neither the multistart nor the trial of the terminal set."""
    monkeypatch.setattr(terminal, "_with_multistart", lambda problem: problem.terminal)
    monkeypatch.setattr(terminal, "doubtful_starts", lambda _: ([], 0))
    monkeypatch.setattr(terminal, "remembered", lambda _, compute: compute())


def plant(name, folder=ROOT / "benchmarks/plants"):
    return yaml.safe_load((folder / f"{name}.yaml").read_text(encoding="utf-8"))


def random_targets(problem, count=3000):
    """The parameters, the targets, and how far a step takes the plant from them."""
    model = problem.model
    z = problem.starts(np.random.default_rng(7).random((count, model.nz)))
    state, action = problem.target(z)
    after = ca.Function("f", [model.z, model.u], [model.nominal_next])(state.T, action.T).full().T
    return z[:, model.parameters], state, action, np.abs(after - state).max()


def mpc_ends_at(problem, z, steps):
    model, run, z = problem.model, Mpc(problem, compiled=False).start(), np.array([z], float)
    step = ca.Function("f", [model.z, model.u], [model.nominal_next, problem.stage_cost])
    for _ in range(steps):
        z, cost = (part.full().T for part in step(z.T, run(z).T))
    return z[0], cost.item()


def sources(problem):
    return {output.name: output.source for output in problem.outputs}


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("skip_band", lambda p: np.where((p > 0.505) & (p < 0.545), 0.45, p)),
        ("curved_target", np.sqrt),
    ],
)
def test_the_files_own_target_is_followed_exactly_and_stored(tmp_path, name, wanted):
    problem = checked(tmp_path, plant(name, PROBLEMS / "false_claims")).problem
    p, state, action, _ = random_targets(problem)
    np.testing.assert_allclose(np.c_[state[:, 0], action], wanted(p) * [1, 0.1], atol=1e-12)
    write_terminal(tmp_path / "t.json", problem.model, problem.terminal)
    stored = read_terminal(tmp_path / "t.json", problem.model)
    np.testing.assert_array_equal(stored.at(p)[1], action)
    assert stored.sources == sources(problem) == {"x": "given"}


def test_a_narrow_band_in_the_plant_is_not_missed(tmp_path):
    problem = checked(
        tmp_path,
        TINY,
        plant__next={"x": "0.9*x + u + where(0.301 < p < 0.304, 0.05, 0)"},
        parameters={"p": {"range": [0, 1]}},
    ).problem
    np.testing.assert_allclose(
        problem.terminal.at(np.c_[[0.3, 0.302]])[1], [[0], [-0.05]], atol=1e-12
    )


@settings(max_examples=3, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_set_points_out_of_reach_give_the_bounded_least_squares_solution(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    gain, weights = rng.uniform(-1, 1, (3, 2)).round(2), rng.uniform(0.2, 3, 3).round(2)
    assume(np.linalg.cond(gain) < 20)
    problem = checked(
        tmp_path_factory.mktemp("nearest"),
        TWO_TANKS,
        plant={"dt": 1, "A": (-np.eye(3)).tolist(), "B": gain.tolist()},
        states={name: {"initial": [-1, 1]} for name in "xyz"},
        outputs={
            name: {"target": target, "weight": weight}
            for name, target, weight in zip(
                "xyz", ("a - 3", "b - 3", 0.5), weights.tolist(), strict=True
            )
        },
    ).problem
    p, _, action, drift = random_targets(problem, 40)
    root = np.sqrt(weights)
    for (a, b, *loads), u in zip(p, action, strict=True):
        wanted = np.array([a - 3, b - 3, 0.5]) - gain @ loads
        best = lsq_linear(root[:, None] * gain, root * wanted, ([0, 0], [2, 1]), "bvls").x
        np.testing.assert_allclose(u, best, atol=1e-8)
    assert drift < 1e-9


def test_a_nonlinear_plant_goes_to_the_nearest_steady_state(tmp_path):
    result = checked(tmp_path, TWO_TANKS, mpc__offset_free=False)
    p, state, action, drift = random_targets(result.problem, 100)
    pump, tap = (grid.ravel() for grid in np.meshgrid(*np.linspace(0, [2, 1], 300).T))
    least = np.hypot(pump**2 - p[:, :1], (pump + tap) ** 2 - p[:, 1:]).min(1)
    assert np.all(np.hypot(*(state[:, :2] - p).T) < least + 2e-3)
    assert np.all((action > -1e-9) & (action < np.array([2, 1]) + 1e-9))
    assert drift < 1e-4
    assert "Some set-points cannot be reached" in result.file.notices[0]
    assert (result.problem.broken_targets(state) < 0).all()


def test_an_output_on_its_way_to_a_set_point_out_of_reach_does_not_lag(tmp_path):
    # x rests at u ≥ 0, so that the nearest steady state to a goal of −1 is 0.
    problem = checked(
        tmp_path,
        TWO_TANKS,
        plant={"dt": 1, "next": {"x": "0.5*x + 0.5*u"}},
        parameters={"goal": {"range": [-1, 1]}},
        states={"x": {"initial": [-1, 1]}},
        outputs={"x": {"target": "goal"}},
        inputs={"u": {"bounds": [0, 2]}},
        mpc__offset_free=False,
    ).problem
    settling = Settling(10, 5, ["x"], np.array([np.nan]), *np.ones((3, 1)))
    z = np.array([[0.3, -1], [-0.3, -1], [-1.2, -1], [0.2, 0.5]])
    lags = along(problem, settling.lags(problem), z)[:, 0]
    np.testing.assert_allclose(lags, [0.3, 0, -0.2, -0.3], atol=1e-6)


def test_a_tank_that_would_run_dry_keeps_its_pump_on(tmp_path):
    data = changed(
        TWO_TANKS, parameters={"a": {"range": [-1, 3]}}, outputs={"top": {"target": "a"}}
    )
    data = changed(data, plant__ode__low=None, states__low=None, inputs__tap=None)
    result = checked(tmp_path, data, mpc__offset_free=False)
    p, state, _, drift = random_targets(result.problem, 200)
    np.testing.assert_allclose(state[:, :1], np.maximum(p, 0.1**2), atol=1e-3)
    assert drift < 1e-3
    assert "pump >= 0, so targets keep 5%" in result.file.notices[0]


def test_an_absolute_error_gives_up_the_set_point_that_costs_least(tmp_path):
    problem = checked(tmp_path, plant("tclab")).problem
    p, state, action, drift = random_targets(problem)
    off = action[:, 1] < 1e-6
    np.testing.assert_allclose(state[~off, 2:4], p[~off], atol=1e-3)
    # A degree of T1 buys only a sixth of a degree of T2.
    np.testing.assert_allclose(state[off, 2], p[off, 0], atol=0.01)
    assert 0.1 < off.mean() < 0.9
    assert drift < 1e-3
    assert list(sources(problem)) == ["T1", "T2"]
    model, terminal = problem.model, problem.terminal
    closed = ca.substitute(model.nominal_next, model.u, problem.local_law)
    slope = ca.Function("a", [model.z], [ca.jacobian(closed, model.z)])(terminal.origin[0]).full()
    assert np.abs(np.linalg.eigvals(slope[:4, :4])).max() < 0.93
    assert terminal.P is None


def test_a_load_shifts_the_target_input_far_beyond_its_stated_range(tmp_path):
    problem = checked(tmp_path, plant("ballbeam"), mpc__offset_free=True).problem
    origin, offset = problem.terminal.at(np.array([[0.2, 0.5], [-0.4, -7]]))
    np.testing.assert_allclose(np.c_[origin[:, 0], offset], [[0.2, -0.5], [-0.4, 7]], atol=1e-12)


def test_a_target_comes_from_the_terminal_cost_or_is_absent(tmp_path):
    problem = checked(tmp_path, plant("parking")).problem
    targets = {output.name: float(output.target) for output in problem.outputs}
    assert targets == pytest.approx({"x": 3, "y": 2, "yaw": 0}, abs=1e-7)
    assert problem.terminal.K is None
    assert not problem.terminal.determined[4], "a car at rest may steer as it likes"
    on_a_line = checked(tmp_path, plant("parking"), mpc__terminal_cost="(x + y - 3)^2 + yaw^2")
    assert sources(on_a_line.problem) == {"x": "absent", "y": "absent", "yaw": "derived"}


def test_an_economic_mpc_holds_its_best_steady_state_on_a_limit(tmp_path):
    problem = checked(tmp_path, plant("evaporator")).problem
    np.testing.assert_allclose(problem.terminal.origin[0], [25, 49.743], atol=1e-3)
    assert problem.terminal.touched == ("X2 >= 25",)
    z, cost = mpc_ends_at(problem, [27, 49.8], 20)
    assert z == pytest.approx([25, 49.743], rel=1e-2)
    assert cost == pytest.approx(6210.4, rel=1e-3)

    drifting = checked(tmp_path, plant("evaporator"), mpc__terminal="none")
    assert set(sources(drifting.problem).values()) == {"absent"}
    assert "does not stay at the steady state of least cost" in drifting.file.notices[0]


def test_a_slow_state_without_a_weight_does_not_drag_the_tracked_one(tmp_path):
    problem = checked(tmp_path, plant("propofol"), mpc__horizon=15).problem
    (tracked,) = problem.outputs
    z = mpc_ends_at(problem, [6, 30, 30, 6, 0.2], 100)[0]
    assert z[2] < 100
    assert z[3] == pytest.approx(float(tracked.target), abs=2e-3)


@pytest.mark.parametrize("c", [{"target": 1}, {}], ids=["given", "from the cost"])
def test_on_the_unit_circle_the_lqr_is_that_of_the_angle(tmp_path, c):
    data = changed(plant("rotor"), states__c={"initial": "sqrt(1 - s^2)"} | c)
    terminal = checked(tmp_path, data).problem.terminal
    a, b, r = np.array([[1, 0.1], [0, 1]]), np.array([[0.1], [2]]), 0.01
    riccati = solve_discrete_are(a, b, np.diag([25, 1]), r)
    gain = -(b.T @ riccati @ a) / (r + b.T @ riccati @ b)
    np.testing.assert_allclose(terminal.K[0], np.c_[0, gain], rtol=2e-3, atol=1e-9)
    np.testing.assert_allclose(terminal.origin[0], [1, 0, 0], atol=1e-7)


def test_an_integrator_without_a_weight_may_rest_anywhere(tmp_path):
    problem = checked(
        tmp_path, plant__ode={"x": "v", "v": "u"}, states__x={"initial": [-1, 1], "weight": 0}
    ).problem
    assert problem.terminal.K[0, 0, 0] == 0 > problem.terminal.K[0, 0, 1]
    assert sources(problem) == {"v": "given"}
    assert problem.terminal.determined.tolist() == [False, True, True]


def test_a_state_outside_the_stage_cost_needs_no_target(tmp_path):
    data = changed(plant("tclab"), parameters__sp2__range=[27, 30], mpc__stage_cost="(T1 - sp1)^2")
    del data["states"]["H1"]["target"], data["states"]["H2"]["target"]
    problem = checked(tmp_path, data).problem
    np.testing.assert_allclose(problem.terminal.origin[0, :4], [37.5, 28.5, 37.5, 28.5])
    assert sources(problem) == {"T1": "given", "T2": "given"}
