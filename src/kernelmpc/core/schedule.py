"""Polynomials through which targets, gains and terminal ingredients follow the parameters."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.tracing import apply, named, symbolic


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
        if len(self.powers) == 1:
            return np.ones((len(parameters), 1))
        unit = (parameters - self.ranges.mean(1)) * (2 / np.ptp(self.ranges, axis=1))
        unit = named("parameter", apply("at_most", apply("at_least", unit, -1), 1))
        # Each parameter's powers, as (degree + 1, parameters, batch).
        powers, square = [np.ones_like(unit.T), unit.T], unit.T * unit.T
        while len(powers) <= self.powers.max():
            # An odd or an even polynomial then needs no power of the other kind.
            powers.append(powers[-2] * square)
        return np.prod(np.array(powers)[self.powers, np.arange(len(self.ranges))], axis=1).T

    def at(self, quantity: Array, parameters: Array) -> Array:
        """A scheduled quantity (terms, ...) at (batch, parameters), as (batch, ...)."""
        # Term by term, since a matrix product may round a row by its place in the batch.
        terms = zip(self.basis(parameters).T, quantity, strict=True)
        return sum((np.multiply.outer(b, q) for b, q in terms), np.zeros(quantity.shape[1:]))

    def expression(self, quantity: Array, parameters: Any) -> Any:
        """A scheduled vector or matrix at a CasADi vector of parameters."""
        import casadi as ca

        total, basis = ca.SX(ca.DM(quantity[0])), symbolic(self.basis, ca.SX(parameters))
        for k, coefficient in enumerate(quantity[1:], 1):
            total += basis[k] * ca.DM(coefficient)
        return total
