"""Fitting all of a law's numbers θ together: first to the MPC's inputs, then in closed loop."""

from dataclasses import dataclass, field

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.design.losses import Batch, Losses
from kernelmpc.design.marquardt import minimise
from kernelmpc.reach.cases import LOCAL, SEARCHED, Cases
from kernelmpc.reach.explore import Labels
from kernelmpc.verify.requirements import DIVERGENCE, LIMITS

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

    def __init__(self, losses: Losses, cases: Cases, tolerated: float = 4) -> None:
        self.losses, self.parameters, self.data = losses, losses.parameters, losses.data
        self.cases, self.heuristics = cases[np.isfinite(cases.mpc_cost)], losses.data.heuristics
        self._steps, self._length = self.data.spec.verify.steps, self.data.requirements.length
        self._lengths = np.full(len(self.cases), self._length)
        self._lengths[self.cases.kind == SEARCHED] = self._steps
        self._all = self._batches(np.arange(len(self.cases)), self._lengths)
        self._compared, self._tolerated = ~np.isin(self.cases.kind, (LOCAL, SEARCHED)), tolerated
        local = self.cases[self.cases.kind == LOCAL]
        self._local = Labels(local.start, local.mpc_input)

    def _batches(self, rows: Array, lengths: Array) -> list[tuple[Batch, Array]]:
        """A batch for each length of run, with its rows."""
        groups = {int(length): rows[lengths == length] for length in np.unique(lengths)}
        return [(Batch(self.losses, self.cases[own], n), own) for n, own in groups.items()]

    def _residuals(
        self, excess: Array, boost: Array | float = 1, floor: float = 0
    ) -> tuple[Array, Array]:
        """Each residual, and its slope in the excess. `boost` weights each case's safety."""
        h, safety = self.heuristics, np.arange(excess.shape[1]) >= DIVERGENCE
        beyond = np.clip(excess + np.where(safety, h.safety_room, 1 - h.free_share), floor, 1e9)
        fade = 1 / (1 + np.maximum(beyond, 0) / h.ceiling)
        weight = np.where(safety, h.safety_weight * np.reshape(boost, (-1, 1)), h.perf_weight)
        return weight * beyond * fade, weight * fade**2

    def trial(self, theta: Array) -> Trial:
        excess = np.empty((len(self.cases), LIMITS + len(self.data.requirements.room)))
        for batch, rows in self._all:
            excess[rows] = batch.excess(theta)
        failures = int((excess[self.cases.kind != LOCAL] > 0).any(1).sum())
        loss = float((self._residuals(excess, 1 / self.heuristics.safety_weight)[0] ** 2).sum())
        failed = int((excess[self._compared] > 0).any(1).sum())
        loss += 10 * max(failed - self._tolerated, 0) / self.heuristics.loss_share
        return Trial(failures + self.heuristics.loss_share * loss, failures, theta, excess)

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

    def _metric(self, theta: Array, free: Array, rows: Array, rng: np.random.Generator) -> Array:
        """A step is as long as the change that it makes to the law where the loop goes.

        Runs that do well have no residual, and so nothing else keeps a step from spoiling them.
        """
        if not self.heuristics.metric:
            return np.eye(int(free.sum()))
        z, law = rng.choice(self.data.labels.states, _METRIC_STATES), self.parameters.decode(theta)
        if self.heuristics.own:
            z = np.r_[z, self.cases.start[rows]]
        u = law(z)
        rows, inputs = np.nonzero((u > law.limits[:, 0]) & (u < law.limits[:, 1]))
        slopes = self.losses.input_gradients(theta, Labels(z[rows], u[rows] + 1e-9), inputs)[
            :, free
        ]
        return slopes.T @ slopes / len(z) + self.heuristics.floor * np.diag(
            self._curvature(theta)[free]
        )

    def _curvature(self, theta: Array) -> Array:
        if not self.heuristics.curved:
            return np.ones(len(theta))
        rows, nu, nz = self.parameters.rows(theta), self.parameters.nu, self.parameters.nz
        widths = np.abs(rows[:, nu + nz : -1])
        size = np.ones_like(rows)
        size[:, :nu] = 1 / (1 + rows[:, :nu] ** 2)
        size[:, nu : nu + nz] = 0.1 + widths**2
        size[:, nu + nz : -1] = 1 / (0.3 + widths) ** 2
        return self.parameters.with_rows(np.ones(len(theta)), size)

    def _working_set(self, now: Trial, rows: Array) -> tuple[list[tuple[Batch, Array]], float]:
        """Batches of those rows whose runs are not chaotic, and the largest gradient of one.

        A run that is falling over would turn any step into noise. Imitation has to mend it.
        """
        # Most runs are decided early, and need not go on.
        lengths, wanted = self._lengths[rows], self._residuals(now.excess[rows])[0]
        searched = self.cases.kind[rows] == SEARCHED
        for length in (self._steps, -(-self._steps // 2), -(-self._steps // 4)):
            open_ = np.flatnonzero((lengths > length) & (searched | (length == self._steps)))
            excess = Batch(self.losses, self.cases[rows[open_]], length).excess(now.theta)
            same = np.abs(self._residuals(excess)[0] - wanted[open_]).max(1) < 1e-3
            lengths[open_[same]] = (
                length
                if length == self._steps
                else min(int(self.heuristics.beyond * length), self._steps)
            )
        size = np.zeros(len(rows))
        for batch, own in self._batches(rows, lengths):
            residuals, fade = self._residuals(now.excess[own])
            at = np.nonzero(residuals)
            slopes = fade[at] * np.linalg.norm(batch.gradients(now.theta, *at), axis=1)
            np.maximum.at(
                size, np.searchsorted(rows, own[at[0]]), np.nan_to_num(slopes, nan=np.inf)
            )
        usual = size[(size > 0) & (size < 1e300)]
        cap = self.heuristics.steepest * float(np.median(usual)) if usual.size else np.inf
        return self._batches(rows[size <= cap], lengths[size <= cap]), cap

    def _pass(
        self, now: Trial, rows: Array, boost: Array, damping: float, rng: np.random.Generator
    ) -> tuple[Array, float]:
        theta, free, unit = now.theta, self.parameters.free(now.theta), len(rows) ** -0.5
        (batches, cap), last = self._working_set(now, rows), list[Array]()

        def value(x: Array) -> float:
            last[:] = [batch.excess(_put(theta, free, x)) for batch, _ in batches]
            parts = zip(last, batches, strict=True)
            return unit**2 * sum(
                float((self._residuals(e, boost[own])[0] ** 2).sum()) for e, (_, own) in parts
            )

        def linearise(x: Array) -> tuple[Array, Array]:
            found, slopes = [], []
            near = self.heuristics.near
            for (batch, own), excess in zip(batches, last, strict=True):
                residuals, fade = self._residuals(excess, boost[own], -1e9)
                at = np.nonzero(
                    (residuals > -near * fade) & (excess > -0.999) if near else residuals > 0
                )
                found.append(residuals[at])
                gradients = batch.gradients(_put(theta, free, x), *at)[:, free]
                size = np.linalg.norm(gradients, axis=1)
                gradients[~np.isfinite(size)] = 0
                factor = np.fmin(fade[at], 3 * cap * np.maximum(fade[at], 1) / size)
                slopes.append(factor[:, None] * gradients)
            return unit * np.concatenate(found), unit * np.concatenate(slopes)

        metric = self._metric(theta, free, rows, rng)
        x, damping = minimise(
            value,
            linearise,
            theta[free],
            metric,
            self.heuristics.steps,
            damping,
            _RIDGE,
            one_sided=True,
        )
        return _put(theta, free, x), damping

    def refine(self, theta: Array, passes: int, rng: np.random.Generator) -> Trial:
        """The best law found in up to `passes` passes, each over some of the cases."""
        best = now = self.trial(theta)
        damping, hard, history = 10.0, np.zeros(0, int), [best.rank]
        size, compared = (
            max(self.heuristics.worst, len(theta) // 2),
            np.flatnonzero(self.cases.kind != SEARCHED),
        )
        boost = np.ones(len(self.cases))
        for _ in range(passes):
            if best.flawless:
                break
            # Where many runs fail, the very worst would be a poor sample of them.
            severity = self._residuals(now.excess, boost, -1e9)[0].max(1)
            count = max(size, np.count_nonzero(now.excess.max(1) > 0))
            worst = rng.permutation(np.argsort(-severity, kind="stable")[:count])[:size]
            hard = np.union1d(worst, rng.permutation(hard)[:size])
            rows = np.union1d(hard, rng.choice(compared, max(_RANDOM, len(theta) // 2)))
            theta, damping = self._pass(now, rows, boost, min(damping, 1e2), rng)
            now = self.trial(theta)
            worst_limit = now.excess[:, DIVERGENCE:].max(1)
            boost = np.where(
                worst_limit > 0,
                np.minimum(boost * self.heuristics.boost, self.heuristics.most_boost),
                boost,
            )
            best = min(best, now)
            history.append(best.rank)
            if (
                len(history) > self.heuristics.patience
                and history[-1] > 0.9 * history[-1 - self.heuristics.patience]
            ):
                break
        return best


def _put(theta: Array, free: Array, values: Array) -> Array:
    theta = theta.copy()
    theta[free] = values
    return theta
