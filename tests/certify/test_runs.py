"""No simulated run leaves its enclosure, on random plants and laws."""

from dataclasses import replace
from fractions import Fraction

import casadi as ca
import numpy as np
import pytest
from helpers import random_law, write

from kernelmpc.certify.proof_goal import inverse_error
from kernelmpc.certify.proof_loop import Loop
from kernelmpc.certify.proof_machine import End, Task, evaluate
from kernelmpc.certify.proof_program import Graph
from kernelmpc.certify.proof_search import contains, halves, whole
from kernelmpc.core.kernels import KERNELS
from kernelmpc.core.schedule import Schedule
from kernelmpc.export.compiled import CompiledLaw
from kernelmpc.model.model import Model
from kernelmpc.model.problem import Problem, Terminal
from kernelmpc.model.reader import ProblemFile

TERMS = [
    "sin({0})*{1}",
    "tanh(3*{0})",
    "abs({0} - 0.2)",
    "{0}*{1}/(2 + {0}^2)",
    "exp(-{0}^2)",
    "where({0} > {1}, {0}, 0.3*{1})",
    "interp({0}, xs, ys)",
    "mod({0}, 0.7)",
    "sign({0})/9",
    "atan2({0}, 3 + {1})",
    "sqrt(max({0}, 0))",
    "min({0}, {1})*p",
]


def random_problem(folder, rng):
    states = [f"x{i}" for i in range(rng.integers(1, 5))]
    ode = {}
    for name in states:
        terms = [term.format(*rng.choice(states, 2)) for term in rng.choice(TERMS, 2)]
        terms += [*states, "gain*u", "delay(u, 0.4)", "push"]
        ode[name] = " + ".join(f"{0.4 * rng.normal()}*{term}" for term in terms) + f" - {name}"
    data = {
        "name": "random",
        "plant": {
            "dt": 0.2,
            "integrator": str(rng.choice(["euler", "rk4"])),
            "constants": {"xs": [-1, 0, 0.3, 2], "ys": [0.5, 0, 1, 0.2]},
            "ode": ode,
        },
        "parameters": {"p": {"range": [0.5, 1]}},
        "disturbances": {"push": {"range": [-0.01, 0.03]}},
        "uncertain": {"gain": {"range": [0.9, 1.2]}},
        "states": {name: {"initial": [-1, 1]} for name in states},
        "inputs": {"u": {"bounds": [-1, 1], "margin": 0.1, "rate": 0.5, "initial": [-0.2, 0.1]}},
        "mpc": {"horizon": 5},
        "verify": {"steps": 5},
        "export": {"precision": str(rng.choice(["float32", "float64"]))},
    }
    spec = ProblemFile(write(folder, data)).read()
    model = Model(spec)
    schedule = Schedule.of_degree(model.parameter_ranges, 2)
    origin, offset, gain = (
        0.2 * rng.normal(size=s) for s in ((3, model.nz), (3, 1), (3, 1, model.nz))
    )
    scales = np.ones(model.nz), np.ones(1)
    return spec, Problem(
        model, Terminal(schedule, origin, offset, 10 * gain, None, None, True, *scales, "")
    )


def highest(task, directions, steps, pieces):
    """Bounds on directions · state after so many steps, NaN for a piece that was lost."""
    graph = Graph(len(task.spans))
    gauge = graph.program([graph.dot(row, graph.inputs) + 100 for row in directions])
    radii = np.full(len(directions), np.inf)
    followed = replace(task, gauge=gauge, radii=radii, earliest=steps, latest=steps).follow(pieces)
    return np.where((followed.ends == End.ARRIVED)[:, None], followed.reached - 100, np.nan)


@pytest.mark.parametrize("seed", range(9))
def test_runs_of_the_compiled_c_stay_in_their_enclosure(tmp_path, seed):
    rng = np.random.default_rng(seed)
    spec, problem = random_problem(tmp_path, rng)
    model, law = problem.model, random_law(problem, list(KERNELS)[seed % 3], 4, rng)
    law = replace(law, rates=0.9 * law.rates, widths=rng.uniform(0.3, 1, law.centres.shape))
    if seed % 2:
        periods = np.r_[1.5, np.zeros(model.nz - 1)]
        law = replace(law, switch=np.r_[0, rng.normal(size=model.nz)], split=2, periods=periods)
    loop, policy = Loop(problem, law, spec.export.precision), CompiledLaw(problem, spec, law)
    task, axes = loop.task(np.full(loop.size, 10.0), 1), len(loop.axes)

    widths = 2.0 ** -rng.integers(2, 9, (24, 1))
    low = rng.random((24, axes)) * (1 - widths)
    unit = low + widths * rng.choice([0, 0, 1, 1, 0.3, 0.6], (60, 24, axes))
    state = evaluate(loop.start, unit.reshape(-1, axes))
    directions = rng.normal(size=(6, loop.size))
    advance, checked = ca.Function("next", [model.z, model.u, model.w], [model.next]), 0
    for steps in range(1, 21):
        row = np.c_[state, rng.choice(loop.disturbances[0], len(state))]
        z, w = (row[:, places] for places in loop.places)
        state[:, : loop.moving] = advance(z.T, policy(z).T, w.T).full().T[:, model.moving]
        if steps in (1, 2, 5, 20):
            bounds = highest(task, directions, steps, np.stack([low, low + widths], -1))
            assert not ((state @ directions.T).reshape(60, 24, -1) > bounds).any()
            checked += np.isfinite(bounds).mean() / 4
    assert checked > 0.5


@pytest.mark.parametrize("seed", range(6))
def test_merging_generators_loses_nothing_whatever_the_frame(seed):
    """A linear loop's reach is known exactly. The frame's way back is wrong on purpose."""
    rng, n, steps = np.random.default_rng(seed), 3, 60
    a, b = 0.97 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(n, 2))
    start, step, frame = Graph(n), Graph(n + 2), rng.normal(size=(n, n)) + 3 * np.eye(n)
    task = Task(
        start=start.program(start.inputs),
        step=step.program([step.dot(row, step.inputs) for row in np.c_[a, b]]),
        gauge=None,
        watch=start.program([]),
        radii=None,
        disturbances=np.array([[-0.1, 0.1]] * 2),
        frame=frame,
        unframe=np.linalg.inv(frame) * (1 - 0.3 * (seed % 2)),
        spans=np.full(n, 1e9),
        earliest=1,
        latest=1,
        patience=1,
        settling=1,
    )
    directions = rng.normal(size=(20, n))
    powers = [directions @ np.linalg.matrix_power(a, k) for k in range(steps + 1)]
    exact = np.maximum(powers[-1], 0).sum(1) + 0.1 * sum(np.abs(p @ b).sum(1) for p in powers[:-1])
    bounds = highest(task, directions, steps, whole(n))[0]
    assert (bounds >= exact - 1e-12).all()
    assert seed % 2 or (bounds < 5 * exact).all()


def test_the_error_of_an_inverse_is_bounded_though_it_rounds_to_0():
    assert (
        1e-14 > inverse_error(np.array([[3.0]]), np.array([[1 / 3]])) > 1 - 3 * Fraction(1 / 3) > 0
    )


def test_points_are_found_in_their_pieces():
    rng, pieces = np.random.default_rng(0), whole(3)
    for _ in range(8):
        pieces = halves(pieces, rng.integers(3, size=len(pieces)))
    pieces, points = pieces[rng.random(256) < 0.5], rng.random((300, 1, 3))
    brute = ((pieces[..., 0] <= points) & (points <= pieces[..., 1])).all(2).any(1)
    assert (contains(pieces, points[:, 0]) == brute).all()
