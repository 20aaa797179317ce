from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from helpers import checked, data_for
from scipy.optimize import minimize

from kernelmpc.certify.notices import run_notices
from kernelmpc.core.controller import Controller
from kernelmpc.core.controller_file import read_controller, save
from kernelmpc.design.interpolate import Fit
from kernelmpc.design.loop import with_filter
from kernelmpc.design.prior import prior_law
from kernelmpc.design.safety_filter import safety_filter
from kernelmpc.export.compiled import CompiledLaw
from kernelmpc.model.projection import Slab, nearest_point

# Two speeds that either input can take past its limit in one step.
LIGHT = {
    "name": "light",
    "plant": {
        "dt": 0.1,
        "integrator": "euler",
        "ode": {"p": "v", "q": "w", "v": "(2 + cos(q))*(a - b)", "w": "4*b - 3*a + sin(p)"},
    },
    "states": {
        "p": {"initial": [-2, 2], "weight": 100},
        "q": {"initial": [-2, 2], "weight": 100},
        "v": {"initial": 0, "bounds": [-1, 1], "margin": 0.1},
        "w": {"initial": 0, "bounds": [-1, 1.5], "margin": 0.1},
    },
    "inputs": {name: {"bounds": [-20, 20], "weight": 0.01} for name in "ab"},
    "mpc": {"horizon": 30},
    "verify": {"steps": 40, "risk": 0.1},
}


@pytest.fixture(scope="module")
def light(tmp_path_factory):
    result = checked(tmp_path_factory.mktemp("light"), LIGHT)
    data = data_for(result)
    return data, replace(prior_law(data), safety_filter=data.safety_filter)


@pytest.mark.parametrize("seed", range(30))
def test_the_projection_is_that_of_a_qp_solver(seed):
    rng, n = np.random.default_rng(seed), 1 + seed % 3
    normals, root = rng.normal(size=(n + 3, n)), rng.normal(size=(n, n))
    low, high, point = -rng.random(n + 3), rng.random(n + 3), 3 * rng.normal(size=n)
    metric = root @ root.T + np.eye(n)
    slabs = [Slab(0, ca.DM(a), *ends) for a, *ends in zip(normals, low, high, strict=True)]
    found = nearest_point(ca.DM(point), ca.DM(np.linalg.inv(metric)), slabs, n).full()[:, 0]
    best = minimize(
        lambda v: (v - point) @ metric @ (v - point) / 100,
        np.zeros(n),
        constraints={"type": "ineq", "fun": lambda v: np.r_[normals @ v - low, high - normals @ v]},
        tol=1e-14,
    )
    np.testing.assert_allclose(found, best.x, atol=1e-5)


def test_a_filtered_law_keeps_the_speeds_whatever_its_kernels_ask(light):
    (data, law), rng = light, np.random.default_rng(0)
    wild = replace(law, centres=rng.normal(size=(5, 4)), weights=500 * rng.normal(size=(5, 2)))
    starts, unknowns = data.cases.start, data.cases.unknowns
    assert (
        data.reference.simulator.run(
            replace(wild, safety_filter=None), starts, unknowns
        ).limits.max()
        > 1
    )
    speeds = data.reference.simulator.run(wild, starts, unknowns).states[..., 2:]
    np.testing.assert_allclose(speeds.min((0, 1)), [-0.95, -0.95], atol=1e-6)
    np.testing.assert_allclose(speeds.max((0, 1)), [0.95, 1.45], atol=1e-6)
    assert np.abs(law(np.zeros((1, 4)))).max() < 1e-12


def test_the_filter_is_the_same_in_c_in_casadi_and_from_its_file(light, tmp_path):
    (data, law), z = light, np.random.default_rng(0).normal(size=(200, 4))
    save(tmp_path / "c.json", Controller("light", tuple("pqvw"), tuple("ab"), law, True))
    loaded = read_controller(tmp_path / "c.json")
    np.testing.assert_array_equal(loaded(z), law(z))
    np.testing.assert_allclose(loaded(z[0]), law(z)[0], atol=1e-9)
    np.testing.assert_allclose(loaded.to_casadi()(z.T).full().T, law(z), atol=1e-9)
    np.testing.assert_allclose(CompiledLaw(data.problem, data.spec, law)(z), law(z), atol=1e-9)


def test_the_design_takes_the_filter_only_if_it_halves_the_failures_and_says_so(light):
    data, filtered = light
    fit = with_filter(data, Fit.of(prior_law(data)), data.cases, keep_points=False)
    assert fit.law.safety_filter == filtered.safety_filter
    assert with_filter(data, fit, data.cases, keep_points=True) is fit
    solves = {"solves": 1, "fallback": 0}
    (notice,) = run_notices(data.problem, data.spec.design, filtered, solves, is_prior=True)
    assert f"{len(filtered.safety_filter.steps)} operations" in notice


def test_a_limit_that_no_input_reaches_in_one_step_gets_no_filter(tmp_path):
    assert (
        safety_filter(checked(tmp_path, states__x__bounds=[-9, 9], states__x__margin=0.1).problem)
        is None
    )
