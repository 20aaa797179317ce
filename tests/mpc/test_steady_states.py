"""The steady-state solver and the LQR on textbook examples, and plants that stop a local search."""

import casadi as ca
import numpy as np
import pytest
from helpers import TINY, changed, checked
from test_targets import mpc_ends_at, random_targets, without_compiling  # noqa: F401

from kernelmpc import KernelMpcError
from kernelmpc.mpc.lqr import NoLocalLaw, lqr_gain
from kernelmpc.mpc.target_solver import Expansion, Stop, minimise

pytestmark = pytest.mark.usefixtures("without_compiling")

FRIDGE = {
    "plant": {"dt": 0.25, "ode": {"beer": "1.1*heat - 1.5*cool - 0.1*(beer - room)"}},
    "states": {"beer": {"initial": [14, 26], "target": "wanted"}},
    "parameters": {"wanted": {"range": [17, 22]}, "room": {"range": [14, 26]}},
    "inputs": {n: {"bounds": [0, 1], "rate_weight": 0.1, "initial": 0} for n in ("heat", "cool")},
    "mpc": {"horizon": 16, "stage_cost": "(beer - wanted)^2"},
    "verify": {"steps": 96},
}


def solved(program, starts):
    v = ca.SX.sym("v", len(starts[0]))
    f, c, g = (ca.vcat(part) for part in program(*ca.vertsplit(v)))
    prices = ca.SX.sym("prices", c.numel() + g.numel())
    hessian = ca.hessian(f + ca.dot(prices, ca.vertcat(c, g)), v)[0]
    parts = [f, ca.gradient(f, v), hessian, c, ca.jacobian(c, v), g, ca.jacobian(g, v)]
    function = ca.Function("parts", [v, prices], parts)

    def expand(_, points, multipliers):
        rows = zip(points, np.zeros(len(points)) if multipliers is None else multipliers)  # noqa: B905
        f, df, h, c, dc, g, dg = map(np.array, zip(*(function(*row) for row in rows), strict=True))
        return Expansion(f[:, 0, 0], df[..., 0], h, c[..., 0], dc, g[..., 0], dg)

    return minimise(expand, np.array(starts, float), np.ones(v.numel()), np.zeros(v.numel(), bool))


def test_problem_71_of_hock_and_schittkowski():
    def program(a, b, c, d):
        bounds = [side for x in (a, b, c, d) for side in (1 - x, x - 5)]
        sphere = a**2 + b**2 + c**2 + d**2 - 40
        return [a * d * (a + b + c) + c], [sphere, 2 * sphere], [25 - a * b * c * d, *bounds]

    found = solved(program, [[1, 5, 5, 1]])
    np.testing.assert_allclose(found.v[0], [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-6)
    assert found.cost[0] == pytest.approx(17.0140173)
    assert np.flatnonzero(found.binding[0]).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("program", "stop"),
    [
        (lambda x, y: ([x**2 + y**2], [x + y - 1, x + y - 2], [x - 9]), Stop.EQUATIONS_UNMET),
        (lambda x, y: ([x**2 + y**2], [x - 2], [x - 1]), Stop.LIMITS_BROKEN),
        (lambda x, y: ([x**2], [ca.sqrt(y - 2) - x], [x - 9]), Stop.NOT_FINITE),
        (lambda x, y: ([-x], [x - y], [-x]), Stop.NO_CONVERGENCE),
    ],
)
def test_the_solver_says_why_it_stopped(program, stop):
    found = solved(program, [[1, 1]])
    assert (found.stop[0], found.cost[0]) == (stop, np.inf)


def test_the_scalar_lqr_is_the_golden_ratio_and_a_failure_has_its_cause():
    one = np.ones((1, 1))
    assert lqr_gain(one, one, np.eye(2))[0, 0] == pytest.approx((1 - np.sqrt(5)) / 2)
    with pytest.raises(NoLocalLaw) as stopped:
        lqr_gain(np.diag([0.5, 2]), np.array([[1.0], [0]]), np.eye(3))
    assert (stopped.value.state, stopped.value.diverges) == (1, True)


@pytest.mark.parametrize(
    ("rate", "needed"),
    [
        ("clip(u - 0.9*x, -0.05, 0.05)", 0.45),
        ("clip(80*(u - 1.3*x), -1, 1)", 0.65),
        ("u - clip(u, -0.8, 0.8) - 0.2*x", 0.9),
        ("1/(1 + exp(-90*(u + 0.7))) - x", -0.7),
    ],
    ids=["clip", "narrow clip", "dead band", "sigmoid"],
)
def test_the_search_gets_across_a_plant_that_is_flat(tmp_path, rate, needed):
    plant, inputs = {"dt": 0.01, "ode": {"x": rate}}, {"u": {"bounds": [-1, 1]}}
    problem = checked(tmp_path, TINY, plant=plant, inputs=inputs, states__x__target=0.5).problem
    assert problem.terminal.offset[0, 0] == pytest.approx(needed, abs=1e-9)


def test_a_set_point_is_followed_across_a_dead_band(tmp_path):
    problem = checked(
        tmp_path,
        TINY,
        plant__next__x="0.9*x + u - clip(u, -0.05, 0.05)",
        parameters={"p": {"range": [-1, 1]}},
        states__x__target="p",
    ).problem
    p, _, action, _ = random_targets(problem)
    np.testing.assert_allclose(action, 0.1 * p + 0.05 * np.sign(p), atol=1e-7)
    assert problem.terminal.K[0, 0, 0] == pytest.approx(-0.5377, abs=1e-3)


def test_of_two_equilibria_the_one_within_the_limits_is_taken(tmp_path):
    data = changed(TINY, plant__next__x="0.5*x + (u - 0.6)^2", states__x__target=2)
    terminal = checked(tmp_path, data, inputs__u__bounds=[0, 2]).problem.terminal
    assert terminal.offset[0, 0] == pytest.approx(1.6)


@pytest.mark.parametrize(
    "changes",
    [
        {"constraints": [{"expr": "heat*cool <= 0"}]},
        {"constraints": [{"expr": "heat + cool <= 1"}], "verify__starts": "feasible"},
        {"mpc__offset_free": True},
        {"parameters__room__range": [0, 26]},
        {"parameters__room__range": [0, 26], "verify__starts": "feasible"},
    ],
    ids=["never both", "shared", "loads", "out of reach", "feasible part"],
)
def test_a_heater_never_rests_against_a_cooler(tmp_path, changes):
    problem = checked(tmp_path, FRIDGE, **changes).problem
    p, state, action, _ = random_targets(problem, 300)
    needed = 0.1 * (p[:, 0] - p[:, 1]) - (p[:, 2:] @ [1.1, -1.5] if p.shape[1] > 2 else 0)
    kept = problem.broken_targets(state) < 0
    np.testing.assert_array_equal(kept, (needed <= 1.1) | problem.terminal.nearest)
    cheapest = np.clip(np.c_[needed / 1.1, -needed / 1.5], 0, 1)
    np.testing.assert_allclose(action[kept], cheapest[kept], atol=1e-4)
    assert np.abs(action[kept]).min(1).max() < 1e-9


def test_the_mpc_ends_with_the_cooler_off(tmp_path):
    z = mpc_ends_at(checked(tmp_path, FRIDGE).problem, [19, 20, 17, 0.7, 0.4], 40)[0]
    np.testing.assert_allclose(z, [20, 20, 17, 0.3 / 1.1, 0], atol=2e-3)


def test_spare_inputs_share_the_work_by_their_weights(tmp_path):
    inputs = {"u": {"bounds": [0, 1], "weight": 1}, "v": {"bounds": [0, 1], "weight": 4}}
    data = changed(TINY, plant__next__x="0.9*x + u + v", states__x__target=5, inputs=inputs)
    np.testing.assert_allclose(checked(tmp_path, data).problem.terminal.offset[0], [0.4, 0.1])


def test_a_search_that_fails_does_not_claim_that_there_is_no_equilibrium(tmp_path):
    with pytest.raises(KernelMpcError, match="no equilibrium was found at the target"):
        checked(tmp_path, TINY, plant__next__x="0.9*x + 0.1*tanh(u)", states__x__target=3)
