"""An expression in the Laplace variable as a sum of transfer functions with dead times.

Time is counted in steps here, so the polynomials are in s·dt.
"""

from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np
from numpy.polynomial import Polynomial

from kernelmpc.model import size_limits

_ONE = Polynomial([1.0])
_MOST_TERMS = 200
_FORM = "Write each term as a ratio of polynomials in s, times exp(-T*s), times a variable"


@dataclass(frozen=True)
class Term:
    """numerator / denominator · exp(−lag·s) · signal. `signal` holds no s, and is None for 1."""

    numerator: Polynomial
    denominator: Polynomial = field(default_factory=_ONE.copy)
    lag: float = 0
    signal: ca.SX | None = None

    def __post_init__(self) -> None:
        if max(self.numerator.degree(), self.denominator.degree()) > size_limits.ORDER:
            raise ValueError(f"a transfer function's order may be at most {size_limits.ORDER}")
        if not np.isfinite(np.r_[self.numerator.coef, self.denominator.coef, self.lag]).all():
            raise ValueError("a coefficient is not a finite number")


def _sum(terms: list[Term]) -> list[Term]:
    """The same sum, with the signal-free terms of each dead time on one denominator."""
    merged: dict[float, Term] = {}
    for term in (term for term in terms if term.signal is None):
        if (other := merged.get(term.lag)) is None:
            merged[term.lag] = term
        elif other.denominator == term.denominator:
            merged[term.lag] = replace(term, numerator=term.numerator + other.numerator)
        else:
            numerator = term.numerator * other.denominator + other.numerator * term.denominator
            merged[term.lag] = Term(numerator, term.denominator * other.denominator, term.lag)
    if len(terms) > _MOST_TERMS:
        raise ValueError(f"it has more than {_MOST_TERMS} terms")
    return [*merged.values(), *(term for term in terms if term.signal is not None)]


def _product(left: list[Term], right: list[Term]) -> list[Term]:
    def times(a: Term, b: Term) -> Term:
        signal = b.signal if a.signal is None else a.signal * (1 if b.signal is None else b.signal)
        return Term(a.numerator * b.numerator, a.denominator * b.denominator, a.lag + b.lag, signal)

    return _sum([times(a, b) for a in left for b in right])


def _scaled(terms: list[Term], factor: float) -> list[Term]:
    return [replace(term, numerator=factor * term.numerator) for term in terms]


def _inverse(terms: list[Term]) -> list[Term]:
    first = terms[0]
    if len(terms) > 1 or (first.signal is not None and first.numerator.degree()):
        raise ValueError(f"a denominator holds a variable or a sum of dead times. {_FORM}")
    if not first.numerator.coef.any():
        raise ValueError("division by zero")
    signal = None if first.signal is None else 1 / first.signal
    return [Term(first.denominator, first.numerator, -first.lag, signal)]


def _exponential(terms: list[Term]) -> list[Term]:
    first = terms[0]
    plain = len(terms) == 1 and first.signal is None and not first.lag
    if not plain or first.denominator.degree() or first.numerator.degree() > 1:
        raise ValueError("a dead time is exp(-T*s), with a constant T")
    constant, slope = np.r_[first.numerator.coef, 0][:2] / first.denominator.coef[0]
    return [Term(_ONE * np.exp(constant), lag=-slope)]


def terms_of(value: ca.SX, s: ca.SX, dt: float) -> list[Term]:
    """Expand an expression in the symbol `s`. Raises ValueError if it is no sum of `Term`s."""
    known: dict[int, list[Term]] = {}

    def expand(node: ca.SX) -> list[Term]:
        if node.element_hash() not in known:
            known[node.element_hash()] = expand_anew(node)
        return known[node.element_hash()]

    def expand_anew(node: ca.SX) -> list[Term]:
        if node.is_constant():
            return [Term(_ONE * float(node))]
        if not ca.depends_on(node, s):
            return [Term(_ONE, signal=node)]
        if node.is_symbolic():
            return [Term(Polynomial([0, 1 / dt]))]
        a, b = (expand(node.dep(min(i, node.n_dep() - 1))) for i in (0, 1))
        match node.op():
            case ca.OP_ADD | ca.OP_TWICE:
                return _sum(a + b)
            case ca.OP_SUB:
                return _sum(a + _scaled(b, -1))
            case ca.OP_NEG:
                return _scaled(a, -1)
            case ca.OP_MUL | ca.OP_SQ:
                return _product(a, b)
            case ca.OP_DIV:
                return _product(a, _inverse(b))
            case ca.OP_INV:
                return _inverse(a)
            case ca.OP_EXP:
                return _exponential(a)
        raise ValueError(f"s stands in a function, or in a power that is not whole. {_FORM}")

    try:
        with np.errstate(all="ignore"):
            return [term for term in expand(value) if term.numerator.coef.any()]
    except RecursionError:
        raise ValueError(f"it has more than {_MOST_TERMS} terms") from None
