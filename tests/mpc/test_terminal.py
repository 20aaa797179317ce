import casadi as ca
import numpy as np
import pytest
from helpers import checked, example, example_data
from scipy.linalg import expm, solve_discrete_are

from kernelmpc.model.integrators import INTEGRATORS


def test_the_papers_numbers():
    terminal = example("pendulum").problem.terminal
    np.testing.assert_allclose(terminal.K[0], [[3.85, 2.96]], atol=0.01)
    np.testing.assert_allclose(terminal.P[0], [[126.89, 50.72], [50.72, 38.00]], atol=0.01)
    assert terminal.alpha == pytest.approx(87.7, abs=0.05)


@pytest.mark.parametrize("name", ["chen_allgower", "reactor", "cartpole", "quadcopter", "servo"])
def test_the_terminal_set_keeps_its_promise_by_brute_force(name):
    problem, rng, count = example(name).problem, np.random.default_rng(1), 4000
    model, terminal = problem.model, problem.terminal
    z = problem.target(problem.starts(rng.random((count, model.nz))))[0]
    level = ca.Function("v", [model.z], [problem.lyapunov])
    rays = np.zeros_like(z)
    root = np.linalg.cholesky(terminal.P[0][np.ix_(model.moving, model.moving)])
    rays[:, model.moving] = rng.normal(size=(count, len(root))) @ np.linalg.inv(root)
    z += rays * np.sqrt(
        terminal.alpha * rng.uniform(0.5, 1, (count, 1)) / level((z + rays).T).full().T
    )
    limits = ca.vertcat(*(limit.g + limit.margin for limit in model.limits))
    outputs = ca.substitute(
        [model.nominal_next, problem.stage_cost, limits], [model.u], [problem.local_law]
    )
    after, cost, g = ca.Function("f", [model.z], outputs)(z.T)
    assert g.full().max() <= 1e-9
    assert (level(after) - level(z.T) + cost).full().max() <= 1e-6 * terminal.alpha


def test_units_do_not_matter(tmp_path):
    plain = checked(tmp_path).problem.terminal
    scaled = checked(
        tmp_path,
        plant__ode={"x": "1e6*v/1e-4", "v": "1e-4*(sin(x/1e6) - u/1e3)"},
        states__x={"initial": [-3.2e6, -2.8e6], "weight": 10e-12},
        states__v={"initial": [-1e-5, 1e-5], "weight": 1e8},
        inputs__u={"bounds": [-5e3, 5e3], "weight": 1e-6},
    ).problem.terminal
    np.testing.assert_allclose(scaled.K[0] * [1e6, 1e-4] / 1e3, plain.K[0], rtol=1e-7)
    assert scaled.alpha == pytest.approx(plain.alpha, rel=1e-3)


def test_a_rounded_target_moves_to_the_equilibrium(tmp_path):
    plant = {"dt": 0.2, "ode": {"x": "v + x - pi", "v": "u - 2"}}
    result = checked(tmp_path, plant=plant, states__x={"initial": [3, 3.3], "target": 3.14})
    (x, v), (u,) = result.problem.terminal.origin[0], result.problem.terminal.offset[0]
    assert (x + v, u) == pytest.approx((np.pi, 2), abs=1e-9)
    assert "moved to the nearby equilibrium" in result.file.notices[0]


def test_targets_and_gains_follow_the_parameter():
    problem = example("servo").problem
    terminal = problem.terminal
    for setpoint in (-1, -0.37, 0.81):
        state, action = problem.target(np.array([[0, 0, setpoint, 0]]))
        np.testing.assert_allclose(state[0], [setpoint, 0, setpoint, np.sin(setpoint)], atol=1e-5)
        np.testing.assert_allclose(action[0], np.sin(setpoint), atol=1e-5)
        held = expm(0.05 * np.array([[0, 1, 0], [-5 * np.cos(setpoint), -0.5, 5], [0, 0, 0]]))
        a, b = held[:2, :2], held[:2, 2:]
        riccati = solve_discrete_are(a, b, np.diag([10, 0.5]), [[0.1]])
        gain = -np.linalg.solve(0.1 + b.T @ riccati @ b, b.T @ riccati @ a)
        ours = terminal.schedule.at(terminal.K, np.array([[setpoint]]))[0]
        np.testing.assert_allclose(ours[:, :2], gain, rtol=1e-3)


def test_a_plant_without_an_lqr_has_no_terminal_set():
    terminal = example("unicycle").problem.terminal
    assert (terminal.K, terminal.alpha) == (None, None)
    assert "y is not controllable" in terminal.no_lqr


def test_the_cheapest_steady_state_is_found_behind_an_obstacle(tmp_path):
    unicycle = example_data("unicycle")
    terminal = checked(tmp_path, unicycle, states__y__initial=[-0.5, 0.5]).problem.terminal
    np.testing.assert_allclose(terminal.origin, 0, atol=1e-8)


@pytest.mark.parametrize(("name", "order"), [("euler", 1), ("implicit", 3), ("rk4", 4)])
def test_integrators_have_their_order(name, order):
    def error(steps):
        x = ca.SX(0.5)
        for _ in range(steps):
            x = INTEGRATORS[name](lambda y: 1 + y**2, x, 0.5 / steps)
        return abs(float(ca.evalf(x)) - np.tan(0.5 + np.arctan(0.5)))

    assert np.log2(error(64) / error(128)) == pytest.approx(order, abs=0.35)


def test_a_stiff_plant_gets_a_warning_unless_the_integrator_is_implicit(tmp_path):
    def notices(integrator):
        plant = {"dt": 0.1, "integrator": integrator, "ode": {"x": "v", "v": "40*(u - v)"}}
        return checked(
            tmp_path, plant=plant, plant__substeps=1 + 3 * (integrator == "implicit")
        ).file.notices

    assert "far from an accurate one: v" in notices("rk4")[0]
    assert notices("implicit") == []
