"""Inputs with levels in the exported step, and an actuator block of the test's own."""

from itertools import groupby

import casadi as ca
import numpy as np
import pytest
from firmware import Faulty, Firmware
from helpers import TINY, checked, example_data

from kernelmpc import KernelMpcError
from kernelmpc.model.blocks import Block
from kernelmpc.simulation.sampling import nominal_unknowns
from kernelmpc.simulation.simulate import Simulator

# A pump that runs either way, a valve that it must feed, and a burner with two stages.
MIXED = {
    "plant": {"dt": 1, "next": {"x": "0.95*x + 0.1*(pump + burner + valve)"}},
    "sensors": {"probe": {"expr": "x", "noise": 0.01}},
    "parameters": {"goal": {"range": [-1, 3]}},
    "states": {"x": {"initial": [-2, 4], "target": "goal"}},
    "inputs": {
        "pump": {"levels": [-1, 0, 1], "min_on": 2.5, "min_off": 2},
        "burner": {"levels": [0, 0.3, 0.6], "min_on": 4, "min_off": 6},
        "valve": {"bounds": [0, 1], "initial": 0, "rate_weight": 0.1},
    },
    "constraints": [{"expr": "valve + burner <= 1 + pump/2"}],
    "mpc": {"horizon": 10, "terminal": "none"},
    "verify": {"steps": 50},
    "export": {"precision": "float32"},
}
# For each: the least steps at each level of each input, and what must be at most 0.
CASES = {
    "mixed": (
        MIXED,
        [{-1: 3, 0: 2, 1: 3}, {0: 6, 0.3: 4, 0.6: 4}],
        lambda u: u[..., 2] + u[..., 1] - 1 - u[..., 0] / 2,
    ),
    "fermenter": (
        example_data("fermenter_relays"),
        [{0: 1, 1: 1}, {0: 3, 1: 2}],
        lambda u: u.sum(-1) - 1,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_levels_least_times_and_exclusions_hold_under_wild_readings_and_hand_overs(tmp_path, name):
    data, least, excess = CASES[name]
    found, rng, runs = Firmware(checked(tmp_path, data)), np.random.default_rng(0), 60
    in_c, in_python, faulty = found.compiled.start(runs), found.in_python(), Faulty(rng)
    given, applied, same = [], [], []

    def tick(k, y):
        given.append(u := in_c(y := faulty(y)))
        same.append(np.isclose(in_python(y), u, atol=1e-3).all(1))
        by_hand = np.zeros_like(u)
        by_hand[:, : len(least)] = np.transpose([rng.choice(list(own), runs) for own in least])
        # Half of the operators respect the constraint.
        allowed = (excess(by_hand) <= 0) | (np.arange(runs) % 2 == 1)
        applied.append(np.where((allowed & (rng.random(runs) < 0.05))[:, None], by_hand, u))
        in_c.applied(applied[-1])
        in_python.applied(applied[-1])
        return applied[-1]

    found.run(tick, runs, 300)
    given, applied, switches = np.array(given), np.array(applied), 0
    low, high = found.model.input_bounds.T
    assert np.all((low <= given) & (given <= high)) and excess(given).max() <= 0
    for i, steps in enumerate(least):
        assert set(given[..., i].round(6).ravel()) == set(steps)
        for run in range(runs):
            start = 0
            for level, stay in groupby(applied[:, run, i].round(6)):
                end = start + len(list(stay))
                locked = range(start + 1, min(start + steps[level], end + 1, len(given)))
                # The initial level may be left at once, and a broken constraint is mended first.
                for k in locked if start or level else []:
                    assert given[k, run, i].round(6) == level or excess(applied[k - 1, run]) > 0
                start, switches = end, switches + 1
    assert switches > 20 * runs
    # Rounding decides a tie between two levels, after which the runs differ for a while.
    assert np.mean(same) > 0.9


def test_the_mean_of_the_levels_is_what_was_commanded(tmp_path):
    levels = {"levels": [-0.2, 0, 0.1, 0.2], "min_on": 3, "min_off": 5}
    problem, commanded = checked(tmp_path, TINY, inputs={"u": levels}).problem, [-0.03, 0.01, 0.17]
    runs = Simulator(problem).run(
        lambda _: np.c_[commanded], np.ones((3, 1)), nominal_unknowns(problem.model, 1000, 3)
    )
    np.testing.assert_allclose(runs.inputs[400:].mean(0)[:, 0], commanded, atol=2e-3)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        ("(burner - 0.45)^2 <= 0.01", "no combination of the levels keeps"),
        ("valve^2 + pump <= 1.5", "must be linear in the other inputs"),
    ],
)
def test_a_constraint_that_cannot_be_kept_by_construction_is_refused(tmp_path, constraint, message):
    with pytest.raises(KernelMpcError, match=rf"constraints\[0\].expr: .*{message}"):
        checked(tmp_path, MIXED, constraints=[{"expr": constraint}])


def test_any_actuator_block_reaches_the_c_and_the_estimator(tmp_path, monkeypatch):
    commanded, applied, last = (ca.SX.sym(name) for name in ("commanded", "applied", "last"))
    inputs = {"commanded": commanded, "applied": applied}
    lag = Block(inputs, {"applied": last + 0.25 * (commanded - last)}, last, applied, ca.SX(0))
    monkeypatch.setattr("kernelmpc.model.step.actuator", lambda _: lag)
    found = Firmware(checked(tmp_path, TINY, sensors={"probe": {"expr": "x"}}))
    loop, x, u = found.compiled.start(1), np.array([[1.5]]), 0
    for k in range(20):
        u = u + 0.25 * (found.law(x) - u)
        np.testing.assert_allclose(loop(x if k < 5 else x * np.nan), u, atol=1e-5)
        x = 0.9 * x + u
