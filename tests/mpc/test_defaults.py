"""What a file gets when it states no margin, no terminal choice and no target."""

from dataclasses import asdict

import casadi as ca
import numpy as np
import pytest
from helpers import checked

from kernelmpc import KernelMpcError
from kernelmpc.core import cache
from kernelmpc.mpc import terminal as terminal_module
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.mpc.terminal_scheduling import Quantity, fit, parameter_nodes
from kernelmpc.simulation.noise import exploring_noise
from kernelmpc.simulation.simulate import Simulator

TANK = {
    "plant": {"dt": 0.5, "ode": {"level": "flow", "flow": "pump - flow"}},
    "states": {"level": {"initial": [0, 1], "target": 2}, "flow": {"initial": 0, "weight": 0}},
    "inputs": {"pump": {"bounds": [0, 1]}},
    "mpc": {"horizon": 10},
    "verify": {"steps": 60},
}


def test_only_a_law_that_is_not_clipped_gets_a_margin(tmp_path):
    def margin_and_noise(**changes):
        problem = checked(tmp_path, mpc__terminal="ellipsoid", **changes).problem
        return problem.model.input_margins[0], exploring_noise(problem)[0]

    assert margin_and_noise() == (0, 0.5)
    assert margin_and_noise(design__recipe="paper") == (0.5, 0.5)
    assert margin_and_noise(inputs__u__margin=0.2) == (0.2, 0.2)
    assert margin_and_noise(inputs__u__noise=2) == (0, 2)
    assert margin_and_noise(inputs__u__rate=0.4) == (0, 0.1)


def test_a_pump_can_switch_off_at_its_target(tmp_path):
    result = checked(tmp_path, TANK)
    problem, terminal = result.problem, result.problem.terminal
    assert (terminal.offset[0, 0], terminal.alpha, terminal.at_rest) == (0, None, True)
    assert "keeps its terminal cost" in result.file.notices[0]
    runs = Simulator(problem).run(Mpc(problem).start(), np.zeros((1, 2)), np.zeros((1, 60, 0)))
    assert runs.inputs[-1] == pytest.approx(0, abs=1e-5)
    assert runs.states[-1, 0, 0] == pytest.approx(2, abs=0.1)
    with pytest.raises(KernelMpcError, match=r"pump.bounds: .*remove mpc.terminal"):
        checked(tmp_path, TANK, mpc__terminal="ellipsoid")
    with pytest.raises(KernelMpcError, match=r"pump.bounds: .*lessen the margin"):
        checked(tmp_path, TANK, inputs__pump__margin=0.1)


def test_of_a_heater_and_a_cooler_one_is_off_and_an_unweighted_state_follows(tmp_path):
    terminal = checked(
        tmp_path,
        TANK,
        plant__ode={"level": "flow - 0.1*level", "flow": "pump - drain - flow"},
        inputs__drain={"bounds": [0, 1]},
    ).problem.terminal
    np.testing.assert_allclose(terminal.origin[0], [2, 0.2])
    np.testing.assert_allclose(terminal.offset[0], [0.2, 0])


def test_the_set_stays_only_if_the_starts_reach_it(tmp_path):
    assert checked(tmp_path).problem.terminal.alpha is not None
    short = checked(tmp_path, mpc__horizon=3)
    assert short.problem.terminal.alpha is None
    assert "cannot reach it in 3 steps from x = " in short.file.notices[0]
    assert str(short.problem.terminal_cost) == str(short.problem.lyapunov)
    assert checked(tmp_path, mpc__horizon=3, mpc__terminal="ellipsoid").problem.terminal.alpha


def test_parameters_whose_target_breaks_a_constraint_are_infeasible_starts(tmp_path):
    problem = checked(
        tmp_path,
        TANK,
        plant__ode__level="flow - 0.5*level",
        parameters={"goal": {"range": [-1, 3]}},
        states__level__target="goal",
        verify__starts="feasible",
    ).problem
    z, run = np.c_[np.ones(5), np.zeros(5), [-0.1, 0, 1, 2, 2.1]], Mpc(problem).start()
    run(z)
    assert run.infeasible.tolist() == [True, False, False, False, True]
    assert "pump = 1.05) must keep pump <= 1" in problem.target_fault(z[-1])[1]


@pytest.mark.parametrize(
    ("rate", "needed", "edge"),
    [
        ("u*(1 - c) - 0.3*c", lambda c: 0.3 * c / (1 - c), 1 / 1.3),
        ("0.8*tanh(u) - c", lambda c: np.arctanh(c / 0.8), 0.8 * np.tanh(1)),
    ],
    ids=["a pole", "no equilibrium"],
)
def test_targets_may_run_away_beyond_a_constraint(tmp_path, rate, needed, edge):
    problem = checked(
        tmp_path,
        TANK,
        plant__ode={"c": rate},
        parameters={"goal": {"range": [0.1, 0.99]}},
        states={"c": {"initial": [0, 0.9], "target": "goal"}},
        inputs={"u": {"bounds": [0, 1]}},
        verify__starts="feasible",
    ).problem
    goal = np.linspace(0.1, 0.99, 2000)
    z, inside = np.c_[goal, goal], goal < edge
    np.testing.assert_array_equal(problem.broken_targets(z) < 0, inside)
    np.testing.assert_allclose(problem.target(z[inside])[1][:, 0], needed(goal[inside]), atol=1e-4)


def test_a_cost_that_would_rather_not_rest_is_not_pinned(tmp_path):
    states = {"level": {"initial": [0, 1]}, "flow": {"initial": 0}}
    terminal = checked(tmp_path, TANK, states=states, mpc__stage_cost="-level").problem.terminal
    assert (terminal.at_rest, terminal.K, terminal.alpha) == (False, None, None)


def test_a_periodic_state_turns_the_short_way_round(tmp_path):
    level = {"initial": [-180, 180], "target": 170, "periodic": 360}
    problem = checked(tmp_path, TANK, states__level=level, inputs__pump={}).problem
    u = Mpc(problem)(np.array([[-170.0, 0], [190, 0], [550, 0], [150, 0]]))[:, 0]
    assert u[0] < 0
    np.testing.assert_allclose(u, u[0] * np.array([1, 1, 1, -1]), rtol=1e-6)
    cost = ca.Function("cost", [problem.model.z, problem.model.u], [problem.stage_cost])
    assert float(cost([-170, 0], 0)) == pytest.approx(400)


def test_a_schedule_keeps_only_the_terms_that_it_needs():
    ranges, rng = np.tile([-1.0, 1], (4, 1)), np.random.default_rng(0)
    nodes, fresh = parameter_nodes(ranges), rng.uniform(-1, 1, (500, 4))

    def wanted(p):
        return np.cos(2 * p[:, [0]] + p[:, [2]])

    schedule, (coefficients,) = fit(
        [Quantity(ranges, nodes, wanted(nodes), np.ones(1), (1e-6, 1e-4))]
    )
    assert len(schedule.powers) < 30
    np.testing.assert_allclose(schedule.at(coefficients, fresh), wanted(fresh), atol=2e-4)


def test_ingredients_are_computed_once_and_again_after_any_change_or_damage(tmp_path, monkeypatch):
    calls, compute = [], terminal_module._compute
    monkeypatch.setattr(terminal_module, "_compute", lambda *a: calls.append(a) or compute(*a))
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)

    def terminal(**changes):
        return checked(tmp_path, mpc__terminal="ellipsoid", **changes).problem.terminal

    first, second = terminal(), terminal(seed=3)
    np.testing.assert_equal(asdict(second), asdict(first))
    assert len(calls) == 1
    (stored,) = tmp_path.glob("*.pickle")
    stored.write_bytes(stored.read_bytes()[:200])
    assert terminal().alpha == first.alpha != terminal(states__x__weight=11).alpha
    assert len(calls) == 3
