"""Plants that differ from their models, in NumPy, and the stored step to control them."""

import casadi as ca
import numpy as np

from kernelmpc.core.running import Running
from kernelmpc.model.step import loop_of


def clipped_lqr(problem):
    model = problem.model
    law = ca.Function("lqr", [model.z], [problem.local_law])

    def policy(z):
        u, rows = law(z.T).full().T, model.remembered
        u[:, rows] = np.clip(u[:, rows], *(z[:, model.previous] + r for r in model.rates.T))
        return np.clip(u, *model.tight_inputs.T)

    return policy


class Controller(Running):
    """The exported step round a policy, by default the clipped LQR."""

    def __init__(self, problem, policy=None):
        model, policy = problem.model, policy or clipped_lqr(problem)
        box = np.tile([-np.inf, np.inf], (model.nz, 1))
        super().__init__(policy, loop_of(problem).unrolled(), tuple(model.inputs), box)


def integrated(slope, x, dt, substeps=10):
    """The midpoint rule, on (states, runs)."""
    for _ in range(substeps):
        x = x + dt / substeps * slope(x + dt / substeps / 2 * slope(x))
    return x


class Lags:
    """A matrix of gain · exp(−dead time · s) / (lag · s + 1), at rest at 0, with a step of 1.

    Args:
        gains: (runs, outputs, signals). The dead times are multiples of 0.1.
    """

    def __init__(self, gains, lags, dead_times):
        self._gains, self._decay = gains, np.exp(-0.1 / np.array(lags))
        self._late, self._x = np.round(10 * np.array(dead_times)).astype(int), 0 * gains
        self._past = np.zeros((len(gains), gains.shape[2], self._late.max() // 10 + 2))

    @property
    def y(self):
        return self._x.sum(2)

    def step(self, signals):
        self._past = np.dstack([signals, self._past[..., :-1]])
        columns = np.arange(signals.shape[1])
        for tenth in range(10):
            acting = self._past[:, columns, -((tenth - self._late) // 10)]
            self._x = self._decay * self._x + (1 - self._decay) * self._gains * acting
