"""Fitting all of a law's numbers θ together: first to the MPC's inputs, then in closed loop."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.design.data import is_sample
from kernelmpc.design.losses import Batch, Losses
from kernelmpc.design.marquardt import Evaluation, minimise
from kernelmpc.design.stability import Stability
from kernelmpc.simulation.cases import LOCAL, SCENARIO, SEARCHED, Cases
from kernelmpc.simulation.explore import Labels
from kernelmpc.simulation.requirements import COST, DIVERGENCE, LIMITS

# A pass takes so many steps on the worst cases, on as many that were bad before, and on others.
_WORST, _RANDOM, _STEPS_PER_PASS = 150, 200, 10
# A pass starts with the damping that the last one ended on, within these.
_DAMPINGS = 1e-2, 1e2
# A law that has overfitted takes so many worst cases.
_WORST_IF_OVERFITTED = 400
# Refinement ends when this many passes have not lowered the rank by a tenth.
_PATIENCE = 3
# In a trial's rank a failed run counts 1. These weigh the loss, and each failure too many.
_LOSS_SHARE, _BEYOND_TOLERANCE = 0.3, 10
# The share of the LQR's distance from instability that a law must keep to add no loss, and that
# which an unstable one is given to start from.
_STABILITY_ROOM, _STABLE_START = 0.1, 0.3
# The weight of that residual for a plant at a corner of the ranges, which may be beyond help.
_CORNER_WEIGHT = 0.4
# The weight of a cost that is pressed. All runs have that residual, and few have any other.
_PRESSURE = 0.4
# An error in a label counts linearly beyond this share of the input's scale, since κ may jump.
_OUTLIER = 0.1
# Keeps θ small, so that weights do not cancel and float32 is enough.
_RIDGE = 3e-8
# The metric is taken on so many states. Its floor bounds the steps that these do not feel.
_METRIC_STATES, _METRIC_FLOOR = 700, 1e-3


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
    """Fits θ on a set of cases. No fit changes it, so threads may share one.

    Args:
        tolerated: how many of the cases with an MPC run a law may fail and still get an attempt.
        overfitted: whether fresh samples have failed far more often than the cases did.
        relaxed: whether the cost gap is a mere aim, so that a run which misses it is no failure.
        pressed: ask all runs to cost no more than the MPC's, so that many more shape the fit. That
            is always so for a law that has overfitted.
    """

    def __init__(
        self,
        losses: Losses,
        cases: Cases,
        tolerated: float = 0,
        *,
        overfitted: bool = False,
        relaxed: bool = False,
        pressed: bool = False,
    ) -> None:
        self.losses, self.parameters, self.data = losses, losses.parameters, losses.data
        cases, self.heuristics = cases[np.isfinite(cases.mpc_cost)], losses.data.heuristics
        local = cases[cases.kind == LOCAL]
        self._local = Labels(local.start, local.mpc_input)
        # Next to the target, the MPC's cost asks for a gain that a drawn plant may not bear.
        self.cases = cases[cases.kind != LOCAL] if relaxed else cases
        self._steps, self._tolerated = self.data.reference.steps, tolerated
        self._hard = np.ones(len(losses.requirements.names), bool)
        self._hard[COST], self._relaxed = not relaxed, relaxed
        self._room = np.full(LIMITS + len(self.data.requirements.room), self.heuristics.safety_room)
        self._room[:DIVERGENCE] = 1 - self.heuristics.free_share
        self._room[COST] = 1 if overfitted or pressed else self._room[COST]
        self._weights = np.where(
            np.arange(len(self._room)) >= DIVERGENCE, self.heuristics.safety_weight, 1.0
        )
        self._weights[COST] = _PRESSURE if pressed else 1
        self._worst = _WORST_IF_OVERFITTED if overfitted else _WORST
        self._loops = (self.data.stability, 1), (self.data.robustness, _CORNER_WEIGHT)
        self._lengths = self.data.requirements.lengths(self.cases)
        self._all = self._batches(np.arange(len(self.cases)), self._lengths)

    def _batches(self, rows: Array, lengths: Array) -> list[tuple[Batch, Array]]:
        """A batch for each length of run, with its rows."""
        groups = {int(length): rows[lengths == length] for length in np.unique(lengths)}
        return [(Batch(self.losses, self.cases[own], n), own) for n, own in groups.items()]

    def _residuals(self, excess: Array, *, signed: bool = False) -> tuple[Array, Array]:
        """Each weighted residual φ of docs/method.md, and its slope in the excess.

        Args:
            signed: a requirement with room to spare gives a negative residual, and not zero.
        """
        beyond = np.clip(excess + self._room, -1e9 if signed else 0, 1e9)
        fade = 1 / (1 + np.maximum(beyond, 0) / self.heuristics.ceiling)
        return self._weights * beyond * fade, self._weights * fade**2

    def _pole_residuals(self, theta: Array) -> list[Array]:
        """Those of `stability`, and those of `robustness`."""
        law = self.parameters.decode(theta)
        return [loops.excess(law) + _STABILITY_ROOM for loops, _ in self._loops]

    def _poles(
        self, theta: Array, free: Array, watched: Sequence[tuple[Stability, float]], room: float
    ) -> Evaluation:
        """The poles' part of the loss, in the free entries of θ. Each set of loops has a weight."""
        law = self.parameters.decode(theta) if watched else self.parameters.prior
        residuals = [weight * (loops.excess(law) + room) for loops, weight in watched]

        def linearise() -> tuple[Array, Array]:
            found, slopes = [np.zeros(0)], [np.zeros((0, len(theta)))]
            by_input = partial(self.losses.input_gradients, theta)
            for (loops, weight), r in zip(watched, residuals, strict=True):
                near = r > -weight * self.heuristics.near
                found.append(r[near])
                slopes += [weight * part for part in loops.gradients(law, by_input, near)]
            return np.concatenate(found), np.concatenate(slopes)[:, free]

        return sum(float((np.maximum(r, 0) ** 2).sum()) for r in residuals), linearise

    def stabilise(self, theta: Array, iterations: int, rng: np.random.Generator) -> Array:
        """If a loop is unstable at its target, move its poles in before any run is looked at.

        Only the gain moves. A narrow kernel would mend the poles, and leave a cycle further out.
        """
        if all((r < _STABILITY_ROOM).all() for r in self._pole_residuals(theta)):
            return theta
        free = self.parameters.free(theta) & (np.arange(len(theta)) < self.parameters.shared_size)
        found = minimise(
            lambda x: self._poles(_put(theta, free, x), free, self._loops, _STABLE_START),
            theta[free],
            self._metric(theta, free, np.zeros(0, int), rng),
            steps=iterations,
            damping=_DAMPINGS[1],
            one_sided=True,
        )
        return _put(theta, free, found.theta)

    def trial(self, theta: Array) -> Trial:
        excess = np.empty((len(self.cases), len(self._room)))
        for batch, rows in self._all:
            excess[rows] = batch.excess(theta)
        residuals = self._residuals(excess)[0]
        residuals[:, DIVERGENCE:] /= self.heuristics.safety_weight
        failed = (excess[:, self._hard] > 0).any(1) & (self.cases.kind != LOCAL)
        poles, corners = self._pole_residuals(theta)
        too_many = max(failed[is_sample(self.cases)].sum() - self._tolerated, 0)
        too_many += failed[self.cases.kind == SCENARIO].sum()
        # An unstable law is of no use, however few of its runs fail.
        too_many += len(self.cases) * (poles.max(initial=0) >= _STABILITY_ROOM)
        loss = (residuals**2).sum() + (
            np.maximum(np.r_[poles.ravel(), corners.ravel()], 0) ** 2
        ).sum()
        rank = (
            failed.sum()
            + (corners >= _STABILITY_ROOM).any(1).sum()
            + _BEYOND_TOLERANCE * too_many
            + _LOSS_SHARE * loss
        )
        return Trial(float(rank), int(failed.sum()), theta, excess)

    def imitate(self, theta: Array, labels: Labels, iterations: int) -> Array:
        """Fit the labels, under a pseudo-Huber loss. This also gets a lost run back on track."""
        free, count, losses = self.parameters.free(theta), len(labels), self.losses
        labels = Labels.join(labels, self._local)
        emphasis = np.ones((len(labels), 1))
        emphasis[count:] = self.heuristics.local_weight

        def evaluate(x: Array) -> Evaluation:
            error = emphasis * losses.input_errors(_put(theta, free, x), labels)
            spread = np.sqrt(1 + (error / _OUTLIER) ** 2)

            def linearise() -> tuple[Array, Array]:
                rows, inputs = at = np.nonzero(error)
                slopes = losses.input_gradients(_put(theta, free, x), labels[rows], inputs)[:, free]
                weight = (count * spread[at]) ** -0.5
                slopes *= weight[:, None] * emphasis[rows]
                return weight * error[at], slopes

            return float(2 * _OUTLIER**2 * (spread - 1).sum() / count), linearise

        metric = np.eye(int(free.sum()))
        found = minimise(
            evaluate, theta[free], metric, steps=iterations, damping=1e-2, ridge=_RIDGE
        )
        return _put(theta, free, found.theta)

    def _metric(self, theta: Array, free: Array, rows: Array, rng: np.random.Generator) -> Array:
        """A step is as long as the change that it makes to the law where the loop goes.

        Runs that do well have no residual, and so nothing else keeps a step from spoiling them.
        """
        if not self.heuristics.metric:
            return np.eye(int(free.sum()))
        z = np.r_[rng.choice(self.data.labels.states, _METRIC_STATES), self.cases.start[rows]]
        law = self.parameters.prior
        u = self.losses.inputs(theta, z)
        rows, inputs = np.nonzero((u > law.limits[:, 0]) & (u < law.limits[:, 1]))
        slopes = self.losses.input_gradients(theta, Labels(z[rows], u[rows] + 1e-9), inputs)
        floor = _METRIC_FLOOR * np.diag(self._relative_sizes(theta)[free])
        return slopes[:, free].T @ slopes[:, free] / len(z) + floor

    def _relative_sizes(self, theta: Array) -> Array:
        """Weights and widths change relative to their size, and centres relative to the width."""
        rows, nu, nz = self.parameters.rows(theta), self.parameters.nu, len(self.parameters.axes)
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
        rows = rows[now.excess[rows, DIVERGENCE] <= 0] if self._relaxed else rows
        # Most runs are decided early, and need not go on.
        lengths, wanted = self._lengths[rows], self._residuals(now.excess[rows])[0]
        searched = self.cases.kind[rows] == SEARCHED
        for length in (self._steps, -(-self._steps // 2), -(-self._steps // 4)):
            open_ = np.flatnonzero((lengths > length) & (searched | (length == self._steps)))
            excess = Batch(self.losses, self.cases[rows[open_]], length).excess(now.theta)
            same = np.abs(self._residuals(excess)[0] - wanted[open_]).max(1) < 1e-3
            lengths[open_[same]] = length
        size = np.zeros(len(rows))
        for batch, own in self._batches(rows, lengths):
            residuals, fade = self._residuals(now.excess[own])
            at = np.nonzero(residuals * self._hard)
            slopes = fade[at] * np.linalg.norm(batch.gradients(now.theta, *at), axis=1)
            np.maximum.at(
                size, np.searchsorted(rows, own[at[0]]), np.nan_to_num(slopes, nan=np.inf)
            )
        usual = size[(size > 0) & (size < 1e300)]
        cap = self.heuristics.steepest * float(np.median(usual)) if usual.size else np.inf
        return self._batches(rows[size <= cap], lengths[size <= cap]), cap

    def _pass(
        self, now: Trial, rows: Array, damping: float, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """Levenberg–Marquardt steps on these cases. Returns θ, and the damping that they end on."""
        theta, free, unit = now.theta, self.parameters.free(now.theta), len(rows) ** -0.5
        batches, cap = self._working_set(now, rows)
        # Poles are dear, so they are watched at each step only where they are close to a residual.
        pairs = zip(self._loops, self._pole_residuals(theta), strict=True)
        watched = [loops for loops, r in pairs if (r > -self.heuristics.near).any()]

        def evaluate(x: Array) -> Evaluation:
            excesses = [batch.excess(_put(theta, free, x)) for batch, _ in batches]
            squares = sum(float((self._residuals(e)[0] ** 2).sum()) for e in excesses)
            of_poles, linearise_poles = self._poles(
                _put(theta, free, x), free, watched, _STABILITY_ROOM
            )
            return unit**2 * squares + of_poles, lambda: linearise(x, excesses, *linearise_poles())

        def linearise(
            x: Array, excesses: list[Array], r: Array, jacobian: Array
        ) -> tuple[Array, Array]:
            found, slopes = [r / unit], [jacobian / unit]
            for (batch, _), excess in zip(batches, excesses, strict=True):
                residuals, slope = self._residuals(excess, signed=True)
                # An excess of −1 is that of a requirement which the run never came near.
                at = np.nonzero((residuals > -self.heuristics.near * slope) & (excess > -0.999))
                gradients = batch.gradients(_put(theta, free, x), *at)[:, free]
                size = np.linalg.norm(gradients, axis=1)
                gradients[~np.isfinite(size)] = 0
                factor = np.fmin(slope[at], 3 * cap * np.maximum(slope[at], 1) / (size + 1e-30))
                found.append(residuals[at])
                slopes.append(factor[:, None] * gradients)
            return unit * np.concatenate(found), unit * np.concatenate(slopes)

        metric = self._metric(theta, free, rows, rng)
        found = minimise(
            evaluate,
            theta[free],
            metric,
            steps=_STEPS_PER_PASS,
            damping=damping,
            ridge=_RIDGE,
            one_sided=True,
        )
        return _put(theta, free, found.theta), found.damping

    def refine(self, theta: Array, passes: int, rng: np.random.Generator) -> Trial:
        """The best law found in up to `passes` passes, each over some of the cases."""
        best = now = self.trial(theta)
        damping, hard, ranks = 10.0, np.zeros(0, int), [best.rank]
        size = max(self._worst, len(theta) // 2)
        compared = np.flatnonzero(self.cases.kind != SEARCHED)
        for _ in range(passes):
            if best.flawless:
                break
            # Where many runs fail, the very worst would be a poor sample of them.
            severity = self._residuals(now.excess, signed=True)[0].max(1)
            count = max(size, np.count_nonzero(now.excess.max(1) > 0))
            worst = rng.permutation(np.argsort(-severity, kind="stable")[:count])[:size]
            hard = np.union1d(worst, rng.permutation(hard)[:size])
            others = rng.choice(compared, max(_RANDOM, len(theta) // 2))
            rows = np.unique(np.r_[hard, others, np.flatnonzero(self.cases.kind == SCENARIO)])
            theta, damping = self._pass(now, rows, float(np.clip(damping, *_DAMPINGS)), rng)
            now = self.trial(theta)
            best = min(best, now)
            ranks.append(best.rank)
            if len(ranks) > _PATIENCE and ranks[-1] > 0.9 * ranks[-1 - _PATIENCE]:
                break
        return best


def _put(theta: Array, free: Array, values: Array) -> Array:
    theta = theta.copy()
    theta[free] = values
    return theta
