"""The advice that comes with a fault or a broken limit can be followed to the letter."""

import re

import numpy as np
import pytest
import yaml
from helpers import PROBLEMS, changed, checked

from kernelmpc.certify import advice
from kernelmpc.certify.faults import FAULTS, settings_for
from kernelmpc.simulation.cases import Reference

HEATER = {
    "plant": {"dt": 0.5, "A": [[-0.1]], "B": [[0.1]]},
    "states": {"T": {"initial": [300, 320], "target": 330}},
    "inputs": {"Tc": {"bounds": [280, 380], "delay": 0.25}},
    "mpc": {"horizon": 8, "terminal": "none"},
    "verify": {"steps": 10},
}
MEASURED = changed(HEATER, sensors={"probe": {"expr": "T", "noise": 0.1}}, mpc__offset_free=True)


def followed(data, settings):
    """The problem with each `key: value` of the advice."""
    pairs = (re.sub(r" \(with .*", "", setting).split(": ", 1) for setting in settings)
    return changed(data, **{key.replace(".", "__"): yaml.safe_load(text) for key, text in pairs})


@pytest.mark.parametrize("data", [HEATER, MEASURED], ids=["states", "sensors"])
def test_the_advice_puts_each_fault_into_the_model(tmp_path, data):
    before = checked(tmp_path, data).problem
    advised = [settings_for(before, fault, bad_runs=True) for fault in FAULTS.values()]
    assert advised[1] == [
        "uncertain.input_gain: {range: [0.8, 1.2]} (with B multiplied by input_gain)"
    ]
    data = followed(data, [setting for settings in advised for setting in settings])
    spec = checked(tmp_path, data, plant__B=[["0.1*input_gain"]]).spec
    assert spec.inputs["Tc"].delay == 0.75
    assert spec.loads["Tc"][1] == before.model.spec.loads.get("Tc", (0, 0))[1] + 3
    (sensor,), (scale,) = spec.sensors.values(), before.terminal.z_scale[:1]
    assert sensor.noise == pytest.approx(before.model.sensor_noise.sum() + 0.01 * scale, rel=0.1)


def test_a_gain_acts_on_the_distance_from_the_nearer_bound(tmp_path):
    problem = checked(tmp_path, HEATER, plant={"dt": 1, "ode": {"T": "(Tc - T)/10"}}).problem
    assert settings_for(problem, FAULTS["gain_low"], bad_runs=False) == ["mpc.offset_free: true"]
    (setting,) = settings_for(problem, FAULTS["gain_low"], bad_runs=True)
    assert setting.endswith("(with 280 + input_gain*(Tc - 280) for Tc in the plant)")


def test_the_margin_that_is_advised_leaves_out_the_starts_that_break_the_limit(tmp_path):
    data = yaml.safe_load((PROBLEMS / "sentences/rare.yaml").read_text("utf-8"))
    problem = checked(tmp_path, data).problem
    said = advice.for_limit(problem, problem.model.limits[1], 0.0042, [-0.95])
    problem = checked(tmp_path, followed(data, [said.partition(" set ")[2][:-1]])).problem
    x = np.linspace(-1, -0.9, 200)[:, None]
    x = x[Reference(problem, 30, feasible_only=True).feasible(x)]
    assert 0.75 < (-0.9 * x + problem.terminal.K[0] * x).max() <= 0.763
