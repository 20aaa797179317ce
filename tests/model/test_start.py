"""The estimator's first readings, beside a Kalman filter of the test's own."""

import numpy as np
import pytest
from helpers import checked
from machines import Controller

# A block whose temperature h is seen only through a slow sensor s.
BLOCK = {
    "name": "block",
    "plant": {"dt": 1, "next": {"h": "0.98*h + 0.02*u", "s": "0.94*s + 0.06*h"}},
    "states": {"h": {"initial": [-9, 9]}, "s": {"initial": [-9, 9]}},
    "inputs": {"u": {"bounds": [-50, 50], "weight": 0.01}},
    "sensors": {"y": {"expr": "s", "noise": 0.16}},
    "mpc": {"horizon": 20, "terminal": "none"},
    "verify": {"steps": 50},
}
A = np.array([[0.98, 0], [0.06, 0.94]])


def kalman_errors(steps):
    """The standard deviation of the best linear estimate of h, after each reading."""
    covariance, errors = 18**2 / 12 * np.eye(2), []
    for _ in range(steps):
        gain = covariance[1] / (covariance[1, 1] + 0.16**2 / 3)
        covariance = covariance - np.outer(gain, covariance[1])
        errors.append(np.sqrt(covariance[0, 0]))
        covariance = A @ covariance @ A.T
    return np.array(errors)


def own_errors(problem, steps, gaps=()):
    rng, runs = np.random.default_rng(0), 500
    controller = Controller(problem, lambda z: np.zeros((len(z), 1)))
    x, errors = rng.uniform(-9, 9, (runs, 2)), []
    for step in range(steps):
        controller(x[:, 1:] + rng.uniform(-0.16, 0.16, (runs, 1)) + (np.nan if step in gaps else 0))
        errors.append(np.std(controller.argument[:, 0] - x[:, 0]))
        x = x @ A.T
    return np.array(errors)


@pytest.fixture(scope="module")
def block(tmp_path_factory):
    return checked(tmp_path_factory.mktemp("block"), BLOCK).problem


def test_a_state_behind_a_lag_is_found_nearly_as_fast_as_by_a_kalman_filter(block):
    assert (own_errors(block, 20) < 1.5 * kalman_errors(20)).all()


def test_a_later_gap_in_the_readings_does_not_start_the_gains_over(block):
    errors = own_errors(block, 40, gaps=(5, 12, 19, 26, 33))
    assert errors[20:].max() < 2 * kalman_errors(20)[-1]
