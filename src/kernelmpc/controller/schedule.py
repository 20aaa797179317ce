"""Polynomials through which targets, gains and terminal ingredients follow the parameters."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from kernelmpc.base.arrays import Array


@dataclass(frozen=True)
class Schedule:
    """Monomials of the parameters, each parameter mapped from its range to [−1, 1].

    A scheduled quantity is an array whose first axis runs over the monomials. The first monomial
    is 1, and is the only one without parameters: `quantity[0]` is the value in mid-range.

    Attributes:
        ranges: (parameters, 2).
        powers: (terms, parameters).
    """

    ranges: Array
    powers: Array

    @classmethod
    def of_degree(cls, ranges: Array, degree: int) -> "Schedule":
        powers = [p for p in product(range(degree + 1), repeat=len(ranges)) if sum(p) <= degree]
        return cls(ranges, np.array(sorted(powers, key=sum), dtype=int))

    def basis(self, parameters: Array) -> Array:
        """The monomials at (batch, parameters), as (batch, terms). Beyond a range they are held."""
        unit = (parameters - self.ranges.mean(1)) / (np.ptp(self.ranges, axis=1) / 2)
        return np.prod(np.clip(unit, -1, 1)[:, None, :] ** self.powers, axis=2)

    def at(self, quantity: Array, parameters: Array) -> Array:
        """A scheduled quantity (terms, ...) at (batch, parameters), as (batch, ...)."""
        # Term by term, since a matrix product may round a row by its place in the batch.
        terms = zip(self.basis(parameters).T, quantity, strict=True)
        return sum((np.multiply.outer(b, q) for b, q in terms), np.zeros(quantity.shape[1:]))

    def expression(self, quantity: Array, parameters: Any) -> Any:
        """A scheduled vector or matrix at a CasADi vector of parameters."""
        import casadi as ca

        unit = [
            ca.fmin(ca.fmax((parameters[i] - (low + high) / 2) / ((high - low) / 2), -1), 1)
            for i, (low, high) in enumerate(self.ranges.tolist())
        ]
        total = ca.SX(ca.DM(quantity[0]))
        for powers, coefficient in zip(self.powers[1:].tolist(), quantity[1:], strict=True):
            monomial = ca.SX(1)
            for value, power in zip(unit, powers, strict=True):
                monomial *= value**power
            total += monomial * ca.DM(coefficient)
        return total
