"""NAME_admits: a run of the model under the law, for firmware to ask before it engages."""

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.batch import BatchFunction
from kernelmpc.core.instructions import dense_function, record
from kernelmpc.core.law import Law
from kernelmpc.export.source import CSource
from kernelmpc.model.equations import column
from kernelmpc.model.problem import Problem
from kernelmpc.simulation.settling import Settling


class Admits:
    """The C, and the same in Python.

    Attributes:
        model: from z and u to the next z, the errors that must settle, and each limit's g.
    """

    def __init__(
        self, problem: Problem, law: Law, real: np.dtype, steps: int, settling: Settling | None
    ) -> None:
        self._law, self._steps, self._settling, model = law, steps, settling, problem.model
        g = column(limit.g for limit in model.limits)
        # Rounding must not admit a run that grazes a limit, nor refuse one that the clip holds.
        grain, clips = np.finfo(real).eps * problem.size(g), np.isfinite(law.rates).any()
        slack = np.minimum(1e3 * grain, [0.1 * limit.margin for limit in model.limits])
        kinds = np.array([limit.kind for limit in model.limits], str)
        slack = np.where(kinds == "rate", -4 * grain * clips, slack * (kinds != "input"))
        errors = settling.errors(problem) if settling else ca.SX(0, 1)
        given, results = [model.z, model.u], [model.nominal_next, errors, g + slack]
        self.model = record(given, ca.vertcat(*results))
        self._sizes = {"outputs": errors.numel(), "limits": g.numel()}
        self._step = BatchFunction(dense_function("admits", given, results), compiled=False)

    def code(self, source: CSource) -> str:
        """NAME_admits.c."""
        return source.render(
            "admits.c", plant=self.model, steps=self._steps, settling=self._settling, **self._sizes
        )

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """Whether the run from each row of z (batch, nz) keeps its limits, and settles."""
        kept, settled, errors = np.ones(len(z), bool), np.ones(len(z), bool), []
        with np.errstate(all="ignore"):
            for _ in range(self._steps + 1):
                z, error, g = self._step(z, self._law(z))
                kept &= (g <= 1e-12).all(1) & np.isfinite(z).all(1)
                errors.append(error)
            if settling := self._settling:
                low, high = np.min(held := errors[-settling.hold :], 0), np.max(held, 0)
                near = np.maximum(-low, high) <= settling.radius
                settled = (near & (high - low <= 2 * settling.band)).all(1)
        return kept, settled
