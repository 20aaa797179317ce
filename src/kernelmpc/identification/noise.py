"""The errors of a fit as coloured noise: e(k) = a e(k−1) + ε(k) − c ε(k−1), with white ε.

That covers a sensor's noise on top of a slow wander. Least squares on ε, and not on e, gives
intervals that hold, and is not misled by a controller that reacted to e.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.linalg import orth
from scipy.signal import lfilter

from kernelmpc.core.arrays import Array

# Noise models within this much of the best one's deviance are as likely.
_AS_LIKELY = 2.0


def span(columns: Array) -> Array:
    """An orthonormal basis of the columns, whatever their units."""
    return np.asarray(orth(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300), 1e-7))


def triangle(matrix: Array) -> Array:
    """R of the QR factorisation, so that |R x| = |matrix x|."""
    return np.asarray(np.linalg.qr(matrix, "r"))


@dataclass(frozen=True)
class Noise:
    """`sigma` is the standard deviation of ε. By default the noise is white."""

    sigma: float
    a: float = 0
    c: float = 0

    @property
    def slow(self) -> float:
        """The amplitude at the frequency 0, which is what averaging cannot remove."""
        return self.sigma * (1 - self.c) / (1 - self.a)

    def _past(self, count: int) -> tuple[Array, float]:
        """The direction in which the noise before the log shows in ε, and the variance there."""
        shape = self.c ** np.arange(count)
        size = float(np.linalg.norm(shape))
        return shape / size, 1 + size**2 * (self.a - self.c) ** 2 / (1 - self.a**2)

    def whiten(self, errors: Array) -> Array:
        """ε/sigma, for each column of errors (samples, columns)."""
        white = lfilter([1, -self.a], [1, -self.c], errors, axis=0)
        direction, variance = self._past(len(errors))
        white -= (1 - variance**-0.5) * np.outer(direction, direction @ white)
        return np.asarray(white / self.sigma)


def likely_noise(errors: Array, jacobian: Array, least: float) -> Noise:
    """The noise behind the errors of a fit, by restricted maximum likelihood.

    A fit absorbs the slow part of the noise, so its errors look whiter than the noise is. The
    restricted likelihood allows for that. Of the models that are as likely, the slowest is taken.

    Args:
        jacobian: (samples, unknowns), the ways in which the fit could move the errors.
        least: a floor on sigma, for a log that has no noise.
    """
    basis = span(jacobian)
    count, free = len(errors), len(errors) - basis.shape[1]
    if free < 2:
        return Noise(np.inf)
    poles = [-0.5, *(1 - np.geomspace(1, 1 / count, 10))]
    found = []
    for a, c in product(poles[1:], poles):
        noise = Noise(1, a, c)
        diagonal = np.abs(triangle(noise.whiten(np.c_[basis, errors])).diagonal())
        sigma = max(diagonal[-1] / np.sqrt(free), least)
        deviance = 2 * free * np.log(sigma) + 2 * np.log(diagonal[:-1]).sum()
        found.append((deviance + np.log(noise._past(count)[1]), replace(noise, sigma=sigma)))
    best = min(deviance for deviance, _ in found)
    return max((n for deviance, n in found if deviance <= best + _AS_LIKELY), key=lambda n: n.slow)
