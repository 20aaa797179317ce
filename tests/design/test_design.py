from dataclasses import replace

import numpy as np
import pytest
from helpers import checked, data_for, example, example_data, random_law
from scipy.optimize import rosen, rosen_der
from scipy.special import erf, gamma, kv

from kernelmpc.controller.kernels import KERNELS
from kernelmpc.design.bfgs import minimise
from kernelmpc.design.interpolate import Fit, interpolate
from kernelmpc.design.losses import Losses
from kernelmpc.design.prior import prior_law
from kernelmpc.design.refit import refit
from kernelmpc.design.select import select
from kernelmpc.export.compiled import CompiledLaw
from kernelmpc.spec.scores import Evidence, total_score
from kernelmpc.verify.notices import prior_notice


def design(data, reference, rounds, failures=0):
    fit = Fit.of(prior_law(data))
    for round_ in range(1, rounds + 1):
        selection = select(data, fit.law, round_)
        fit = refit(data, fit, selection, reference.mpc(selection.states), round_, 0)
        if data.screen(fit.law).failures <= failures:
            break
    return fit


def test_kernels_match_their_definitions():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 3, 2))
    # The neural-network kernel is the covariance of erf units with standard normal weights.
    units = [erf(np.c_[np.ones(3), v] @ w) for w in [rng.normal(size=(3, 400_000))] for v in (a, b)]
    np.testing.assert_allclose(
        KERNELS["neural_network"](a, b), units[0] @ units[1].T / 400_000, atol=5e-3
    )
    distance = np.linalg.norm(a[:, None] - b, axis=2)
    r = np.sqrt(5) * distance
    np.testing.assert_allclose(KERNELS["matern"](a, b), 2**-1.5 / gamma(2.5) * r**2.5 * kv(2.5, r))
    np.testing.assert_allclose(KERNELS["squared_exponential"](a, b), np.exp(-(distance**2) / 2))


def test_scores_survive_runs_that_diverge():
    cost, zeros = np.array([1, 3, 2, np.inf, np.nan]), np.zeros(5)
    evidence = Evidence(cost, np.ones(5), zeros, zeros, zeros)
    scores = total_score(evidence, {"absolute_gap": 2, "input_error": 1})
    np.testing.assert_array_equal(scores, [0, 2, 1, 2, 2])


def test_the_papers_recipe_is_the_papers_formula(tmp_path):
    data, reference = data_for(checked(tmp_path, design={"recipe": "paper"}))
    fit, z = design(data, reference, 4), data.candidates.start

    def kernel(a, b):
        a, b = np.c_[np.ones(len(a)), a], np.c_[np.ones(len(b)), b]
        sizes = np.outer(1 + 2 * (a**2).sum(1), 1 + 2 * (b**2).sum(1))
        return 2 / np.pi * np.arcsin(2 * a @ b.T / np.sqrt(sizes))

    alpha = np.linalg.solve(
        kernel(fit.states, fit.states) + 1e-10 * np.eye(4), reference.mpc(fit.states)
    )
    np.testing.assert_allclose(fit.law(z), kernel(z, fit.states) @ alpha, atol=1e-7)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_weights_stay_usable_in_the_precision(tmp_path, precision):
    data = data_for(checked(tmp_path, design={"recipe": "paper"}, export={"precision": precision}))[
        0
    ]
    crowded, labels = (
        np.c_[-3 + 1e-3 * np.arange(4), np.zeros(4)],
        np.array([[1.0], [-1], [1], [-1]]),
    )
    weights = interpolate(data, prior_law(data), crowded, labels).law.weights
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
    data, reference = data_for(checked(tmp_path, design={"trials": 2} | choices))
    assert not data.screen(prior_law(data)).passed
    law = design(data, reference, 6).law
    assert data.screen(law).passed
    assert law(np.zeros((1, 2)))[0, 0] == pytest.approx(0, abs=1e-12)


def test_runs_that_no_smooth_law_can_save_do_not_stall_the_rest(tmp_path):
    # With starts on both sides of the obstacle, those in the middle keep failing.
    both = checked(
        tmp_path, example_data("unicycle"), states__y__initial=[-0.5, 0.5], design__trials=1
    )
    data, reference = data_for(both, 600)
    assert data.screen(design(data, reference, 7, failures=120).law).failures <= 120


def test_points_that_are_not_needed_are_pruned(tmp_path):
    data, reference = data_for(
        checked(tmp_path, design={"refine": False}, verify__cost_gap={"relative": 0.01})
    )
    many = interpolate(
        data, prior_law(data), data.candidates.start[:12], data.candidates.mpc_input[:12]
    )
    selection = select(data, many.law, 1)
    fit = refit(data, many, selection, reference.mpc(selection.states), 1, 0)
    assert fit.law.points < 6
    assert data.screen(fit.law).passed


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_any_tuned_law_keeps_rates_and_bounds_by_construction(precision):
    servo, rng = example("servo"), np.random.default_rng(0)
    data = data_for(servo, 16)[0]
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


def test_the_closed_loop_gradient_agrees_with_finite_differences():
    data, rng = data_for(example("servo"), 16)[0], np.random.default_rng(0)
    law = replace(
        prior_law(data), centres=rng.normal(size=(2, 4)), weights=0.1 * rng.normal(size=(2, 1))
    )
    losses = Losses(data, law)
    theta, arrays = losses.encode(law), losses.case_data(data.cases[:16])
    direction = rng.normal(size=len(theta))
    ends = [
        losses.closed_loop(theta + h * direction, arrays, gradient=False)[0].sum()
        for h in (1e-7, -1e-7)
    ]
    slope = losses.closed_loop(theta, arrays, gradient=True)[1] @ direction
    assert slope == pytest.approx((ends[0] - ends[1]) / 2e-7, rel=1e-4)
    # Whatever θ is, the input at each set-point's target is that target's.
    state, action = data.problem.target(data.cases.start)
    np.testing.assert_allclose(losses.decode(theta + direction)(state), action, atol=1e-12)


def test_bfgs_finds_smooth_and_kinked_minima():
    np.testing.assert_allclose(
        minimise(lambda x: (rosen(x), rosen_der(x)), np.zeros(4), 200)[0], 1, atol=1e-4
    )
    kinked = minimise(lambda x: (np.abs(x - 1) @ [1, 7], np.sign(x - 1) * [1, 7]), np.zeros(2), 200)
    np.testing.assert_allclose(kinked[0], 1, atol=1e-6)


def test_the_prior_falls_back_and_says_so():
    unicycle = example("unicycle")
    assert "linear least-squares fit" in prior_notice(unicycle.problem, unicycle.spec.design)
