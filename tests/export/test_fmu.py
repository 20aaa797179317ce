"""The FMU under FMPy, against the controller in Python."""

import subprocess
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from helpers import TINY, checked, random_law

from kernelmpc import Controller, KernelMpcError
from kernelmpc.export.bundling import period
from kernelmpc.export.fmu import fmu
from kernelmpc.export.source import CSource
from kernelmpc.model.step import loop_of

ODD = 'a<"&>'
PLANTS = {
    "rate": {
        "plant": {"dt": 0.1, "time_unit": "min", "next": {ODD: f"0.9*`{ODD}` + status"}},
        "states": {ODD: {"initial": [1, 2], "unit": "</m>"}},
        "inputs": {"status": {"bounds": [-1, 1], "rate": 0.05, "unit": "V"}},
    },
    "held": {
        "plant__dt": 6,
        "outputs": {"x": {"target": 0}},
        "inputs__u": {"bounds": [-2, 2], "rate": 0.2, "initial": [-1, 1]},
    },
    "relay": {
        "plant": {"dt": 6, "next": {"x": "0.9*x + u"}},
        "states__x": {"initial": [1, 2], "target": 1.5},
        "inputs__u": {"levels": [0, 0.3], "min_on": 12},
    },
    "sensor": {"plant__dt": 6, "sensors": {"y": {"expr": "2*x", "noise": 0.01, "unit": "V"}}},
}
PERIOD = 6


def build(folder, plant):
    result = checked(folder, TINY, name="1 odd", **PLANTS[plant])
    problem, spec, model = result.problem, result.spec, result.problem.model
    law, loop = random_law(problem, "matern", 3, np.random.default_rng(0)), loop_of(problem)
    source = CSource(problem, spec, law)
    exported = {
        "1_odd.h": source.header(np.tile([-5.0, 5.0], (model.nz, 1)), spec.units, "", []),
        "1_odd.c": source.code(),
        "1_odd_step.c": source.step(),
    }
    path = folder / f"{plant}.fmu"
    path.write_bytes(fmu(problem, spec, spec.units, source, ODD, exported))
    return str(path), Controller("", tuple(model.arguments), tuple(model.inputs), law, True, loop)


@pytest.fixture(scope="module")
def units(tmp_path_factory):
    return {plant: build(tmp_path_factory.mktemp(plant), plant) for plant in PLANTS}


@pytest.fixture
def running(units, tmp_path):
    path, controller = units["rate"]
    unit = fmpy.instantiate_fmu(fmpy.extract(path, tmp_path), fmpy.read_model_description(path))
    unit.setupExperiment(startTime=100)
    unit.enterInitializationMode()
    yield unit, controller
    unit.terminate()
    unit.freeInstance()


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("steps_per_tick", [1, 3])
def test_fmpy_validates_it_and_simulates_the_whole_loop(units, plant, steps_per_tick):
    path, controller = units[plant]
    assert validate_fmu(path) == []
    loop, step = controller.start(), PERIOD / steps_per_tick
    times = step * np.arange(8 * steps_per_tick + 1)
    readings = np.random.default_rng(0).uniform(1, 2, len(times))
    signals = np.rec.fromarrays([times, readings], names=["time", loop.readings[0]])
    run = fmpy.simulate_fmu(path, stop_time=times[-1], output_interval=step, input=signals)
    expected = [loop([y])[0] for y in readings[:-1:steps_per_tick]]
    # FMPy reads the outputs after each step.
    found = run[controller.inputs[0]][1:]
    np.testing.assert_allclose(found, np.repeat(expected, steps_per_tick), atol=1e-12)
    assert np.ptp(expected) > 0.01


def test_names_and_units_stay_text_and_the_sources_build_alone(units, tmp_path):
    description = fmpy.read_model_description(units["rate"][0])
    assert [(v.name, v.causality, v.unit) for v in description.modelVariables] == [
        (ODD, "input", "</m>"),
        ("status_prev", "parameter", "V"),
        ("status", "output", "V"),
        ("status_", "output", None),
        ("override", "input", None),
        ("status_applied", "input", "V"),
    ]
    assert description.description == ODD
    fmpy.extract(units["rate"][0], tmp_path)
    sources = description.buildConfigurations[0].sourceFileSets[0].sourceFiles
    flags = "-std=c99 -Wall -Wextra -Wconversion -pedantic -Werror -shared -fPIC -Wl,-z,defs"

    def names(*more):
        build = ["cc", *flags.split(), *more, *sources, "-lm"]
        subprocess.run(build, cwd=tmp_path / "sources", check=True)
        return subprocess.check_output(["nm", "-D", tmp_path / "sources/a.out"], text=True).split()

    assert "mpc_1_odd_fmi2DoStep" in names()
    # FMPy builds with the standard's declarations, which all functions must then match.
    assert "fmi2DoStep" in names(f"-I{Path(fmpy.__file__).parent / 'c-code'}")


def test_a_unit_with_an_estimator_is_told_the_held_input(units):
    path, controller = units["held"]
    loop, given = controller.start(), {"x": 1.5, "u_prev": 0.9}
    run = fmpy.simulate_fmu(path, stop_time=PERIOD, output_interval=PERIOD, start_values=given)
    loop.applied([0.9])
    assert run["u"][1] == pytest.approx(loop([1.5])[0], abs=1e-12)
    assert abs(run["u"][1] - 0.9) <= 0.2 + 1e-12


def test_an_unknown_unit_of_time_is_an_error(tmp_path):
    found = checked(tmp_path, TINY, plant__time_unit="Min")
    with pytest.raises(KernelMpcError, match=r"plant\.time_unit: 'Min'"):
        period(found.problem, found.spec.units)


def test_outputs_follow_at_once_and_only_a_step_moves_the_memory(running):
    unit, controller = running
    unit.setReal([1], [0.5])
    unit.exitInitializationMode()
    previous = 0.5
    for tick, x in enumerate([1.0, -1.0, 0.3]):
        for tried in (9.0, np.nan, x):
            unit.setReal([0], [tried])
            assert unit.getInteger([3]) == [{9.0: 1, x: 0}.get(tried, 2)]
        (expected,) = controller([x, previous])
        assert unit.getReal([2]) == pytest.approx([expected], abs=1e-12)
        saved = unit.getFMUstate()
        unit.doStep(100 + PERIOD * tick, PERIOD)
        unit.setFMUstate(saved)
        unit.freeFMUstate(saved)
        unit.doStep(100 + PERIOD * tick, PERIOD)
        previous = expected


def test_after_an_override_the_input_moves_on_from_the_applied_one(running):
    unit, controller = running
    unit.exitInitializationMode()
    unit.setReal([0, 5], [1.0, 0.7])
    unit.setBoolean([4], [True])
    for tick in range(100):
        unit.doStep(100 + PERIOD * tick, PERIOD)
    unit.setBoolean([4], [False])
    unit.setReal([0], [1.0])
    assert (unit.getBoolean([4]), unit.getReal([5])) == ([False], [0.7])
    assert unit.getReal([2]) == pytest.approx(controller([1.0, 0.7]), abs=1e-12)
    assert abs(unit.getReal([2])[0] - 0.7) <= 0.05 + 1e-12


def test_a_step_over_a_tick_warns_and_a_wrong_call_fails(running, capsys):
    unit, _ = running
    unit.exitInitializationMode()
    assert unit.fmi2DoStep(unit.component, 100, 1.5 * PERIOD, True) == 1
    assert "certificate does not hold" in capsys.readouterr().out
    for call in (lambda: unit.setReal([2], [1]), lambda: unit.doStep(np.nan, 1)):
        with pytest.raises(Exception, match="failed with status 3"):
            call()
