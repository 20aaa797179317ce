"""The operations that a tape may hold. The names are those of CasADi's, in lower case."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

# These read the same in Python, in C, and in C on vectors.
FORMS = {
    "assign": "{0}",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "sq": "{0} * {0}",
    "twice": "{0} + {0}",
    "inv": "1 / {0}",
}
# Their value is 1 or 0.
COMPARISONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_UNARY = (
    "sqrt exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf "
    "floor ceil fabs"
)
_BINARY = "pow atan2 hypot fmod copysign fmin fmax"
# libm's functions, with the number of their operands.
FUNCTIONS = dict.fromkeys(_UNARY.split(), 1) | dict.fromkeys(_BINARY.split(), 2)


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: test(*values) * 1.0


# Each of CasADi's operations, on numpy's arrays.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    **{name: getattr(np, name) for name in [*FUNCTIONS, "sign"] if name != "erf"},
    **{name: _truth(getattr(operator, name)) for name in COMPARISONS},
    **{name: _truth(getattr(np, f"logical_{name}")) for name in ("not", "and", "or")},
    "assign": operator.pos,
    "div": np.divide,
    "inv": np.reciprocal,
    "sq": np.square,
    "twice": lambda a: a + a,
    "constpow": np.pow,
    "erf": np.vectorize(math.erf, otypes=[float]),
    "if_else_zero": lambda condition, a: np.where(condition != 0, a, 0.0),
}
# Code that is written for arrays uses these besides.
ON_ARRAYS: dict[str, Callable[..., Any]] = OPERATIONS | {
    "at_least": np.maximum,
    "at_most": np.minimum,
    "where": lambda condition, a, b: np.where(condition != 0, a, b),
    "finite_or": lambda a, b: np.where(np.isfinite(a), a, b),
}


def on_finite_numbers(apply: Callable[..., Any], name: str, *operands: Any) -> Any:
    """Any operation, through an `apply(name, *operands)` that knows only CasADi's."""
    if name == "where":
        condition, yes, no = operands
        otherwise = apply("if_else_zero", apply("not", condition), no)
        return apply("add", apply("if_else_zero", condition, yes), otherwise)
    if name == "finite_or":
        return operands[0]
    return apply({"at_least": "fmax", "at_most": "fmin"}.get(name, name), *operands)
