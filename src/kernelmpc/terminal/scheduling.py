"""Schedules: the fewest monomials of the parameters that follow the target, K and P."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.errors import ProblemError
from kernelmpc.controller.schedule import Schedule

_MAX_DEGREE, _MAX_TERMS = 12, 130
# A schedule this short is worth its accuracy. A longer one weighs on the C code.
_SHORT = _MAX_DEGREE + 1


@dataclass(frozen=True)
class Quantity:
    """Values (nodes, ...) to be followed.

    Attributes:
        size: the unit of each entry's error.
        aims: the errors that a short and a long schedule aim for, and the largest that is accepted.
        counts: the nodes that matter.
    """

    name: str
    values: Array
    size: Array
    aims: tuple[float, float, float]
    counts: Array


def parameter_nodes(ranges: Array, density: int = 1) -> Array:
    """Parameter values to work at: the middle, the corners, and points that crowd to the ends."""
    count = len(ranges)
    if count == 0:
        return np.zeros((1, 0))
    if count == 1:
        inner = np.cos(np.linspace(0, np.pi, 32 * density + 1))[1:-1, None]
    else:
        inner = np.cos(np.pi * np.random.default_rng(0).random((150 * (1 + density), count)))
    unit = np.r_[np.zeros((1, count)), list(product((-1, 1), repeat=count)), inner]
    return ranges.mean(1) + unit * np.ptp(ranges, axis=1) / 2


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


def _needed(ranges: Array, nodes: Array, quantity: Quantity) -> list[tuple[int, ...]]:
    """The powers of the monomials that the quantity needs."""
    nodes, values = nodes[quantity.counts], quantity.values[quantity.counts]
    scaled = (values / quantity.size).reshape(len(nodes), -1)
    fine, coarse, accepted = quantity.aims
    if np.abs(scaled - scaled[0]).max() <= fine:
        return [(0,) * len(ranges)]

    # Parameters on which the quantity does not depend would use up the terms.
    used, powers = np.ones(len(ranges), bool), np.zeros((1, len(ranges)), int)
    for degree in range(1, _MAX_DEGREE + 1):
        own = Schedule.of_degree(ranges[used], degree).powers
        if len(own) > max(min(_MAX_TERMS, len(nodes) // 2), 1 + used.sum()):
            break
        powers = np.zeros((len(own), len(ranges)), int)
        powers[:, used] = own
        basis = Schedule(ranges, powers).basis(nodes)
        error, aim = _solve(basis, scaled)[1], fine if len(powers) <= _SHORT else coarse
        if error <= aim:
            break
        if degree >= 3:
            for i in np.flatnonzero(used):
                used[i] = _solve(basis[:, powers[:, i] == 0], scaled)[1] > 2 * error
            used |= not used.any()
    if error > accepted:
        raise ProblemError(
            ("parameters",),
            f"{quantity.name} changes too sharply over these ranges to be followed by a "
            f"polynomial (error {error:.1%}). Narrow the ranges.",
        )

    kept = _thinned(basis, scaled, max(aim, min(1.1 * error, accepted)))
    return list(map(tuple, powers[kept].tolist()))


def fit(ranges: Array, nodes: Array, quantities: list[Quantity]) -> tuple[Schedule, list[Array]]:
    """One schedule for all, and each quantity's coefficients: 0 where it has no use for a term."""
    needs = [_needed(ranges, nodes, quantity) for quantity in quantities]
    powers = sorted({power for own in needs for power in own}, key=lambda p: (sum(p), p))
    if len(ranges) == 1:
        # One parameter has few terms, and each quantity may as well use them all.
        powers = [(degree,) for degree in range(powers[-1][0] + 1)]
        needs = [powers if len(own) > 1 else own for own in needs]
    schedule, fitted = Schedule(ranges, np.array(powers, dtype=int)), []
    for own, quantity in zip(needs, quantities, strict=True):
        values, terms = quantity.values[quantity.counts], [powers.index(p) for p in own]
        coefficients = np.zeros((len(powers), *values.shape[1:]))
        coefficients[0] = values[0]
        if len(terms) > 1:
            basis = schedule.basis(nodes[quantity.counts])[:, terms]
            scaled = _solve(basis, (values / quantity.size).reshape(len(values), -1))[0]
            coefficients[terms] = scaled.reshape(-1, *values.shape[1:]) * quantity.size
        fitted.append(coefficients)
    return schedule, fitted
