"""The Kalman filter on examples with closed forms, and its tuning on rough plants."""

import numpy as np
import pytest
from helpers import checked
from machines import Controller, Lags

from kernelmpc.model.estimator_kalman import NoKalmanFilter, first_gains, steady_filter

ONE = np.eye(1)


def test_a_random_walk_gives_the_golden_ratio_by_way_of_fibonacci():
    found, golden = steady_filter(ONE, ONE, ONE, ONE), (1 + 5**0.5) / 2
    parts = found.covariance, found.gain, found.poles
    np.testing.assert_allclose([part.item() for part in parts], golden ** np.array([1, -1, -2]))
    gains = first_gains(ONE, [ONE] * 4, ONE, ONE, ONE)
    np.testing.assert_allclose(np.ravel(gains), [1 / 2, 3 / 5, 8 / 13, 21 / 34])


@pytest.mark.parametrize("index", [0.01, 1, 10])
def test_a_mass_under_random_forces_gives_the_alpha_beta_filter(index):
    """The tracking index is the acceleration's standard deviation over the reading's."""
    g = index * np.array([[0.5], [1]])
    gain = steady_filter(np.array([[1, 1], [0, 1]]), np.array([[1, 0]]), g @ g.T, ONE).gain
    r = (4 + index - (8 * index + index**2) ** 0.5) / 4
    np.testing.assert_allclose(gain[:, 0], [1 - r**2, 2 * (1 - r) ** 2])


def test_an_unstable_mode_that_is_not_seen_has_no_filter():
    with pytest.raises(NoKalmanFilter, match="Riccati"):
        steady_filter(np.diag([0.5, 2]), np.array([[1, 0]]), np.eye(2), ONE)


def test_a_dead_time_that_is_known_within_a_factor_of_five_does_not_cycle(tmp_path):
    data = {
        "plant": {"dt": 1, "transfer": {"y": "K*exp(-L*s)/(20*s + 1)*u"}},
        "uncertain": {"K": {"range": [1.6, 2.4]}, "L": {"range": [4, 20]}},
        "outputs": {"y": {"target": 1}},
        "inputs": {"u": {"bounds": [-1, 1], "weight": 0, "rate_weight": 1}},
        "mpc": {"horizon": 30, "terminal": "none"},
        "verify": {"steps": 200},
    }
    controller, errors = Controller(checked(tmp_path, data).problem), []
    plants = [Lags(np.array([[[1.6]], [[2.4]]]), [[20]], [[late]]) for late in (4, 9.5, 20)]
    for _ in range(400):
        errors.append(np.vstack([plant.y for plant in plants]) - 1)
        for plant, u in zip(plants, np.split(controller(errors[-1] + 1), 3), strict=True):
            plant.step(u)
    assert np.abs(errors[300:]).max() < 0.01
