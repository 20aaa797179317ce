"""Fits to made-up logs, whose truth is known. benchmarks/logs.py does the same on many more."""

import numpy as np
import pytest
from made_up_logs import RIGS, coloured, steps
from scipy.linalg import cholesky, solve_triangular, toeplitz
from scipy.signal import lfilter, lsim

from kernelmpc.core.errors import KernelMpcError
from kernelmpc.identification.fit import fit_logs
from kernelmpc.identification.membership import membership
from kernelmpc.identification.noise import Noise
from kernelmpc.identification.samples import read_samples
from kernelmpc.model.reading import read

ROWS = 150


def logged(folder, plant, *logs):
    """The model of a plant's text, and logs, each of which maps names to columns."""
    (folder / "p.yaml").write_text(
        f"{plant}\nmpc: {{horizon: 5}}\nverify: {{steps: 9}}\nlogs: {{files: [a]}}"
    )
    _, spec, model = read(folder / "p.yaml")
    samples = {}
    for i, log in enumerate(logs):
        table = np.column_stack([np.arange(ROWS), *log.values()])
        np.savetxt(folder / "a", table, delimiter=",", header=",".join(["k", *log]), comments="")
        samples[str(i)] = read_samples(folder / "a", spec.logs, model)
    return model, samples


def fitted(*arguments):
    return fit_logs(*logged(*arguments))[0]


def holds(fit, **truth):
    return all(
        fit.constants[n].range[0] <= v <= fit.constants[n].range[1] for n, v in truth.items()
    )


def lag(u, gain=2.0, pole=0.9, seed=0):
    return lfilter([0, gain * (1 - pole)], [1, -pole], u) + coloured(
        np.random.default_rng(seed), ROWS, 0.01
    )


U, V = (
    steps(np.random.default_rng(0), ROWS, 25, 0, 1),
    steps(np.random.default_rng(1), ROWS, 18, 0, 1),
)
LAG = """plant: {dt: 1, next: {x: "%s"}}
states: {x: {initial: [0, 1]}}
inputs: {u: {bounds: [0, 1]}}
"""


def test_whitening_is_the_inverse_of_the_cholesky_factor_of_the_noises_covariance():
    response = 2 * lfilter([1, -0.6], [1, -0.9], np.eye(1, 600)[0])
    covariance = toeplitz([response[k:] @ response[: 600 - k] for k in range(20)])
    exact = solve_triangular(cholesky(covariance, lower=True), np.eye(20), lower=True)
    ours = Noise(2, 0.9, 0.6).whiten(np.eye(20))
    np.testing.assert_allclose(ours.T @ ours, exact.T @ exact, atol=1e-10)


@pytest.mark.parametrize("name", RIGS)
def test_the_ranges_hold_the_truth_and_replay_notices_a_gain_that_has_left_them(tmp_path, name):
    rig, rng = RIGS[name], np.random.default_rng(1)
    truth, (spec, model) = rig.truth(rng), rig.problem(tmp_path)
    fit, _ = fit_logs(model, {"log": rig.log(tmp_path, spec, model, rng, truth)})
    assert fit.explained
    assert holds(fit, **truth)
    assert fit.unstable == (["log"] if name == "pendulum" else [])
    ranges = {constant: found.range for constant, found in fit.constants.items()}
    assert all(high < 1.6 * low for low, high in ranges.values())

    (spec, model), gain = rig.problem(tmp_path, ranges), next(iter(truth))
    assert membership(model, rig.log(tmp_path, spec, model, rng, truth)).holds
    moved = truth | {gain: 1.25 * ranges[gain][1]}
    found = membership(model, rig.log(tmp_path, spec, model, rng, moved))
    assert not found.holds
    assert found.moved[gain] == pytest.approx(moved[gain], rel=0.2)


def test_of_two_constants_that_only_act_as_a_ratio_one_is_held(tmp_path):
    plant = LAG % "0.9*x + 0.1*K/C*u + 0*idle"
    plant += "uncertain: {K: {range: [1, 30]}, C: {range: [2, 4]}, idle: {range: [-1, 3]}}"
    fit = fitted(tmp_path, plant, {"u": U, "x": lag(U)})
    assert (fit.fixed, fit.undetermined) == ({"C": ["K"]}, ["idle"])
    assert fit.constants["idle"].range == (-1, 3)
    corners = np.divide.outer(fit.constants["K"].range, fit.constants["C"].range)
    assert 1.8 < corners.min() < 2 < corners.max() < 2.2


def test_logs_add_up_and_the_ranges_cover_their_days(tmp_path):
    plant = LAG % "0.9*x + 0.1*(K*u + G*v)" + "parameters: {v: {range: [0, 1]}}\n"
    plant += "uncertain: {K: {range: [0.5, 8]}, G: {range: [-5, 5], estimate: true}}"
    days = [{"u": U, "v": 0 * V, "x": lag(U, gain, seed=i)} for i, gain in enumerate([1.9, 2.1])]
    fit = fitted(tmp_path, plant, *days, {"u": 0 * U, "v": V, "x": lag(V, -1)})
    assert holds(fit, K=1.85, G=-1)
    assert holds(fit, K=2.15)
    assert np.ptp(fit.constants["K"].range) < 0.8
    assert np.ptp(fit.constants["G"].range) < 0.3


def test_an_inputs_delay_and_gain_are_fitted_though_the_log_starts_at_the_step(tmp_path):
    plant = """plant: {dt: 1, ode: {x: (u - x)/20}}
states: {x: {initial: [0, 1]}}
inputs: {u: {bounds: [0, 1], delay: [0, 20], gain: [0.5, 2]}}"""
    x = -1.2 * np.expm1(-np.maximum(np.arange(ROWS) - 7.4, 0) / 20)
    fit = fitted(tmp_path, plant, {"u": np.ones(ROWS), "x": x})
    assert fit.best["0"] == pytest.approx({"u_delay": 7.4, "u_gain": 1.2}, rel=1e-3)
    assert holds(fit, u_delay=7.4, u_gain=1.2)


@pytest.mark.parametrize(
    ("log", "notice"),
    [
        ({"u": U, "x": lag(U, -2)}, "The model does not explain 0"),
        ({"u": U, "x": lag(U) + 85 * (np.arange(ROWS) == 50)}, "wild readings"),
        ({"u": U, "x": lag(U, 3.3)}, "The logs push K beyond 3"),
        ({"u": U / 10, "x": lag(U / 10)}, "and 0 to 1 under the controller"),
        ({"u": 100 * U, "x": lag(U)}, "in another unit"),
        ({"u": 0 * U, "x": 0 * U}, "The logs say little of K"),
    ],
)
def test_what_is_wrong_with_a_fit_is_said(tmp_path, log, notice):
    fit = fitted(tmp_path, LAG % "0.9*x + 0.1*K*u" + "uncertain: {K: {range: [1, 3]}}", log)
    assert notice in " ".join(fit.notices)


@pytest.mark.parametrize(
    ("plant", "log", "message"),
    [
        (LAG % "0.9*x + u", {"u": U, "x": U}, "nothing to fit"),
        (LAG % "0.9*x + u", {"u": U, "x": np.r_[1, U[1:] * np.nan]}, "fewer than 10 steps"),
        (LAG % "0.9*x + u", {"u": U, "y": U}, "Name the column of x"),
        (
            LAG % "K*sqrt(x) + u" + "uncertain: {K: {range: [1, 3]}}",
            {"u": U, "x": U - 9},
            "no number",
        ),
    ],
)
def test_a_fit_that_cannot_be_made_names_the_cause(tmp_path, plant, log, message):
    with pytest.raises(KernelMpcError, match=message):
        fitted(tmp_path, plant, log)


@pytest.mark.parametrize(("gain", "moved"), [(2, []), (2.4, ["u_gain"])])
def test_a_file_without_ranges_is_tested_on_its_gain(tmp_path, gain, moved):
    model, samples = logged(tmp_path, LAG % "0.9*x + 0.2*u", {"u": U, "x": lag(U, gain)})
    assert list(membership(model, samples["0"]).moved) == moved


def test_a_step_that_is_coarse_beside_the_lag_does_not_bias_it(tmp_path):
    plant = (LAG % "(K*u - x)/tau").replace("dt: 1, next", "dt: 4, substeps: 4, ode")
    plant += "uncertain: {K: {range: [1, 3]}, tau: {range: [2, 20]}}"
    fit = fitted(tmp_path, plant, {"u": U, "x": lag(U, pole=np.exp(-1 / 5))})
    assert fit.best["0"] == pytest.approx({"K": 2, "tau": 5}, rel=0.02)


def test_two_lags_that_may_change_places_are_both_covered(tmp_path):
    plant = """plant: {dt: 1, transfer: {y: 2/(a*s + 1)/(b*s + 1)*u}}
inputs: {u: {bounds: [0, 1]}}
uncertain: {a: {range: [1, 30]}, b: {range: [1, 30]}}"""
    y = lsim(([2], np.polymul([3, 1], [10, 1])), U, np.arange(ROWS), interp=False)[1]
    fit = fitted(tmp_path, plant, {"u": U, "y": y + lag(0 * U)})
    assert holds(fit, a=3, b=10)
    assert holds(fit, a=10, b=3)
    assert "rule it out" in " ".join(fit.notices)
