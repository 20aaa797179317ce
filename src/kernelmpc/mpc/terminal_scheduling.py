"""Schedules: the fewest monomials of the parameters that follow the target, K and P."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.schedule import Schedule
from kernelmpc.model.problem import corners

Powers = list[tuple[int, ...]]

_MAX_DEGREE, _MAX_TERMS, _TESTS = 12, 130, 1024
# A schedule this short is worth its accuracy. A longer one weighs on the C code.
_SHORT = _MAX_DEGREE + 1


@dataclass(frozen=True)
class Quantity:
    """Values (nodes, ...) to be followed over the parameters' values (nodes, parameters).

    Attributes:
        ranges: (parameters, 2).
        size: the unit of each entry's error.
        aims: the errors that a short and a long schedule aim for.
    """

    ranges: Array
    nodes: Array
    values: Array
    size: Array
    aims: tuple[float, float]

    @cached_property
    def terms(self) -> tuple[Powers, float]:
        """The powers of the monomials that it needs, and the error that they leave."""
        return _needed(self)


def parameter_nodes(ranges: Array) -> Array:
    """Parameter values to fit at: the middle, the corners, and points that crowd to the ends."""
    count = len(ranges)
    if count == 0:
        return np.zeros((1, 0))
    if count == 1:
        inner = np.cos(np.linspace(0, np.pi, 33))[1:-1, None]
    else:
        inner = np.cos(np.pi * np.random.default_rng(0).random((300, count)))
    unit = np.r_[np.zeros((1, count)), 2 * corners(count, 64) - 1, inner]
    return ranges.mean(1) + unit * np.ptp(ranges, axis=1) / 2


def latin_hypercube(count: int, dimensions: int, rng: np.random.Generator) -> Array:
    """Points of the unit cube, with one in each of `count` slices along every axis."""
    strata = rng.permuted(np.tile(np.arange(count)[:, None], dimensions), axis=0)
    return (strata + rng.random(strata.shape)) / count


def trial_parameters(ranges: Array) -> Array:
    """Values to test a fit at: corners, and a Latin hypercube, which misses no narrow band."""
    if not len(ranges):
        return np.zeros((0, 0))
    inner = latin_hypercube(_TESTS, len(ranges), np.random.default_rng(1))
    unit = np.r_[corners(len(ranges), 256), inner]
    return ranges[:, 0] + unit * np.ptp(ranges, axis=1)


def _solve(basis: Array, values: Array) -> tuple[Array, float]:
    coefficients = np.linalg.lstsq(basis, values)[0]
    coefficients[np.abs(coefficients) < 1e-11] = 0
    return coefficients, float(np.abs(basis @ coefficients - values).max(initial=0))


def _thinned(basis: Array, values: Array, aim: float) -> Array:
    """The columns that remain when, from the last on, each goes that the aim can spare."""
    inverse = np.linalg.pinv(basis)
    kept, coefficients = np.ones(basis.shape[1], bool), inverse @ values
    residual = basis @ coefficients - values
    for j in range(basis.shape[1] - 1, 0, -1):
        # The least-squares solution under the condition that coefficient j is 0.
        shift = inverse @ inverse[j] / (inverse[j] @ inverse[j])
        without = residual - np.outer(basis @ shift, coefficients[j])
        if np.abs(without).max() <= aim:
            kept[j], residual = False, without
            coefficients = coefficients - np.outer(shift, coefficients[j])
            inverse = inverse - np.outer(shift, inverse[j])
    return np.flatnonzero(kept)


def _needed(quantity: Quantity) -> tuple[Powers, float]:
    ranges, nodes, (fine, coarse) = quantity.ranges, quantity.nodes, quantity.aims
    scaled = (quantity.values / quantity.size).reshape(len(nodes), -1)
    scaled = scaled[:, np.abs(scaled - scaled[0]).max(0) > fine]
    if not scaled.size:
        return [(0,) * len(ranges)], 0

    # Parameters on which the quantity does not depend would use up the terms.
    used, powers = np.ptp(nodes, axis=0) > 0, np.zeros((1, len(ranges)), int)
    for degree in range(1, _MAX_DEGREE + 1):
        if math.comb(used.sum() + degree, degree) > max(
            min(_MAX_TERMS, len(nodes) // 2), 1 + used.sum()
        ):
            break
        own = Schedule.of_degree(ranges[used], degree).powers
        powers = np.zeros((len(own), len(ranges)), int)
        powers[:, used] = own
        basis = Schedule(ranges, powers).basis(nodes)
        error, aim = _solve(basis, scaled)[1], fine if len(powers) <= _SHORT else coarse
        if error <= aim:
            break
        if degree >= 3:
            needed = [_solve(basis[:, column == 0], scaled)[1] > 2 * error for column in powers.T]
            used = used & needed if (used & needed).any() else used
    kept = _thinned(basis, scaled, max(aim, 1.1 * error))
    return list(map(tuple, powers[kept].tolist())), error


def fit(quantities: list[Quantity]) -> tuple[Schedule, list[Array]]:
    """One schedule for all, and each quantity's coefficients: 0 where it has no use for a term."""
    ranges, needs = quantities[0].ranges, [quantity.terms[0] for quantity in quantities]
    powers = sorted({power for own in needs for power in own}, key=lambda p: (sum(p), p))
    if len(ranges) == 1:
        # One parameter has few terms, and each quantity may as well use them all.
        powers = [(degree,) for degree in range(powers[-1][0] + 1)]
        needs = [powers if len(own) > 1 else own for own in needs]
    schedule, fitted = Schedule(ranges, np.array(powers, dtype=int)), []
    for own, quantity in zip(needs, quantities, strict=True):
        values, terms = quantity.values, [powers.index(p) for p in own]
        coefficients = np.zeros((len(powers), *values.shape[1:]))
        coefficients[0] = values[0]
        if len(terms) > 1:
            basis = schedule.basis(quantity.nodes)[:, terms]
            scaled = _solve(basis, (values / quantity.size).reshape(len(values), -1))[0]
            coefficients[terms] = scaled.reshape(-1, *values.shape[1:]) * quantity.size
        fitted.append(coefficients)
    return schedule, fitted
