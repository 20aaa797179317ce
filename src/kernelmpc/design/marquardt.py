"""The Levenberg-Marquardt method for least squares."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from kernelmpc.base.arrays import Array

# θ to the sum of squared residuals.
Value = Callable[[Array], float]
# The θ at which that was last taken, to the residuals that matter, their Jacobian, and the matrix
# by which the length of a step is measured.
Linearise = Callable[[Array], tuple[Array, Array, Array]]
_TRIES, _MOST_DAMPING = 8, 1e6


def minimise(
    value: Value, linearise: Linearise, theta: Array, iterations: int, damping: float, ridge: float
) -> tuple[Array, float]:
    """Lower value(θ) + ridge |θ|². Returns θ, and the damping with which to go on from it."""
    best = value(theta) + ridge * theta @ theta
    for _ in range(iterations):
        residuals, jacobian, metric = linearise(theta)
        if not len(residuals):
            break
        gradient, hessian = jacobian.T @ residuals + ridge * theta, jacobian.T @ jacobian
        hessian.flat[:: len(theta) + 1] += ridge
        for _ in range(_TRIES):
            try:
                factor = cho_factor(
                    hessian + damping * metric, overwrite_a=True, check_finite=False
                )
                trial = theta - cho_solve(factor, gradient, check_finite=False)
            except np.linalg.LinAlgError:
                trial = theta
            if (found := value(trial) + ridge * trial @ trial) < best:
                theta, best, damping = trial, found, damping / 3
                break
            damping = min(4 * damping + ridge, _MOST_DAMPING)
        else:
            break
    return theta, damping
