"""What it means for a run to settle. The judge, the design and NAME_admits share this."""

from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.records import Numbers
from kernelmpc.core.wrapping import wrapped_expression
from kernelmpc.model.equations import column
from kernelmpc.model.functions import clip
from kernelmpc.model.problem import Output, Problem
from kernelmpc.model.schema import Design
from kernelmpc.simulation.simulate import along

# Shares of an output's scale: the narrowest band, and the largest offset that is no failure.
BAND, OFFSET = 0.01, 0.2


def output_errors(outputs: list[Output], centres: Array | None = None) -> ca.SX:
    """Each output less its target, in z. One without a target is taken from its centre, or 0."""
    centres = np.zeros(len(outputs)) if centres is None else centres
    errors = column(
        output.value - (centre if output.target is None else output.target)
        for output, centre in zip(outputs, centres.tolist(), strict=True)
    )
    return wrapped_expression(errors, np.array([output.period for output in outputs]))


@dataclass(frozen=True)
class Settling:
    """A run of `steps` steps has settled if, over its last `hold` steps, each output in `names`

    - stays within `band` of some value, and
    - stays within `radius` of its target, or of `centre` if it has no target.

    Attributes:
        names: the outputs that the MPC settles. The arrays are in this order.
        centre: where the MPC rests, or NaN for an output with a target.
        stated: the outputs whose radius is the file's own `tolerance`.
    """

    steps: int
    hold: int
    names: list[str]
    centre: Numbers
    band: Numbers
    radius: Numbers
    scale: Numbers
    stated: list[str] = field(default_factory=list)

    def for_design(self, design: Design) -> "Settling":
        """The paper's recipe neither pins nor refines, so nothing can remove its steady offset."""
        if design.pin or design.refine:
            return self
        offset = np.where(np.isin(self.names, self.stated), 0, OFFSET * self.scale)
        return replace(self, radius=self.radius + offset)

    def errors(self, problem: Problem) -> ca.SX:
        """The vector of the outputs' errors, in z."""
        outputs = {output.name: output for output in problem.outputs}
        return output_errors([outputs[name] for name in self.names], self.centre)

    def lags(self, problem: Problem) -> ca.SX:
        """`errors`, but 0 between a target and the set-point out of reach that it stands in for."""
        outputs, lags = {output.name: output for output in problem.outputs}, self.errors(problem)
        for i, output in enumerate(outputs[name] for name in self.names):
            if problem.terminal.nearest and output.wanted is not None and not output.period:
                beyond = output.wanted - output.target
                lags[i] -= clip(lags[i], ca.fmin(beyond, 0), ca.fmax(beyond, 0))
        return lags

    def error(self, problem: Problem, z: Array) -> Array:
        """`errors` at states (..., nz)."""
        return along(problem, self.errors(problem), z)

    def used(self, low: ca.SX, high: ca.SX) -> ca.SX:
        """The share of its room that each output takes, from the range of its error in the hold."""
        return ca.fmax(ca.fmax(-low, high) / self.radius, (high - low) / (2 * self.band))
