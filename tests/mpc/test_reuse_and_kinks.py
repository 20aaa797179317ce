"""Inputs that are taken from an earlier solution, and costs with kinks."""

from itertools import product

import casadi as ca
import numpy as np
import pytest
from helpers import checked, reference_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from kernelmpc.model.shape import has_kinks, split_hinges
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.mpc.ocp import Ocp


@pytest.mark.parametrize(
    ("name", "noise"),
    [*product(["pendulum", "cartpole_short"], [0, 1e-4, 1e-2]), ("servo", 0), ("servo", 1e-2)],
)
def test_inputs_along_a_run_are_those_of_cold_solves(name, noise):
    """Without noise the last plan answers, with a little its tangent, and with much neither."""
    reference, rng = reference_of(name), np.random.default_rng(0)
    mpc, ocp, model = reference.mpc, reference.mpc.ocp, reference.problem.model
    z, run = reference.problem.starts(rng.random((8, model.nz))), mpc.start()
    step = ca.Function("step", [model.z, model.u], [model.nominal_next])
    errors, iterations = [], []
    for _ in range(80):
        before, u = mpc.lanes.iterations[0], run(z)
        iterations.append((mpc.lanes.iterations[0] - before) / len(z))
        errors.append(np.abs(u - mpc(z)) / ocp.u_scale)
        z = step(z.T, u.T).full().T
        z[:, : model.nx] += noise * ocp.x_scale[: model.nx] * rng.uniform(-1, 1, (8, model.nx))
    assert np.max(errors) < 1e-4
    assert noise > 1e-3 or np.mean(iterations[-20:]) < 0.5


X, Y = ca.SX.sym("x"), ca.SX.sym("y")
NUMBERS = st.sampled_from([-2.0, -0.1, 0.0, 0.3, 1.0])
COSTS = st.recursive(
    st.sampled_from([X, Y, X * Y, ca.sin(X) - Y]) | NUMBERS.map(ca.SX),
    lambda parts: st.one_of(
        st.builds(lambda f, a: f(a), st.sampled_from([ca.fabs, ca.exp, ca.SX.__neg__]), parts),
        st.builds(
            lambda f, a, b: f(a, b),
            st.sampled_from([ca.fmax, ca.fmin, ca.plus, ca.minus, ca.times]),
            parts,
            parts,
        ),
        st.builds(lambda a, width: ca.fmax(ca.fabs(a) - width, 0), parts, NUMBERS),
    ),
    max_leaves=6,
)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(COSTS)
def test_hinges_add_up_to_the_cost(cost):
    smooth, hinges = split_hinges(cost, ca.vertcat(X, Y))
    both = ca.Function("both", [X, Y], [cost, smooth + ca.sum1(ca.fmax(hinges, 0))])
    points = np.random.default_rng(0).normal(size=(2, 1, 60)) * np.geomspace(0.01, 1, 60)
    np.testing.assert_allclose(*(value.full() for value in both(*points)), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "cost",
    [
        3 * ca.fabs(X - Y) + Y**2,
        20 * ca.fmax(ca.fabs(X - Y) - 0.1, 0),
        ca.fmax(ca.fmax(X - 1, -2 - X), 0) / 4,
        X**2 - ca.fmin(X * Y, 1),
    ],
)
def test_the_usual_kinks_leave_a_smooth_problem(cost):
    assert not has_kinks(ca.vertcat(*split_hinges(cost, ca.vertcat(X, Y))))


def test_absolute_and_dead_band_costs_are_solved_as_a_linear_program_is(tmp_path):
    problem = {
        "plant": {"dt": 1, "next": {"x": "0.9*x + u"}},
        "states": {"x": {"initial": [-4, 4]}},
        "inputs": {"u": {"bounds": [-0.5, 0.5]}},
        "mpc": {
            "horizon": 6,
            "stage_cost": "max(abs(x) - 0.2, 0) + 1.5*abs(u)",
            "terminal_cost": "2*abs(x)",
            "terminal": "none",
        },
        "verify": {"steps": 10},
    }
    mpc, starts = Mpc(checked(tmp_path, problem).problem), np.linspace(-4, 4, 9)
    ages, zero, one = np.subtract.outer(np.arange(7), np.arange(1, 7)), np.zeros((7, 6)), np.eye(7)
    forced = np.where(ages >= 0, 0.9**ages, 0)
    # The variables are u, |u| and each state's cost.
    states = [np.c_[sign * forced, zero, -one] for sign in (1, -1)]
    inputs = [np.c_[sign * np.eye(6), -np.eye(6), zero.T] for sign in (1, -1)]
    prices, band = np.r_[[0] * 6, [1.5] * 6, [1] * 6, 2], np.r_[[0.2] * 6, 0]
    bounds, least = [(-0.5, 0.5)] * 6 + [(0, None)] * 13, []
    for free in np.outer(starts, 0.9 ** np.arange(7)):
        room = np.r_[band - free, band + free, np.zeros(12)]
        least.append(linprog(prices, np.vstack(states + inputs), room, bounds=bounds).fun)
    found = mpc.solve(starts[:, None], persist=False)
    np.testing.assert_allclose(mpc.ocp.cost_scale * found.cost, least, atol=1e-6)
    assert mpc.ocp.quadratic


def test_a_plant_that_is_linear_only_at_mid_range_is_no_quadratic_program(tmp_path):
    problem = {
        "plant": {"dt": 1, "next": {"x": "0.5*x + bend*sin(x) + u"}},
        "parameters": {"bend": {"range": [-0.4, 0.4]}},
        "states": {"x": {"initial": [-2, 2]}},
        "inputs": {"u": {}},
        "mpc": {"horizon": 4, "terminal": "none"},
        "verify": {"steps": 10},
    }
    assert not Ocp(checked(tmp_path, problem).problem, compiled=False).quadratic
