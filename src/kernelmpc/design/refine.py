"""Fitting all of a law's numbers θ together: first to the MPC's inputs, then in closed loop."""

from dataclasses import dataclass, field

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.parallel import blocks
from kernelmpc.design.losses import Batch, Losses
from kernelmpc.design.marquardt import minimise
from kernelmpc.reach.cases import LOCAL, SEARCHED, Cases
from kernelmpc.reach.explore import Labels
from kernelmpc.verify.requirements import DIVERGENCE

# A pass takes so many steps on the worst cases, on as many that were bad before, and on others.
_WORST, _RANDOM, _STEPS_PER_PASS = 150, 200, 6
# Refinement ends when this many passes have not lowered the rank by a tenth.
_PATIENCE = 3
# An error in a label counts linearly beyond this share of the input's scale, since κ may jump.
_OUTLIER = 0.1
# Keeps θ small, so that weights do not cancel and float32 is enough.
_RIDGE = 3e-8
_METRIC_STATES, _METRIC_FLOOR = 700, 1e-5


@dataclass(frozen=True, order=True)
class Trial:
    """θ on the design cases. Of two trials, the lesser is the better.

    Attributes:
        rank: the number of failures, plus the loss.
        excess: (cases, requirements), as in `Judgement`.
    """

    rank: float
    failures: int = field(compare=False)
    theta: Array = field(compare=False)
    excess: Array = field(compare=False)

    @property
    def flawless(self) -> bool:
        return self.rank < 0.01

    @property
    def unsafe(self) -> int:
        return int((self.excess[:, DIVERGENCE:] > 0).any(1).sum())


class Refiner:
    """Fits θ on a set of cases. No fit changes it, so threads may share one."""

    def __init__(self, losses: Losses, cases: Cases) -> None:
        self.losses, self.parameters, self.data = losses, losses.parameters, losses.data
        self.cases, self.heuristics = cases[np.isfinite(cases.mpc_cost)], losses.data.heuristics
        self._batches = [
            Batch(losses, self.cases[rows.start : rows.stop], whole=True)
            for rows in blocks(len(self.cases), 512)
        ]
        local = self.cases[self.cases.kind == LOCAL]
        self._local = Labels(local.start, local.mpc_input)

    def _residuals(self, excess: Array) -> tuple[Array, Array]:
        """Each residual, and its slope in the excess."""
        beyond = np.clip(excess + 1 - self.heuristics.free_share, 0, 1e9)
        fade = 1 / (1 + beyond / self.heuristics.ceiling)
        weight = np.where(np.arange(excess.shape[1]) < DIVERGENCE, 1, self.heuristics.safety_weight)
        return weight * beyond * fade, weight * fade**2

    def trial(self, theta: Array) -> Trial:
        excess = np.concatenate([batch.excess(theta) for batch in self._batches])
        failures = int((excess[self.cases.kind != LOCAL] > 0).any(1).sum())
        loss = float((self._residuals(excess)[0] ** 2).sum())
        return Trial(failures + loss, failures, theta, excess)

    def imitate(self, theta: Array, labels: Labels, iterations: int) -> Array:
        """Fit the labels, under a pseudo-Huber loss. This also gets a lost run back on track."""
        free, count, losses = self.parameters.free(theta), len(labels), self.losses
        labels = Labels.join(labels, self._local)
        emphasis = np.where(np.arange(len(labels)) < count, 1, self.heuristics.local_weight)[
            :, None
        ]
        error = spread = np.zeros(0)

        def value(x: Array) -> float:
            nonlocal error, spread
            error = emphasis * losses.input_errors(_put(theta, free, x), labels)
            spread = np.sqrt(1 + (error / _OUTLIER) ** 2)
            return float(2 * _OUTLIER**2 * (spread - 1).sum() / count)

        def linearise(x: Array) -> tuple[Array, Array]:
            rows, inputs = at = np.nonzero(error)
            slopes = losses.input_gradients(_put(theta, free, x), labels[rows], inputs)[:, free]
            weight = (count * spread[at]) ** -0.5
            slopes *= weight[:, None] * emphasis[rows]
            return weight * error[at], slopes

        metric = np.eye(int(free.sum()))
        x, _ = minimise(value, linearise, theta[free], metric, iterations, 1e-2, _RIDGE)
        return _put(theta, free, x)

    def _metric(self, theta: Array, free: Array, rng: np.random.Generator) -> Array:
        """A step is as long as the change that it makes to the law where the loop goes.

        Runs that do well have no residual, and so nothing else keeps a step from spoiling them.
        """
        if not self.heuristics.metric:
            return np.eye(int(free.sum()))
        z, law = rng.choice(self.data.labels.states, _METRIC_STATES), self.parameters.decode(theta)
        u = law(z)
        rows, inputs = np.nonzero((u > law.limits[:, 0]) & (u < law.limits[:, 1]))
        slopes = self.losses.input_gradients(theta, Labels(z[rows], u[rows] + 1e-9), inputs)[
            :, free
        ]
        return slopes.T @ slopes / len(z) + _METRIC_FLOOR * np.eye(slopes.shape[1])

    def _working_set(self, now: Trial, rows: Array) -> tuple[list[Batch], float]:
        """Batches of those rows whose runs are not chaotic, and the largest gradient of one.

        A run that is falling over would turn any step into noise. Imitation has to mend it.
        """
        short = Batch(self.losses, self.cases[rows], whole=False)
        residuals, fade = self._residuals(short.excess(now.theta))
        at = np.nonzero(residuals)
        size = fade[at] * np.linalg.norm(short.gradients(now.theta, *at), axis=1)
        usual = size[(size > 0) & np.isfinite(size)]
        cap = self.heuristics.steepest * float(np.median(usual)) if usual.size else np.inf
        steady = ~np.isin(np.arange(len(rows)), at[0][~(size <= cap)])
        # Most runs are decided within `verify.steps`, and the others alone need to go on.
        late = (self._residuals(now.excess[rows])[0] > residuals + 1e-3).any(1)
        return [
            Batch(self.losses, self.cases[rows[steady & (late == whole)]], whole=whole)
            for whole in (False, True)
        ], cap

    def _pass(
        self, now: Trial, rows: Array, damping: float, rng: np.random.Generator
    ) -> tuple[Array, float]:
        theta, free, unit = now.theta, self.parameters.free(now.theta), len(rows) ** -0.5
        (batches, cap), last = self._working_set(now, rows), list[tuple[Array, Array]]()

        def value(x: Array) -> float:
            last[:] = [self._residuals(batch.excess(_put(theta, free, x))) for batch in batches]
            return unit**2 * sum(float((residuals**2).sum()) for residuals, _ in last)

        def linearise(x: Array) -> tuple[Array, Array]:
            found, slopes = [], []
            for batch, (residuals, fade) in zip(batches, last, strict=True):
                at = np.nonzero(residuals)
                found.append(residuals[at])
                slopes.append(fade[at][:, None] * batch.gradients(_put(theta, free, x), *at))
            jacobian = np.concatenate(slopes)[:, free]
            size = np.linalg.norm(jacobian, axis=1)
            jacobian /= np.fmax(size / (3 * cap), 1)[:, None]
            jacobian[~np.isfinite(size)] = 0
            return unit * np.concatenate(found), unit * jacobian

        metric = self._metric(theta, free, rng)
        x, damping = minimise(
            value, linearise, theta[free], metric, _STEPS_PER_PASS, damping, _RIDGE
        )
        return _put(theta, free, x), damping

    def refine(self, theta: Array, passes: int, rng: np.random.Generator) -> Trial:
        """The best law found in up to `passes` passes, each over some of the cases."""
        best = now = self.trial(theta)
        damping, hard, history = 10.0, np.zeros(0, int), [best.rank]
        size, compared = max(_WORST, len(theta) // 2), np.flatnonzero(self.cases.kind != SEARCHED)
        for _ in range(passes):
            if best.flawless:
                break
            # Where many runs fail, the very worst would be a poor sample of them.
            severity = now.excess.max(1)
            count = max(size, np.count_nonzero(severity > 0))
            worst = rng.permutation(np.argsort(-severity, kind="stable")[:count])[:size]
            hard = np.union1d(worst, rng.permutation(hard)[:size])
            rows = np.union1d(hard, rng.choice(compared, max(_RANDOM, size)))
            theta, damping = self._pass(now, rows, min(damping, 1e2), rng)
            now = self.trial(theta)
            best = min(best, now)
            history.append(best.rank)
            if len(history) > _PATIENCE and history[-1] > 0.9 * history[-1 - _PATIENCE]:
                break
        return best


def _put(theta: Array, free: Array, values: Array) -> Array:
    theta = theta.copy()
    theta[free] = values
    return theta
