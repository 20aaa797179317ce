"""The stored step function with clipped LQR, on plants that differ from their models."""

import numpy as np
import pytest
import yaml
from helpers import ROOT, checked, example_data
from machines import Controller, Lags, integrated

from kernelmpc import KernelMpcError
from kernelmpc.core import compiler
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.sampling import Stream
from kernelmpc.simulation.simulate import along

RUNS = 16


@pytest.fixture(autouse=True)
def no_mpc_is_compiled(monkeypatch):
    monkeypatch.setattr(compiler, "available", lambda: False)


def plant_data(name):
    return yaml.safe_load((ROOT / f"benchmarks/plants/{name}.yaml").read_text("utf-8"))


def offset_free(folder, data, **changes):
    """Without the search for a terminal set, which the LQR does not need."""
    return checked(folder, data, mpc__offset_free=True, mpc__terminal="none", **changes).problem


def test_a_ball_ends_at_its_goal_under_a_load_a_weak_motor_and_a_tilted_beam(tmp_path):
    problem, rng = offset_free(tmp_path, plant_data("ballbeam")), np.random.default_rng(0)
    assert problem.model.arguments == ["pos", "speed", "tilt", "goal", "volts_load"]
    controller, goal = Controller(problem), rng.uniform(-0.4, 0.4, RUNS)
    x = rng.uniform(-0.1, 0.1, (3, RUNS))
    for _ in range(80):
        motor = 0.9 * 0.44 * (controller(np.c_[x.T, goal])[:, 0] + 0.6)
        x = integrated(lambda x, m=motor: np.array([x[1], -7 * (x[2] + 0.005), m]), x, 0.05)
    assert np.abs(x[0] - goal).max() < 1e-3


def test_a_column_ends_at_its_set_points_with_every_gain_off_and_a_load(tmp_path):
    problem, rng = offset_free(tmp_path, plant_data("woodberry")), np.random.default_rng(0)
    gains = [[12.8, -18.9, 3.8], [6.6, -19.4, 4.9]] * rng.uniform(0.85, 1.15, (RUNS, 2, 3))
    plant = Lags(gains, [[16.7, 21, 14.9], [10.9, 14.4, 13.2]], [[1, 3, 8.1], [7, 3, 3.4]])
    told = rng.uniform([0, 0, -0.25], [0.8, 0.5, 0], (RUNS, 3))
    controller, load = Controller(problem), rng.uniform(-0.05, 0.05, (RUNS, 2))
    for _ in range(200):
        u = controller(np.c_[plant.y + rng.uniform(-0.005, 0.005, (RUNS, 2)), told])
        plant.step(np.c_[u + load, told[:, 2]])
    assert np.abs(plant.y - told[:, :2]).max() < 0.01


def test_an_unstable_reactor_holds_its_concentration_with_a_wrong_rate(tmp_path):
    problem = offset_free(tmp_path, example_data("reactor"))
    controller, factor = Controller(problem), np.array([0.9, 1.1])
    x = np.array([[0.3, 0.3], [0.64, 0.64]])

    def slope(x):
        rate = 300 * factor * x[0] * np.exp(-5 / x[1])
        cooling = 0.117 * u * (x[1] - 0.3816)
        return np.array([(1 - x[0]) / 20 - rate, (0.3947 - x[1]) / 20 + rate - cooling])

    for _ in range(250):
        u = controller(x.T)[:, 0]
        x = integrated(slope, x, 0.5, 4)
    np.testing.assert_allclose(x[0], 0.26315648, atol=1e-5)


def test_the_load_is_found_where_the_input_acts_the_other_way_round(tmp_path):
    data = {
        "plant": {"dt": 1, "next": {"x": "0.5*x + u*tanh(5*x)"}},
        "states": {"x": {"initial": [-2, 2], "target": 1}},
        "inputs": {"u": {"bounds": [0, 1]}},
        "mpc": {"horizon": 10},
        "verify": {"steps": 20},
    }
    controller = Controller(offset_free(tmp_path, data), lambda z: np.full((2, 1), 0.5))
    x = np.array([[-1.0], [1.0]])
    for _ in range(100):
        x = 0.5 * x + (controller(x) + 0.2) * np.tanh(5 * x)
    np.testing.assert_allclose(controller.argument[:, 1], 0.2, atol=1e-4)


def test_a_curved_output_has_no_offset_at_any_set_point(tmp_path):
    data = {
        "plant": {"dt": 0.5, "ode": {"a": "u - a", "b": "a + 1 - b"}},
        "parameters": {"goal": {"range": [2, 12]}},
        "states": {"a": {"initial": [1, 3]}, "b": {"initial": [2, 4]}},
        "outputs": {"power": {"expr": "a*b", "target": "goal"}},
        "inputs": {"u": {"bounds": [0, 5]}},
        "mpc": {"horizon": 10},
        "verify": {"steps": 20},
    }
    controller, goal = Controller(offset_free(tmp_path, data)), np.array([2.5, 7, 11])
    x = np.array([[2.0] * 3, [3.0] * 3])
    for _ in range(150):
        u = controller(np.c_[x.T, goal])[:, 0]
        x = integrated(lambda x, u=u: np.array([u - x[0], 0.9 * x[0] + 1 - x[1]]), x, 0.5)
    np.testing.assert_allclose(x[0] * x[1], goal, rtol=1e-5)


HEATER = {
    "plant": {"dt": 1, "ode": {"core": "(8*u - core)/20", "probe": "(core - probe)/5"}},
    "sensors": {"inner": {"expr": "core"}, "outer": {"expr": "probe"}},
    "states": {
        "core": {"initial": [0, 5], "weight": 0},
        "probe": {"initial": "core", "target": 4},
    },
    "inputs": {"u": {"bounds": [0, 1], "rate": 0.1, "weight": 0.1, "initial": 0}},
    "mpc": {"horizon": 20},
    "verify": {"steps": 50},
}


def heated(controller, steps, load=lambda k: 0):
    """The probe's temperatures, on a plant that loses heat between the core and the probe."""
    x, path = np.zeros((2, 1)), []
    for k in range(steps):
        u = controller(x.T)[:, 0] + load(k)
        x = integrated(
            lambda x, u=u: np.array([(7 * u - x[0]) / 20, (0.9 * x[0] - x[1]) / 5]), x, 1
        )
        path.append(x[1, 0])
    return np.array(path)


def test_of_two_sensors_that_disagree_the_tracked_one_is_brought_to_its_target(tmp_path):
    path = heated(Controller(offset_free(tmp_path, HEATER)), 300)
    assert path[-1] == pytest.approx(4, abs=1e-3)


def test_a_long_time_at_a_limit_winds_nothing_up(tmp_path):
    problem = offset_free(tmp_path, HEATER)
    short, long = (
        heated(Controller(problem), steps + 60, lambda k, n=steps: -0.6 * (k < n))[steps:]
        for steps in (150, 450)
    )
    assert short[0] < 3
    np.testing.assert_allclose(long, short, atol=0.01)


def test_an_estimate_stays_in_its_range(tmp_path):
    problem = checked(tmp_path, plant_data("hotend"), mpc__terminal="none").problem
    controller, rng = Controller(problem), np.random.default_rng(0)
    x, rooms = rng.uniform(20, 250, (2, RUNS)), []
    for _ in range(300):
        y = np.c_[x[1] + rng.uniform(-0.25, 0.25, RUNS), np.tile([215, 0, 0], (RUNS, 1))]
        power = controller(y)[:, 0]
        slope = (power - 0.0726 * (x[0] - 30)) / 9.1341, 0.22 * (x[0] - x[1])
        x = x + 0.16384 * np.array(slope)
        rooms.append(controller.argument[:, 5])
    assert np.min(rooms) >= 15 - 1e-9
    assert np.max(rooms) <= 35 + 1e-9
    np.testing.assert_allclose(controller.argument[:, 0], x[0], atol=1)


DELAYED = {
    "plant": {"dt": 1, "transfer": {"y": "(2*exp(-60.5*s)*u + exp(-10.2*s)*feed)/(30*s + 1)"}},
    "parameters": {"goal": {"range": [-1, 1]}, "feed": {"range": [-1, 1], "change": 0.01}},
    "outputs": {"y": {"target": "goal"}},
    "inputs": {"u": {"bounds": [-2, 2], "weight": 0, "rate_weight": 1}},
    "mpc": {"horizon": 20},
    "verify": {"steps": 200},
}


def test_the_estimate_is_the_real_output_one_dead_time_ahead(tmp_path):
    problem, rng = offset_free(tmp_path, DELAYED), np.random.default_rng(0)
    controller = Controller(problem, lambda z: rng.uniform(-1, 1, (1, 1)))
    plant, real, ahead = Lags(np.array([[[2.0, 1]]]), [[30, 30]], [[60.5, 10.2]]), [], []
    for k in range(200):
        feed = [[0.7 * (k >= 20)]]
        u = controller(np.c_[plant.y, [[0]], feed])
        real.append(plant.y[0, 0])
        ahead.append(controller.argument[0, [0, 3]])
        plant.step(np.c_[u, feed])
    output, load = np.transpose(ahead)
    # Until the feed's step is read, nothing can foresee it.
    np.testing.assert_allclose(output[20:140], real[80:], atol=1e-9)
    np.testing.assert_allclose(load, 0, atol=1e-9)


def test_noise_in_readings_from_before_the_dead_time_is_not_taken_for_a_load(tmp_path):
    problem = offset_free(tmp_path, DELAYED, outputs__y__noise=0.001)
    controller = Controller(problem, lambda z: np.zeros((1, 1)))
    for noise in (0.001, -0.001, 0.001):
        controller(np.array([[noise, 0, 0]]))
        assert controller.argument[0, 3] == 0


def test_a_start_beyond_a_limit_is_named_by_its_outputs_and_the_advice_works(tmp_path):
    # At rest under a feed of −1, y is −1.
    with pytest.raises(KernelMpcError, match=r"breaks y >= -0\.8, at y = -1, goal") as refusal:
        checked(tmp_path, DELAYED, outputs__y__bounds=[-0.8, 3])
    assert "_x1" not in str(refusal.value)
    assert "set verify.starts: feasible" in str(refusal.value)
    result = checked(tmp_path, DELAYED, outputs__y__bounds=[-0.8, 3], verify__starts="feasible")
    reference = Reference(Mpc(result.problem), 20, feasible_only=True)
    starts = reference.uniform(Stream(0), range(64))
    y = along(result.problem, result.problem.model.outputs["y"].value, starts)[:, 0]
    counts = reference.counts(starts)
    barely = starts[counts][:1]
    barely[0, 0] = -0.8 - 1e-9
    assert not reference.counts(barely)[0]
    assert counts.mean() > 0.5 and y.min() < -0.8 <= y[counts].min()


def test_a_long_dead_time_may_be_a_tenth_off_with_the_gain(tmp_path):
    controller = Controller(offset_free(tmp_path, DELAYED))
    plant = Lags(np.array([[[2.3]]]), [[30]], [[66]])
    for _ in range(700):
        plant.step(controller(np.c_[plant.y, [[0.5, 0]]]) + 0.1)
    assert plant.y[0, 0] == pytest.approx(0.5, abs=2e-3)


TWO = {
    "plant": {"dt": 1, "next": {"a": "0.8*a + u", "b": "0.8*b + v"}},
    "states": {"a": {"initial": [-1, 1]}, "b": {"initial": [-1, 1]}},
    "inputs": {"u": {"bounds": [-1, 1]}, "v": {"bounds": [-1, 1]}},
    "sensors": {"total": {"expr": "a + b"}},
    "mpc": {"horizon": 10},
    "verify": {"steps": 20},
}


@pytest.mark.parametrize(
    ("sensor", "message"),
    [
        ("a + b", "cannot tell u_load and v_load apart, .* moves a, b unseen"),
        ("a", "cannot tell v_load, .* moves b unseen. Add a sensor for b, or set mpc.offset_free"),
    ],
)
def test_loads_that_the_sensors_cannot_tell_are_named(tmp_path, sensor, message):
    with pytest.raises(KernelMpcError, match=message):
        offset_free(tmp_path, TWO, sensors__total__expr=sensor)


def test_loads_need_not_be_told_apart_if_only_their_sum_matters(tmp_path):
    result = checked(
        tmp_path, TWO, outputs={"sum": {"expr": "a + b", "target": 1}}, mpc__terminal="none"
    )
    assert any("cannot tell u_load and v_load apart" in notice for notice in result.file.notices)
    controller, x = Controller(result.problem), np.zeros((1, 2))
    for _ in range(100):
        x = [0.7, 0.85] * x + controller(x.sum(1, keepdims=True)) + [0.1, -0.2]
    assert x.sum() == pytest.approx(1, abs=1e-4)


def test_a_stable_state_that_no_sensor_sees_is_no_reason_to_refuse(tmp_path):
    controller = Controller(checked(tmp_path, TWO, sensors__total__expr="a").problem)
    x = np.ones((1, 2))
    for _ in range(60):
        x = 0.8 * x + controller(x[:, :1])
    np.testing.assert_allclose(x, 0, atol=1e-4)
