from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from helpers import checked, data_for, designed, example, random_law
from scipy.special import erf, gamma, kv

from kernelmpc.certify.notices import prior_notice
from kernelmpc.core.kernels import KERNELS
from kernelmpc.design import loop
from kernelmpc.design.interpolate import drop_points, interpolate
from kernelmpc.design.losses import Batch, Losses
from kernelmpc.design.prior import prior_law
from kernelmpc.design.projection import projection
from kernelmpc.design.refine import Refiner
from kernelmpc.design.screening import screen
from kernelmpc.export.compiled import CompiledLaw
from kernelmpc.model.scores import Evidence, total_score
from kernelmpc.run.examiner import examiner
from kernelmpc.simulation.cases import START
from kernelmpc.simulation.explore import Labels


def test_kernels_match_their_definitions():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 3, 2))
    # The neural-network kernel is the covariance of erf units with standard normal weights.
    units = [erf(np.c_[np.ones(3), v] @ w) for w in [rng.normal(size=(3, 400_000))] for v in (a, b)]
    found = {name: kernel(a, b, np.ones_like(b)) for name, kernel in KERNELS.items()}
    np.testing.assert_allclose(found["neural_network"], units[0] @ units[1].T / 400_000, atol=5e-3)
    distance = np.linalg.norm(a[:, None] - b, axis=2)
    r = np.sqrt(5) * distance
    np.testing.assert_allclose(found["matern"], 2**-1.5 / gamma(2.5) * r**2.5 * kv(2.5, r))
    np.testing.assert_allclose(found["squared_exponential"], np.exp(-(distance**2) / 2))


def test_scores_survive_runs_that_diverge():
    cost, zeros = np.array([1, 3, 2, np.inf, np.nan]), np.zeros(5)
    evidence = Evidence(cost, np.ones(5), zeros, zeros, zeros)
    scores = total_score(evidence, {"absolute_gap": 2, "input_error": 1})
    np.testing.assert_array_equal(scores, [0, 2, 1, 2, 2])


def test_the_papers_recipe_is_the_papers_formula(tmp_path):
    data = data_for(checked(tmp_path, design={"recipe": "paper", "max_points": 4}))
    fit, z, reference = designed(data).fit, data.candidates.start, data.reference

    def kernel(a, b):
        a, b = np.c_[np.ones(len(a)), a], np.c_[np.ones(len(b)), b]
        sizes = np.outer(1 + 2 * (a**2).sum(1), 1 + 2 * (b**2).sum(1))
        return 2 / np.pi * np.arcsin(2 * a @ b.T / np.sqrt(sizes))

    alpha = np.linalg.solve(
        kernel(fit.points.states, fit.points.states) + 1e-10 * np.eye(4),
        reference.mpc(fit.points.states),
    )
    np.testing.assert_allclose(fit.law(z), kernel(z, fit.points.states) @ alpha, atol=1e-7)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_weights_stay_usable_in_the_precision(tmp_path, precision):
    data = data_for(checked(tmp_path, design={"recipe": "paper"}, export={"precision": precision}))
    crowded, labels = (
        np.c_[-3 + 1e-3 * np.arange(4), np.zeros(4)],
        np.array([[1.0], [-1], [1], [-1]]),
    )
    weights = interpolate(data, prior_law(data), Labels(crowded, labels)).law.weights
    assert (np.abs(weights).sum() < 1e4) == (precision == "float32")


@pytest.mark.parametrize(
    "choices",
    [
        {},
        {"refine": False, "trials": 6},
        {"kernel": "matern", "prior": "linear", "scales": "reach"},
    ],
)
def test_the_tuned_recipe_passes_and_has_no_offset(tmp_path, choices):
    data = data_for(checked(tmp_path, design={"trials": 2} | choices, verify__proof="off"))
    state = designed(data)
    assert state.rounds[0].screening.failures and state.rounds[-1].claims
    assert state.fit.law(np.zeros((1, 2)))[0, 0] == pytest.approx(0, abs=1e-12)


def test_a_law_that_jumps_passes_on_both_sides_of_an_obstacle():
    data = data_for(example("unicycle_both_sides"))
    state = next(state for state in loop.design(data, examiner(data)) if state.rounds[-1].search)
    left, right = state.fit.law(np.array([[-4, 0.03, 0], [-4, -0.03, 0]]))[:, 1]
    assert left > 0 > right


def test_threads_change_no_bit_of_a_law(tmp_path):
    options = {"trials": 4, "max_points": 2}
    data = data_for(checked(tmp_path, design=options, verify__cost_gap={"relative": 1e-5}))
    one, three = (designed(data, threads) for threads in (1, 3))
    assert one.rounds == three.rounds and one.fit.law.points > 0


def test_a_hundred_points_are_fitted_together(tmp_path):
    data = data_for(checked(tmp_path))
    # The made-up labels would contradict the MPC's own next to the target.
    refiner = Refiner(Losses(data, filtered=False), data.cases[data.cases.kind == START])
    parameters, z = refiner.parameters, data.labels.states[::5][:300]
    labels = Labels(z, 4 * np.sin(3 * z[:, :1]) * np.cos(2 * z[:, 1:]))
    rows = parameters.new_rows(z[::3], np.full((100, 2), 6.0), np.zeros(100))
    theta = refiner.imitate(
        parameters.with_rows(parameters.encode(parameters.prior), rows), labels, 20
    )
    assert np.abs(parameters.decode(theta)(z) - labels.inputs).mean() < 0.05


@pytest.mark.parametrize(
    "limits",
    [["a^2 + b^2 <= 1"], ["hypot(a, 2*b) <= 1"], ["abs(a) + abs(b) <= 1", "exp(a) + b^4 <= 2"]],
)
def test_convex_limits_on_inputs_are_kept_by_construction(tmp_path, limits):
    result = checked(
        tmp_path,
        plant__ode={"x": "v + a", "v": "b"},
        inputs={"a": {"bounds": [-2, 2]}, "b": {"bounds": [-2, 2]}},
        constraints=[{"expr": text} for text in limits],
        export={"precision": "float32"},
        mpc__terminal="none",
    )
    problem, rng = result.problem, np.random.default_rng(0)
    tape, kept = (
        projection(problem, None),
        [i for i, a in enumerate(problem.model.limits) if a.kind == "mixed"],
    )
    wild = random_law(problem, "matern", 5, rng)
    free = replace(wild, weights=3 * wild.weights)
    law, z = replace(free, projection=tape), 3 * rng.normal(size=(5000, 2))
    g = ca.Function(
        "g", [problem.model.u], [ca.mmax(ca.vertcat(*(problem.model.limits[i].g for i in kept)))]
    )
    assert len(kept) == len(limits)
    for policy in (law, CompiledLaw(problem, result.spec, law)):
        assert -0.01 < g(policy(z).T).full().max() <= 0
    inside = g(free(z).T).full()[0] < -0.01
    assert 0 < inside.mean() < 1
    np.testing.assert_array_equal(law(z)[inside], free(z)[inside])


def test_a_limit_that_is_not_convex_is_left_to_the_judge(tmp_path):
    problem = checked(tmp_path, constraints=[{"expr": "sin(u) <= 0.99"}]).problem
    assert projection(problem, None) is None


def test_points_that_are_not_needed_are_pruned(tmp_path):
    data = data_for(
        checked(tmp_path, design={"refine": False}, verify__cost_gap={"relative": 0.01})
    )
    labels = Labels(data.candidates.start[:12], data.candidates.mpc_input[:12])
    fit = drop_points(data, data.cases, interpolate(data, prior_law(data), labels))
    assert fit.law.points < 6
    assert not screen(data, fit.law, data.cases).failures


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_any_tuned_law_keeps_rates_and_bounds_by_construction(precision):
    servo, rng = example("servo"), np.random.default_rng(0)
    data = data_for(servo)
    data = replace(
        data,
        spec=servo.spec.model_copy(
            update={"export": servo.spec.export.model_copy(update={"precision": precision})}
        ),
    )
    wild = random_law(servo.problem, "matern", 5, rng)
    law = replace(prior_law(data), centres=wild.centres, weights=50 * wild.weights)
    z = rng.uniform(-1.9, 1.9, (20_000, 4))
    u = CompiledLaw(servo.problem, data.spec, law)(z)[:, 0]
    assert 0.39999 < np.abs(u - z[:, 3]).max() <= 0.4
    assert np.abs(u).max() <= 1.9


@pytest.mark.parametrize("name", ["servo", "cartpole_encoders"])
def test_the_closed_loop_loss_is_the_judges_and_has_its_gradient(name):
    data, rng = data_for(example(name)), np.random.default_rng(0)
    losses, cases = Losses(data, filtered=False), data.cases[:16]
    parameters, batch = losses.parameters, Batch(losses, cases, data.requirements.length)
    rows = parameters.new_rows(cases.start[:2], np.ones((2, parameters.nz)), np.zeros(2))
    theta = parameters.with_rows(parameters.encode(parameters.prior), rows)
    direction = rng.normal(size=len(theta)) * parameters.free(theta)
    theta += 0.02 * direction
    law, excess = parameters.decode(theta), batch.excess(theta)
    np.testing.assert_allclose(parameters.encode(law), theta, atol=1e-12)
    np.testing.assert_allclose(excess, data.judge(law, cases)[0].excess, rtol=1e-6, atol=1e-6)
    ahead, behind = (batch.excess(theta + h * direction) for h in (1e-6, -1e-6))
    at = np.nonzero(np.isfinite(excess))
    slopes = batch.gradients(theta, *at) @ direction
    np.testing.assert_allclose(slopes, (ahead - behind)[at] / 2e-6, 1e-3, 1e-3)
    # Whatever θ is, the input at each set-point's target is that target's.
    state, action = data.problem.target(cases.start)
    np.testing.assert_allclose(law(state), action, atol=1e-9)


def test_the_prior_falls_back_and_says_so():
    unicycle = example("unicycle")
    assert "linear least-squares fit" in prior_notice(unicycle.problem, unicycle.spec.design)
