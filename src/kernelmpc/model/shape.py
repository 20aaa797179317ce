"""What can be told of an expression from its operations."""

from itertools import chain, islice, product

import casadi as ca
import numpy as np

from kernelmpc.model.equations import column

_KINKS = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD}
_KINKS |= {ca.OP_IF_ELSE_ZERO, ca.OP_LT, ca.OP_LE, ca.OP_COPYSIGN}
_SIGNS = {ca.OP_ADD: [1, 1], ca.OP_SUB: [1, -1], ca.OP_NEG: [-1], ca.OP_TWICE: [2]}
_MOST_PIECES = 3


def has_kinks(value: ca.SX) -> bool:
    """Whether it holds an operation whose slope or value jumps."""
    function = ca.Function("value", [column(ca.symvar(value))], [value])
    return any(function.instruction_id(k) in _KINKS for k in range(function.n_instructions()))


def is_affine(value: ca.SX, v: ca.SX) -> bool:
    return not has_kinks(value) and not ca.depends_on(ca.jacobian(value, v), v)


def is_convex_quadratic(value: ca.SX, v: ca.SX) -> bool:
    """Of a scalar that holds no symbol but v."""
    hessian, gradient = ca.hessian(value, v)
    if has_kinks(value) or not is_affine(gradient, v):
        return False
    matrix = ca.evalf(hessian).full()
    size = np.abs(matrix).max()
    return bool(np.isfinite(size) and np.linalg.eigvalsh(matrix)[0] >= -1e-12 * size)


def _summands(value: ca.SX, weight: float) -> list[tuple[float, ca.SX]]:
    """weight · value as Σ w · term, taken apart only as far as it has kinks."""
    parts = [value.dep(i) for i in range(value.n_dep())] if has_kinks(value) else []
    if parts and value.op() in _SIGNS:
        signed = zip(_SIGNS[value.op()], parts, strict=True)
        return [term for sign, part in signed for term in _summands(part, sign * weight)]
    if parts and value.is_op(ca.OP_DIV) and parts[1].is_constant():
        return _summands(parts[0], weight / float(parts[1]))
    if parts and value.is_op(ca.OP_MUL):
        for factor, other in (parts, parts[::-1]):
            if factor.is_constant():
                return _summands(other, weight * float(factor))
    return [(weight, value)]


def _pieces(term: ca.SX, weight: float, v: ca.SX) -> list[ca.SX]:
    """Expressions whose maximum is weight · term."""
    if ca.depends_on(term, v):
        if term.is_op(ca.OP_FABS) and weight > 0:
            return [weight * term.dep(0), -weight * term.dep(0)]
        if term.is_op(ca.OP_FMAX if weight > 0 else ca.OP_FMIN):
            sides = (_summands(term.dep(i), weight) for i in range(2))
            sums = (product(*(_pieces(part, w, v) for w, part in side)) for side in sides)
            pieces = [sum(each, ca.SX(0)) for each in islice(chain(*sums), _MOST_PIECES + 1)]
            if len(pieces) <= _MOST_PIECES:
                return pieces
    return [weight * term]


def _never_positive(value: ca.SX) -> bool:
    """Whether a scalar is seen to be a constant ≤ 0, though it may be written as a − (a + 1)."""
    symbols = column(ca.symvar(value))
    points = np.random.default_rng(0).uniform(0.1, 3, (symbols.numel(), 8)) ** 3
    values = ca.Function("value", [symbols], [value])(points).full()
    return bool(values.max() <= 0 and np.ptp(values) <= 1e-9 * (1 + np.abs(values).max()))


def split_hinges(cost: ca.SX, v: ca.SX) -> tuple[ca.SX, ca.SX]:
    """f and a vector g such that cost = f + Σ max(g, 0), where g takes the kinks in v out of f.

    That is done for each summand of the form |a|, max(a, b), or a dead band max(a, b, c) in which
    a and b never both exceed c. Any other kink stays in f.
    """
    smooth, hinges = ca.SX(0), list[ca.SX]()
    for weight, term in _summands(ca.densify(ca.SX(cost)), 1):
        base, others = weight * term, list[ca.SX]()
        pieces = _pieces(term, weight, v)
        for i in reversed(range(len(pieces))):
            above = [piece - pieces[i] for j, piece in enumerate(pieces) if j != i]
            if len(above) < 2 or _never_positive(above[0] + above[1]):
                base, others = pieces[i], above
                break
        smooth, hinges = smooth + base, hinges + others
    return smooth if hinges else cost, column(hinges)
