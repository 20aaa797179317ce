"""The plant as it is written, against a simulation that shares no code with it."""

import casadi as ca
import numpy as np
import pytest
import scipy_plant
from helpers import write
from random_plants import random_problem

from kernelmpc.model.blocks import Block, wire
from kernelmpc.model.plant import written_plant
from kernelmpc.model.reading import read
from kernelmpc.model.sensors import sensors
from kernelmpc.simulation.sampling import Stream, draw_unknowns

RUNS, STEPS = 4, 14


def simulate(model, plant, z, w, u):
    """`truth`, `readings` and `between`, each (steps, runs, …), for w and u (runs, steps, …)."""
    loop = wire([plant, sensors(model), Block({}, {"applied": model.u})])
    signals = [loop.outputs.get(name, model.z[:0]) for name in ("truth", "readings", "between")]
    step = ca.Function("step", [loop.state, model.u, model.w], [loop.after, *map(ca.vec, signals)])
    state, rows = ca.Function("start", [model.z, model.w], [loop.start])(z.T, w[:, 0].T), []
    for k in range(u.shape[1]):
        state, *values = step.map(len(z))(state, u[:, k].T, w[:, k].T)
        rows.append([value.full().T for value in values])
    return [np.array(part) for part in zip(*rows, strict=True)]


def twin(file, model, z, w, truth):
    """SciPy's plant with the same draws."""
    constants = scipy_plant.drawn(file, len(z), 0, np.random.default_rng(0))[0]
    named = dict(zip([*model.arguments, *model.unknowns], np.c_[z, w[:, 0]].T, strict=True))
    constants = {n: named.get(n, named.get(f"{n}_prev", value)) for n, value in constants.items()}
    paths = {name: w[..., model.unknowns.index(name)].T for name in file.get("disturbances", ())}
    for name, at in zip(file.get("parameters", ()), model.previews, strict=False):
        paths[name] = np.r_[truth[:-1, :, at[0]], truth[-1][:, at].T]
    return scipy_plant.Plant(file, constants, paths)


def agree(folder, file, seed=0, faults=None, real_file=None):
    model, rng = read(write(folder, file))[2], np.random.default_rng(seed)
    z = model.initial_set.sample(rng.random((RUNS, model.nz)))
    w = draw_unknowns(model, STEPS, Stream(seed), range(RUNS))
    w[..., model.drifting] = w[:, :1, model.drifting]
    u = rng.uniform(-1, 1, (RUNS, STEPS, model.nu))
    truth, readings, between = simulate(model, written_plant(model, faults, instants=2), z, w, u)
    real = twin(real_file or file, model, z, w, truth)
    named = {name: model.symbols[name] for name in model.spec.states}
    named |= {name: output.value for name, output in model.outputs.items()}
    at = ca.Function("at", [model.z], [ca.vcat(list(named.values()))])
    noise = [i for i, name in enumerate(model.unknowns) if name.startswith("noise")]
    readings[..., : len(noise)] -= w[..., noise].swapaxes(0, 1)
    # An ODE differs by the error of its own integrator.
    tolerance = 2e-5 if model.continuous else 1e-7
    for k in range(STEPS):
        np.testing.assert_allclose(readings[k], real.readings(), rtol=0, atol=tolerance)
        phases = (1 / 3, 2 / 3) if model.is_continuous and k % 5 == 2 else ()
        ours = [truth[k], *np.hsplit(between[k], 2)]
        for state, values in zip(ours, [real.values(), *real.step(u[:, k], phases)], strict=False):
            expected = [values[name] for name in named]
            np.testing.assert_allclose(at(state.T).full(), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("seed", range(16))
def test_a_random_plant_agrees_with_scipy_step_by_step(tmp_path, seed):
    agree(tmp_path, random_problem(seed), seed)
