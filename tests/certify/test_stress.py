"""Each fault is what it says, and the advice that comes with it can be followed to the letter."""

import re

import numpy as np
import pytest
import yaml
from helpers import changed, checked, data_for, designed

from kernelmpc.certify.comparison import SideBySide
from kernelmpc.certify.faults import FAULTS, fault_unknowns, faults_of, faulty_plant, settings_for
from kernelmpc.certify.pair import Pair
from kernelmpc.certify.stress import integrators
from kernelmpc.design.prior import prior_law
from kernelmpc.simulation.closed_loop import ClosedLoop
from kernelmpc.simulation.paths import output_values
from kernelmpc.simulation.sampling import Stream, nominal_unknowns
from kernelmpc.simulation.simulate import Simulator

QUICK = {"steps": 15, "risk": 0.1, "confidence": 0.9, "safety_risk": 0.01, "proof": "off"}
# The input has been 0, and its target is 4.
LAG = {
    "plant": {"dt": 1, "transfer": {"y": "2*exp(-2.5*s)/(10*s + 1)*u"}},
    "outputs": {"y": {"target": 8}},
    "inputs": {"u": {"bounds": [0, 10], "initial": 0}},
    "mpc": {"horizon": 15},
    "verify": QUICK,
}
# Its MPC reaches the target in one step, so nearly any fault takes it over the limit.
HASTY = {
    "plant": {"dt": 1, "ode": {"x": "u - 0.1*x"}},
    "states": {"x": {"initial": [-1, -0.5], "bounds": [-2, 0.1], "margin": 0.02}},
    "inputs": {"u": {"bounds": [-2, 2], "weight": 0.01, "initial": 0, "delay": 1}},
    "mpc": {"horizon": 6},
    "verify": QUICK,
}
SERVO = {
    "plant": {"dt": 1, "next": {"x": "0.8*x + u", "total": "total + wanted - x"}},
    "states": {"x": {"initial": [0, 1], "target": "wanted"}, "total": {"initial": [-1, 1]}},
    "parameters": {"wanted": {"range": [0.5, 1]}},
    "inputs": {"u": {"bounds": [-1, 1]}},
    "mpc": {"horizon": 10},
    "verify": QUICK | {"steps": 30},
}


def stressed(folder, problem):
    """The stress table of the clipped LQR."""
    data = data_for(checked(folder, problem))
    return SideBySide(data.reference, data.requirements, prior_law(data)).record().stress


def test_each_fault_changes_the_step_response_as_it_says(tmp_path):
    problem = checked(tmp_path, LAG).problem
    model, time = problem.model, np.arange(21)
    simulator = Simulator(problem, ClosedLoop.round_firmware(problem, faulty_plant(problem)))
    start = problem.starts(np.full((1, model.nz), 0.5))
    assert faults_of(model) == FAULTS
    for fault in (fault for fault in FAULTS.values() if not fault.load):
        w = fault_unknowns(problem, fault, nominal_unknowns(model, 20, 1), np.random.default_rng(0))
        runs = simulator.run(lambda _: np.full((1, 1), 4.0), start, w)
        since = np.maximum(time - 2.5 * fault.dead_times - fault.late, 0)
        expected = 8 * fault.gain * (1 - np.exp(-since / (10 * fault.time_constants)))
        assert output_values(problem, runs.states)[0].ravel() == pytest.approx(expected, abs=1e-3)


def test_an_integrator_may_rest_anywhere_but_a_position_may_not(tmp_path):
    load = stressed(tmp_path, SERVO)["load"]
    assert (load.advice, load.law.unsettled_share, list(load.law.offset)) == (None, 0, ["x"])
    cart = changed(SERVO, plant__next__total="total + x", states__x__target=None, parameters=None)
    assert integrators(checked(tmp_path, cart).problem) == []


def followed(problem, advice):
    """The problem with each `key: value` of the advice, and what it says in brackets."""
    settings = re.findall(r"([\w.]+): (\{.*?\}+|\[.*?\]|[\w.]*\w)", advice.partition(" set ")[2])
    edits = {key.replace(".", "__"): yaml.safe_load(text) for key, text in settings}
    if found := re.search(r"divide each derivative by (\w+)", advice):
        edits["plant__ode"] = {n: f"({f})/{found[1]}" for n, f in problem["plant"]["ode"].items()}
    return changed(problem, **edits)


def test_the_advice_for_all_faults_fits_in_one_file(tmp_path):
    problem = checked(tmp_path, LAG).problem
    lines = {s for f in FAULTS.values() for s in settings_for(problem, f, offset=True, unsafe=True)}
    assert len({line.partition(":")[0] for line in lines}) == len(lines)
    edited = followed(LAG, " set " + " and ".join(lines))
    edited["plant"]["transfer"]["y"] = "2*exp(-2.5*lateness*s)/(10*slowness*s + 1)*u"
    model = checked(tmp_path, edited).problem.model
    ranges = dict(zip(model.unknowns, model.unknown_ranges.tolist(), strict=True))
    assert ranges["u_gain"] == ranges["lateness"] == ranges["slowness"] == [0.8, 1.2]
    assert (ranges["u_delay"], model.spec.loads["u"]) == ([0, 1], (-0.8, 0.8))


@pytest.fixture(scope="module")
def hasty(tmp_path_factory):
    return stressed(tmp_path_factory.mktemp("hasty"), HASTY)


@pytest.mark.parametrize("key", ["delay", "fast", "gain_high", "load"])
def test_the_advice_gives_a_certified_law_that_stands_the_fault(tmp_path, hasty, key):
    assert hasty[key].law.bad_share > 0.2
    data = data_for(checked(tmp_path, followed(HASTY, hasty[key].advice)))
    state = designed(data)
    assert state.rounds[-1].claims

    # The faulty plant is now one of those that are drawn.
    model, stream, rows = data.problem.model, Stream(1), range(32)
    starts = data.reference.starts(stream, rows)
    w = nominal_unknowns(model, data.requirements.length, len(rows))
    faulty = {"u_delay": 2, "slowness": 0.8, "u_gain": 1.2}
    for name, value in (faulty | {"u_load": 0.12}).items():
        if name in model.unknowns:
            w[..., model.unknowns.index(name)] = value
        elif name in model.arguments:
            starts[:, model.arguments.index(name)] = value
    assert not Pair(data.reference, data.requirements, state.fit.law)(starts, w)[1].unsafe.any()
