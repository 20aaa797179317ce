"""A bound on a norm, such as hypot(a, b) <= 1, as a bound on its square, which has no tip."""

import casadi as ca


def _square(norm: ca.SX) -> ca.SX:
    if norm.is_op(ca.OP_HYPOT):
        return _square(norm.dep(0)) + _square(norm.dep(1))
    return norm.dep(0) if norm.is_op(ca.OP_SQRT) else norm**2


def _isolated(left: ca.SX, right: ca.SX, v: ca.SX) -> tuple[ca.SX, ca.SX]:
    """left ≤ right, with the terms and positive factors that hold no v moved to the right."""
    if left.is_op(ca.OP_TWICE):
        return _isolated(left.dep(0), right / 2, v)
    if left.n_dep() != 2:
        return left, right
    a, b = left.dep(0), left.dep(1)
    if (left.is_op(ca.OP_ADD) or left.is_op(ca.OP_MUL)) and not ca.depends_on(a, v):
        a, b = b, a
    if ca.depends_on(b, v):
        return left, right
    moved = {ca.OP_ADD: right - b, ca.OP_SUB: right + b}
    if b.is_constant() and float(b) > 0:
        moved |= {ca.OP_MUL: right / b, ca.OP_DIV: right * b}
    return _isolated(a, moved[left.op()], v) if left.op() in moved else (left, right)


def without_norm(g: ca.SX, v: ca.SX) -> ca.SX:
    """An expression with the sign of g. If g bounds a norm of v from above, it is smooth in v."""
    left, right = _isolated(g, ca.SX(0), v)
    if left.is_op(ca.OP_HYPOT) or left.is_op(ca.OP_SQRT):
        return _square(left) - right * ca.fabs(right)
    return g
