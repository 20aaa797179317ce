from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from helpers import TINY, checked, data_for

from kernelmpc.design.losses import losses_of
from kernelmpc.design.prior import prior_law
from kernelmpc.design.refine import Refiner

# An unstable plant whose input is late by an unknown share of a step.
ROUGH = {
    "plant": {"dt": 1, "next": {"x": "1.1*x + g*((1 - late)*u + late*delay(u, 1))"}},
    "uncertain": {"g": {"range": [0.5, 1.5]}, "late": {"range": [0, 1]}},
    "inputs": {"u": {"bounds": [-3, 3], "weight": 0.01}},
}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return data_for(checked(tmp_path_factory.mktemp("rough"), TINY, **ROUGH))


def radius(g, late, k):
    """Of u = k · (x, u_prev), from the characteristic polynomial."""
    a, b = 1.1 + g * (1 - late) * k[0], g * ((1 - late) * k[1] + late)
    return np.abs(np.roots([1, -a - k[1], a * k[1] - b * k[0]])).max()


def test_the_poles_are_those_of_the_characteristic_polynomial(data):
    k = np.array([-0.7, -0.2])
    law = replace(prior_law(data), gain=k[None, None])
    np.testing.assert_allclose(data.stability.radii(law), [radius(1, 0.5, k)], 1e-6)
    wanted = [radius(g, late, k) for g in (0.5, 1.5) for late in (0, 1)]
    np.testing.assert_allclose(data.robustness.radii(law), wanted, 1e-6)


def test_the_poles_gradients_are_their_difference_quotients(data):
    losses, rng, loops = losses_of(data, filtered=False), np.random.default_rng(0), data.robustness
    parameters = losses.parameters
    rows = parameters.new_rows(data.cases.start[:2], np.ones((2, 2)), np.zeros(2))
    theta = parameters.with_rows(parameters.encode(parameters.prior), rows)
    direction = rng.normal(size=len(theta)) * parameters.free(theta)
    theta += 0.1 * rng.normal(size=len(theta)) * parameters.free(theta)
    ahead, behind = (loops.excess(parameters.decode(theta + h * direction)) for h in (1e-5, -1e-5))
    by_input, wanted = partial(losses.input_gradients, theta), np.ones(ahead.shape, bool)
    slopes = np.vstack(loops.gradients(parameters.decode(theta), by_input, wanted))
    np.testing.assert_allclose(slopes @ direction, (ahead - behind).ravel() / 2e-5, 1e-3, 1e-4)


def test_a_gain_is_found_that_is_stable_on_all_plants_where_the_lqr_is_not(data):
    def worst(law):
        plants = np.random.default_rng(0).uniform([0.5, 0], [1.5, 1], (200, 2))
        return max(radius(g, late, law.gain[0, 0]) for g, late in plants)

    refiner = Refiner(losses_of(data, filtered=False), data.cases)
    parameters = refiner.parameters
    theta = refiner.stabilise(parameters.encode(parameters.prior), 40, np.random.default_rng(0))
    assert worst(parameters.decode(theta)) < 1 < worst(parameters.prior)
