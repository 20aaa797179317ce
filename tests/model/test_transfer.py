"""`plant.transfer` against SciPy's step responses of the real, delayed plant."""

import casadi as ca
import numpy as np
import pytest
from helpers import changed, write
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import signal

from kernelmpc import KernelMpcError
from kernelmpc.model.model import Model
from kernelmpc.model.reader import ProblemFile
from kernelmpc.model.schema import ModelSpec

DT, STEPS = 0.5, 40
PLANT = {
    "plant": {"dt": DT, "transfer": {"y": "2*exp(-3*s)/(5*s + 1)*u"}},
    "inputs": {"u": {"bounds": [-50, 50]}},
    "mpc": {"horizon": 10, "offset_free": False},
    "verify": {"steps": 20},
}


def model_of(folder, **changes):
    return Model(ProblemFile(write(folder, changed(PLANT, **changes))).read())


def real_outputs(model, inputs, unit=0.0):
    """The outputs in real time, from rest. `inputs` maps inputs and parameters to their paths."""
    values = ca.vcat([output.value for output in model.outputs.values()])
    step = ca.Function("step", [model.z, model.u], [model.nominal_next, values])
    (z,), path = model.initial_set.sample(np.full((1, model.nz), unit)), []
    for k in range(STEPS):
        for name in set(inputs) - set(model.inputs):
            z[model.arguments.index(name)] = inputs[name][min(k + model.leads[name], STEPS - 1)]
        z, y = (part.full().ravel() for part in step(z, [inputs[n][k] for n in model.inputs]))
        path.append(y)
    late = [np.maximum(np.arange(STEPS) - output.lead, 0) for output in model.outputs.values()]
    return np.array([np.array(path)[rows, i] for i, rows in enumerate(late)])


def response(numerator, denominator, dead_time, path, *, told):
    """To a signal that is 0 before step 0 and constant between samples, by superposition."""
    times = DT * np.arange(STEPS) - dead_time
    fine = np.arange(round(10 * STEPS * DT) + 1) / 10
    unit = signal.step((numerator, denominator), T=fine)[1][np.round(10 * times).astype(int)]
    # A reading comes after a parameter's jump, and before an input's.
    arrived = times >= 0 if told else times > 0
    return np.convolve(np.diff(path, prepend=0), np.where(arrived, unit, 0))[:STEPS]


def text(coefficients):
    return " + ".join(f"({c})*s^{k}" for k, c in enumerate(coefficients[::-1]))


# Lags, integrators, a resonance and an unstable pole; lead and inverse response.
_POLES = [[3, 1], [0.7, 1], [1, 0], [4, 0.8, 1], [20, -1]]
_ENTRIES = st.tuples(
    st.sampled_from([[2.0], [-3, 1], [0.5, 2]]),
    st.lists(st.sampled_from(_POLES), min_size=1, max_size=3),
    st.integers(1, 80).map(lambda tenths: tenths / 10),
)


@settings(max_examples=25, derandomize=True, deadline=None, phases=[Phase.generate])
@given(st.lists(_ENTRIES, min_size=6, max_size=6))
def test_any_matrix_with_dead_times_is_exact_at_the_samples(tmp_path_factory, entries):
    rng, names = np.random.default_rng(0), ["u", "v", "feed"]
    paths = {name: rng.uniform(0, 1, STEPS) * (np.arange(STEPS) > 16) for name in names}
    texts, expected = [[], []], np.zeros((2, STEPS))
    for index, (numerator, poles, dead_time) in enumerate(entries):
        row, name, denominator = index // 3, names[index % 3], np.poly1d([1])
        for pole in poles:
            denominator *= np.poly1d(pole)
        below = "*".join(f"({text(pole)})" for pole in poles)
        texts[row].append(f"({text(numerator)})*exp(-{dead_time}*s)/({below})*{name}")
        expected[row] += response(
            numerator, denominator.coeffs, dead_time, paths[name], told=name == "feed"
        )
    model = model_of(
        tmp_path_factory.mktemp("transfer"),
        plant__transfer={"a": " + ".join(texts[0]), "b": " + ".join(texts[1])},
        inputs={"u": {}, "v": {}},
        parameters={"feed": {"range": [0, 1]}},
    )
    np.testing.assert_allclose(real_outputs(model, paths), expected, atol=1e-7, rtol=1e-7)


def test_the_plant_starts_at_rest_about_its_operating_point(tmp_path):
    transfer = {"y": "70 + 2*exp(-s)/(5*s + 1)^2*(u - 40) + (s + 3)/(2*s + 1)*(feed - 10)"}
    changes = {"plant__transfer": transfer, "parameters": {"feed": {"range": [9, 11]}}}
    for initial, rest in ((None, 40), (45, 45), ([30, 45], 45)):
        model = model_of(tmp_path, inputs={"u": {"initial": initial}}, **changes)
        outputs = real_outputs(model, {"u": np.full(STEPS, rest)}, unit=1)
        np.testing.assert_allclose(outputs, 70 + 2 * (rest - 40) + 3)


def test_a_long_dead_time_adds_nothing_to_the_argument(tmp_path):
    model = model_of(tmp_path, plant__transfer__y="exp(-90*s)/(5*s + 1)*u", inputs__u__delay=10)
    assert (model.arguments, model.lead) == (["y_x1"], 200)
    again = Model(
        ModelSpec.model_validate(model.spec.model_dump(include={*ModelSpec.model_fields}))
    )
    assert (again.arguments, again.lead) == (["y_x1"], 200)


def test_terms_share_an_integrator_and_a_denominator(tmp_path):
    transfer = {"y": "u/s + v/(s*(4*s + 1)) + 3*u*exp(-s)/(8*s + 2)"}
    assert model_of(tmp_path, plant__transfer=transfer, inputs={"u": {}, "v": {}}).nx == 2


def test_an_unstable_pole_that_cancels_leaves_no_state(tmp_path):
    assert model_of(tmp_path, plant__transfer__y="(3*s - 1)/((3*s - 1)*(7*s + 2))*u").nx == 1


@pytest.mark.parametrize("lags", ["(s + 1)^12", "((1e-4*s + 1)*(1e4*s + 1))"])
def test_states_at_rest_have_the_size_of_the_output(tmp_path, lags):
    model = model_of(tmp_path, plant__transfer__y=f"3*u/{lags}", inputs__u__initial=2)
    np.testing.assert_allclose(model.initial_states, 6, rtol=1e-6)


def test_outputs_that_a_constraint_ties_together_stay_in_real_time(tmp_path):
    transfer = {"a": "exp(-s)/(s + 1)*u", "b": "exp(-2*s)/(s + 1)*u", "c": "exp(-3*s)*u"}
    constraints = [{"expr": "a + b <= 1"}, {"expr": "c^2 <= 1"}]
    model = model_of(tmp_path, plant__transfer=transfer, constraints=constraints)
    assert [output.lead for output in model.outputs.values()] == [0, 0, 6]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plant__transfer__y": "(s^2 + 1)/(s + 1)*u"}, "transfer.y: a term is improper"),
        ({"plant__transfer__y": "u^2/(s + 1)"}, "transfer.y: it is nonlinear in u"),
        ({"plant__transfer__y": "sign(u)/(s + 1)"}, "transfer.y: it is nonlinear in u"),
        ({"plant__transfer__y": "u/(s + 1)*u"}, "transfer.y: it is nonlinear in u"),
        ({"plant__transfer__y": "1/(u*s + 1)"}, "a denominator holds a variable"),
        ({"plant__transfer__y": "u/(s + exp(-s))"}, "a sum of dead times"),
        ({"plant__transfer__y": "u/sqrt(s + 1)"}, "s stands in a function"),
        ({"plant__transfer__y": "exp(2*s)*u"}, "a dead time is below 0"),
        ({"plant__transfer__y": "exp(-u*s)*u"}, "with a constant T"),
        ({"plant__transfer__y": "exp(-600*s)*u"}, "1200 steps, and the limit is 1000"),
        ({"plant__transfer__y": "u + exp(-50*s)*u"}, "100 steps longer .* limit is 60"),
        ({"plant__transfer__y": "u/(s + 1)^13"}, "order may be at most 12"),
        ({"plant__transfer__y": "u/(s - 1e6)"}, "grows beyond all bounds"),
        ({"plant__transfer__y": "1/(s + 1)"}, "inputs.u: no entry"),
        ({"plant__substeps": 2}, "plant.substeps: .*discretised exactly"),
        ({"plant__constants": {"s": 1}}, "constants.s: .*Laplace"),
        ({"states": {"x": {"initial": 0}}}, "states: .*made for you"),
        ({"outputs": {"yy": {}}}, "outputs.yy: .*Did you mean 'y'"),
        ({"outputs": {"y": {"expr": "u"}}}, "outputs.y.expr: .*defines the outputs"),
        ({"constraints": [{"expr": "s*y <= 1"}]}, "in plant.transfer only"),
    ],
)
def test_a_wrong_transfer_function_is_told_why(tmp_path, changes, message):
    with pytest.raises(KernelMpcError, match=message):
        model_of(tmp_path, **changes)
