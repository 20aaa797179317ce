import casadi as ca
import numpy as np
import pytest

from kernelmpc.native import compiler
from kernelmpc.native.batch import BatchFunction
from kernelmpc.native.instructions import dense_function
from kernelmpc.native.scan import Scan


def test_lanes_agree_with_casadi_on_every_operation():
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
            for a in (0, 1, -1, np.pi, np.inf, -np.inf, np.nan, 710, -750)
            for b in (0, np.nan)
        ],
    ]
    (ours,), (theirs,) = (BatchFunction(function, compiled=c)(points) for c in (True, False))
    np.testing.assert_allclose(ours, theirs, rtol=2e-15, atol=1e-300)


@pytest.mark.parametrize("compiled", [True, False])
def test_the_adjoint_agrees_with_finite_differences(monkeypatch, compiled):
    monkeypatch.setattr(compiler, "available", lambda: compiled)
    symbols = state, drive, data, shared = [ca.SX.sym("v", n) for n in (2, 1, 1, 3)]
    after = ca.vertcat(ca.sin(shared[0] * state[1]) + drive, shared[1] * state[0] + shared[2])
    scan, rng = Scan(symbols, after, ca.sumsqr(state - data)), np.random.default_rng(0)
    arrays = [rng.normal(size=shape) for shape in ((11, 2), (11, 5, 1), (11, 1))]
    arrays[0][3] = np.nan
    theta = rng.normal(size=3)

    def total(at):
        return np.nansum(scan(*arrays, at, gradient=False)[0])

    differences = [(total(theta + h) - total(theta - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(scan(*arrays, theta, gradient=True)[1], differences, rtol=1e-6)
