"""Minimum-norm interpolation: α = (K + εI)⁻¹ y, where y is what the prior leaves."""

from dataclasses import dataclass, replace

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.controller.law import Law
from kernelmpc.design.data import DesignData

# Rounding in the kernel sum may reach this share of an input's scale.
ROUNDING = 2e-4


@dataclass(frozen=True)
class Fit:
    """A law, and the states (points, nz) and inputs (points, nu) that it passes through."""

    law: Law
    states: Array
    labels: Array

    @classmethod
    def of(cls, law: Law) -> "Fit":
        states = law.centre_states()
        return cls(law, states, law(states))


def rounding(data: DesignData, weights: Array) -> float:
    """The error, relative to the inputs' scales, that cancelling weights cause in the export."""
    spacing = float(np.finfo(data.spec.export.precision).eps)
    return 4 * spacing * float((np.abs(weights).sum(0) / data.problem.terminal.u_scale).max())


def interpolate(data: DesignData, law: Law, states: Array, labels: Array) -> Fit:
    """Put `law`'s centres at the states. The jitter grows until the weights suit the precision."""
    features, prior = law.prior(states)
    law, jitter = replace(law, centres=features), data.spec.design.jitter
    matrix = law.design_matrix(features)
    while True:
        weights = np.linalg.lstsq(matrix + jitter * np.eye(len(states)), labels - prior, 1e-17)[0]
        if not rounding(data, weights) > ROUNDING:
            return Fit(replace(law, weights=weights), states, labels)
        jitter *= 10
