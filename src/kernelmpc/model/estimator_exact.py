"""The estimator's correction where x is read exactly.

The estimate of x is then the reading less the biases. So the innovation is the error of a one-step
prediction, M δ, where δ holds the errors of the estimated parameters and the biases. A correction
removes the share `rate` of δ. All is in the scales of `Linearised`.
"""

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model.estimator_linear import Linearised
from kernelmpc.model.estimator_prediction import probes
from kernelmpc.model.problem import Problem

_PROBES = 128
# A constant gain will do if it keeps this share of its rate away from the target.
_SLOWER = 0.25
# A direction of δ is corrected more slowly where M shows it less than this share as well as it
# does the faintest one at the target.
_FAINT = 0.1


class ExactReadings:
    def __init__(self, problem: Problem, system: Linearised) -> None:
        self._problem, model, hidden = problem, problem.model, system.hidden
        n = len(system.a)
        self._read = np.zeros((n, model.nx))
        self._read[: model.nx] = np.linalg.inv(system.c[:, : model.nx])
        # What δ does to ξ, if the readings are to stay as they are.
        self._moves = moves = (np.eye(n) - self._read @ system.c)[:, n - system.constants :]
        for state, at in model.lags.items():
            if state < model.nx:
                ratio = system.scale[state] / problem.terminal.z_scale[at]
                moves[[hidden.index(i) for i in at]] = np.outer(ratio, moves[state])
        self._at_target = system.c @ system.a @ moves

        directions = ca.sparsify(ca.DM((system.scale[:, None] * moves)[: len(hidden)]))
        after = model.nominal_next[: model.nx] / system.sizes
        m = ca.jtimes(after, model.z[hidden], directions) + system.biases @ moves[len(hidden) :]
        self._sensitivity = ca.Function("sensitivity", [model.z, model.u], [ca.densify(m)])

    def gain(self, rate: float) -> Array:
        """The constant gain (ξ, readings), from M at the target."""
        return self._read + rate * self._moves @ np.linalg.pinv(self._at_target, 1e-9)

    def gain_suffices(self, rate: float) -> bool:
        """Whether δ shrinks fast enough under that gain at random starts and inputs too."""
        m = self._sensitivity.map(_PROBES)(*probes(self._problem, _PROBES))
        m = np.array(np.hsplit(m.full(), _PROBES))
        poles = 1 - rate * np.linalg.eigvals(
            np.linalg.pinv(self._at_target, 1e-9) @ np.nan_to_num(m)
        )
        # The other poles are 1, and belong to what no reading tells.
        told = np.sort(np.abs(poles))[:, : np.linalg.matrix_rank(self._at_target, rtol=1e-9)]
        return bool(np.all(told <= 1 - _SLOWER * rate))

    def correction(self, rate: float, innovation: ca.SX, z: ca.SX, u: ca.SX) -> ca.SX:
        """That of ξ by damped least squares, with M at the z and u of the prediction.

        To first order, δ cannot grow under it.
        """
        values = np.linalg.svd(self._at_target, compute_uv=False)
        damping = _FAINT * values[values > 1e-9 * values[0]].min()
        m = self._sensitivity(z, u)
        normal = m.T @ m + damping**2 * ca.SX.eye(m.size2())
        delta = ca.ldl_solve(m.T @ innovation, *ca.ldl(normal))
        return ca.DM(self._read) @ innovation + rate * ca.sparsify(ca.DM(self._moves)) @ delta
