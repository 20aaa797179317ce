"""From each log's evidence to a range for each constant.

The constants of log i are θ + δ_i, where δ_i is that day's own part, with the deviation τ. The
range is θ ± √((3.5 σ)² + (2 τ)²), where σ is θ's standard error. All of it is in positions.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.optimize import lsq_linear

from kernelmpc.core.arrays import Array
from kernelmpc.identification.estimate import Estimate, nominal_positions
from kernelmpc.identification.noise import triangle

# More than the usual 3, since σ is itself estimated from one log's slow noise.
_ERRORS, _DAYS = 3.5, 2
# Of the file's range. No plant is as constant as a long log makes it seem.
_NARROWEST = 0.005
# Constants are tangled if fixing the others makes one this many times as certain.
_TANGLED = 3
# A range is too wide to use beyond this multiple of its constant.
_WIDE = 2
_FIXED, _STRIDE = 1e7, 1.25
Evidence = tuple[Array, Array]


@dataclass(frozen=True)
class Ranges:
    """What the logs say of each constant.

    Attributes:
        centre, ends: θ, and its range (constants, 2) before that is cut to the file's.
        pushed: whether θ would be elsewhere if the file's ranges did not confine it.
        fixed: each constant that is held, with those that the logs cannot tell from it.
        rival: another θ that explains the logs as well. The ranges hold it too.
    """

    centre: Array
    ends: Array
    pushed: Array
    fixed: dict[int, list[int]]
    rival: Array | None


def _stacked(evidence: list[Evidence], centre: Array, fixed: Collection[int] = ()) -> Evidence:
    """The logs together, with the weak pull of `Estimate.improved`, and a firm one if `fixed`."""
    stiffness = np.array([_FIXED if i in fixed else 1 for i in range(len(centre))])
    matrices, targets = zip(*evidence, (np.diag(stiffness), stiffness * centre), strict=True)
    return np.vstack(matrices), np.concatenate(targets)


def _posterior(matrix: Array, target: Array) -> tuple[Array, Array]:
    """The mean and the covariance."""
    inverse = np.linalg.pinv(matrix)
    return inverse @ target, inverse @ inverse.T


def _between_logs(evidence: list[Evidence], centre: Array, fixed: Collection[int] = ()) -> Array:
    """τ, by DerSimonian and Laird's moments: the spread that each log's own error leaves over."""
    if len(evidence) < 2:
        return np.zeros(len(centre))
    alone = [_posterior(*_stacked([one], centre, fixed)) for one in evidence]
    means, weights = np.array([m for m, _ in alone]), np.array([1 / c.diagonal() for _, c in alone])
    squares = np.sum(weights * (means - np.average(means, 0, weights)) ** 2, 0)
    scale = np.sum(weights * (1 - weights / weights.sum(0)), 0)
    return np.sqrt(np.maximum(squares - (len(evidence) - 1), 0) / np.maximum(scale, 1e-12))


def _loosened(evidence: list[Evidence], days: Array) -> list[Evidence]:
    """What each log says of θ, which is less than it says of its own day."""
    loosened = []
    for matrix, target in evidence:
        factor = triangle(np.r_[np.eye(len(matrix)), (matrix * days).T]).T
        loosened.append((np.linalg.solve(factor, matrix), np.linalg.solve(factor, target)))
    return loosened


def _ruled_out(estimate: Estimate, index: int, ends: Array) -> bool:
    """Whether moving one constant alone to either end takes the plant far off the log."""
    errors, seen = estimate.errors(estimate.v), estimate.samples.seen.sum(0)
    allowed = np.maximum(seen * (estimate.samples.spread / 2) ** 2, 25 * np.sum(errors**2, 0))
    moved = np.tile(estimate.v, (len(ends), 1))
    moved[:, index] = np.clip(ends, 0, 1)
    with np.errstate(all="ignore"):
        return not all(np.all(np.sum(estimate.errors(v) ** 2, 0) <= allowed) for v in moved)


def _held(
    estimates: list[Estimate], evidence: list[Evidence], centre: Array
) -> dict[int, list[int]]:
    """The constants to hold, each with those that the logs cannot tell from it."""
    fixed: dict[int, list[int]] = {}
    while True:
        matrix, target = _stacked(evidence, centre, fixed)
        covariance = _posterior(matrix, target)[1]
        error = np.sqrt(covariance.diagonal())
        tangled = error * np.linalg.norm(matrix, axis=0) > _TANGLED
        # That matters if the file's ranges would stay as they are, or hold plants far off the logs.
        for i in np.flatnonzero(tangled & (error < 0.5)).tolist():
            reach, constant = (
                _ERRORS * error[i] * np.array([-1, 1]),
                estimates[0].predictor.constants[i],
            )
            low, high = map(constant.value, centre[i] + reach)
            wide = high - low > _WIDE * abs(constant.value(centre[i]))
            tangled[i] = wide and any(_ruled_out(e, i, e.positions[i] + reach) for e in estimates)
        if not tangled.any():
            return fixed
        # The least certain one, for its range, is the one that the file knows best beforehand.
        held = int(np.argmax(error * tangled))
        linked = np.abs(covariance[held]) > 0.3 * error * error[held]
        fixed[held] = [i for i in np.flatnonzero(linked).tolist() if i != held and i not in fixed]


def _as_good(
    estimates: list[Estimate], start: Array, pinned: Collection[int] = ()
) -> list[Estimate]:
    """The logs fitted again from there, unless that costs more than the end of a range does."""
    box = np.array([[x - 1e-9, x + 1e-9] if i in pinned else [0, 1] for i, x in enumerate(start)])
    moved = [replace(e, v=np.r_[start, e.v[len(start) :]]).improved(start, box) for e in estimates]
    loss = sum(new.cost - old.cost for new, old in zip(moved, estimates, strict=True))
    return moved if loss < _ERRORS**2 else []


def _profiled(
    estimates: list[Estimate], centre: Array, covariance: Array, fixed: Collection[int]
) -> Array:
    """(constants, 2): 3.5 σ to each side, corrected where the cost's profile is no parabola."""
    error = np.sqrt(covariance.diagonal())
    sides = np.outer(error, [-_ERRORS, _ERRORS])

    def allowed(i: int, step: float) -> bool:
        start = np.clip(centre + step * covariance[i] / covariance[i, i], 0, 1)
        return bool(_as_good(estimates, start, [i, *fixed]))

    for i, side in product(np.flatnonzero(sides[:, 1] > _NARROWEST).tolist(), (0, 1)):
        while 0 < centre[i] + _STRIDE * sides[i, side] < 1 and allowed(i, _STRIDE * sides[i, side]):
            sides[i, side] *= _STRIDE**2
        # A logarithm overstates the far end of a wide range.
        while abs(sides[i, side]) > 0.1 and not allowed(i, sides[i, side] / _STRIDE):
            sides[i, side] /= _STRIDE
    return sides


def _rival(estimates: list[Estimate], ends: Array) -> Array | None:
    """Other constants that explain the logs as well, as two lags do when they change places."""

    def outside(positions: Array) -> bool:
        return bool(np.any((positions < ends[:, 0]) | (positions > ends[:, 1])))

    for start in (v[: len(ends)] for estimate in estimates for v in estimate.optima):
        if outside(start) and (moved := _as_good(estimates, start)):
            other = _posterior(*_stacked([estimate.evidence() for estimate in moved], start))[0]
            if outside(other):
                return np.clip(other, 0, 1)
    return None


def ranges_from(estimates: list[Estimate]) -> Ranges:
    """Ranges that hold the constants of these logs' plant, on their days and on others."""
    nominal = centre = nominal_positions(estimates[0].predictor)
    best = [estimate.positions for estimate in estimates]
    # The noise and the constants are fitted in turn. What one log leaves open follows the others.
    for _ in range(3):
        estimates = [estimate.with_likely_noise().improved(centre) for estimate in estimates]
        evidence = [estimate.evidence() for estimate in estimates]
        loosened = _loosened(evidence, _between_logs(evidence, centre))
        centre = lsq_linear(*_stacked(loosened, nominal), (0, 1), "bvls").x

    fixed = _held(estimates, evidence, centre)
    days = _between_logs(evidence, centre, fixed)
    unbounded = _posterior(*_stacked(_loosened(evidence, days), centre, fixed))[0]
    covariance = _posterior(*_stacked(evidence, centre, fixed))[1]
    error = np.sqrt(covariance.diagonal())
    sides = np.hypot(_profiled(estimates, centre, covariance, fixed), _DAYS * days[:, None])
    sides = np.maximum(sides, _NARROWEST) * [-1, 1]
    covered, rival = [*(centre + sides.T)], None
    if not fixed:
        if (rival := _rival(estimates, centre[:, None] + sides)) is not None:
            covered += [*(rival + sides.T)]
        # A certificate should cover each log's best plant, as far as that log determines it.
        for positions, one in zip(best, evidence, strict=True):
            variance = _posterior(*_stacked([one], centre))[1].diagonal()
            covered.append(np.where(variance < (2 * error) ** 2, positions, centre))
    ends = np.c_[np.min(covered, 0), np.max(covered, 0)]
    return Ranges(centre, ends, np.abs(unbounded - centre) > 2 * error, fixed, rival)
