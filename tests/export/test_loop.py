"""NAME_step and NAME_admits, against plants that are written out here."""

import numpy as np
import pytest
from helpers import ROOT, checked, data_for

from kernelmpc import Controller, KernelMpcError, load
from kernelmpc.certify.admits import Admits
from kernelmpc.core import compiler
from kernelmpc.core.controller_file import save
from kernelmpc.design.prior import prior_law
from kernelmpc.export.source import CSource
from kernelmpc.model.step import loop_of

CART = {
    "name": "c",
    "plant": {"dt": 0.1, "next": {"x": "x + 0.1*v", "v": "v + 0.1*u"}},
    "states": {"x": {"initial": [-0.5, 0.5], "bounds": [-2, 2]}, "v": {"initial": [-0.1, 0.1]}},
    "inputs": {"u": {"bounds": [-1, 1], "weight": 0.1}},
    "mpc": {"horizon": 25},
    "verify": {"steps": 30},
}
ON_A_SLOPE = {
    "plant__next__v": "v + 0.1*(u + slope)",
    "uncertain": {"slope": {"range": [-0.3, 0.3], "estimate": True}},
    "sensors": {"rail": {"expr": "x", "noise": 1e-4}},
}


class Built:
    """The clipped LQR of a problem, in C and as a stored controller."""

    def __init__(self, folder, **changes):
        result = checked(folder, CART, **changes)
        data, model = data_for(result), result.problem.model
        source, self.law = CSource(result.problem, result.spec, prior_law(data)), prior_law(data)
        self.settling, self.real = data.survey.settling, source.real
        admits = Admits(result.problem, self.law, self.real, self.settling.steps, self.settling)
        files = {
            "c.c": source.code(),
            "a.c": admits.code(source),
            "s.c": source.step(),
        }
        files["c.h"] = source.header(np.tile([-9, 9], (model.nz, 1)), {}, "", [])
        self.c, self.state = compiler.build(files, ["-O1"]), np.zeros(99)
        self.c.c_reset(self.state.ctypes)
        names = tuple(model.arguments), tuple(model.inputs)
        save(folder / "c.json", Controller("c", *names, self.law, True, source.loop))
        self.running = load(folder / "c.json").start()

    def step(self, *y):
        u = np.zeros(1, self.real)
        status = self.c.c_step(self.state.ctypes, np.array(y, self.real).ctypes, u.ctypes)
        assert self.running(y)[0] == pytest.approx(
            u[0], abs=1e-9 if self.real.itemsize == 8 else 1e-3
        )
        assert (self.running.status == 2) == (status == 2)
        return float(u[0]), status

    def applied(self, u):
        self.c.c_applied(self.state.ctypes, np.array([u], self.real).ctypes)
        self.running.applied([u])


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_admits_says_what_a_long_simulation_does(tmp_path, precision):
    built = Built(tmp_path, export={"precision": precision})
    x = starts = np.random.default_rng(0).uniform(-2.2, 2.2, (2000, 2)).astype(built.real)
    safe, settling, path = np.ones(len(x), bool), built.settling, []
    for _ in range(1000):
        safe &= np.abs(x[:, 0]) <= 2
        x = x + 0.1 * np.c_[x[:, 1], built.law(x)]
        path.append(x)
    hold = np.array(path[settling.steps - settling.hold : settling.steps])
    used = np.maximum(
        np.abs(hold).max(0) / settling.radius, np.ptp(hold, axis=0) / settling.band / 2
    )
    admitted = np.array([built.c.c_admits(row.ctypes) for row in starts], bool)
    assert 0.3 < safe.mean() < 0.8
    assert not (admitted & ~safe).any()
    assert (admitted == (safe & (used <= 1).all(1))).mean() > 0.998
    assert not built.c.c_admits(np.array([np.nan, 0], built.real).ctypes)


@pytest.mark.parametrize(("slope", "precision"), [(-0.3, "float64"), (0.2, "float32")])
def test_one_sensor_removes_the_offset_and_a_bad_reading_does_no_harm(tmp_path, slope, precision):
    built, rng = (
        Built(tmp_path, export={"precision": precision}, **ON_A_SLOPE),
        np.random.default_rng(0),
    )
    x, v, bad = 0.5, 0.1, {0: np.nan, 7: np.inf, 8: np.nan}
    for k in range(300):
        u, status = built.step(bad.get(k, x + rng.uniform(-1e-4, 1e-4)))
        assert (status == 2) == (k in bad)
        x, v = x + 0.1 * v, v + 0.1 * (u + slope)
    assert abs(x) < 1e-3
    assert built.running.argument[2] == pytest.approx(slope, abs=0.01)


def test_the_step_remembers_past_inputs_for_delays_and_rates(tmp_path):
    built = Built(tmp_path, plant__next__v="v + 0.1*delay(u, 0.2)", inputs__u__rate=0.3)
    past, rng = [0.4, 0.4], np.random.default_rng(0)
    built.applied(0.4)
    for k in range(20):
        y = rng.normal(size=2) * (np.nan if k == 9 else 1)
        u = built.step(*y)[0]
        assert u == pytest.approx(built.law(np.r_[np.nan_to_num(y), past][None])[0, 0])
        assert abs(u - past[0]) <= 0.3
        past = [u, past[0]]


def test_after_100_steps_by_hand_the_rate_is_kept_and_nothing_has_wound_up(tmp_path):
    built = Built(tmp_path, inputs__u__rate=0.2, **ON_A_SLOPE)
    x, v, slope = 0.5, 0.0, 0.2
    built.applied(-slope)
    assert abs(built.step(x)[0] + slope) <= 0.2
    for k in range(100):
        # The operator holds the cart at 1, while the law wants it at 0.
        by_hand = -slope + 0.5 * (1 - x) - 1.5 * v
        built.applied(by_hand)
        built.applied(np.nan if k == 50 else by_hand)
        x, v = x + 0.1 * v, v + 0.1 * (by_hand + slope)
        u = built.step(x)[0]
        assert abs(u - by_hand) <= 0.2
    assert built.running.argument == pytest.approx([x, v, slope, by_hand], abs=1e-3)
    fresh, handed = np.array([x, v, slope, by_hand]), []
    for _ in range(100):
        (action,) = built.law(fresh[None])[0]
        fresh = np.array(
            [fresh[0] + 0.1 * fresh[1], fresh[1] + 0.1 * (action + slope), slope, action]
        )
        x, v = x + 0.1 * v, v + 0.1 * (u + slope)
        u = built.step(x)[0]
        handed.append(x - fresh[0])
    assert np.abs(handed).max() < 5e-3


@pytest.mark.parametrize("release", ["format_1", "format_2", "format_2_sensors"])
def test_a_batch_of_stored_loops_is_its_runs_one_by_one(release):
    controller = load(ROOT / "tests/fixtures" / release / "controller.json")
    batch, singles = controller.start(), [controller.start() for _ in range(3)]
    rng = np.random.default_rng(0)
    for k in range(6):
        y = 0.1 * rng.normal(size=(3, len(batch.readings)))
        y[1, 0] = np.nan if k == 3 else y[1, 0]
        u = batch(y)
        np.testing.assert_allclose(
            u, [one(row) for one, row in zip(singles, y, strict=True)], atol=1e-11
        )
        assert batch.status.tolist() == [one.status for one in singles] == [0, 2 * (k == 3), 0]
        batch.applied(u / 2)
        for one, row in zip(singles, u / 2, strict=True):
            one.applied(row)
    batch(y)
    law = controller.law
    np.testing.assert_allclose(batch.argument[:, law.previous], u[:, law.remembered] / 2)
    with pytest.raises(KernelMpcError, match="for 2 runs, and the first call was for 3"):
        batch(y[:2])


def test_a_controller_of_format_1_runs_as_a_loop_too():
    controller = load(ROOT / "tests/fixtures/format_1/controller.json")
    running, y = controller.start(), [-1.2, 0.1, 0.3]
    first = running(y)
    np.testing.assert_allclose(running(y), controller([*y, *first]))
    assert controller.certified is None
    with pytest.raises(KernelMpcError, match="3 numbers: θ, speed, goal"):
        running([0, 0])


def test_sensors_that_cannot_tell_a_state_are_refused(tmp_path):
    with pytest.raises(KernelMpcError, match=r"sensors: .* cannot tell x\."):
        loop_of(checked(tmp_path, CART, sensors={"tacho": {"expr": "v"}}).problem)
