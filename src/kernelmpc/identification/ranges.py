"""From each log's evidence to a range for each constant.

The constants of log i are θ + δ_i, where δ_i is that day's own part, with the deviation τ. The
range is θ ± √((3 σ)² + (2 τ)²), where σ is θ's standard error. All of it is in positions.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from kernelmpc.core.arrays import Array
from kernelmpc.identification.estimate import Estimate, nominal_positions

_ERRORS, _DAYS = 3, 2
# Of the file's range. No plant is as constant as a long log makes it seem.
_NARROWEST = 0.005
# Constants are tangled if fixing the others makes one this many times as certain.
_TANGLED = 3
_FIXED = 1e7
Evidence = tuple[Array, Array]


@dataclass(frozen=True)
class Ranges:
    """Attributes:
    centre, half_width: θ and its range, before that is cut to the file's.
    unbounded: θ if the file's ranges did not confine it.
    error: σ.
    fixed: each constant that is held, with those that the logs cannot tell from it.
    """

    centre: Array
    half_width: Array
    unbounded: Array
    error: Array
    fixed: dict[int, list[int]]


def _stacked(evidence: list[Evidence], centre: Array, stiffness: Array) -> Evidence:
    """The logs together, with the weak pull of `Estimate.improved`."""
    matrices, targets = zip(*evidence, (np.diag(stiffness), stiffness * centre), strict=True)
    return np.vstack(matrices), np.concatenate(targets)


def _posterior(matrix: Array, target: Array) -> tuple[Array, Array]:
    """The mean and the covariance."""
    inverse = np.linalg.pinv(matrix)
    return inverse @ target, inverse @ inverse.T


def _between_logs(evidence: list[Evidence], centre: Array, stiffness: Array) -> Array:
    """τ, by DerSimonian and Laird's moments: the spread that each log's own error leaves over."""
    if len(evidence) < 2:
        return np.zeros(len(centre))
    alone = [_posterior(*_stacked([one], centre, stiffness)) for one in evidence]
    means, weights = np.array([m for m, _ in alone]), np.array([1 / c.diagonal() for _, c in alone])
    squares = np.sum(weights * (means - np.average(means, 0, weights)) ** 2, 0)
    scale = np.sum(weights * (1 - weights / weights.sum(0)), 0)
    return np.sqrt(np.maximum(squares - (len(evidence) - 1), 0) / np.maximum(scale, 1e-12))


def _pooled(evidence: list[Evidence], centre: Array, stiffness: Array, days: Array) -> Evidence:
    """Like `_stacked`, but no log is trusted beyond what it can say of another day."""
    loosened = []
    for matrix, target in evidence:
        factor = np.linalg.qr(np.r_[np.eye(len(matrix)), (matrix * days).T], "r").T
        loosened.append((np.linalg.solve(factor, matrix), np.linalg.solve(factor, target)))
    return _stacked(loosened, centre, stiffness)


def _ruled_out(estimate: Estimate, index: int, ends: Array) -> bool:
    """Whether moving one constant alone to either end takes the plant far off the log."""
    errors, seen = estimate.errors(estimate.v), estimate.samples.seen.sum(0)
    allowed = np.maximum(seen * (estimate.samples.spread / 2) ** 2, 25 * np.sum(errors**2, 0))
    moved = np.tile(estimate.v, (len(ends), 1))
    moved[:, index] = np.clip(ends, 0, 1)
    with np.errstate(all="ignore"):
        return not all(np.all(np.sum(estimate.errors(v) ** 2, 0) <= allowed) for v in moved)


def ranges_from(estimates: list[Estimate]) -> Ranges:
    """Ranges that hold the constants of these logs' plant, on their days and on others."""
    nominal = centre = nominal_positions(estimates[0].predictor)
    stiffness = np.ones(len(centre))
    # The noise and the constants are fitted in turn. What one log leaves open follows the others.
    for _ in range(3):
        estimates = [estimate.with_likely_noise().improved(centre) for estimate in estimates]
        evidence = [estimate.evidence() for estimate in estimates]
        days = _between_logs(evidence, centre, stiffness)
        centre = lsq_linear(*_pooled(evidence, nominal, stiffness, days), (0, 1), "bvls").x

    fixed: dict[int, list[int]] = {}
    while True:
        matrix, target = _stacked(evidence, centre, stiffness)
        covariance = _posterior(matrix, target)[1]
        error = np.sqrt(covariance.diagonal())
        harmful = error * np.linalg.norm(matrix, axis=0) > _TANGLED
        # That matters if the file's ranges would stay as they are, or hold plants far off the logs.
        for i in np.flatnonzero(harmful & (error < 0.5)):
            reach = _ERRORS * error[i] * np.array([-1, 1])
            harmful[i] = any(_ruled_out(e, int(i), e.positions[i] + reach) for e in estimates)
        if not harmful.any():
            break
        # The least certain one, for its range, is the one that the file knows best beforehand.
        held = int(np.argmax(error * harmful))
        linked = np.abs(covariance[held]) > 0.3 * error * error[held]
        fixed[held] = [int(i) for i in np.flatnonzero(linked) if i != held and i not in fixed]
        stiffness[held] = _FIXED

    days = _between_logs(evidence, centre, stiffness)
    unbounded, _ = _posterior(*_pooled(evidence, centre, stiffness, days))
    half_width = np.maximum(np.hypot(_ERRORS * error, _DAYS * days), _NARROWEST)
    return Ranges(centre, half_width, unbounded, error, fixed)
