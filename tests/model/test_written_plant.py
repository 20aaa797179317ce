"""The plant as it is written, against a simulation that shares no code with it."""

import casadi as ca
import numpy as np
import pytest
import scipy_plant
from helpers import changed, write
from random_plants import random_problem

from kernelmpc.model.blocks import Block, wire
from kernelmpc.model.plant import Faults, written_plant
from kernelmpc.model.reading import read
from kernelmpc.model.scenarios import scripted
from kernelmpc.model.sensors import readings_along, sensors
from kernelmpc.mpc.checks import check
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.simulation.sampling import Stream, draw_unknowns
from kernelmpc.simulation.simulate import Simulator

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
    plant = written_plant(model, faults, instants=2)
    assert not ca.depends_on(plant.outputs["truth"], ca.vertcat(model.u, model.w))
    truth, readings, between = simulate(model, plant, z, w, u)
    real = twin(real_file or file, model, z, w, truth)
    named = {name: model.symbols[name] for name in model.spec.states}
    named |= {name: output.value for name, output in model.outputs.items()}
    at = ca.Function("at", [model.z], [ca.vcat(list(named.values()))])
    noise = [i for i, name in enumerate(model.unknowns) if name.startswith("noise")]
    readings[..., : len(noise)] -= w[..., noise].swapaxes(0, 1)
    # An ODE differs by the error of its own integrator.
    tolerance = 2e-5 if model.continuous else 1e-6
    for k in range(STEPS):
        np.testing.assert_allclose(readings[k], real.readings(), rtol=0, atol=tolerance)
        phases = (1 / 3, 2 / 3) if model.is_continuous and k % 5 == 2 else ()
        ours = [truth[k], *np.hsplit(between[k], 2)]
        for state, values in zip(ours, [real.values(), *real.step(u[:, k], phases)], strict=False):
            expected = [values[name] for name in named]
            np.testing.assert_allclose(at(state.T).full(), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("seed", range(12))
def test_a_random_plant_agrees_with_scipy_step_by_step(tmp_path, seed):
    agree(tmp_path, random_problem(seed), seed)


def rough(transfer, **changes):
    """A file with one input and one output."""
    inputs = {"u": {"bounds": [-4, 4], "initial": 0.5}}
    file = {"plant": {"dt": 1, "transfer": {"y": transfer}}, "outputs": {"y": {}}, "inputs": inputs}
    return changed(file | {"mpc": {"horizon": 5}, "verify": {"steps": 5}}, **changes)


def equations(rate, **changes):
    plant = {"dt": 1, "substeps": 4, "ode": {"x": rate}}
    file = rough("", plant=plant, states={"x": {"initial": [-1, 1]}}, mpc__offset_free=False)
    del file["outputs"]
    return changed(file, **changes)


def outputs_at(folder, file, u, unit=0.5, **constants):
    """The first output at each step, and the model's own at step 0."""
    model = read(write(folder, file))[2]
    z = model.initial_set.sample(np.full((1, model.nz), unit))
    z[:, model.loads] = 0
    w = [constants.get(n, value) for n, value in zip(model.unknowns, model.nominal_w, strict=True)]
    w, u = np.tile(w, (1, len(u), 1)), np.reshape(u, (1, -1, 1))
    readings = simulate(model, written_plant(model), z, w, u)[1]
    return readings[:, 0, 0], readings_along(model, z)[0, 0]


def test_an_outflow_drains_a_level_while_the_inflow_is_on_its_way(tmp_path):
    parameters = {"out": {"range": [0, 2.5]}}
    file = rough("50 + 0.2*exp(-20*s)/s*(u - 0.5) - 0.2/s*(out - 0.5)", parameters=parameters)
    real, ahead = outputs_at(tmp_path, file, np.full(23, 2.5), unit=1)
    np.testing.assert_allclose(real, 50 - 0.4 * np.minimum(np.arange(23), 20))
    assert ahead == pytest.approx(42)


def test_a_run_starts_at_the_rest_of_the_gain_that_was_drawn(tmp_path):
    file = rough("K/(tau*s + 1)*u", uncertain={"K": {"range": [1, 3]}, "tau": {"range": [2, 9]}})
    file["inputs"]["u"]["gain"] = [0.5, 1.5]
    real, nominal = outputs_at(tmp_path, file, np.full(4, 0.5), K=3, tau=8, u_gain=1.5)
    np.testing.assert_allclose([*real, nominal], [2.25] * 4 + [1])


@pytest.mark.parametrize(("delay", "first"), [(0, 1), (1.5, 2), (2, 3)])
def test_an_output_is_read_just_before_an_input_reaches_it(tmp_path, delay, first):
    file = rough("(3*s + 1)/(2*s + 1)*u", inputs__u__delay=delay, inputs__u__initial=0)
    assert np.flatnonzero(outputs_at(tmp_path, file, np.ones(5))[0])[0] == first


@pytest.mark.parametrize(
    "file",
    [
        rough(
            "2*u/(s - a) + u*exp(-s)/((s - a)*(3*s + 1))", uncertain={"a": {"range": [0.1, 0.2]}}
        ),
        rough("u/(s^2*(tau*s + 1)) + u/(0.01*tau*s + 1)", uncertain={"tau": {"range": [1, 3]}}),
        rough("exp(-T*s)*u", uncertain={"T": {"range": [0, 4], "nominal": 0}}),
        rough("u/(T*s + 1)", uncertain={"T": {"range": [2, 4], "estimate": True}}),
        equations(
            "u - x/4", inputs__u__delay=[0, 6], plant__integrator="implicit", plant__substeps=9
        ),
        equations("delay(u, 2*T) - delay(u, T) - x/4", uncertain={"T": {"range": [0, 2]}}),
    ],
)
def test_constants_may_stand_anywhere(tmp_path, file):
    agree(tmp_path, file)


def test_a_constant_may_bear_the_name_that_an_unknown_gain_would_have(tmp_path):
    file = rough("u_gain/(s + 1)*u", uncertain={"u_gain": {"range": [1, 3]}})
    assert outputs_at(tmp_path, file, [0.5], u_gain=3)[0] == pytest.approx(1.5)


def test_a_fault_is_the_same_as_that_edit_to_the_file(tmp_path):
    faults = Faults(late=0.5, dead_times=0.8, time_constants=1.25, gain=1.2)
    for written, real in (
        (rough("exp(-3*s)/(4*s + 1)*u"), rough("1.2*exp(-2.9*s)/(5*s + 1)*u")),
        (equations("delay(u, 3) - x/4"), equations("(1.2*delay(u, 2.9) - x/4)/1.25")),
        (equations("u", inputs__u__rate=9), equations("1.2*delay(u, 0.5)/1.25")),
    ):
        written["inputs"]["u"]["load"] = real["inputs"]["u"]["load"] = 0
        agree(tmp_path, written, faults=faults, real_file=real)


def test_a_delayed_state_follows_the_exact_solution(tmp_path):
    """ẋ = −x(t − T)/4 from x = 1 is piecewise a polynomial."""
    file = equations("u - delay(x, T)/4", uncertain={"T": {"range": [0, 4]}}, states__x__initial=1)
    file["inputs"]["u"] = {"bounds": [-4, 4]}
    time = np.arange(6)
    exact = 1 - time / 4 + np.maximum(time - 2.6, 0) ** 2 / 32
    real = outputs_at(tmp_path, file, np.zeros(6), T=2.6)[0]
    np.testing.assert_allclose(real, exact, atol=1e-3)


def test_an_ordinary_file_is_simulated_by_its_model(tmp_path):
    model = read(write(tmp_path, equations("u - x", inputs__u__delay=1.5, inputs__u__gain=[1, 2])))[
        2
    ]
    plant = written_plant(model)
    assert ca.is_equal(plant.state, model.z)
    assert ca.is_equal(plant.after, model.next)


def test_a_scenario_follows_its_script(tmp_path):
    values = {"p": "min(time/8, 1)", "q": "where(time < 3, 0, 1)", "d": "5*time", "K": 1.9}
    file = equations(
        "K*u + d + p + q + r - x/4",
        parameters={
            "p": {"range": [0, 1], "rate": 0.01, "preview": 3},
            "q": {"range": [0, 1]},
            "r": {"range": [1, 3], "change": 0.5},
        },
        disturbances={"d": {"range": [-1, 1]}},
        uncertain={"K": {"range": [1, 2]}},
        inputs__u__rate=1,
        scenarios={"up": {"steps": 10, "start": {"x": 3, "u": -2}, "values": values}},
    )
    problem = check(write(tmp_path, file)).problem
    model, (z, w) = problem.model, scripted(problem, "up", 12)
    truth = simulate(model, written_plant(model), z[None], w[None], np.zeros((1, 12, 1)))[0][:, 0]
    found = dict(zip([*model.arguments, *model.unknowns], np.c_[truth, w].T, strict=True))
    time = np.arange(12)
    expected = {"p": np.minimum(time / 8, 1), "p_2": np.minimum((time + 2) / 8, 1), "q": time >= 3}
    for name, path in (expected | {"r": 2, "d": 5 * np.minimum(time, 10), "K": 1.9}).items():
        np.testing.assert_allclose(found[name], path, atol=1e-12, err_msg=name)
    assert (found["x"][0], found["u_prev"][0]) == (3, -2)


def test_the_real_output_meets_a_previewed_step_on_time(tmp_path):
    file = rough(
        "exp(-10*s)/(5*s + 1)*u",
        parameters={"r": {"range": [0, 1], "change": 0.05, "preview": 15}},
        outputs__y__target="r",
        inputs={"u": {"bounds": [-5, 5], "weight": 0, "rate_weight": 0.1}},
        scenarios={"up": {"steps": 30, "values": {"r": "where(time < 20, 0, 1)"}}},
    )
    problem = check(write(tmp_path, file)).problem
    z, w = scripted(problem, "up")
    runs = Simulator(problem).run(Mpc(problem, compiled=False).start(), z[None], w[None])
    y = readings_along(problem.model, runs.states[:, 0])[:, 0]
    assert y[19] < 0.5 < y[20]


def test_a_start_outside_the_initial_set_is_taken_as_it_is(tmp_path):
    """As those of `verify.scope: hull` are."""
    file = rough("(s + 2)*exp(-3.5*s)/((4*s + 1)*(2*s + 1))*u", inputs__u__rate=1)
    model = read(write(tmp_path, file))[2]
    z = np.random.default_rng(0).normal(size=(RUNS, model.nz))
    w, u = draw_unknowns(model, 1, Stream(0), range(RUNS)), np.zeros((RUNS, 1, 1))
    np.testing.assert_allclose(simulate(model, written_plant(model), z, w, u)[0][0], z, atol=1e-12)
