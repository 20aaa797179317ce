"""Minimum-norm interpolation: α = (K + εI)⁻¹ y, where y is what the prior leaves."""

from dataclasses import dataclass, replace

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.design.data import DesignData
from kernelmpc.design.screening import screen
from kernelmpc.simulation.cases import Cases
from kernelmpc.simulation.explore import Labels

# Rounding in the kernel sum may reach this share of an input's scale.
ROUNDING = 2e-4
_SCALE_FACTORS = (0.25, 0.5, 0.7, 1.4, 2, 4)
# A pruned law may use this share of any allowance, so that it has some left for fresh samples.
_HEADROOM = 0.95


@dataclass(frozen=True)
class Fit:
    """A law, and the states and inputs that it passes through."""

    law: Law
    points: Labels

    @classmethod
    def of(cls, law: Law) -> "Fit":
        states = law.centre_states()
        return cls(law, Labels(states, law(states)))


def rounding(data: DesignData, weights: Array) -> float:
    """The error, relative to the inputs' scales, that cancelling weights cause in the export."""
    spacing = float(np.finfo(data.spec.export.precision).eps)
    return 4 * spacing * float((np.abs(weights).sum(0) / data.problem.terminal.u_scale).max())


def interpolate(data: DesignData, law: Law, points: Labels) -> Fit:
    """Put `law`'s centres at the states. The jitter grows until the weights suit the precision."""
    features, prior = law.prior(points.states)
    law, jitter = replace(law, centres=features), data.spec.design.jitter
    matrix = law.design_matrix(features)
    while True:
        regularised = matrix + jitter * np.eye(len(points))
        weights = np.linalg.lstsq(regularised, points.inputs - prior, 1e-17)[0]
        if not rounding(data, weights) > ROUNDING:
            return Fit(replace(law, weights=weights), points)
        jitter *= 10


def _best(data: DesignData, cases: Cases, fits: list[Fit]) -> Fit:
    if len(fits) == 1:
        return fits[0]
    return min(fits, key=lambda fit: screen(data, fit.law, cases).loss)


def rescale(data: DesignData, cases: Cases, fit: Fit) -> Fit:
    """The length scale that does best on the cases, if `design.scales` is `tuned`."""
    if data.spec.design.scales != "tuned" or not fit.law.points:
        return fit
    laws = [replace(fit.law, scale=fit.law.scale * factor) for factor in _SCALE_FACTORS]
    return _best(data, cases, [fit, *(interpolate(data, law, fit.points) for law in laws)])


def add_point(data: DesignData, cases: Cases, fit: Fit, labels: Labels) -> Fit:
    """Line 6 of Algorithm 2, with the one of the labels that does best on the cases."""
    grown = [
        interpolate(data, fit.law, Labels.join(fit.points, labels[i : i + 1]))
        for i in range(len(labels))
    ]
    return rescale(data, cases, _best(data, cases, grown or [fit]))


def drop_points(data: DesignData, cases: Cases, fit: Fit) -> Fit:
    """Drop one point after the other, for as long as no case fails."""
    while fit.law.points > 1:
        rests = [fit.points[np.arange(fit.law.points) != i] for i in range(fit.law.points)]
        smaller = _best(data, cases, [interpolate(data, fit.law, rest) for rest in rests])
        smaller = rescale(data, cases, smaller)
        if screen(data, smaller.law, cases).severity > _HEADROOM:
            break
        fit = smaller
    return fit
