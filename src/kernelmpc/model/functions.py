"""The functions that an expression may call, each with its number of arguments."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import casadi as ca

# A norm has no slope at 0. With this beside its entries it has the slope 0, and the same value.
_SPECK = 1e-30


def _is_sum_of_squares(x: ca.SX) -> bool:
    terms, seen = [x], set[int]()
    while terms:
        if (term := terms.pop()).element_hash() in seen:
            continue
        seen.add(term.element_hash())
        if term.is_op(ca.OP_ADD) or term.is_op(ca.OP_TWICE):
            terms += [term.dep(i) for i in range(term.n_dep())]
        elif term.is_op(ca.OP_MUL) or term.is_op(ca.OP_DIV):
            terms += [term.dep(0), term.dep(1)]
        elif not (term.is_op(ca.OP_SQ) or (term.is_constant() and float(term) > 0)):
            return False
    return True


def sqrt(x: ca.SX) -> ca.SX:
    return ca.sqrt(x + _SPECK**2 if not x.is_constant() and _is_sum_of_squares(x) else x)


def hypot(a: ca.SX, b: ca.SX) -> ca.SX:
    return ca.hypot(a if a.is_constant() else ca.hypot(a, _SPECK), b)


def clip(x: ca.SX, low: ca.SX, high: ca.SX) -> ca.SX:
    return ca.fmin(ca.fmax(x, low), high)


def mod(x: ca.SX, y: ca.SX) -> ca.SX:
    """The remainder with the sign of y."""
    if y.is_zero():
        raise ValueError("division by zero")
    return x - y * ca.floor(x / y)


def interp(x: ca.SX, xs: Sequence[float], ys: Sequence[ca.SX | float]) -> ca.SX:
    """Linear between the rows of a table, and held at its ends."""
    if len(xs) != len(ys) or len(xs) < 2:
        sizes = f"but they have {len(xs)} and {len(ys)}"
        raise ValueError(f"a table's columns need the same number of rows, at least 2, {sizes}")
    value = ca.SX(ys[0])
    for row, ((left, first), (right, second)) in enumerate(pairwise(zip(xs, ys, strict=True))):
        if right <= left:
            order = f"but row {row + 2} is {right:g} after {left:g}"
            raise ValueError(f"a table's first column must rise, {order}")
        value += (second - first) / (right - left) * (clip(x, left, right) - left)
    return value


_ONE_ARGUMENT = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sign erf"
FUNCTIONS: dict[str, tuple[Callable[..., ca.SX], int]] = {
    **{name: (getattr(ca, name), 1) for name in _ONE_ARGUMENT.split()},
    "abs": (ca.fabs, 1),
    "atan2": (ca.atan2, 2),
    "sqrt": (sqrt, 1),
    "hypot": (hypot, 2),
    "min": (ca.fmin, 2),
    "max": (ca.fmax, 2),
    "mod": (mod, 2),
    "clip": (clip, 3),
    "where": (ca.if_else, 3),
    "interp": (interp, 3),
}
