"""Every rule of the machine against Arb, which computes with 300 bits."""

import operator

import numpy as np
import pytest
from flint import arb, ctx

from kernelmpc.certify.proof_machine import enclose, evaluate
from kernelmpc.certify.proof_program import Graph, NotApplicable
from kernelmpc.certify.proof_translate import Arithmetic
from kernelmpc.core.operations import OPERATIONS
from kernelmpc.core.tape import Tape

ctx.prec = 300
SYMBOLS = 3


def matern(t):
    r = (5 * t).sqrt()
    return (1 + r + r * r / 3) * (-r).exp()


def truth(test):
    return lambda *values: arb(int(test(*values)))


def fmod(x, y):
    return x - y * ((x / y).floor() if x / y > 0 else (x / y).ceil())


_METHODS = "sqrt exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
UNARY = {
    **{name: getattr(arb, name) for name in f"{_METHODS} erf floor ceil".split()},
    "assign": operator.pos,
    "neg": operator.neg,
    "fabs": abs,
    "sign": arb.sgn,
    "inv": lambda x: 1 / x,
    "sq": lambda x: x * x,
    "twice": lambda x: x + x,
    "not": truth(lambda x: x == 0),
}
BINARY = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "pow")},
    **{name: truth(getattr(operator, name)) for name in ("lt", "le", "eq", "ne")},
    "constpow": operator.pow,
    "div": operator.truediv,
    "atan2": arb.atan2,
    "hypot": lambda x, y: (x * x + y * y).sqrt(),
    "fmod": fmod,
    "copysign": lambda x, y: -abs(x) if y < 0 else abs(x),
    "fmin": min,
    "fmax": max,
    "and": truth(lambda x, y: x != 0 and y != 0),
    "or": truth(lambda x, y: x != 0 or y != 0),
    "if_else_zero": lambda test, x: x if test != 0 else arb(0),
}


def random_forms(rng, rows, inputs):
    """Wide sets, sets as narrow as rounding, points, and inputs that move together."""
    centres = rng.normal(size=(rows, inputs, 1)) * 10.0 ** rng.choice(
        [-9, -1, 0, 0, 1, 2], (rows, inputs, 1)
    )
    sizes = 10.0 ** rng.choice([-400, -17, -15, -8, -3, -1, -0.5, 0, 1], (rows, inputs, 1))
    forms = np.c_[centres, sizes * rng.normal(size=(rows, inputs, SYMBOLS)) / 3]
    forms[::7, -1, 1:] = forms[::7, 0, 1:] * rng.choice([-1, 1, 0.3], (len(forms[::7]), 1))
    forms[::11, 0, 0] = np.round(forms[::11, 0, 0])
    return forms


def at(form, symbols):
    return sum((arb(a) * e for a, e in zip(form[1:], symbols, strict=False)), arb(form[0]))


def check(build, exact, inputs, rows=120):
    """Returns the share of the sets that were enclosed at all."""
    rng, graph = np.random.default_rng(0), Graph(inputs)
    forms = random_forms(rng, rows, inputs)
    results = enclose(graph.program([build(graph)]), forms)[:, 0]
    known = np.isfinite(results[:, -3])
    for given, result in zip(forms[known], results[known], strict=True):
        corner = np.sign(given[0, 1:])
        for symbols in [
            *np.outer([-1, -0.3, 0, 1], corner),
            *rng.choice([-1, 0.4, 1], (3, SYMBOLS)),
        ]:
            value = exact(*(at(form.tolist(), symbols.tolist()) for form in given))
            remainder, low, high = result[-3:].tolist()
            assert value.is_finite(), (given, result)
            assert not (value < low or value > high), (given, result)
            assert not abs(value - at(result.tolist(), symbols.tolist())) > remainder, (
                given,
                result,
            )
    return known.mean()


def test_every_operation_of_a_model_has_a_rule():
    assert set(OPERATIONS) == {*UNARY, *BINARY}
    with pytest.raises(NotApplicable, match="erfinv"):
        Arithmetic(Graph(1))("erfinv", 0.5)


@pytest.mark.parametrize("name", [*UNARY, *BINARY])
def test_an_operation_is_enclosed(name):
    def build(graph):
        return Arithmetic(graph)(name, *graph.inputs)

    assert check(build, (UNARY | BINARY)[name], 1 + (name in BINARY)) > 0.1


@pytest.mark.parametrize("power", [-3, -0.5, 0, 0.3, 1, 1.5, 2, 2.5, 7])
def test_a_constant_power_is_enclosed(power):
    def build(graph):
        return Arithmetic(graph)("constpow", graph.inputs[0], power)

    assert check(build, lambda x: x**power, 1) > 0.2


def test_the_matern_kernel_is_enclosed():
    def build(graph):
        return graph.apply("matern", graph.apply("sq", graph.inputs[0]))

    assert check(build, lambda x: matern(x * x), 1, 400) == 1


@pytest.mark.parametrize("seed", range(30))
def test_a_random_formula_is_enclosed(seed):
    """Its values are used several times, and so carry remainders and new symbols."""
    rng = np.random.default_rng(seed)
    names = "add sub mul mul fmin fmax sin cos atan tanh sq fabs erf neg hypot"
    steps = [("const", 0.1), ("const", -3.0)]
    for name in rng.choice(names.split(), 14).tolist():
        steps.append((name, *(2 + len(steps) - 1 - rng.integers(4, size=1 + (name in BINARY)))))
    last = 2 + len(steps) - 1
    steps += [("lt", 0, 1), ("not", last + 1), ("if_else_zero", last + 1, last)]
    steps += [("if_else_zero", last + 2, last - 1), ("add", last + 3, last + 4)]
    tape = Tape(2, steps, [last + 5])

    def exact(*values):
        return tape.run(list(values), arb, lambda name, *v: (UNARY | BINARY)[name](*v))[0]

    assert check(lambda graph: Arithmetic(graph).run(tape, graph.inputs)[0], exact, 2, 40) > 0.5


@pytest.mark.parametrize("name", [*_METHODS.split(), "erf", "inv", "sq"])
def test_the_remainder_of_a_smooth_function_is_of_second_order(name):
    graph, centre = Graph(1), 1.6 if name == "acosh" else 0.6
    program = graph.program([Arithmetic(graph)(name, *graph.inputs)])
    assert enclose(program, np.array([[[centre, 1e-4]]]))[0, 0, 2] < 1e-7
    assert evaluate(program, np.array([[centre]]))[0, 0] == pytest.approx(
        float(UNARY[name](arb(centre)))
    )


@pytest.mark.parametrize(
    ("name", "centre", "radius"),
    [("tan", 1.5, 0.1), ("tan", 0, 6.3), ("inv", 0.1, 0.2), ("sqrt", 0.1, 0.2), ("exp", 700, 20)],
)
def test_nothing_is_said_across_a_pole_or_outside_the_domain(name, centre, radius):
    graph = Graph(1)
    clipped = graph.apply("fmin", graph.apply(name, *graph.inputs), 1)
    assert np.isnan(enclose(graph.program([clipped]), np.array([[[centre, radius]]]))[0, 0, 2])


@pytest.mark.parametrize(("n", "terms"), [(1, 1), (2, 1), (1, 4), (3, 6), (7, 3)])
def test_a_sum_of_gaussians_is_enclosed(n, terms):
    rng = np.random.default_rng(n)
    table = np.c_[
        100 * rng.normal(size=terms), rng.uniform(0, 1, (terms, n)), rng.normal(size=(terms, n))
    ]

    def exact(*f):
        squares = (
            sum(
                (x * w - c) * (x * w - c) for x, w, c in zip(f, row[1:], row[1 + n :], strict=False)
            )
            for row in table.tolist()
        )
        return sum(w * (-t / 2).exp() for w, t in zip(table[:, 0].tolist(), squares, strict=True))

    def features(graph):
        return graph.gaussians(graph.inputs, table, 0)

    def with_remainders(graph):
        return graph.gaussians([graph.apply("sin", x) for x in graph.inputs], table, 0)

    assert check(features, exact, n, 200) == 1
    assert check(with_remainders, lambda *x: exact(*map(arb.sin, x)), n, 80) == 1


def test_gaussians_that_cancel_leave_a_small_remainder():
    graph, table = Graph(1), np.array([[100, 1, 0.5], [-100, 1, 0.501]])
    program = graph.program([graph.gaussians(graph.inputs, table, 0)])
    # A chord for each term would leave 0.08.
    assert enclose(program, np.array([[[0, 0.05]]]))[0, 0, 2] < 1e-3
