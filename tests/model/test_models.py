"""Each way to write a model, against the same plant written out, or against NumPy and SciPy."""

import math

import casadi as ca
import numpy as np
import pytest
from helpers import changed, checked, write
from scipy.optimize import brentq

from kernelmpc import KernelMpcError
from kernelmpc.model.model import Model
from kernelmpc.model.reader import ProblemFile

CART = {
    "plant": {"dt": 0.1, "ode": {"x": "v", "v": "2*x - 0.5*v + 3*u"}},
    "states": {"x": {"initial": [-1, 1]}, "v": {"initial": [-1, 1]}},
    "inputs": {"u": {"bounds": [-5, 5]}},
    "mpc": {"horizon": 15, "terminal": "ellipsoid"},
    "verify": {"steps": 20},
}
TABLE = {"xs": [-1, 0, "1/2", 2], "ys": [3, 0, 1, -1]}
PYTHON = {"dt": 0.1, "python": "model.py:f"}


def model_of(folder, **changes):
    return Model(ProblemFile(write(folder, changed(CART, **changes))).read())


def value_of(model, value, z):
    return ca.Function("f", [model.z], [value])(np.array(z, float).T).full().T


def python_model(folder, body, **changes):
    (folder / "model.py").write_text(f"import casadi as ca\ndef f(v):\n    {body}\n")
    return model_of(folder, plant=PYTHON, **changes)


@pytest.mark.parametrize(
    "plant",
    [
        {"A": [[0, 1], [2, "-1/2"]], "B": [[0], [3]]},
        {"A": [[0, 1], [2, -0.5]], "B": [0, 3]},
        {
            "algebraic": {"a": "(2 + sin(x))*(a - b) = 0", "b": "a + b = 2*push"},
            "definitions": {"push": "2*x - 0.5*v + 3*u", "half": "a/2"},
            "ode": {"x": "v", "v": "2*half"},
        },
        {
            "algebraic": {"a": "sinh(a/9) = sinh((2*x - 0.5*v + 3*u)/9)"},
            "ode": {"x": "v", "v": "a"},
        },
    ],
    ids=["matrices", "one column", "linear equations", "nonlinear equation"],
)
def test_other_forms_give_the_k_and_p_of_the_explicit_one(tmp_path, plant):
    explicit = checked(tmp_path, CART).problem.terminal
    other = checked(tmp_path, CART, plant=plant | {"dt": 0.1}).problem.terminal
    np.testing.assert_allclose(other.K, explicit.K, rtol=1e-9)
    np.testing.assert_allclose(other.P, explicit.P, rtol=1e-9)


def test_discrete_matrices_are_the_step_itself(tmp_path):
    model = model_of(
        tmp_path, plant={"dt": 9, "discrete": True, "A": [[1, 2], [3, 4]], "B": [5, 6]}
    )
    step = ca.Function("step", [model.z, model.u], [model.next])
    np.testing.assert_array_equal(step([1, -1], 2).full().ravel(), [9, 11])


def test_a_nonlinear_unknown_is_exact_with_two_derivatives_or_else_nan(tmp_path):
    model = model_of(tmp_path, plant__algebraic={"i": "exp(4*i) + i/(1 + i^2) = 2 + x"})
    i, x = model.symbols["i"], model.symbols["x"]
    rows = ca.vertcat(i, ca.gradient(i, x), ca.hessian(i, x)[0])

    def root(x):
        return brentq(lambda i: np.exp(4 * i) + i / (1 + i**2) - 2 - x, -1, 3, xtol=1e-15)

    for at in (-1, -0.2, 0.7, 3):
        low, middle, high = (root(at + h) for h in (-1e-3, 0, 1e-3))
        ours = value_of(model, rows, [[at, 0]])[0]
        assert ours[0] == pytest.approx(middle, abs=1e-13)
        assert ours[1:] == pytest.approx(
            [(high - low) / 2e-3, (high - 2 * middle + low) / 1e-6], 1e-4
        )
    assert np.isnan(value_of(model, i, [[-5, 0]]))


def test_functions_agree_with_numpy(tmp_path):
    texts = {
        "a": "interp(x, xs, ys)",
        "b": "where(-1 < x <= v, x, 2*v) + where(x != 0, 1, 0)",
        "c": "clip(x, -0.5, v)",
        "d": "mod(x, v)",
        "e": "hypot(x, v) + sqrt(x^2 + 2*v^2)",
    }
    model = model_of(tmp_path, plant__constants=TABLE, plant__definitions=texts)
    x, v = z = np.random.default_rng(0).uniform(-3, 3, (2, 200))
    expected = [
        np.interp(x, [-1, 0, 0.5, 2], TABLE["ys"]),
        np.where((x > -1) & (x <= v), x, 2 * v) + 1,
        np.clip(x, -0.5, v),
        np.mod(x, v),
        np.hypot(x, v) + np.sqrt(x**2 + 2 * v**2),
    ]
    rows = ca.vertcat(*(model.symbols[name] for name in texts))
    np.testing.assert_allclose(value_of(model, rows, z.T).T, expected, atol=1e-12)
    assert np.isfinite(value_of(model, ca.hessian(rows[-1], model.z)[0], [[0, 0]])).all()


@pytest.mark.parametrize("method", ["linear", "bspline"])
def test_a_python_models_interpolant_is_casadis(tmp_path, method):
    rng = np.random.default_rng(0)
    arguments = "t", method, [[-1, 0, 0.3, 1, 2], [-2, -1, 0.5, 2]], rng.normal(size=20).tolist()
    table = f"ca.interpolant(*{arguments})(ca.vertcat(v['x'], v['v']))"
    body = f"return {{'ode': [v['v'], v['u']], 'outputs': {{'load': {table}}}}}"
    model = python_model(tmp_path, body, constraints=[{"expr": "load <= 9"}])
    z = rng.uniform(-2.5, 2.5, (200, 2))
    expected = ca.interpolant(*arguments)(z.T).full().T - 9
    np.testing.assert_allclose(value_of(model, model.limits[-1].g, z), expected, atol=1e-10)


def test_a_delayed_input_acts_that_much_later(tmp_path):
    inputs = {"u": {}, "w": {"rate": 1}}
    plant = {"dt": 0.1, "next": {"x": "delay(u, 0.3)", "v": "delay(w, 0) + delay(u, 0.1)"}}
    model = model_of(tmp_path, plant=plant, inputs=inputs)
    assert model.arguments == ["x", "v", "u_prev", "u_prev2", "u_prev3", "w_prev"]
    step, z = ca.Function("step", [model.z, model.u], [model.next]), np.zeros(6)
    for k in range(1, 6):
        z = step(z, [k, 10 * k]).full().ravel()
    np.testing.assert_array_equal(z, [2, 54, 5, 4, 3, 50])
    python = python_model(tmp_path, "return {'next': [v['delay'](v['u'], 0.2), v['x']]}")
    assert python.arguments[2:] == ["u_prev", "u_prev2"]


def test_starts_hold_previews_as_the_plant_makes_them(tmp_path):
    goal = {"range": [0, 1], "change": 0.3, "rate": 0.05, "preview": 3}
    problem = checked(tmp_path, CART, parameters={"goal": goal}, states__x__target="goal").problem
    model, rng = problem.model, np.random.default_rng(0)
    assert model.arguments == ["x", "v", "goal", "goal_1", "goal_2"]
    step = ca.Function("step", [model.z, model.u, model.w], [model.next])
    z = problem.starts(rng.random((4000, 5)))
    after = step(z.T, 0, rng.uniform(*model.unknown_ranges.T, (4000, 3)).T).full().T
    np.testing.assert_array_equal(after[:, 2:4], z[:, 3:])
    started, moved = z[:, 3] - z[:, 2], after[:, 4] - after[:, 3]
    for size in (0.025, 0.05, 0.4):
        assert np.mean(abs(started) > size) == pytest.approx(np.mean(abs(moved) > size), abs=0.03)
    assert np.mean(abs(moved) > 0.0501) == pytest.approx(0.3 * 0.95**2, abs=0.03)
    np.testing.assert_array_equal(step(z.T, 0, model.nominal_w).full()[4], z[:, 4])


def test_an_estimated_constant_is_a_parameter_that_the_target_follows(tmp_path):
    problem = checked(
        tmp_path,
        CART,
        plant__ode__v="2*x + 3*u + pull + gust",
        uncertain={"pull": {"range": [-1, 1], "estimate": True}, "gust": {"range": [-1, 1]}},
        sensors={"x": {"expr": "2*x", "noise": 0.1}},
    ).problem
    model = problem.model
    assert (model.arguments[2], model.estimated.tolist()) == ("pull", [2])
    assert model.held.tolist() == [True, False]
    np.testing.assert_allclose(problem.target(np.array([[0, 0, 0.6]]))[1], -0.2)
    assert (
        ca.Function("y", [model.z, model.w], [model.sensors + model.sensor_errors])(
            [3, 0, 0], [1, 0.1]
        )
        == 6.1
    )


def ode(text):
    return {"plant__constants": TABLE, "plant__ode__v": text}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plant": {"dt": 1, "A": [[1, 0], [0, 1]]}}, "plant: give both A and B"),
        (
            {"plant": {"dt": 1, "A": [[1, 0], [1]], "B": [0, 1]}},
            r"plant.A: expected 2 row\(s\) of 2",
        ),
        ({"plant": {"dt": 1, "A": [[1, 0], [0, 1]], "B": [[0, 1]]}}, "plant.B: .*there are 1 of 2"),
        ({"plant__discrete": True}, "plant.discrete: it goes with A and B"),
        (ode("interp(x, ys, xs)"), "plant.ode.v: .*must rise, but row 2 is 0 after 3"),
        (ode("interp(x, xs, yz)"), "plant.ode.v: .*must name lists"),
        (ode("2*xs"), "plant.ode.v: 'xs' is a table's column"),
        (ode("u*(x > 0)"), "plant.ode.v: .*belongs in where"),
        (ode("interp(x, xs, ys)") | {"plant__constants__ys": [1, 2]}, "have 4 and 2"),
        ({"plant__constants": {"xs": [1, "a"]}}, r"plant.constants.xs\[1\]: unknown symbol"),
        (
            ode("delay(w, 0.1)") | {"disturbances": {"w": {"range": [0, 1]}}},
            "only inputs, parameters and states can be delayed, and w is none",
        ),
        ({"inputs__u__delay": 9}, "inputs.u.delay: .*at most 60 steps"),
        ({"states__x__initial": "sqrt(v)"}, "states.x.initial: at v = -1 it is nan"),
        ({"states__x__initial": "u"}, "states.x.initial: unknown symbol 'u'"),
        ({"states__x__initial": "v", "states__v__initial": "x"}, "initial: defined by itself"),
        ({"states__x__initial": "3*v", "states__x__bounds": [-2, 2]}, "-3, which is outside"),
        ({"outputs": {"y": {}}}, "outputs.y.expr: this key is required"),
        ({"outputs": {"y": {"expr": "x + u"}}}, r"outputs.y.expr: .*Write delay\(u, 0.1\)"),
        ({"outputs": {"x": {"expr": "2*x"}}}, "outputs.x: this name already stands"),
        ({"outputs": {"x": {"noise": 1}}}, "outputs.x.noise: .*under `sensors`"),
        ({"inputs__u__load": -1}, "inputs.u.load: .*cannot be below 0"),
        ({"states": None}, "states: this key is required"),
        (ode("delay(u, x)"), "must be a constant"),
        (ode("delay(u, 1e9)"), "the limit is 1000"),
        (ode("delay(u, 0.2)") | {"plant__constants__u_prev2": 1}, "a previous value of u"),
        ({"plant__algebraic": {"a": "x = v"}}, "algebraic.a: .*singular.*index 1"),
        ({"plant__algebraic": {"a": "a + b = x", "b": "2*a + 2*b = v"}}, "singular"),
        ({"plant__algebraic": {"a": "(x - 0.3)*a = 1"}}, "algebraic.a: .*singular.* on the way"),
        ({"plant__algebraic": {"a": "a^2 + 1 = x^2/9"}}, "algebraic.a: .*finds no solution"),
        ({"plant__algebraic": {"a": "a + 1"}}, "algebraic.a: an equation needs one ="),
        ({"states__x__periodic": True}, "plant.ode.v: it changes when x grows by its period"),
        ({"states__x__periodic": 360, "states__x__bounds": [-9, 9]}, "has no bounds"),
        ({"states__x__soft": 1}, "states.x.soft: .*give bounds"),
        ({"parameters": {"p": {"range": [0, 1], "preview": 3}}}, "p.preview: p never moves"),
        ({"sensors": {"y": {"expr": "x + u"}}}, "sensors.y.expr: .*before the input"),
    ],
)
def test_a_wrong_model_is_told_why(tmp_path, changes, message):
    with pytest.raises(KernelMpcError, match=message):
        checked(tmp_path, CART, **changes)


def run(model, z, inputs):
    """The nominal z after each input."""
    step, path = ca.Function("step", [model.z, model.u], [model.nominal_next]), []
    for u in inputs:
        path.append(z := step(z, u).full().ravel())
    return np.array(path)


@pytest.mark.parametrize(
    "changes",
    [
        {"plant__ode__v": "delay(u, 0.23) - v"},
        {"plant__ode__v": "delay(delay(2*u, 0.03), 0.1)/2 - v", "inputs__u__delay": 0.1},
        {"plant": {"dt": 0.1, "A": [[0, 1], [0, -1]], "B": [0, 1]}, "inputs__u__delay": 0.23},
    ],
)
def test_a_delay_between_samples_gives_the_exact_step_response(tmp_path, changes):
    model = model_of(tmp_path, **changes)
    assert model.arguments == ["x", "v", "u_prev", "u_prev2", "u_prev3"]
    late = np.maximum(0.1 * np.arange(1, 21) - 0.23, 0)
    np.testing.assert_allclose(
        run(model, np.zeros(5), [1] * 20)[:, 1], 1 - np.exp(-late), atol=1e-6
    )


@pytest.mark.parametrize("time", [0.02, 0.25, 1])
def test_a_delayed_state_follows_the_method_of_steps(tmp_path, time):
    """x' = −x(t − T) with x = 1 before 0 is solved by Σ (−1)^k (t − (k − 1) T)₊^k / k!."""
    plant = {"dt": 0.05, "substeps": 2, "ode": {"x": f"-delay(x, {time})", "v": "u"}}
    model = model_of(tmp_path, plant=plant, states__x__initial=1)
    t = 0.05 * np.arange(1, 41)
    exact = sum((-np.maximum(t - (k - 1) * time, 0)) ** k / math.factorial(k) for k in range(0, 40))
    (start,) = model.initial_set.sample(np.zeros((1, model.nz)))
    np.testing.assert_allclose(run(model, start, [0] * 40)[:, 0], exact, atol=2e-3)


def test_a_delayed_parameter_has_been_steady_and_acts_late(tmp_path):
    parameters = {"feed": {"range": [1, 2]}}
    model = model_of(tmp_path, plant__ode__v="u + delay(feed, 0.15)", parameters=parameters)
    assert model.arguments == ["x", "v", "feed", "feed_prev", "feed_prev2"]
    assert model.initial_set.sample(np.ones((1, 5))).tolist() == [[1, 1, 2, 2, 2]]
    assert model.resting(*(np.array([row]) for row in ([3, 4], [5], [6]))).tolist() == [
        [3, 4, 5, 5, 5]
    ]
    np.testing.assert_allclose(run(model, [0, 0, 1, 0, 0], [0] * 3)[:, 1], [0, 0.05, 0.15])


def test_tied_starts_lie_on_their_expression_and_in_their_box(tmp_path):
    model = model_of(tmp_path, states__x__initial="sqrt(1 - v^2/4)")
    z = model.initial_set.sample(np.random.default_rng(0).random((100, 2)))
    np.testing.assert_allclose(z[:, 0] ** 2 + z[:, 1] ** 2 / 4, 1)
    np.testing.assert_allclose(model.initial_states, [[0.75**0.5, 1], [-1, 1]])
    assert (list(model.initial_set.axes), list(model.initial_set.derived)) == (["v"], ["x"])


def test_outputs_take_over_the_weights_and_carry_limits(tmp_path):
    outputs = {"tip": {"expr": "x + 2*v", "target": 0}, "v": {"bounds": [-3, 3]}}
    model = model_of(tmp_path, outputs=outputs, constraints=[{"expr": "tip <= 9", "soft": 2}])
    assert [state.weight for state in model.states.values()] == [0, 0]
    assert [output.spec.weight for output in model.outputs.values()] == [1, 0]
    assert [limit.label for limit in model.limits[:2]] == ["v >= -3", "v <= 3"]
    assert value_of(model, model.soft_limits[0].g, [[1, 2, 0]]) == -4


@pytest.mark.parametrize(
    ("changes", "arguments", "unknowns", "covered"),
    [
        ({"mpc__offset_free": True}, ["u_load"], [], (-0.5, 0.5)),
        ({"mpc__offset_free": True, "inputs__u__load": [0, 2]}, ["u_load"], [], (0, 2)),
        ({"inputs__u__load": 1}, [], ["u_load"], (-1, 1)),
        ({"outputs": {"x": {}}, "mpc__offset_free": False}, [], [], None),
    ],
)
def test_a_load_adds_to_its_input(tmp_path, changes, arguments, unknowns, covered):
    model = model_of(tmp_path, **changes)
    assert (model.arguments[2:], model.spec.loads.get("u")) == (arguments, covered)
    assert [name for name in model.unknowns if "noise" not in name] == unknowns
    if covered:
        slopes = ca.jacobian(model.equations[1], ca.vertcat(model.u, model.symbols["u_load"]))
        assert ca.evalf(slopes).full().tolist() == [[3, 3]]
