"""Differences of periodic states, taken the short way round."""

from typing import Any

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.tracing import apply


def wrapped(error: Array, periods: Array) -> Array:
    """(..., n) differences, each within half its period of 0. A period of 0 means none."""
    if not periods.any():
        return error
    turns = apply("floor", error / np.where(periods > 0, periods, np.inf) + 0.5)
    return error - periods * turns


def wrapped_expression(error: Any, periods: Array) -> Any:
    """`wrapped` for a CasADi vector."""
    import casadi as ca

    rows = zip(ca.vertsplit(error), periods.tolist(), strict=True)
    return ca.vertcat(
        *(e - period * ca.floor(e / period + 0.5) if period else e for e, period in rows)
    )
