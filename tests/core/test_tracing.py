"""Recorded and printed arithmetic, against numpy on the same formula."""

import pickle
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from helpers import example, random_law

from kernelmpc import Controller, load
from kernelmpc.core import compiler
from kernelmpc.core.controller_file import save
from kernelmpc.core.instructions import record
from kernelmpc.core.operations import COMPARISONS, FORMS, FUNCTIONS, ON_ARRAYS
from kernelmpc.core.tape import Tape
from kernelmpc.core.tracing import replay, trace
from kernelmpc.core.unrolled import Unrolled
from kernelmpc.export.c_printer import CPrinter
from kernelmpc.export.compiled import FLAGS, CompiledLaw

ARITY = dict.fromkeys(ON_ARRAYS, 2) | FUNCTIONS | {"not": 1, "sign": 1, "where": 3}
ARITY |= {name: 1 + ("{1}" in form) for name, form in FORMS.items()}
# IEEE 754 fixes their results, so every way must give the same bits.
EXACT = [*FORMS, *COMPARISONS, "not", "and", "or", "sign", "where", "if_else_zero", "fabs"]
EXACT += ["fmin", "fmax", "at_least", "at_most", "finite_or"]


def random_tape(rng, names):
    steps = [("const", value) for value in (-1.5, 0.0, 1.0, 0.3)]
    for name in rng.choice(names, 25).tolist():
        count = 3 + len(steps)
        steps.append((name, *(count - rng.geometric(0.3, ARITY[name]).clip(1, count)).tolist()))
    return Tape(3, steps, [len(steps) + 2, len(steps) - 2, len(steps) - 9])


def in_c(tapes):
    functions = [
        CPrinter(np.dtype(float)).function(f"f{i}", t, {"x": 3}) for i, t in enumerate(tapes)
    ]
    source = "#include <math.h>\ntypedef double real;\n" + "\n".join(functions)
    library = compiler.build({"f.c": source.replace("static ", "")}, [*FLAGS, "-O0"])

    def call(i, x):
        out = np.empty(len(tapes[i].outputs))
        library[f"f{i}"](x.ctypes, out.ctypes)
        return out

    return call


def stays_finite(tape, x):
    return np.isfinite(replace(tape, outputs=range(3 + len(tape.steps)))(x)).all()


def test_random_tapes_have_the_same_bits_in_python_in_c_and_when_traced():
    rng = np.random.default_rng(0)
    tapes = [random_tape(rng, [*FORMS] * 3 + EXACT) for _ in range(150)]
    call, compared = in_c(tapes), 0
    for i, tape in enumerate(tapes):
        unrolled, traced = Unrolled.of(tape), trace(lambda x, tape=tape: replay(tape, x), 3)
        for x in filter(lambda x, tape=tape: stays_finite(tape, x), rng.normal(size=(3, 3))):
            for found in (unrolled.one(x.tolist()), call(i, x), traced(x)):
                np.testing.assert_array_equal(found, tape(x))
            compared += 1
    assert compared > 150


def test_every_operation_is_the_same_in_python_c_and_casadi():
    tapes = [Tape(3, [(name, *range(ARITY[name]))], [3]) for name in ON_ARRAYS]
    call, symbols = in_c(tapes), ca.SX.sym("x", 3)
    for i, tape in enumerate(tapes):
        function = ca.Function("f", [symbols], [tape.expression(symbols)])
        for x in np.array([[0.3, 1.7, -2], [1.4, -0.5, 1], [-0.6, -0.6, 3], [0, 0.2, 5]]):
            for found in (Unrolled.of(tape).one(x.tolist()), call(i, x)):
                np.testing.assert_allclose(found, tape(x), rtol=1e-14, err_msg=str(tape))
            if np.isfinite(tape(x)):
                assert float(function(x)) == pytest.approx(tape(x)[0], rel=1e-14)


def test_a_target_that_is_no_polynomial_is_followed_stored_and_counted(tmp_path):
    found, rng = example("servo"), np.random.default_rng(0)
    model, plain = found.problem.model, random_law(found.problem, "squared_exponential", 2, rng)
    angle = ca.if_else(ca.fabs(model.p) < 0.25, 0.75, ca.sqrt(ca.fabs(model.p)))
    tape = record([model.p], ca.vertcat(angle, ca.SX.zeros(3), 0.125 * angle))
    law = replace(plain, origin=0 * plain.origin, offset=0 * plain.offset, target=tape)
    save(tmp_path / "c.json", Controller("c", tuple(model.arguments), ("u",), law))
    controller, p = load(tmp_path / "c.json"), np.linspace(-1, 1, 41)
    rest = np.where(np.abs(p) < 0.25, 0.75, np.sqrt(np.abs(p)))
    z = np.c_[rest, 0 * p, p, 0 * p]
    controller(z[0])
    ways = pickle.loads(pickle.dumps(controller)), CompiledLaw(found.problem, found.spec, law)
    for u in (*(way(z) for way in ways), [controller(row) for row in z]):
        np.testing.assert_allclose(np.ravel(u), 0.125 * rest, atol=1e-12)
    assert replace(law, projection=tape).numbers == law.numbers + tape.constants > law.numbers
