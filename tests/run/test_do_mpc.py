"""The MPC of a converted problem against do-mpc's own closed loop."""

import warnings

import casadi as ca
import numpy as np
import pytest
from helpers import write

from kernelmpc import KernelMpcError, from_do_mpc
from kernelmpc.mpc.checks import check
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.sampling import nominal_unknowns

with warnings.catch_warnings(action="ignore"):
    import do_mpc

STEPS = 12


def controller(model, dt, horizon):
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = horizon, dt
    mpc.settings.collocation_deg = 4
    mpc.settings.supress_ipopt_output()
    return mpc


def tank(between=False):
    """Continuous, with an algebraic unknown, a constant, a scaled input and a move cost."""
    model = do_mpc.model.Model("continuous")
    level, flow = model.set_variable("_x", "level"), model.set_variable("_x", "flow")
    pump, drain = model.set_variable("_u", "pump"), model.set_variable("_z", "drain")
    area = model.set_variable("_p", "area")
    model.set_rhs("level", (flow - drain) / area)
    model.set_rhs("flow", 2 * (0.01 * pump - flow))
    model.set_alg("outlet", drain - 0.5 * ca.sqrt(level))
    mpc = controller(model, 0.5, 8)
    mpc.set_objective(lterm=(level - 2) ** 2, mterm=5 * (level - 2) ** 2)
    mpc.set_rterm(pump=0.3)
    mpc.scaling["_u", "pump"] = 100
    mpc.bounds["lower", "_u", "pump"], mpc.bounds["upper", "_u", "pump"] = 0, 150
    mpc.bounds["lower", "_x", "level"] = 0.1
    mpc.settings.cons_check_colloc_points = between
    mpc.set_uncertainty_values(area=np.array([2.0]))
    mpc.setup()
    return mpc, {"level": [0.8, 1.2], "flow": 0.5, "pump": 0}, [1.0, 0.5]


def carts(extra=lambda mpc: None, goal=lambda t: 1.0):
    """Discrete and in MX, with vectors, a set-point, a state bound and a coupled constraint."""
    model = do_mpc.model.Model("discrete", "MX")
    x, u = model.set_variable("_x", "x", (3, 1)), model.set_variable("_u", "u", (2, 1))
    model.set_variable("_tvp", "goal")
    after = [x[0] + 0.3 * x[1], 0.9 * x[1] + 0.3 * u[0] - 0.1 * ca.sin(x[2]), 0.8 * x[2] + u[1]]
    model.set_rhs("x", ca.vertcat(*after))
    mpc = controller(model, 0.3, 10)
    x, u = model.x["x"], model.u["u"]
    error = (x[0] - model.tvp["goal"]) ** 2 + 0.1 * ca.sumsqr(x[1:])
    mpc.set_objective(lterm=error + 0.01 * ca.sumsqr(u), mterm=error)
    mpc.set_rterm(0.05 * (u[0] - mpc.u_prev["u"][0]) ** 2)
    mpc.set_nl_cons("power", ca.sumsqr(u), ub=1.0)
    mpc.bounds["upper", "_x", "x"] = np.array([np.inf, 0.6, np.inf])
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -2, 2
    mpc.settings.use_terminal_bounds = True
    template = mpc.get_tvp_template()

    def goals(t):
        template["_tvp", :, "goal"] = goal(t)
        return template

    mpc.set_tvp_fun(goals)
    extra(mpc)
    mpc.setup()
    return mpc, {"x": [[-1, 0], 0, [0, 0.5]], "u": [0, 0]}, [-0.8, 0, 0.3]


def soft_carts():
    """A wall before the goal, at a price that is worth paying up to a hard limit."""

    def extra(mpc):
        x = mpc.model.x["x"][0]
        mpc.set_nl_cons("wall", x, 0.2, True, penalty_term_cons=0.5, maximum_violation=0.4)

    return carts(extra)


def their_closed_loop(mpc, start):
    simulator = do_mpc.simulator.Simulator(mpc.model)
    simulator.settings.t_step = mpc.settings.t_step
    simulator.settings.integration_tool = "idas"
    simulator.set_p_fun(lambda _: simulator.get_p_template()(2.0))
    simulator.set_tvp_fun(lambda _: simulator.get_tvp_template())
    simulator.setup()
    simulator.x0 = mpc.x0 = x = np.array(start)
    simulator.z0 = mpc.z0 = np.full(mpc.model.n_z, 0.5)
    simulator.set_initial_guess()
    mpc.set_initial_guess()
    for _ in range(STEPS):
        x = simulator.make_step(mpc.make_step(x))
    return mpc.data["_x"], mpc.data["_u"]


# Collocation is not our integrator, and do-mpc does not hold the wall at the last predicted state.
@pytest.mark.parametrize(("plant", "tolerance"), [(tank, 2e-3), (carts, 1e-4), (soft_carts, 1e-2)])
def test_the_closed_loop_is_that_of_do_mpc(tmp_path, plant, tolerance):
    mpc, initial, start = plant()
    with warnings.catch_warnings(action="error", category=UserWarning):
        problem = from_do_mpc(mpc, initial=initial, steps=STEPS)
    reference = Reference(Mpc(check(write(tmp_path, problem)).problem), STEPS)
    model = reference.problem.model
    z = np.r_[start, np.zeros(model.nz - model.nx)][None]
    ours = reference.simulator.run(reference.mpc.start(), z, nominal_unknowns(model, STEPS, 1))

    states, inputs = their_closed_loop(mpc, start)
    assert np.abs(ours.states[:-1, 0, : model.nx] - states).max() < tolerance
    assert np.abs(ours.inputs[:, 0] - inputs).max() < tolerance * np.abs(inputs).max()
    # The comparison means little unless a limit is reached.
    assert ours.limits.max() > -1e-3


def test_what_cannot_be_carried_over_is_named():
    def extra(mpc):
        mpc.set_nl_cons("wall", mpc.model.x["x"][0], ub=3.0, soft_constraint=True)
        mpc.terminal_bounds["lower", "x"] = np.array([0.5, -np.inf, -np.inf])

    mpc, initial, _ = carts(extra, goal=lambda t: 1.0 + (t > 1))
    with pytest.warns(UserWarning, match="Not carried over") as caught:
        problem = from_do_mpc(mpc, initial=initial, steps=STEPS)
    said = " ".join(str(warning.message) for warning in caught)
    for words in ("terminal bound of x_0", "how goal moves"):
        assert words in said
    assert problem["parameters"] == {"goal": {"range": [1, 2]}}
    assert problem["constraints"][1] == {"expr": "x_0 <= 3", "soft": 1}


def test_bounds_between_the_sampling_times_are_named():
    mpc, initial, _ = tank(between=True)
    with pytest.warns(UserWarning, match="the bounds of level at collocation points"):
        from_do_mpc(mpc, initial=initial, steps=STEPS)


def test_scenarios_become_an_uncertain_constant_and_a_stiff_plant_gets_the_implicit_method():
    model = do_mpc.model.Model("continuous")
    x, u, gain = (model.set_variable(*pair) for pair in (("_x", "x"), ("_u", "u"), ("_p", "gain")))
    model.set_rhs("x", 500 * (gain * u - x))
    mpc = controller(model, 1, 3)
    mpc.settings.n_robust = 1
    mpc.set_objective(lterm=x**2 + gain * u**2, mterm=x**2)
    mpc.set_rterm(u=0)
    mpc.set_uncertainty_values(gain=np.array([1.5, 1, 2]))
    mpc.prepare_nlp()
    mpc.nlp_obj += mpc.opt_x["_u", 0, 0] ** 2
    mpc.create_nlp()
    with pytest.warns(UserWarning, match="Not carried over") as caught:
        problem = from_do_mpc(mpc, initial={"x": [1, 2]}, steps=5)
    said = [str(warning.message) for warning in caught if warning.category is UserWarning]
    assert ["scenario tree over gain" in said[0], "changes to nlp_obj" in said[-1]] == [True, True]
    assert problem["uncertain"] == {"gain": {"range": [1, 2]}}
    assert problem["mpc"]["stage_cost"] == "x^2 + 1.5*u^2"
    assert problem["plant"]["integrator"] == "implicit"


def test_bad_arguments_are_named():
    mpc, initial, _ = carts()
    for given, steps, cause in (
        ({"x_0": 1, "x_1": 0}, 5, "for x_2"),
        ({"x": [0, 1]}, 5, "each of its 3 entries"),
        (initial | {"gaol": 1}, 5, "Did you mean 'goal'"),
        ({"x": [[1, 0], 0, 0]}, 5, r"^states\.x_0\.initial: .* reversed"),
        (initial, 0, "steps must be"),
    ):
        with pytest.raises(KernelMpcError, match=cause):
            from_do_mpc(mpc, initial=given, steps=steps)
    with pytest.raises(KernelMpcError, match=r"call mpc\.setup"):
        from_do_mpc(do_mpc.controller.MPC(mpc.model), initial=initial, steps=5)
    with pytest.raises(KernelMpcError, match="not Model"):
        from_do_mpc(mpc.model, initial=initial, steps=5)
