"""An expression in the Laplace variable as a sum of transfer functions with dead times.

Time is counted in steps here, so the polynomials are in s·dt. A polynomial is a column of
coefficients, the constant one first. Coefficients and dead times may hold uncertain constants.
"""

from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

from kernelmpc.model import size_limits
from kernelmpc.model.past import same
from kernelmpc.model.probes import Ranges

_MOST_TERMS = 200
_FORM = "Write each term as a ratio of polynomials in s, times exp(-T*s), times a variable"


def degree(*polynomials: ca.SX) -> int:
    """That of their product."""
    return sum(polynomial.numel() - 1 for polynomial in polynomials)


def padded(polynomial: ca.SX, length: int) -> ca.SX:
    return ca.vertcat(polynomial, ca.SX.zeros(length - polynomial.numel(), 1))


def multiplied(*polynomials: ca.SX) -> ca.SX:
    product = ca.SX(1)
    for polynomial in polynomials:
        factor, product = product, ca.SX.zeros(degree(product, polynomial) + 1)
        for power in range(polynomial.numel()):
            product[power : power + factor.numel()] += polynomial[power] * factor
    return _trimmed(product)


def _added(a: ca.SX, b: ca.SX) -> ca.SX:
    length = max(a.numel(), b.numel())
    return _trimmed(padded(a, length) + padded(b, length))


def _trimmed(polynomial: ca.SX) -> ca.SX:
    powers = [power for power in range(polynomial.numel()) if not polynomial[power].is_zero()]
    return polynomial[: max(powers, default=0) + 1]


@dataclass(frozen=True)
class Term:
    """numerator / Π factors · exp(−lag·s) · signal. `signal` holds no s.

    The denominator is kept in the factors in which it was written, so that terms can share them.
    """

    numerator: ca.SX = field(default_factory=lambda: ca.SX(1))
    factors: tuple[ca.SX, ...] = ()
    lag: ca.SX = field(default_factory=lambda: ca.SX(0))
    signal: ca.SX = field(default_factory=lambda: ca.SX(1))

    def __post_init__(self) -> None:
        if max(degree(self.numerator), degree(*self.factors)) > size_limits.ORDER:
            raise ValueError(f"a transfer function's order may be at most {size_limits.ORDER}")
        numbers = ca.vertsplit(ca.vertcat(self.numerator, *self.factors, self.lag))
        if not np.isfinite([float(number) for number in numbers if number.is_constant()]).all():
            raise ValueError("a coefficient is not a finite number")


def _on_one_denominator(a: Term, b: Term) -> Term:
    left, right = multiplied(*a.factors), multiplied(*b.factors)
    if left.shape == right.shape and same(left, right):
        return replace(a, numerator=_added(a.numerator, b.numerator))
    numerator = _added(multiplied(a.numerator, right), multiplied(b.numerator, left))
    return Term(numerator, a.factors + b.factors, a.lag)


def _sum(terms: list[Term]) -> list[Term]:
    """The same sum, with the signal-free terms of each dead time on one denominator."""
    if len(terms) > _MOST_TERMS:
        raise ValueError(f"it has more than {_MOST_TERMS} terms")
    merged: list[Term] = []
    for term in (term for term in terms if term.signal.is_one()):
        index = next((i for i, other in enumerate(merged) if same(other.lag, term.lag)), None)
        if index is None:
            merged.append(term)
        else:
            merged[index] = _on_one_denominator(merged[index], term)
    return merged + [term for term in terms if not term.signal.is_one()]


def _product(left: list[Term], right: list[Term]) -> list[Term]:
    def times(a: Term, b: Term) -> Term:
        numerator = multiplied(a.numerator, b.numerator)
        return Term(numerator, a.factors + b.factors, a.lag + b.lag, a.signal * b.signal)

    return _sum([times(a, b) for a in left for b in right])


def _negated(terms: list[Term]) -> list[Term]:
    return [replace(term, numerator=-term.numerator) for term in terms]


class _Expansion:
    """Walks an expression. Each node is expanded once."""

    def __init__(self, s: ca.SX, dt: float, constants: Ranges) -> None:
        self._s, self._dt, self._constants = s, dt, constants
        self._known: dict[tuple[int, bool], list[Term]] = {}

    def terms(self, node: ca.SX, *, inverse: bool = False) -> list[Term]:
        """Those of a node, or of 1 / node."""
        if (key := (node.element_hash(), inverse)) not in self._known:
            self._known[key] = self._inverse(node) if inverse else self._expanded(node)
        return self._known[key]

    def _expanded(self, node: ca.SX) -> list[Term]:
        if node.is_constant():
            return [Term(node)]
        if not ca.depends_on(node, self._s):
            return [Term(signal=node)]
        if node.is_symbolic():
            return [Term(ca.SX([0, 1 / self._dt]))]
        a, b = node.dep(0), node.dep(node.n_dep() - 1)
        match node.op():
            case ca.OP_ADD | ca.OP_TWICE:
                return _sum(self.terms(a) + self.terms(b))
            case ca.OP_SUB:
                return _sum(self.terms(a) + _negated(self.terms(b)))
            case ca.OP_NEG:
                return _negated(self.terms(a))
            case ca.OP_MUL | ca.OP_SQ | ca.OP_DIV:
                return _product(self.terms(a), self.terms(b, inverse=node.is_op(ca.OP_DIV)))
            case ca.OP_INV:
                return self.terms(a, inverse=True)
            case ca.OP_EXP:
                return self._exponential(a)
        if node.is_op(ca.OP_POW) and not ca.depends_on(a, self._s):
            raise ValueError("s stands in a power. Write a dead time as exp(-T*s)")
        raise ValueError(f"s stands in a function, or in a power that is not whole. {_FORM}")

    def _single(self, node: ca.SX) -> Term | None:
        """A node as one term without a signal, if it is one."""
        terms = self.terms(node)
        if not all(self._constants.cover(term.signal) for term in terms):
            return None
        terms = _sum([Term(t.signal * t.numerator, t.factors, t.lag) for t in terms])
        return terms[0] if len(terms) == 1 else None

    def _inverse(self, node: ca.SX) -> list[Term]:
        if not ca.depends_on(node, self._s):
            inverse = 1 / node
            return [Term(inverse) if inverse.is_constant() else Term(signal=inverse)]
        if node.is_op(ca.OP_MUL) or node.is_op(ca.OP_SQ):
            return _product(*(self.terms(node.dep(i), inverse=True) for i in (0, node.n_dep() - 1)))
        if (term := self._single(node)) is None:
            raise ValueError(f"a denominator holds a variable or a sum of dead times. {_FORM}")
        if term.numerator.is_zero():
            raise ValueError("division by zero")
        return [Term(multiplied(*term.factors), (term.numerator,), -term.lag)]

    def _exponential(self, node: ca.SX) -> list[Term]:
        term = self._single(node)
        if (
            not term
            or not term.lag.is_zero()
            or degree(*term.factors)
            or degree(term.numerator) > 1
        ):
            raise ValueError("a dead time is exp(-T*s), with a constant T")
        line = padded(term.numerator, 2) / multiplied(*term.factors)
        return [Term(ca.exp(line[0]), lag=-line[1])]


def terms_of(value: ca.SX, s: ca.SX, dt: float, constants: Ranges) -> list[Term]:
    """Expand an expression in the symbol `s`. Raises ValueError if it is no sum of `Term`s.

    Args:
        constants: the symbols that may stand in a denominator and in a dead time.
    """
    try:
        return [t for t in _Expansion(s, dt, constants).terms(value) if not t.numerator.is_zero()]
    except RecursionError:
        raise ValueError(f"it has more than {_MOST_TERMS} terms") from None
