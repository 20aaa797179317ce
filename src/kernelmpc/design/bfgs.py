"""BFGS with a weak Wolfe line search (Lewis and Overton, 2013).

Clipping puts kinks into a closed-loop loss. SciPy's line searches ask for the strong Wolfe
condition, which fails at a kink and ends the search; the weak one steps across.
"""

from collections.abc import Callable

import numpy as np

from kernelmpc.base.arrays import Array

Objective = Callable[[Array], tuple[float, Array]]
_FIRST_STEP, _LONGEST_STEP, _LINE_STEPS = 0.05, 2.0, 24


def _line_search(
    f: Objective, x: Array, value: float, slope: float, direction: Array
) -> tuple[float, float, Array] | None:
    low, high, best = 0.0, np.inf, None
    longest = _LONGEST_STEP / np.abs(direction).max()
    t = min(1.0, longest)
    for _ in range(_LINE_STEPS):
        trial, gradient = f(x + t * direction)
        if not trial <= value + 1e-4 * t * slope:
            high = t
        else:
            low, best = t, (t, trial, gradient)
            if gradient @ direction >= 0.9 * slope or t >= longest:
                break
        t = min(3 * t, longest) if high == np.inf else (low + high) / 2 if low else high / 4
    return best


def minimise(
    f: Objective, x: Array, iterations: int, inverse: Array | None = None
) -> tuple[Array, Array | None]:
    """The best x found, and the estimate of the inverse Hessian with which to go on from it."""
    value, gradient = f(x)
    for _ in range(iterations):
        if not 0 < (size := np.linalg.norm(gradient)) < np.inf:
            break
        direction = -_FIRST_STEP / size * gradient if inverse is None else -inverse @ gradient
        slope = float(gradient @ direction)
        found = _line_search(f, x, value, slope, direction) if slope < -1e-12 else None
        if found is None:
            if inverse is None:
                break
            inverse = None
            continue
        t, value, new = found
        s, y = t * direction, new - gradient
        x, gradient = x + s, new
        if (curvature := s @ y) > 1e-12 * np.linalg.norm(s) * np.linalg.norm(y):
            if inverse is None:
                inverse = np.eye(len(x)) * (s @ s) / curvature
            pushed = inverse @ y / curvature
            half = (1 + y @ pushed) / (2 * curvature) * s - pushed
            inverse = inverse + np.array([s, half]).T @ np.array([half, s])
    return x, inverse
