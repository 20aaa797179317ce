import casadi as ca
import numpy as np
import pytest
from helpers import checked, example, reference_of

from kernelmpc.certify.audit import audit
from kernelmpc.model.problem import corners
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.mpc.solver_guesses import guesses
from kernelmpc.mpc.solver_worker import Worker
from kernelmpc.simulation.cases import START
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.sampling import Stream


def textbook_mpc(terminal, start, horizon, fastest):
    """The small pendulum's MPC with hard constraints, written without the library."""
    opti = ca.Opti()
    x, u = opti.variable(2, horizon + 1), opti.variable(horizon)
    cost = end = ca.bilin(ca.DM(terminal.P[0]), x[:, -1], x[:, -1])
    for k in range(horizon):
        cost += 10 * x[0, k] ** 2 + x[1, k] ** 2 + u[k] ** 2
        opti.subject_to(x[:, k + 1] == x[:, k] + 0.2 * ca.vertcat(x[1, k], ca.sin(x[0, k]) - u[k]))
    opti.subject_to([x[:, 0] == start, opti.bounded(-4.5, u, 4.5), x[1, 1:] <= fastest])
    opti.subject_to(end <= terminal.alpha)
    opti.minimize(cost)
    opti.solver(
        "ipopt",
        {"print_time": False},
        {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0},
    )
    solution = opti.solve()
    return solution.value(u), solution.value(end), solution.value(x)[1].max()


def test_agrees_with_ipopt_under_active_state_and_terminal_constraints(tmp_path):
    changes = {"states__v": {"initial": [0.5, 1], "bounds": [-9, 1.6], "margin": 0.1}}
    changes |= {"mpc__terminal": "ellipsoid", "inputs__u__margin": 0.5}
    problem = checked(tmp_path, mpc__horizon=8, states__x__initial=[-3, -2.9], **changes).problem
    starts, mpc = problem.starts(corners(2, 4)), Mpc(problem)
    inputs, ends, speeds = zip(
        *(textbook_mpc(problem.terminal, z, 8, 1.5) for z in starts), strict=True
    )
    plans = mpc.solve(starts).batch.plans
    np.testing.assert_allclose(mpc.ocp.inputs(plans[:, :-1, 2]), inputs, atol=1e-6, rtol=0)
    assert max(ends) == pytest.approx(problem.terminal.alpha)
    assert max(speeds) == pytest.approx(1.5)
    assert mpc.counts["fallback"] == 0


@pytest.mark.parametrize("name", ["pendulum", "cartpole_short", "quadcopter", "servo", "unicycle"])
def test_closed_loops_pass_the_audit_without_the_fallback(name):
    reference = reference_of(name)
    record = audit(reference, 0, np.zeros((0, reference.problem.model.nz)))
    assert record["passed"]
    assert record["agrees"] > 0.9 * (record["cold"] + record["warm"])
    assert record["max_input_error"] < 1e-6
    assert reference.mpc.counts["fallback"] == 0


def test_the_audit_catches_a_solver_that_is_slightly_wrong():
    reference = Reference(Mpc(example("pendulum").problem), 10)
    problem = example("pendulum").problem
    wrong = type(problem)(problem.model, problem.terminal)
    wrong.__dict__["smooth_cost"] = problem.smooth_cost + 0.05 * problem.model.u**2
    reference.mpc.main = reference.mpc.lanes = Mpc(wrong).lanes
    record = audit(reference, 0, np.zeros((0, 2)))
    assert not record["passed"]
    assert "differ from IPOPT's" in record["failure"]


def test_a_result_does_not_depend_on_its_neighbours():
    reference, stream = reference_of("servo"), Stream(3)
    starts, unknowns = reference.starts(stream, range(29)), reference.unknowns(stream, range(29))
    together = reference.run(starts, unknowns, START)[1]
    for rows in (np.random.default_rng(0).permutation(29)[:13], np.array([17])):
        apart = reference.run(starts[rows], unknowns[rows], START)[1]
        np.testing.assert_array_equal(apart.inputs, together.inputs[:, rows])


def test_soft_constraints_give_an_input_where_hard_ones_have_none(tmp_path):
    mpc = Mpc(checked(tmp_path, states__v__bounds=[-2, 2]).problem)
    run, z = mpc.start(), np.array([[-3, 3.5], [-3, 0]])
    ours = run(z)
    theirs = mpc.ocp.inputs(mpc.by_ipopt(z, guesses(mpc.ocp, z))[:, 0, 2:])
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
    assert run.infeasible.tolist() == [True, False]


def test_lanes_that_fail_go_to_ipopt(monkeypatch):
    mpc, z = Mpc(example("pendulum").problem), np.array([[-1.0, 1.0], [np.nan, 0], [0.3, 0]])
    expected = mpc(z)
    monkeypatch.setattr(mpc.lanes, "solve", lambda *_: None)
    np.testing.assert_allclose(mpc(z), expected, atol=1e-6)
    assert (mpc.counts["fallback"], mpc.counts["failed"]) == (2, 0)


def test_without_a_compiler_the_closed_loop_is_the_same():
    fast, stream = Reference(Mpc(example("pendulum").problem), 12), Stream(0)
    slow = Reference(Mpc(fast.problem, compiled=False), 12)
    draws = fast.starts(stream, range(3)), fast.unknowns(stream, range(3))
    np.testing.assert_allclose(
        slow.run(*draws, START)[1].inputs, fast.run(*draws, START)[1].inputs, atol=2e-4
    )
    assert slow.mpc.solver == "fatrop"


def test_a_solver_that_hangs_costs_one_solve():
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    # Newton's method cycles on this for as long as p is not 0.
    program = {"x": x, "p": p, "f": x**2 + p * ca.fabs(x)}
    quiet = {"print_header": False, "print_iter": False, "print_info": False}
    options = {"qpsol": "qrqp", "qpsol_options": quiet, "max_iter": 10**9, "max_iter_ls": 0}
    worker = Worker(ca.nlpsol("cycling", "sqpmethod", program, options), seconds=0.2)

    def minimum(p):
        found = worker({"x0": np.ones(1), "p": np.array([p]), "lbx": -np.inf, "ubx": np.inf})[0]
        return found and found["x"][0]

    assert [minimum(1), minimum(0)] == [None, 0]
