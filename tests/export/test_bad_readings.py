"""The exported step under wild, stuck and missing readings."""

import platform
import re
import subprocess
from functools import cache
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from firmware import WILD, Faulty, Firmware
from helpers import PROBLEMS, TINY, checked, example

from kernelmpc.certify.status_box import status_box
from kernelmpc.export.source import CSource
from kernelmpc.mpc.checks import check
from kernelmpc.simulation.settling import output_errors
from kernelmpc.simulation.simulate import along


@cache
def firmware(name):
    path = PROBLEMS / f"{name}.yaml"
    return Firmware(check(path) if path.exists() else example(name))


@pytest.mark.parametrize("name", ["tanks_rate", "exchanger", "reactor_offset_free", "rated"])
def test_no_reading_breaks_a_bound_or_a_rate_and_python_does_the_same(name):
    found, rng, runs = firmware(name), np.random.default_rng(0), 40
    model, faulty, last = found.model, Faulty(rng), []
    in_c, in_python, same = found.compiled.start(runs), found.in_python(), []

    def tick(_, y):
        u = in_c(y := faulty(y))
        close = np.abs(in_python(y) - u) <= 1e-3 * np.ptp(model.input_bounds, axis=1)
        same.append(close.all(1) & (in_python.status == in_c.status))
        assert np.all((model.input_bounds[:, 0] <= u) & (u <= model.input_bounds[:, 1]))
        if last:
            move = (u - last[-1])[:, model.remembered]
            assert np.all((model.rates[:, 0] <= move) & (move <= model.rates[:, 1]))
        by_hand = rng.uniform(*model.input_bounds.T, u.shape)
        last.append(np.where(rng.random((runs, 1)) < 0.05, by_hand, u))
        in_c.applied(last[-1])
        in_python.applied(last[-1])
        return last[-1]

    found.run(tick, runs, 200)
    # An estimate that follows an absurd reading may overflow, which rounding then decides.
    assert np.mean(same) > 0.99


def spoilt(found, when, ticks, steps):
    """A run for each reading and each wrong value of it, and last a sound one."""
    problem, model = found.problem, found.model
    sizes = np.r_[problem.size(model.sensors), problem.terminal.z_scale[model.told]]
    offsets = np.outer([1, -1], np.geomspace(0.03, 1000, 12)).ravel()
    which, wrong = np.array(list(product(range(len(sizes)), range(len(offsets) + len(WILD))))).T
    loop, rows, statuses, stuck = found.compiled.start(len(which) + 1), range(len(which)), [], []

    def tick(k, y):
        if k == when:
            values = np.c_[y[0][:, None] + np.outer(sizes, offsets), [WILD] * len(sizes)]
            stuck.append(values[which, wrong])
        if when <= k < when + ticks:
            y[rows, which] = stuck[0]
        u = loop(y)
        statuses.append(loop.status.copy())
        return u

    return found.run(tick, len(which) + 1, steps, unit=0.6).states, loop, np.array(statuses)


@pytest.mark.parametrize("name", ["reactor_offset_free", "ballbeam_offset_free", "exchanger"])
@pytest.mark.parametrize(("when", "most_harm"), [(0, 1), (1, 0.5), (200, 0.2)])
def test_after_a_single_wild_reading_the_plant_returns_to_its_target(name, when, most_harm):
    problem = firmware(name).problem
    states, _, statuses = spoilt(firmware(name), when, 1, 600)
    outputs = [output for output in problem.outputs if output.target is not None]
    errors = along(problem, output_errors(outputs), states) / [o.scale for o in outputs]
    assert np.abs(errors[-10:]).max() < 0.01
    assert np.abs(errors - errors[:, -1:]).max() < most_harm
    assert (statuses[when] == 2).mean() > 0.6
    assert (statuses[:, -1] < 2).all() and (statuses[when + 5 :] < 2).all()


@pytest.mark.parametrize("name", ["reactor_offset_free", "tanks_rate"])
def test_the_estimate_recovers_from_a_sensor_that_was_stuck(name):
    found = firmware(name)
    states, loop, statuses = spoilt(found, 50, 30, 500)
    error = (loop.argument() - states[-2]) / found.problem.terminal.z_scale
    assert np.abs(error[:, : found.model.nx]).max() < 0.05
    assert (statuses[100:] < 2).all()


@pytest.fixture(scope="module")
def probed(tmp_path_factory):
    sensors = {"probe": {"expr": "x", "noise": 0.001, "range": [-50, 50]}}
    return Firmware(checked(tmp_path_factory.mktemp("probed"), TINY, sensors=sensors))


@pytest.mark.parametrize(("jump", "skipped"), [(0.1, 0), (0.9, 1), (40, 3)])
def test_a_true_jump_is_followed(probed, jump, skipped):
    running, x, statuses = probed.in_python(), 1.0, []
    for k in range(100):
        x += jump * (k == 50)
        u = running([x])[0]
        statuses.append(running.status)
        assert k < 60 or running.argument[0] == pytest.approx(x, abs=0.03 * jump)
        x = 0.9 * x + u
    assert np.flatnonzero(np.equal(statuses, 2)).tolist() == list(range(50, 50 + skipped))


def test_a_reading_out_of_range_is_a_missing_one_however_long_it_lasts(probed):
    running = probed.in_python()
    for k in range(30):
        u = running([[1.0]] * 2 if k < 5 else [[51], [np.nan]])
        assert u[0] == u[1] and (running.status == 2).tolist() == [k >= 5] * 2


def test_an_ordinary_gain_error_leaves_the_argument_in_the_status_box():
    """The certified runs have seen the states' bounds, and loads of 5 % of the input's range."""
    found = firmware("reactor_offset_free")
    claim = SimpleNamespace(state_range=[(0.06, 0.46), (0.45, 0.85), (-0.1, 0.1)])
    low, high = status_box(found.problem, SimpleNamespace(claims=[claim], safety=None)).T
    running = found.in_python()
    found.run(lambda _, y: running(y) * [[0.7], [1.3]], 2, 200, unit=0.6)
    assert np.abs(running.argument[:, 2]).min() > 0.1
    assert np.all((low <= running.argument) & (running.argument <= high))


@pytest.mark.skipif(platform.machine() != "x86_64", reason="AVX-512 is of x86")
def test_gcc_12_has_no_row_of_constants_to_spoil_for_avx_512(tmp_path):
    """It stores {a, a, 0, 0} by broadcasting a from a general register."""
    found = check(PROBLEMS / "twovalve.yaml")
    source = CSource(found.problem, found.spec, Firmware(found).law)
    (tmp_path / "twovalve.h").write_text(source.declarations())
    (tmp_path / "step.c").write_text(source.step())
    command = ["cc", "-O3", "-march=skylake-avx512", "-S", "-o-", tmp_path / "step.c"]
    assert not re.search(r"vpbroadcastq\s+%r", subprocess.check_output(command, text=True))


def test_an_input_that_was_not_told_starts_from_the_target_of_the_first_reading():
    """At x = 2, a flow of 4 is at its target, which u = 0.2 holds."""
    running = firmware("rated").in_python()
    running([2, 4])
    assert running.argument[2] == pytest.approx(0.2, abs=1e-4)
