"""Previews, soft bounds, norms, kinks, infeasible starts and several minima."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from helpers import TINY, changed, checked, example, example_data

from kernelmpc import KernelMpcError
from kernelmpc.certify.audit import Solve, summarise, weighed
from kernelmpc.model.problem import Problem
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.mpc.solver_guesses import guesses
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.simulate import Simulator
from kernelmpc.simulation.survey import survey

CAR = {
    "plant": {"dt": 0.5, "next": {"x": "x + u - 0.2*goal", "v": "0.5*v + w"}},
    "parameters": {"goal": {"range": [-1, 1], "change": 0.2, "preview": 4}},
    "states": {
        "x": {"initial": [-3, 3], "target": "goal", "bounds": [-1.5, 1.5], "soft": 0.7},
        "v": {"initial": [-3, 3]},
    },
    "inputs": {"u": {}, "w": {}},
    "constraints": [{"expr": "2*hypot(u, 2*w) <= 1"}],
    "mpc": {"horizon": 6, "terminal": "none"},
    "verify": {"steps": 10},
}


def textbook_car(z):
    opti, (x, v), path = ca.Opti(), z[:2], [*z[2:], z[-1], z[-1]]
    u, w, beyond = (opti.variable(6) for _ in range(3))
    cost = 0
    for k, goal in enumerate(path):
        cost += (x - goal) ** 2 + v**2 + (u[k] - 0.2 * goal) ** 2 + w[k] ** 2 + 0.7 * beyond[k]
        x, v = x + u[k] - 0.2 * goal, 0.5 * v + w[k]
        opti.subject_to([u[k] ** 2 + 4 * w[k] ** 2 <= 0.25, beyond[k] >= 0])
        opti.subject_to([x <= 1.5 + beyond[k], x >= -1.5 - beyond[k]])
    opti.minimize(cost)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-11})
    return opti.solve().value(ca.horzcat(u, w))


def test_both_solvers_plan_along_a_preview_within_a_norm_and_pay_for_soft_bounds(tmp_path):
    problem = checked(tmp_path, CAR).problem
    z = np.array([[3, 2, 1, 1, -1, 0.5], [0, 0, 0, 0, 1, 1], [-2.6, 1, -1, -1, -1, -1], [0] * 6])
    mpc, expected = Mpc(problem), [textbook_car(row) for row in z]
    plans = mpc.solve(z, persist=False).batch.plans
    for found in (plans, mpc.by_ipopt(z, guesses(mpc.ocp, z))):
        np.testing.assert_allclose(mpc.ocp.inputs(found[:, :-1, 2:]), expected, atol=1e-5)
    assert mpc.keeps_constraints(z).all()
    cost = ca.Function("cost", [problem.model.z, problem.model.u], [problem.stage_cost])
    assert float(cost([2, 0, 0, 0, 0, 0], [0, 0])) == pytest.approx(4 + 0.7 * 0.5)


@pytest.fixture(scope="module")
def unstable():
    """Chen and Allgöwer's plant on the unit box, a third of which is infeasible."""
    return Mpc(example("chen_allgower").problem), np.random.default_rng(0).uniform(-1, 1, (300, 2))


def test_infeasible_starts_are_told_without_ipopt_and_as_ipopt_tells_them(unstable):
    mpc, z = unstable
    run = mpc.start(persist=False)
    assert np.isfinite(run(z)).all()
    assert 0.25 < run.infeasible.mean() < 0.4
    # Those nearest to the edge are the ones that could be wrong.
    edge = np.argsort(np.where(run.infeasible, run.slack.max((1, 2)), np.inf))[:4]
    theirs = mpc.by_ipopt(z[edge], guesses(mpc.ocp, z[edge])[:1])
    assert np.all(mpc.ocp.assess(theirs, mpc.ocp.split(z[edge])[1])[1].max((1, 2)) > 1e-6)


def test_hard_solves_do_not_depend_on_their_neighbours(unstable):
    mpc, z = unstable
    rows = np.random.default_rng(1).permutation(len(z))[:37]
    np.testing.assert_array_equal(mpc(z[rows]), mpc(z)[rows])


def test_a_table_with_a_dead_zone_needs_no_ipopt(tmp_path):
    table = {"us": [-5, -1, 1, 3, 5], "fs": [-5, -0.3, 0.3, 4, 5]}
    changes = {"plant__constants": table, "plant__ode__v": "sin(x) - interp(u, us, fs)"}
    problem = checked(tmp_path, mpc__terminal="none", **changes).problem
    mpc, z = Mpc(problem), problem.starts(np.random.default_rng(0).random((64, 2)))
    runs = Simulator(problem).run(mpc.start(), z, np.zeros((64, 30, 0)))
    assert mpc.counts["fallback"] == 0
    assert np.abs(runs.states[-1]).max() < 0.3


def test_the_search_for_minima_improves_the_guesses_of_a_swing_up(tmp_path):
    problem = checked(
        tmp_path,
        example_data("pendulum"),
        plant={"dt": 0.1, "ode": {"theta": "omega", "omega": "15*sin(theta) + u"}},
        states__theta={"initial": ["-pi", "pi"], "periodic": True},
        states__omega={"initial": [-1, 1], "weight": 0.1},
        inputs__u={"bounds": [-6, 6], "weight": 0.001},
        mpc={"horizon": 30},
    ).problem
    plain = Problem(problem.model, replace(problem.terminal, multistart=np.zeros(0)))
    z, costs = problem.starts(np.random.default_rng(5).random((100, 2))), []
    for mpc in (Mpc(problem), Mpc(plain)):
        plans = mpc.solve(z, persist=False).batch.plans
        costs.append(mpc.ocp.assess(plans, mpc.ocp.split(z)[1])[0])
    assert np.all(costs[0] <= costs[1])
    assert np.mean(costs[0] < 0.9 * costs[1]) > 0.05


def test_an_mpc_that_breaks_a_bound_on_a_coarse_model_is_told_of_the_integrator(tmp_path):
    result = checked(
        tmp_path,
        plant={"dt": 1, "integrator": "euler", "ode": {"x": "v", "v": "u"}},
        states={"x": {"initial": -9, "bounds": [-10, 0.5]}, "v": {"initial": 0}},
        inputs={"u": {"bounds": [-1, 9]}},
        mpc={"horizon": 2, "stage_cost": "-x", "terminal_cost": "-x", "terminal": "none"},
    )
    with pytest.raises(KernelMpcError, match=r"breaks x <= 0.5 .*plant.substeps.* On the way, "):
        survey(Reference(Mpc(result.problem), result.spec.verify.steps), 0, 32)


def test_a_heater_and_a_cooler_that_exclude_each_other_need_no_descent(tmp_path):
    inputs = {name: {"bounds": [0, 1], "rate_weight": 0.1, "initial": 0} for name in "uv"}
    data = changed(TINY, plant__next__x="0.9*x + 0.3*(u - v)", inputs=inputs, states__x__target=1)
    problem = checked(tmp_path, data, constraints=[{"expr": "u*v <= 0"}]).problem
    reference = Reference(Mpc(problem), 40)
    starts, lanes = problem.starts(np.c_[[0.0, 1], np.zeros((2, 2))]), reference.mpc.lanes
    runs = reference.simulator.run(reference.mpc.start(), starts, np.zeros((2, 40, 0)))
    assert runs.inputs.prod(2).max() < 1e-6
    np.testing.assert_allclose(runs.inputs[-1], [[1 / 3, 0]] * 2, atol=1e-4)
    assert lanes.iterations[0] < 30 * 80


@pytest.mark.parametrize(("step", "passes"), [("clip(u, -0.1, 0.1)", True), ("tanh(u)", False)])
def test_ipopts_own_failures_fail_the_audit_only_on_a_smooth_plant(tmp_path, step, passes):
    mpc = Mpc(checked(tmp_path, TINY, plant__next__x=f"x + {step}").problem, compiled=False)
    solves = [Solve("unchecked", False, np.nan, np.ones(1), 0, 0)] * 4
    assert summarise(mpc, solves, np.ones(1))["passed"] == passes


def test_a_poorer_minimum_fails_the_audit_only_if_it_matters():
    record = {"passed": True, "runs": {"cost": [100] * 10, "loss": [3, 3, 3, 50] + [0] * 6}}
    assert weighed(record, lambda cost: 0.05 * cost)["passed"]
    assert "in 4 of 10 runs" in weighed(record, lambda cost: 0.02 * cost)["failure"]


def test_many_solves_by_ipopt_are_announced_once(monkeypatch, capsys):
    mpc, z = Mpc(example("pendulum").problem), np.full((6, 2), 0.1)
    monkeypatch.setattr(mpc.lanes, "solve", lambda *_: None)
    mpc(z)
    mpc(z[:2])
    said = capsys.readouterr().err
    assert said.count("Warning: solves go to IPOPT") == 1
