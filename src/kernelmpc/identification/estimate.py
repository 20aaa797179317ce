"""Least squares on one log, from several starts."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import qmc

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.identification.noise import Noise, likely_noise, span, triangle
from kernelmpc.identification.predictor import Predictor
from kernelmpc.identification.samples import Samples

# Plants that are tried, and how many of the best are followed to their optimum.
_TRIED, _FOLLOWED = 32, 4
_EVALUATIONS = 40
# No reading is trusted to less than this share of its spread, since the integrator errs too.
_LEAST_NOISE = 1e-4


@dataclass(frozen=True)
class Estimate:
    """The unknowns v of a log, and how its errors are weighed.

    Attributes:
        gains: those of the predictor, or None for a free simulation.
        noise: for each reading that the log has, by its index.
        cost: the sum of the squares of the whitened errors.
        optima: v at the end of each search that was followed.
    """

    predictor: Predictor
    samples: Samples
    v: Array
    gains: Array | None
    noise: dict[int, Noise]
    cost: float = np.inf
    optima: tuple[Array, ...] = ()

    @property
    def positions(self) -> Array:
        return self.v[: len(self.predictor.constants)]

    def values(self) -> dict[str, float]:
        pairs = zip(self.predictor.constants, self.positions, strict=True)
        return {constant.name: float(constant.value(position)) for constant, position in pairs}

    def errors(self, v: Array) -> Array:
        return self.predictor.predict(v, self.samples, self.gains)[0]

    def jacobian(self, v: Array) -> Array:
        found = self.predictor.jacobian(v, self.samples, self.gains)
        # A square root has no slope at 0, where a tank starts.
        return np.nan_to_num(found, copy=False, posinf=0, neginf=0)

    def whitened(self, values: Array) -> Array:
        """From (steps, readings, columns) to a row for each reading that was seen."""
        seen = self.samples.seen
        return np.vstack([noise.whiten(values[seen[:, i], i]) for i, noise in self.noise.items()])

    def improved(self, centre: Array, box: Array | None = None) -> "Estimate":
        """At the nearest optimum.

        Args:
            centre: the constants' positions where the log does not decide. Going through a whole
                range costs as much as one standard error in one sample.
            box: (constants, 2), narrower bounds on those positions.
        """
        count, bounds = len(centre), self.predictor.bounds.copy()
        bounds[:count] = bounds[:count] if box is None else box

        start = np.clip(self.v, *bounds.T)
        anchor, pull = np.r_[centre, start[count:]], np.ones(len(start))

        def residuals(v: Array) -> Array:
            return np.r_[self.whitened(self.errors(v)[..., None]).ravel(), pull * (v - anchor)]

        def jacobian(v: Array) -> Array:
            return np.r_[self.whitened(self.jacobian(v)), np.diag(pull)]

        with np.errstate(all="ignore"):
            # The solver crawls if the Jacobian is singular, as for a state that no reading shows.
            pull[count:] = 1e-5 * np.linalg.norm(jacobian(start)[:, count:], axis=0)
            if not np.isfinite(np.sum(residuals(start) ** 2)):
                return replace(self, cost=np.inf)
            found = least_squares(
                residuals,
                start,
                jacobian,
                bounds.T,
                x_scale="jac",
                ftol=1e-6,
                max_nfev=_EVALUATIONS,
            )
        return replace(self, v=found.x, cost=float(np.sum(found.fun[: -len(start)] ** 2)))

    def simulated(self) -> dict[str, Array]:
        """The model's value of each logged reading, at the log's own times."""
        path, log = self.predictor.predict(self.v, self.samples, self.gains)[1], self.samples.log
        times = self.predictor.model.spec.plant.dt * np.arange(len(path))
        return {
            self.predictor.readings[i]: np.interp(log.time, times, path[:, i]) for i in self.noise
        }

    def rms(self) -> dict[str, float]:
        logged = self.samples.log.values
        return {
            n: float(np.sqrt(np.nanmean((logged[n] - y) ** 2))) for n, y in self.simulated().items()
        }

    def with_white_noise(self, errors: Array) -> "Estimate":
        """Readings are weighed as the file's `noise` says, or else by their own errors."""
        sizes = np.sqrt(np.sum(errors**2, 0) / np.maximum(self.samples.seen.sum(0), 1))
        if len(stated := self.predictor.model.sensor_noise) and stated.all():
            sizes = stated * np.linalg.norm(sizes / stated)
        sizes = np.maximum(sizes, _LEAST_NOISE * self.samples.spread)
        return replace(self, noise={i: Noise(sizes[i]) for i in self.noise})

    def with_likely_noise(self) -> "Estimate":
        errors, jacobian, seen = self.errors(self.v), self.jacobian(self.v), self.samples.seen
        least = _LEAST_NOISE * self.samples.spread
        noise = {
            i: likely_noise(errors[seen[:, i], i], jacobian[seen[:, i], i], least[i])
            for i in self.noise
        }
        return replace(self, noise=noise)

    def evidence(self) -> tuple[Array, Array]:
        """R and b such that the cost is about |R·positions − b|², with the start at its best."""
        count = len(self.positions)
        jacobian = self.whitened(self.jacobian(self.v))
        errors = self.whitened(self.errors(self.v)[..., None]).ravel()
        both = np.c_[jacobian[:, :count], jacobian[:, :count] @ self.positions - errors]
        start = span(jacobian[:, count:])
        found = triangle(both - start @ (start.T @ both))
        return found[:count, :count], found[:count, count]


def nominal_positions(predictor: Predictor) -> Array:
    return np.array([constant.position(constant.nominal) for constant in predictor.constants])


def best_fit(predictor: Predictor, samples: Samples) -> Estimate:
    """The plant in the ranges whose simulation is nearest to the log.

    The search starts with the filter's errors, which have fewer false optima than a simulation's.
    """
    centre = nominal_positions(predictor)
    noise = {int(i): Noise(1) for i in np.flatnonzero(samples.seen.any(0))}

    def filtered(v: Array) -> Estimate:
        found = predictor.filtered(v, samples)
        cost = np.sum((found.errors / samples.spread) ** 2)
        estimate = Estimate(
            predictor, samples, v, found.gains, noise, np.nan_to_num(cost, nan=np.inf)
        )
        return estimate.with_white_noise(found.errors)

    with np.errstate(all="ignore"):
        tried = [centre, *qmc.Sobol(len(centre), seed=0).random(_TRIED)]
        starts = [predictor.guess(positions, samples) for positions in tried]
        starts.sort(key=lambda v: filtered(v).cost)
        optima = [filtered(filtered(v).improved(centre).v) for v in starts[:_FOLLOWED]]
    best = min(optima, key=lambda estimate: estimate.cost)
    if not np.isfinite(best.cost):
        raise KernelMpcError(
            f"{samples.log.name}: the simulation of this log overflows or is no number, for every "
            "plant that was tried. Check the units of its columns, and plant.substeps"
        )
    if predictor.filtered(best.v, samples).growth < 1:
        free = replace(best, gains=None).improved(centre)
        if np.isfinite(free.cost):
            best = free.with_white_noise(free.errors(free.v))
    return replace(best.improved(centre), optima=tuple(e.v for e in optima))
