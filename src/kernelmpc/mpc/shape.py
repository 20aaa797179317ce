"""What can be told of an expression from its operations."""

from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.plant.equations import column

_KINKS = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD}
_KINKS |= {ca.OP_IF_ELSE_ZERO, ca.OP_LT, ca.OP_LE, ca.OP_COPYSIGN}


def has_kinks(value: Any) -> bool:
    function = ca.Function("value", [column(ca.symvar(value))], [value])
    return any(function.instruction_id(k) in _KINKS for k in range(function.n_instructions()))


def is_affine(value: Any, v: Any) -> bool:
    return not has_kinks(value) and not ca.depends_on(ca.jacobian(value, v), v)


def is_convex_quadratic(value: Any, v: Any) -> bool:
    """Of a scalar that holds no symbol but v."""
    hessian, gradient = ca.hessian(value, v)
    if has_kinks(value) or not is_affine(gradient, v):
        return False
    matrix = ca.evalf(hessian).full()
    size = np.abs(matrix).max()
    return bool(np.isfinite(size) and np.linalg.eigvalsh(matrix)[0] >= -1e-12 * size)
