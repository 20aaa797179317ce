import casadi as ca
import numpy as np
import pytest

from kernelmpc.core import compiler
from kernelmpc.core.batch import BatchFunction
from kernelmpc.core.instructions import dense_function
from kernelmpc.core.scan import Recursion, Scan


@pytest.mark.parametrize("tuned", [True, False])
def test_lanes_agree_with_casadi_on_every_operation(monkeypatch, tuned):
    """Untuned, an x86 takes the code that other processors do."""
    compile_it = compiler._compiled
    monkeypatch.setattr(compiler, "_compiled", lambda *a, **_: compile_it(*a, tuned=tuned))
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    unary = "sin cos tan exp log sqrt asin acos atan sinh cosh tanh erf fabs sign floor ceil"
    values = [getattr(ca, name)(x) for name in unary.split()]
    values += [f(x, y) for f in (ca.fmin, ca.fmax, ca.atan2, ca.hypot, ca.fmod, ca.power)]
    values += [x**2.5, 1 / x, ca.if_else(ca.logic_or(x < y, ca.logic_not(x <= 1)), x, y), x == y]
    function = dense_function("all", [ca.vertcat(x, y)], [ca.vertcat(*values)])
    rng = np.random.default_rng(0)
    points = np.r_[
        rng.uniform(-1, 1, (500, 2)),
        rng.normal(size=(1500, 2)) * 10.0 ** rng.uniform(-8, 8, (1500, 1)),
        [
            [a, b]
            for a in (0, 1, -1, np.pi, np.inf, -np.inf, np.nan, 709.7, 710, -750, 1e-320, 1e200)
            for b in (0, np.nan)
        ],
    ]
    (ours,), (theirs,) = (BatchFunction(function, compiled=c)(points) for c in (True, False))
    powers = np.array([value.op() in (ca.OP_POW, ca.OP_CONSTPOW) for value in values])
    np.testing.assert_allclose(ours[:, ~powers], theirs[:, ~powers], rtol=2e-15, atol=1e-300)
    np.testing.assert_allclose(ours[:, powers], theirs[:, powers], rtol=2e-14, atol=1e-300)


@pytest.mark.parametrize("compiled", [True, False])
def test_the_adjoint_agrees_with_finite_differences(monkeypatch, compiled):
    monkeypatch.setattr(compiler, "available", lambda: compiled)
    symbols = [ca.SX.sym("v", n) for n in (2, 1, 1, 3, 2, 2, 1)]
    state, drive, data, shared, features, term, total = symbols
    after = ca.vertcat(ca.sin(shared[0] * state[1]) + total, shared[1] * state[0] + shared[2])
    parts = ca.cos(state + drive), term[0] * ca.tanh(term[1] ** 2 * features[0] + features[1])
    scan = Scan(Recursion(*symbols, *parts, after, (state - data) ** 2))
    rng = np.random.default_rng(0)
    *arrays, seeds = (rng.normal(size=shape) for shape in ((11, 2), (11, 5, 1), (11, 1), (11, 2)))

    def seeded(at):
        return (scan(at, *arrays)[0] * seeds).sum(1)

    for terms in (0, 1, 4):
        theta = rng.normal(size=3 + 2 * terms)
        steps = 1e-6 * np.eye(len(theta))
        differences = np.array([seeded(theta + h) - seeded(theta - h) for h in steps]).T / 2e-6
        np.testing.assert_allclose(scan(theta, *arrays, seeds)[1], differences, 1e-6, 1e-7)


def test_a_constant_that_ends_in_zeros_is_copied_whole():
    values = [35, 19, 11.5, 19.5, 0, 0, 0.3, 0.246187, 0.246187, 0, 0]
    source = f"static const double from[] = {{{str(values)[1:-1]}}};"
    source += "void copy(double *to) { for (int i = 0; i < 11; i++) to[i] = from[i]; }"
    copied = np.full(11, np.nan)
    compiler.build({"copy.c": source}, ["-O2"]).copy(copied.ctypes)
    assert copied.tolist() == values
