"""The Levenberg-Marquardt method, which lowers f(θ) = |r(θ)|² + ρ |θ|².

With J the Jacobian of r and M a metric, a step d solves

    (JᵀJ + ρ I + λ M) d = −(Jᵀ r + ρ θ).

If f(θ + d) < f(θ), the step is taken and the damping λ falls. Otherwise λ rises, which shortens
the step and turns it downhill. A *one-sided* problem has max(r, 0) in place of r.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from kernelmpc.core.arrays import Array

# A good step divides λ by 3, as the best ones do in Ceres Solver's LevenbergMarquardtStrategy.
# A bad one is cut to about a quarter, as in the trust region of SciPy's least_squares.
_AFTER_GOOD_STEP, _AFTER_BAD_STEP = 1 / 3, 4
_MOST_BAD_STEPS, _MOST_DAMPING = 8, 1e6
# How often a one-sided step is solved again, with the residuals that it would wake.
_ACTIVATIONS = 4
# It stops once a few steps together have gained less than this share.
_FEW_STEPS, _LEAST_GAIN = 4, 0.01

# |r|² at some θ, and a function that gives r and J there. A step that is refused needs no J.
Evaluation = tuple[float, Callable[[], tuple[Array, Array]]]


class Stop(Enum):
    SOLVED = "no residual is left"
    SLOW = "the last steps gained next to nothing"
    STUCK = "no step lowers f, however short"
    STEPS = "the steps ran out"


@dataclass(frozen=True)
class Minimum:
    """θ, the damping with which to go on from it, and why the method stopped."""

    theta: Array
    damping: float
    stop: Stop


class _Direction:
    """The steps from one θ, for any damping."""

    def __init__(
        self, r: Array, jacobian: Array, theta: Array, ridge: float, *, one_sided: bool
    ) -> None:
        self._r, self._jacobian = r, jacobian
        self._counted = r > 0 if one_sided else np.ones(len(r), bool)
        rows = jacobian[self._counted] if one_sided else jacobian
        self._gradient = rows.T @ r[self._counted] + ridge * theta
        self._hessian = rows.T @ rows + ridge * np.eye(len(theta))

    def step(self, damping: Array) -> Array | None:
        """d for the matrix λM, or None if the system is not positive definite."""
        matrix, gradient, counted = self._hessian + damping, self._gradient, self._counted
        for _ in range(_ACTIVATIONS):
            try:
                factor = cho_factor(matrix, check_finite=False)
            except np.linalg.LinAlgError:
                return None
            step = -cho_solve(factor, gradient, check_finite=False)
            if (
                counted.all()
                or not (woken := ~counted & (self._r + self._jacobian @ step > 0)).any()
            ):
                break
            rows, counted = self._jacobian[woken], counted | woken
            matrix, gradient = matrix + rows.T @ rows, gradient + rows.T @ self._r[woken]
        return step


def minimise(
    evaluate: Callable[[Array], Evaluation],
    theta: Array,
    metric: Array,
    *,
    steps: int,
    damping: float,
    ridge: float = 0,
    one_sided: bool = False,
) -> Minimum:
    """Lower f from θ.

    Args:
        evaluate: from θ to its `Evaluation`.
        metric, damping, ridge: M, the first λ, and ρ.
        steps: the most that are taken.
    """
    squares, linearise = evaluate(theta)
    values = [squares + ridge * theta @ theta]
    for _ in range(steps):
        r, jacobian = linearise()
        if not len(r):
            return Minimum(theta, damping, Stop.SOLVED)
        direction = _Direction(r, jacobian, theta, ridge, one_sided=one_sided)
        for _ in range(_MOST_BAD_STEPS):
            if (step := direction.step(damping * metric)) is not None:
                trial = theta + step
                squares, linearise = evaluate(trial)
                if (value := squares + ridge * trial @ trial) < values[-1]:
                    break
            damping = min(_AFTER_BAD_STEP * damping + ridge, _MOST_DAMPING)
        else:
            return Minimum(theta, damping, Stop.STUCK)
        theta, damping = trial, _AFTER_GOOD_STEP * damping
        values.append(value)
        if len(values) > _FEW_STEPS and value > (1 - _LEAST_GAIN) * values[-1 - _FEW_STEPS]:
            return Minimum(theta, damping, Stop.SLOW)
    return Minimum(theta, damping, Stop.STEPS)
