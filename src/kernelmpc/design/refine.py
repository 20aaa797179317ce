"""Moving a law's weights, centres, scales and gain to lower its closed-loop loss."""

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.controller.law import Law
from kernelmpc.design.bfgs import minimise
from kernelmpc.design.data import DesignData
from kernelmpc.design.losses import Losses
from kernelmpc.reach.cases import LOCAL

# Each pass works on the worst cases so far and on others at random.
_WORST, _RANDOM, _LABELS = 48, 80, 768
# Above this mean loss, a pass that gains nothing has overfitted, and the next gets more cases.
_OVERFIT, _MOST_RANDOM = 0.1, 640
_ITERATIONS_PER_PASS = 80
# Keeps θ small, so that weights do not cancel and float32 is enough.
_SHRINK = 1e-3
# Below this mean loss, runs use about a fifth of their allowance, and more gains nothing.
_ENOUGH = 1e-3


class Refiner:
    def __init__(self, data: DesignData, rng: np.random.Generator) -> None:
        self.data, self.rng = data, rng
        self.cases = data.cases[np.isfinite(data.cases.mpc_cost)]
        self._losses: dict[int, Losses] = {}
        self._arrays: list[Array] = []
        self._random = _RANDOM

    def _for(self, law: Law) -> Losses:
        if law.points not in self._losses:
            self._losses[law.points] = losses = Losses(self.data, law)
            self._arrays = self._arrays or losses.case_data(self.cases)
        return self._losses[law.points]

    def _each(self, losses: Losses, theta: Array) -> Array:
        return losses.closed_loop(theta, self._arrays, gradient=False)[0]

    def loss(self, law: Law) -> float:
        losses = self._for(law)
        return float(self._each(losses, losses.encode(law)).mean())

    @staticmethod
    def _objective(each: Array, slope: Array, theta: Array, floor: float) -> tuple[float, Array]:
        total = each.sum() + floor * len(each)
        return np.log(total) + _SHRINK * theta @ theta, slope / total + 2 * _SHRINK * theta

    def imitate(self, law: Law, states: Array, labels: Array, iterations: int) -> Law:
        """Fit the labels, and some of the candidates'. This gets a diverging loop back on track."""
        losses, candidates = self._for(law), self.data.candidates
        rows = self.rng.permutation(len(candidates))[:_LABELS]
        states, labels = (
            np.r_[states, candidates.start[rows]],
            np.r_[labels, candidates.mpc_input[rows]],
        )

        def objective(theta: Array) -> tuple[float, Array]:
            return self._objective(*losses.imitation(theta, states, labels), theta, 1e-6)

        return losses.decode(minimise(objective, losses.encode(law), iterations)[0])

    def refine(self, law: Law, passes: int) -> Law:
        """The best law found in up to `passes` passes of BFGS."""
        losses = self._for(law)
        theta, inverse = losses.encode(law), None
        each = self._each(losses, theta)
        best, history = theta, [each.mean()]
        hard = np.flatnonzero(self.cases.kind == LOCAL)[:16]
        local, order = len(hard), self.rng.permutation(len(each))
        for _ in range(passes):
            worst = np.argsort(-each, kind="stable")[
                : _WORST if len(hard) == local else _WORST // 3
            ]
            hard = np.r_[hard[:local], worst, hard[local:][~np.isin(hard[local:], worst)]]
            hard = hard[: local + _WORST + len(theta)]
            arrays = [array[np.r_[hard, order[: self._random]]] for array in self._arrays]

            def objective(theta: Array, arrays: list[Array] = arrays) -> tuple[float, Array]:
                return self._objective(
                    *losses.closed_loop(theta, arrays, gradient=True), theta, _ENOUGH
                )

            theta, inverse = minimise(objective, theta, _ITERATIONS_PER_PASS, inverse)
            each = self._each(losses, theta)
            if each.mean() < history[-1]:
                best = theta
            elif history[-1] > _OVERFIT:
                self._random = min(2 * self._random, _MOST_RANDOM)
            history.append(min(each.mean(), history[-1]))
            settled = history[-1] + 0.1 * each.max() < _ENOUGH
            if settled or (len(history) > 4 and history[-1] > 0.95 * history[-5]):
                break
        return losses.decode(best)
