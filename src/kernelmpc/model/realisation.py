"""One output's transfer functions in state space, and their exact discretisation.

Time is counted in steps. Coefficients may hold uncertain constants, so all is done in CasADi.
"""

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model.probes import Ranges
from kernelmpc.model.rational import Term, degree, multiplied, padded

TIME = ca.SX.sym("time")
_S = ca.SX([0, 1])
# The series of the exponential is cut off after this power, for a matrix of at most this norm.
_ORDER, _NORM = 8, 0.25


@dataclass(frozen=True)
class StateSpace:
    """dx/dt = a x + b v and y = c x + d v, with one entry of v for each transfer function.

    Attributes:
        a, b, c, d: (n, n), (n, m), (1, n) and (1, m).
        steady: (n, m), in `TIME`. x = steady v if v has always been constant. The output of a
            function with an integrator then drifts, and passes 0 at time 0.
    """

    a: ca.SX
    b: ca.SX
    c: ca.SX
    d: ca.SX
    steady: ca.SX

    def held(self, time: ca.SX, longest: float, ranges: Ranges) -> tuple[ca.SX, ca.SX]:
        """Φ and Γ such that x(time) = Φ x(0) + Γ v for a constant v.

        Args:
            longest: a bound on `time`.
            ranges: of the symbols in `a`.
        """
        if not self.a.numel():
            return self.a, self.b
        norm = longest * ranges.values(ca.sum2(ca.fabs(self.a))).max()
        doublings = math.ceil(math.log2(max(norm / _NORM, 1)))
        h, one = time / 2**doublings, ca.SX.eye(self.a.size1())
        series = one
        for power in range(_ORDER, 1, -1):
            series = one + (h / power) * (self.a @ series)
        # Φ − I keeps the digits of a slow mode beside a fast one.
        change, gamma = h * (self.a @ series), h * (series @ self.b)
        for _ in range(doublings):
            change, gamma = 2 * change + change @ change, 2 * gamma + change @ gamma
        return one + change, gamma


def nominal_roots(polynomial: ca.SX, ranges: Ranges) -> Array:
    return np.roots(ca.evalf(ranges.at_nominal(polynomial)).full().ravel()[::-1])


def _lasts(root: complex) -> bool:
    """Whether the mode of a pole does not die out."""
    return bool(root.real >= -1e-9 * abs(root))


def _monic_factors(factor: ca.SX, ranges: Ranges) -> list[ca.SX]:
    """A polynomial over its first coefficient. Each known pole that lasts is split off."""
    leading = ranges.values(factor[-1])
    if not (leading.min() > 0 or leading.max() < 0):
        names = " and ".join(map(str, ca.symvar(factor[-1])))
        raise ValueError(
            f"within the range of {names}, a denominator loses its highest power of s. "
            "Keep time constants above 0"
        )
    integrators = _lowest_power(factor)
    rest, found = ca.vertcat(factor[integrators:-1, 0] / factor[-1], 1), [_S] * integrators
    if rest.is_constant() and any(map(_lasts, roots := nominal_roots(rest, ranges))):
        roots = np.where(abs(roots.imag) <= 1e-6 * abs(roots), roots.real, roots)
        groups = [[r, r.conjugate()] if r.imag else [r] for r in roots if _lasts(r) and r.imag >= 0]
        groups.append([root for root in roots if not _lasts(root)])
        return found + [ca.SX(np.poly(group).real[::-1].tolist()) for group in groups if group]
    return found + [rest] * (degree(rest) > 0)


def _lowest_terms(term: Term, ranges: Ranges) -> tuple[ca.SX, list[ca.SX]]:
    """The numerator over monic factors. A pole that lasts must not hide behind a zero."""
    if degree(term.numerator) > degree(*term.factors):
        raise ValueError(
            f"a term is improper: its numerator has the degree {degree(term.numerator)} in s, and "
            f"its denominator {degree(*term.factors)}. Add a lag, such as 1/(0.1*s + 1)"
        )
    numerator, factors = term.numerator / math.prod(f[-1] for f in term.factors), []
    for factor in (part for f in term.factors for part in _monic_factors(f, ranges)):
        if factor is _S and numerator[0].is_zero():
            numerator = numerator[1:]
        elif (quotient := _cancelled(numerator, factor, ranges)) is not None:
            numerator = quotient
        else:
            factors.append(factor)
    return numerator, factors


def _cancelled(numerator: ca.SX, factor: ca.SX, ranges: Ranges) -> ca.SX | None:
    """The quotient, if the factor lasts and divides the numerator."""
    if not ca.vertcat(numerator, factor).is_constant():
        return None
    pole, zeros = nominal_roots(factor, ranges)[0], nominal_roots(numerator, ranges)
    if not (_lasts(pole) and np.isclose(zeros, pole, rtol=1e-9, atol=0).any()):
        return None
    both = (ca.evalf(part).full().ravel()[::-1] for part in (numerator, factor))
    return ca.SX(np.polydiv(*both)[0][::-1].tolist())


def _without(factors: list[ca.SX], others: list[ca.SX], ranges: Ranges) -> list[ca.SX]:
    """The difference of two multisets of monic polynomials."""

    def equal(a: ca.SX, b: ca.SX) -> bool:
        if a.shape != b.shape:
            return False
        first, second = np.hsplit(ranges.values(ca.vertcat(a, b)), 2)
        return np.allclose(first, second, rtol=1e-7, atol=0)

    left = list(factors)
    for other in others:
        if (index := next((i for i, f in enumerate(left) if equal(f, other)), None)) is not None:
            del left[index]
    return left


def _block(
    factors: list[ca.SX], numerators: dict[int, ca.SX], m: int, ranges: Ranges
) -> StateSpace:
    """The observer form of proper functions with one monic denominator.

    It is made in the block's own time scale, and all its states have about the output's size.
    """
    denominator = multiplied(*factors)
    n, sizes = degree(denominator), np.abs(nominal_roots(denominator, ranges))
    speed = float(np.exp(np.log(sizes[sizes > 0]).mean())) if sizes.any() else 1.0
    # At rest, state k is the output times the denominator's coefficient of s^(n − k).
    nominal = ca.evalf(ranges.at_nominal(denominator)).full().ravel()[::-1]
    units = np.maximum(np.abs(nominal), speed ** np.arange(n + 1)).tolist()
    a, b, d, steady = ca.SX(n, n), ca.SX(n, m), ca.SX(1, m), ca.SX(n, m)
    for k in range(n):
        a[k, 0] = -denominator[n - 1 - k] / units[k]
        if k + 1 < n:
            a[k, k + 1] = units[k + 1] / units[k]
    for j, numerator in numerators.items():
        d[j] = padded(numerator, n + 1)[n]
        strictly_proper = padded(numerator, n + 1) - d[j] * denominator
        state = first = _steady_output(numerator, denominator) - d[j]
        for k in range(n):
            b[k, j], steady[k, j] = strictly_proper[n - 1 - k] / units[k], state
            state = (ca.jacobian(state, TIME) - a[k, 0] * first - b[k, j]) * units[k] / units[k + 1]
    return StateSpace(a, b, ca.SX(ca.DM(np.eye(1, n))), d, steady)


def near_zero(numerator: ca.SX, denominator: ca.SX) -> tuple[int, ca.SX]:
    """k and g such that a function is g / sᵏ near s = 0."""
    top, bottom = _lowest_power(numerator), _lowest_power(denominator)
    gain = ca.if_else(denominator[bottom] == 0, 0, numerator[top] / denominator[bottom])
    return bottom - top, gain


def _lowest_power(polynomial: ca.SX) -> int:
    return next(power for power in range(polynomial.numel()) if not polynomial[power].is_zero())


def _steady_output(numerator: ca.SX, denominator: ca.SX) -> ca.SX:
    """That of a function whose input has always been 1."""
    k, gain = near_zero(numerator, denominator)
    return gain * TIME**k / math.factorial(k) if k >= 0 else ca.SX(0)


def realise(terms: list[Term], ranges: Ranges) -> StateSpace:
    """A realisation of the row y = Σ numerator_j / denominator_j · v_j of proper functions.

    Functions with one denominator share its states. So do all that have integrators or unstable
    poles, since no sensor could tell two copies of one apart. Raises ValueError with the cause.

    Args:
        ranges: of the uncertain constants.
    """
    ratios = [_lowest_terms(term, ranges) for term in terms]
    common: list[ca.SX] = []
    for _, factors in ratios:
        if any(_lasts(root) for factor in factors for root in nominal_roots(factor, ranges)):
            common += _without(factors, common, ranges)
    blocks: list[tuple[list[ca.SX], dict[int, ca.SX]]] = [(common, {})]
    for j, (numerator, factors) in enumerate(ratios):
        for index, (known, numerators) in enumerate(blocks):
            shares = (index == 0 and bool(factors)) or degree(*known) == degree(*factors)
            if shares and not _without(factors, known, ranges):
                numerators[j] = multiplied(numerator, *_without(known, factors, ranges))
                break
        else:
            blocks.append((factors, {j: numerator}))
    parts = [_block(*block, len(terms), ranges) for block in blocks]
    return StateSpace(
        ca.diagcat(*(part.a for part in parts)),
        ca.vcat([ca.sparsify(part.b) for part in parts]),
        ca.hcat([part.c for part in parts]),
        ca.densify(sum(part.d for part in parts)),
        ca.vcat([part.steady for part in parts]),
    )
