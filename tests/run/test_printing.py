"""Text that is printed from CasADi and parsed again gives the same values."""

import casadi as ca
import numpy as np
import pytest

from kernelmpc import KernelMpcError
from kernelmpc.core.instructions import OPERATIONS
from kernelmpc.model.expressions import define, expression
from kernelmpc.run.do_mpc_printing import as_text, spelled

SYMBOLS = {name: ca.SX.sym(name) for name in ("term1", "a b")}
A, B = SYMBOLS.values()


def assert_round_trip(values):
    texts, definitions = as_text(values, {spelled(n): s for n, s in SYMBOLS.items()}, SYMBOLS)
    known = SYMBOLS | define(definitions, SYMBOLS, ())
    parsed = [expression(text, known, ()) for text in texts]
    points = np.r_[np.random.default_rng(0).uniform(-2, 2, (40, 2)), [[1, 1], [0.5, 0], [0, 0.5]]]
    expected, found = (
        ca.Function("f", [ca.vertcat(A, B)], [ca.vertcat(*v)])(points.T).full()
        for v in (values, parsed)
    )
    defined = np.isfinite(expected)
    np.testing.assert_allclose(found[defined], expected[defined], rtol=1e-9, atol=1e-12)


def test_every_operation_that_a_model_may_hold():
    def apply(operation, a, b):
        binary = "{1}" in OPERATIONS[operation]
        return ca.SX.binary(operation, a, b) if binary else ca.SX.unary(operation, a)

    assert_round_trip([apply(op, a, b) for op in OPERATIONS for a, b in ((A, B), (-A, A - B))])


def test_random_nestings_keep_their_order():
    rng = np.random.default_rng(1)
    forms = [
        *(ca.plus, ca.minus, ca.times, ca.rdivide),
        *(lambda a, _: -a, lambda a, _: a**2, lambda a, b: ca.fabs(a) ** ca.sin(b)),
    ]
    values = []
    for _ in range(60):
        pool = [A, B, ca.SX(-1.5), ca.SX(1e-7)]
        for _ in range(6):
            pool.append(forms[rng.integers(len(forms))](pool[-1], pool[rng.integers(3)]))
            pool.append(forms[rng.integers(4)](pool[rng.integers(3)], pool[-1] + A))
        values.append(pool[-1])
    assert_round_trip(values)


def test_a_deep_expression_stays_within_the_limits_of_a_file():
    value = A
    for _ in range(300):
        value = -ca.sin(value) * ca.cos(value + B)
    assert_round_trip([value])


def test_an_opaque_call_is_named():
    table = ca.interpolant("table", "linear", [[0, 1]], [0, 1])
    with pytest.raises(KernelMpcError, match="not supported: call"):
        as_text([table(A)], SYMBOLS, ())
