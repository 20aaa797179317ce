"""The Kalman filter of x⁺ = A x + w and y = C x + v, where w and v have the covariances Q and R.

    x̂ = x⁻ + L (y − C x⁻)        L = P Cᵀ (C P Cᵀ + R)⁻¹
    x⁻ ← A x̂                     P ← A (P − L C P) Aᵀ + Q

P is the covariance of the error of the prediction x⁻.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_are

from kernelmpc.core.arrays import Array


class NoKalmanFilter(ArithmeticError):
    """The Riccati equation has no stabilising solution that could be found. The text says why."""


@dataclass(frozen=True)
class KalmanFilter:
    """The steady filter: L, P, and the poles of the error, which are those of (I − L C) A."""

    gain: Array
    covariance: Array
    poles: Array


def _gain(covariance: Array, c: Array, r: Array) -> Array:
    return np.linalg.solve(c @ covariance @ c.T + r, c @ covariance).T


def steady_filter(a: Array, c: Array, q: Array, r: Array) -> KalmanFilter:
    """The filter at the fixed point of P.

    Args:
        a, q: (states, states).
        c, r: (readings, states) and (readings, readings).

    Raises:
        NoKalmanFilter: a mode that does not die out is unseen, or lacks noise, or nearly so.
    """
    try:
        covariance = solve_discrete_are(a.T, c.T, q, r)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise NoKalmanFilter(f"the Riccati equation could not be solved ({error})") from None
    gain = _gain(covariance, c, r)
    poles = np.linalg.eigvals(a - gain @ c @ a)
    if (radius := np.abs(poles).max(initial=0)) >= 1:
        raise NoKalmanFilter(f"the estimate's error has a pole of size {radius:.6g}")
    return KalmanFilter(gain, covariance, poles)


def first_gains(a: Array, cs: Iterable[Array], q: Array, r: Array, start: Array) -> list[Array]:
    """L for each of the first readings.

    Args:
        cs: C for each of them.
        start: P before the first.
    """
    gains, covariance = [], start
    for c in cs:
        gains.append(_gain(covariance, c, r))
        covariance = a @ (covariance - gains[-1] @ c @ covariance) @ a.T + q
    return gains
