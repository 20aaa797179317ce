"""One output's transfer functions in state space, and their exact discretisation.

Time is counted in steps. SciPy is imported on use, since reading a file must be quick.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from kernelmpc.core.arrays import Array

Ratio = tuple[Polynomial, Polynomial]


@dataclass(frozen=True)
class StateSpace:
    """dx/dt = a x + b v and y = c x + d v, with one entry of v for each transfer function.

    Attributes:
        a, b, c, d: (n, n), (n, m), (n,) and (m,).
    """

    a: Array
    b: Array
    c: Array
    d: Array

    def held(self, time: float) -> tuple[Array, Array]:
        """Φ and Γ such that x(time) = Φ x(0) + Γ v for a constant v."""
        from scipy.linalg import expm

        n, m = self.b.shape
        with np.errstate(all="ignore"):
            both = expm(time * np.r_[np.c_[self.a, self.b], np.zeros((m, n + m))])
        return both[:n, :n], both[:n, n:]

    def at_rest(self) -> Array:
        """The matrix (n, m) from a constant v to its steady state, with integrators at 0."""
        return -np.linalg.pinv(self.a, rcond=1e-12) @ self.b


def _from_roots(roots: list[complex]) -> Polynomial:
    return Polynomial(np.atleast_1d(np.poly(roots)).real[::-1])


def _lasting_poles(denominator: Polynomial) -> list[complex]:
    """The poles whose modes do not die out."""
    return [root for root in np.roots(denominator.coef[::-1]) if root.real >= -1e-9 * abs(root)]


def _without(roots: list[complex], others: list[complex]) -> list[complex]:
    """The difference of two multisets of roots."""
    left = list(roots)
    for other in others:
        close = [root for root in left if abs(root - other) <= 1e-6 * abs(other)]
        if close:
            left.remove(close[0])
    return left


def _partial_fractions(numerator: Polynomial, a: Polynomial, b: Polynomial) -> list[Polynomial]:
    """p and q with numerator / (a b) = p / a + q / b, all three strictly proper."""
    n = a.degree() + b.degree()
    products = [b * Polynomial.basis(k) for k in range(a.degree())]
    products += [a * Polynomial.basis(k) for k in range(b.degree())]
    *columns, right = (np.r_[p.coef, np.zeros(n)][:n] for p in (*products, numerator))
    both = np.linalg.solve(np.reshape(columns, (n, n)).T, right)
    p, q = (Polynomial(np.r_[part, 0]).trim() for part in np.split(both, [a.degree()]))
    # Poles of b that zeros cancel must leave no state behind.
    cancelled = np.allclose(np.r_[(p * b).coef, np.zeros(n)][:n], right, rtol=1e-10, atol=0)
    return [p, 0 * q if cancelled else q]


def _block(denominator: Polynomial, numerators: dict[int, Polynomial], m: int) -> StateSpace:
    """The observer form of strictly proper functions with one monic denominator.

    It is made in the block's own time scale, and all its states have about the output's size.
    """
    from scipy.linalg import companion

    n, sizes = denominator.degree(), np.abs(np.roots(denominator.coef[::-1]))
    speed = np.exp(np.log(sizes[sizes > 0]).mean()) if sizes.any() else 1.0
    powers = speed ** (np.arange(n + 1) - n)
    coefficients, b = np.multiply(denominator.coef, powers)[::-1], np.zeros((n, m))
    for column, numerator in numerators.items():
        b[:, column] = (np.r_[numerator.coef, np.zeros(n)][:n] * powers[:n])[::-1]
    # At rest, state k is coefficient k times the output.
    units = np.maximum(np.abs(coefficients[:n]), 1)[:, None]
    a = companion(coefficients).T * units.T / units
    return StateSpace(speed * a, speed * b / units, np.eye(n)[0], np.zeros(m))


def realise(ratios: list[Ratio]) -> StateSpace:
    """A realisation of the row y = Σ numerator_j / denominator_j · v_j of proper functions.

    Functions with one denominator share its states. Integrators and unstable poles are split off
    and shared by the whole row, since no sensor could tell two copies of one apart.
    """
    from scipy.linalg import block_diag

    lasting: list[complex] = []
    for _, denominator in ratios:
        lasting += _without(_lasting_poles(denominator), lasting)
    m, common = len(ratios), _from_roots(lasting)
    blocks: list[tuple[Polynomial, dict[int, Polynomial]]] = []

    def add(column: int, numerator: Polynomial, denominator: Polynomial) -> None:
        if not numerator.coef.any():
            return
        for known, numerators in blocks:
            if len(known) == len(denominator) and np.allclose(
                known.coef, denominator.coef, rtol=1e-10, atol=0
            ):
                numerators[column] = numerator
                return
        blocks.append((denominator, {column: numerator}))

    direct = np.zeros(m)
    for column, ratio in enumerate(ratios):
        numerator, denominator = (part / ratio[1].coef[-1] for part in ratio)
        quotient, numerator = divmod(numerator, denominator)
        direct[column], own = quotient.coef[0], _lasting_poles(denominator)
        stable = denominator // _from_roots(own)
        dying, staying = _partial_fractions(numerator, stable, _from_roots(own))
        add(column, dying, stable)
        add(column, staying * _from_roots(_without(lasting, own)), common)

    parts = [_block(*block, m) for block in blocks]
    return StateSpace(
        block_diag(np.zeros((0, 0)), *(part.a for part in parts)),
        np.vstack([np.zeros((0, m)), *(part.b for part in parts)]),
        np.concatenate([np.zeros(0), *(part.c for part in parts)]),
        direct,
    )
