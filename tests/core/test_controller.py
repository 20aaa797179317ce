import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from helpers import example, random_law

import kernelmpc
from kernelmpc.core.controller_file import save
from kernelmpc.core.kernels import KERNELS
from kernelmpc.core.law import Law
from kernelmpc.core.schedule import Schedule


def controller_for(name="pendulum", kernel="matern", points=3, pinned=True):
    problem = example(name).problem
    law = random_law(problem, kernel, points, np.random.default_rng(0), pinned)
    return kernelmpc.Controller(
        name, tuple(problem.model.arguments), tuple(problem.model.inputs), law
    )


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    ("name", "points", "pinned"),
    [
        ("pendulum", 0, True),
        ("pendulum", 3, False),
        ("pendulum", 100, True),
        ("quadcopter", 4, True),
        ("servo", 2, True),
    ],
)
def test_single_batch_and_casadi_agree_after_a_round_trip(tmp_path, kernel, name, points, pinned):
    original = controller_for(name, kernel, points, pinned)
    save(tmp_path / "c.json", original)
    controller = kernelmpc.load(str(tmp_path / "c.json"))
    z = np.random.default_rng(1).normal(size=(20, len(controller.arguments)))
    np.testing.assert_array_equal(controller(z), original(z))
    np.testing.assert_allclose([controller(list(row)) for row in z], controller(z), atol=1e-11)
    np.testing.assert_allclose(controller.to_casadi()(z.T).full().T, controller(z), atol=1e-11)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(controller))(z), controller(z))


@pytest.mark.parametrize("seed", range(24))
def test_single_calls_follow_any_mix_of_parameters_and_rates(seed):
    rng = np.random.default_rng(seed)
    states, inputs = rng.integers(1, 4, 2)
    parameters, points = rng.integers(0, 4, 2)
    remembered = np.flatnonzero(rng.random(inputs) < 0.5)
    schedule = Schedule.of_degree(np.sort(rng.normal(size=(parameters, 2))), 2)
    n, terms = states + parameters + len(remembered), len(schedule.powers)
    law = Law(
        kernel=list(KERNELS)[seed % len(KERNELS)],
        schedule=schedule,
        origin=rng.normal(size=(terms, n)) / terms,
        offset=rng.normal(size=(terms, inputs)) / terms,
        gain=rng.normal(size=(terms, inputs, n)) / terms,
        scale=rng.uniform(1, 3, n),
        centres=rng.normal(size=(points, n)),
        weights=rng.normal(size=(points, inputs)),
        pinned=bool(seed % 2),
        limits=rng.choice([2, np.inf], (inputs, 2)) * [-1, 1],
        remembered=remembered,
        rates=rng.choice([1, np.inf], (len(remembered), 2)) * [-1, 1],
        parameters=states + np.arange(parameters),
        previous=np.arange(n - len(remembered), n),
        periods=np.r_[2.0 * (seed % 5 == 0), np.zeros(n - 1)],
        widths=rng.uniform(0, 2, (points, n)) if seed % 4 else None,
        switch=rng.normal(size=n + 1) if seed % 7 == 1 else None,
        split=points // 2,
    )
    controller = kernelmpc.Controller("random", ("z",) * n, ("u",) * inputs, law)
    z = rng.normal(size=(50, n))
    np.testing.assert_allclose([controller(row) for row in z], controller(z), atol=1e-11)
    np.testing.assert_allclose(controller.to_casadi()(z.T).full().T, controller(z), atol=1e-11)


@pytest.mark.parametrize(
    "x",
    [
        1.0,
        [1],
        [1, 2, 3],
        np.zeros((2, 3)),
        np.zeros((1, 1, 2)),
        [[1, 2], [3]],
        ["1", "2"],
        [1j, 0],
        None,
        [np.nan, 0],
        [[0, np.inf]],
    ],
)
def test_a_wrong_argument_is_explained(x):
    with pytest.raises(kernelmpc.KernelMpcError, match=r"\(2,\) or \(batch, 2\).*theta, omega"):
        controller_for()(x)


def test_an_empty_batch():
    assert controller_for()(np.zeros((0, 2))).shape == (0, 1)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: "", "cut short"),
        (lambda text: "[]", "no valid format_version"),
        (lambda text: text.replace("4.5", "5.5"), "altered"),
        (lambda text: text.replace('"pinned": true', '"pinned": false'), "altered"),
        (lambda text: text.replace('"format_version": 4', '"format_version": 5'), "Upgrade"),
        (lambda text: '{"format_version": 1, "certified": true}', "not a controller"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage, message):
    path = tmp_path / "c.json"
    save(path, controller_for())
    path.write_text(damage(path.read_text()))
    with pytest.raises(kernelmpc.KernelMpcError, match=message):
        kernelmpc.load(path)


def test_layout_and_encoding_are_no_damage(tmp_path):
    path = tmp_path / "c.json"
    save(path, controller_for())
    path.write_text(json.dumps(json.loads(path.read_text()), indent=4, sort_keys=True), "utf-16")
    assert kernelmpc.load(path).points == 3


def test_loading_imports_only_numpy(tmp_path):
    save(tmp_path / "c.json", controller_for())
    script = (
        "import sys, numpy; before = set(sys.modules); import kernelmpc;"
        "kernelmpc.load('c.json')([0, 0]);"
        "added = {m.split('.')[0] for m in set(sys.modules) - before};"
        "print(added - sys.stdlib_module_names - {'numpy'})"
    )
    said = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert said.strip() == "{'kernelmpc'}"
