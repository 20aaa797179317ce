import math
import random

import pytest

from kernelmpc.model.expressions import number


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-9*pi/8", -9 * math.pi / 8),
        ("1 - 1e-5", 0.99999),
        ("-.inf", -math.inf),
        ("-2^2", -4),
        ("2**-1", 0.5),
        ("2^3^2", 512),
        ("8/2/2", 2),
        ("010", 10),
        ("2 − 3·4 × –1", 14),
        ("max(1, 2) + abs(-3)", 5),
        ("lambda*E + θ + on + `a b`", 2 * 3 + 5 + 7 + 11),
    ],
)
def test_values(text, value):
    assert number(text, {"lambda": 2, "E": 3, "θ": 5, "on": 7, "a b": 11}) == pytest.approx(value)


def test_random_arithmetic_agrees_with_python():
    rng = random.Random(0)

    def grow(depth):
        if not depth:
            return f"{rng.uniform(0.5, 3):.3f}"
        a, b = grow(depth - 1), grow(depth - 1)
        forms = [f"{a} + {b}", f"{a} - {b}", f"{a} * {b}", f"({a}) / (2 + cos({b}))"]
        return rng.choice([*forms, f"-({a})**2", f"sin({a})", f"({a}) * -{b}"])

    for _ in range(200):
        text = grow(4)
        assert number(text, {}) == pytest.approx(eval(text, vars(math).copy()), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').system('true')", "unknown function"),
        ("(1).real", "unexpected"),
        ("[1][0]", "unexpected"),
        ("0,5", "not a comma"),
        ("sin(0,5)", "not a comma"),
        ("2 pi", "product with"),
        ("1/0", "division by zero"),
        ("sqrt(-1)", "not a number"),
        ("9^9^9^9", "power"),
        ("(" * 60 + "1" + ")" * 60, "nested"),
        ("-" * 5000 + "1", "nested"),
        ("1+" * 6000 + "1", "longer"),
        ("", "ends too early"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, cause):
    with pytest.raises(ValueError, match=cause):
        number(text, {})
