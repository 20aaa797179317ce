from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from helpers import checked, data_for, design, example, random_law
from kernelmpc.design.label import label
from kernelmpc.design.refit import refit
from scipy.optimize import rosen
from scipy.special import erf, gamma, kv

from kernelmpc.controller.file import law_hash
from kernelmpc.controller.kernels import KERNELS
from kernelmpc.design.interpolate import Fit, interpolate
from kernelmpc.design.jumps import find_jump
from kernelmpc.design.losses import ClosedLoop
from kernelmpc.design.marquardt import minimise
from kernelmpc.design.parametrisation import Parametrisation
from kernelmpc.design.prior import prior_law
from kernelmpc.design.projection import confinement
from kernelmpc.design.refine import Refiner
from kernelmpc.design.select import select
from kernelmpc.export.compiled import CompiledLaw
from kernelmpc.reach.cases import START
from kernelmpc.spec.scores import Evidence, total_score
from kernelmpc.verify.notices import prior_notice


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


def test_a_law_that_jumps_passes_on_both_sides_of_an_obstacle():
    data, reference = data_for(example("unicycle_both_sides"), 400)
    jump = find_jump(reference.mpc, data.cases.start, data.cases.mpc_input)
    data = replace(data, plane=jump["plane"])
    law = design(data, reference, 4).law
    assert data.screen(law).passed
    left, right = law(np.array([[-4, 0.03, 0], [-4, -0.03, 0]]))[:, 1]
    assert left > 0 > right


def test_threads_change_no_bit_of_a_law(tmp_path):
    data, reference = data_for(
        checked(tmp_path, design__trials=4, verify__cost_gap={"relative": 1e-5})
    )
    fit = design(data, reference, 1)
    selection = select(data, fit.law, 2)
    labels = reference.mpc(selection.states)
    one, three = (refit(data, fit, selection, labels, 2, None, n)[0].law for n in (1, 3))
    assert law_hash(one) == law_hash(three) != law_hash(fit.law)


def test_a_hundred_points_are_fitted_together(tmp_path):
    data = data_for(checked(tmp_path), 300)[0]
    # The made-up labels would contradict the MPC's own next to the target.
    refiner, z = Refiner(replace(data, cases=data.cases[:300])), data.candidates.start
    coding, labels = refiner.coding, 4 * np.sin(3 * z[:, :1]) * np.cos(2 * z[:, 1:])
    rows = coding.new_rows(z[:100], np.full((100, 2), 6.0), np.zeros(100))
    theta = refiner.imitate(coding.with_rows(coding.encode(coding.prior), rows), z, labels, 20)
    assert np.abs(coding.decode(theta)(z) - labels).mean() < 0.05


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
    kept, tape = confinement(problem)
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
    assert (
        confinement(checked(tmp_path, constraints=[{"expr": "sin(u) <= 0.99"}]).problem)[1] is None
    )


def test_points_that_are_not_needed_are_pruned(tmp_path):
    data, reference = data_for(
        checked(tmp_path, design={"refine": False}, verify__cost_gap={"relative": 0.01})
    )
    many = interpolate(
        data, prior_law(data), data.candidates.start[:12], data.candidates.mpc_input[:12]
    )
    selection = select(data, many.law, 1)
    fit = refit(data, many, selection, reference.mpc(selection.states), 1)[0]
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


@pytest.mark.parametrize("name", ["servo", "cartpole_encoders"])
def test_the_closed_loop_loss_is_the_judges_and_has_its_gradient(name):
    data, rng = data_for(example(name), 16, settle=True)[0], np.random.default_rng(0)
    coding, cases = Parametrisation(data, prior_law(data)), data.cases[:16]
    rows = coding.new_rows(cases.start[:2], np.ones((2, coding.nz)), np.zeros(2))
    theta = coding.with_rows(coding.encode(coding.prior), rows)
    direction = rng.normal(size=len(theta)) * coding.free(theta)
    theta, loop = theta + 0.02 * direction, ClosedLoop(data, coding)
    law, arrays = coding.decode(theta), loop.arrays(cases)
    np.testing.assert_allclose(coding.encode(law), theta, atol=1e-12)

    used = loop.scan(theta, *arrays)[0]
    severity = data.judge(data.run(law, cases), cases).severity
    np.testing.assert_allclose(used.max(1), severity, rtol=1e-6, atol=1e-6)
    ahead, behind = (loop.scan(theta + h * direction, *arrays)[0] for h in (1e-7, -1e-7))
    seeds = rng.normal(size=used.shape)
    slopes = loop.scan(theta, *arrays, seeds)[1] @ direction
    np.testing.assert_allclose(slopes, ((ahead - behind) * seeds).sum(1) / 2e-7, 1e-3, 1e-3)
    # Whatever θ is, the input at each set-point's target is that target's.
    state, action = data.problem.target(cases.start)
    np.testing.assert_allclose(law(state), action, atol=1e-9)


def test_marquardt_finds_rosenbrocks_minimum():
    def linearise(x):
        residuals = np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        return residuals, np.array([[-20 * x[0], 10], [-1, 0]]), np.eye(2)

    np.testing.assert_allclose(minimise(rosen, linearise, np.array([-1.2, 1]), 60, 1, 1e-12)[0], 1)


def test_the_prior_falls_back_and_says_so():
    unicycle = example("unicycle")
    assert "linear least-squares fit" in prior_notice(unicycle.problem, unicycle.spec.design)


def test_a_run_buys_out_at_its_cheapest_step(tmp_path):
    data = data_for(checked(tmp_path), 32)[0]
    refiner, P = Refiner(data), data.problem.terminal.P[0]
    cases = replace(refiner.cases, mpc_cost=np.ones(len(refiner.cases)))
    starts = cases.kind == START
    runs = data.simulator.run(refiner.coding.prior, cases.start, cases.unknowns)
    stages = runs.states[:-1] ** 2 @ [10, 1] + runs.inputs[..., 0] ** 2
    values = np.einsum("kbi,ij,kbj->kb", runs.states[:-1], P, runs.states[:-1])
    cheapest = np.minimum((stages.cumsum(0) - stages + 0.5 * values).min(0), runs.cost)
    assert (cheapest < runs.cost)[starts].all()

    loop = ClosedLoop(data, refiner.coding, buyout=True)
    used = loop.scan(refiner.coding.encode(refiner.coding.prior), *loop.arrays(cases, 0.5))[0]
    expected = (cheapest - cases.mpc_cost) / data.judge.allowance(cases.mpc_cost)
    np.testing.assert_allclose(used[starts, 0], expected[starts], rtol=1e-9)


def test_a_large_law_is_mended_with_an_eighth_more_points(tmp_path):
    data, reference = data_for(checked(tmp_path, design={"trials": 1, "prune": False}), 64)
    small = design(data, reference, 1).law
    # Idle points make it large, and a bump at the edge of the initial set spoils a few runs.
    centres = np.r_[small.centres, np.tile(small.prior(np.array([[-3.2, 0]]))[0], (15, 1))]
    weights = np.r_[small.weights, [[6.0]], np.zeros((14, 1))]
    widths = np.r_[small.stretches, np.full((15, 2), 40.0)]
    law = replace(small, centres=centres, weights=weights, widths=widths)
    failures = data.screen(law).failures
    assert 0 < failures < 32

    last = {"points": 16, "attempts": 0, "samples": 0, "screening": {"failures": failures}}
    labelled = label(reference, select(data, law, 2))
    fit, screening = refit(data, Fit.of(law), *labelled, 2, last)
    assert fit.law.points == 18 and screening.failures < failures
