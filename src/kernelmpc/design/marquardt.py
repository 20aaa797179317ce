"""The Levenberg-Marquardt method for least squares."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from kernelmpc.core.arrays import Array

_TRIES, _MOST_DAMPING, _ACTIVATIONS = 8, 1e6, 4
# It stops once a few steps together have gained less than this share.
_FEW_STEPS, _LEAST_GAIN = 4, 0.01


def minimise(
    value: Callable[[Array], float],
    linearise: Callable[[Array], tuple[Array, Array]],
    theta: Array,
    metric: Array,
    iterations: int,
    damping: float,
    ridge: float,
    *,
    one_sided: bool = False,
) -> tuple[Array, float]:
    """Lower value(θ) + ridge |θ|², by steps d that solve (JᵀJ + ridge I + damping M) d = −gradient.

    Args:
        value: the sum of the squared residuals.
        linearise: the residuals r and their Jacobian J, at the θ that `value` was last given.
        metric: M, by which the length of a step is measured.

    Returns:
        θ, and the damping with which to go on from it.
    """
    values = [value(theta) + ridge * theta @ theta]
    for _ in range(iterations):
        residuals, jacobian = linearise(theta)
        if not len(residuals):
            break
        active = residuals > 0 if one_sided else slice(None)
        rows = jacobian[active]
        gradient, hessian = rows.T @ residuals[active] + ridge * theta, rows.T @ rows
        hessian.flat[:: len(theta) + 1] += ridge
        for _ in range(_TRIES):
            matrix = hessian + damping * metric
            if one_sided:
                trial = theta - _one_sided_step(matrix, gradient, residuals, jacobian)
            else:
                trial = theta - _solve(matrix, gradient)
            if (found := value(trial) + ridge * trial @ trial) < values[-1]:
                theta, damping = trial, damping / 3
                values.append(found)
                break
            damping = min(4 * damping + ridge, _MOST_DAMPING)
        else:
            break
        if len(values) > _FEW_STEPS and found > (1 - _LEAST_GAIN) * values[-1 - _FEW_STEPS]:
            break
    return theta, damping


def _one_sided_step(matrix: Array, gradient: Array, residuals: Array, jacobian: Array) -> Array:
    """The step, with each residual that it would take above 0 counted in."""
    counted = residuals > 0
    for _ in range(_ACTIVATIONS):
        step = _solve(matrix.copy(), gradient)
        if not (entering := ~counted & (residuals > jacobian @ step)).any():
            break
        rows, counted = jacobian[entering], counted | entering
        matrix, gradient = matrix + rows.T @ rows, gradient + rows.T @ residuals[entering]
    return step


def _solve(matrix: Array, vector: Array) -> Array:
    """0 for a matrix that is not positive definite, which then gets more damping."""
    try:
        factor = cho_factor(matrix, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return np.zeros_like(vector)
    return cho_solve(factor, vector, check_finite=False)
