"""Fitting all of a law's numbers together: first to the MPC's inputs, then in closed loop."""

from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.controller.tape import Tape
from kernelmpc.design.data import DesignData
from kernelmpc.design.losses import ClosedLoop, imitation
from kernelmpc.design.marquardt import minimise
from kernelmpc.design.parametrisation import Parametrisation
from kernelmpc.design.prior import prior_law
from kernelmpc.reach.cases import LOCAL

# A run may use this share of its room for free. Beyond, its residual levels off, so that a run
# that is lost does not rule the rest. The higher ceiling is tried when the lower gains nothing.
FREE, _CEILINGS = 0.6, (2.0, 40.0)
# A pass works on the worst cases, on as many that were bad before, and on others at random.
_WORST, _RANDOM, _ITERATIONS_PER_PASS = 150, 200, 6
# Refinement ends when this many passes have not lowered the rank by a tenth.
_PATIENCE = 4
# An error in a label counts linearly beyond this share of the input's scale: κ may jump.
_OUTLIER = 0.1
# Errors next to the target are small, and yet decide whether the loop is stable.
_LOCAL_EMPHASIS = 20
# Keeps θ small, so that weights do not cancel and float32 is enough.
_RIDGE = 3e-8
_METRIC_STATES, _METRIC_FLOOR, _STEEPEST = 700, 1e-5, 20


@dataclass(frozen=True, order=True)
class Trial:
    """θ on the design cases. Of two trials, the lesser is the better.

    Attributes:
        rank: the number of failures, plus the loss.
        used: the largest share of any room that each case uses.
    """

    rank: float
    failures: int = field(compare=False)
    theta: Array = field(compare=False)
    used: Array = field(compare=False)

    @property
    def flawless(self) -> bool:
        return self.rank < 0.01


def _residuals(used: Array, free: float, ceiling: float = _CEILINGS[0]) -> tuple[Array, Array]:
    """Each residual, and its slope in the share that is used."""
    excess = np.clip(np.nan_to_num(used, nan=1e9) - free, 0, 1e9)
    fade = 1 / (1 + excess / ceiling)
    return excess * fade, fade**2


def _put(theta: Array, free: Array, values: Array) -> Array:
    theta = theta.copy()
    theta[free] = values
    return theta


class Refiner:
    """No fit changes it, so threads may share one."""

    def __init__(self, data: DesignData, guard: Tape | None = None) -> None:
        self.data, self.coding = (
            data,
            Parametrisation(data, replace(prior_law(data), safety_filter=guard)),
        )
        self.cases = data.cases[np.isfinite(data.cases.mpc_cost)]
        self._imitation, loop = imitation(data, self.coding), ClosedLoop(data, self.coding)
        self._loop, self._arrays = loop.scan, loop.arrays(self.cases)

    def lenient(self, prices: Array) -> list["Refiner"]:
        """For each price, a refiner whose runs may buy their way out at that multiple of V."""
        loop, copies = ClosedLoop(self.data, self.coding, buyout=True), [copy(self) for _ in prices]
        for other, price in zip(copies, prices, strict=True):
            other._loop, other._arrays = loop.scan, loop.arrays(self.cases, price)
        return copies

    def trial(self, theta: Array, free: float = FREE) -> Trial:
        shares = self._loop(theta, *self._arrays)[0]
        used = np.nan_to_num(shares, nan=np.inf).max(1)
        failures = int((used[self.cases.kind != LOCAL] > 1).sum())
        return Trial(
            failures + float((_residuals(used, free)[0] ** 2).sum()), failures, theta, used
        )

    def errors(
        self, theta: Array, states: Array, labels: Array, inputs: Array | None = None
    ) -> tuple[Array, Array]:
        """The error at each label and, given one input for each, the gradient of that one."""
        starts, drives = np.c_[states, 0 * labels], np.zeros((len(states), 1, 0))
        seeds = None if inputs is None else np.eye(self.coding.nu)[inputs]
        return self._imitation(theta, starts, drives, labels, seeds)

    def imitate(self, theta: Array, states: Array, labels: Array, iterations: int) -> Array:
        """Fit the labels. This also gets a loop that diverges back on track."""
        free, count, local = (
            self.coding.free(theta),
            len(states),
            self.cases[self.cases.kind == LOCAL],
        )
        states, labels = np.r_[states, local.start], np.r_[labels, local.mpc_input]
        emphasis = np.r_[np.ones(count), np.full(len(local), _LOCAL_EMPHASIS)][:, None]

        def spread_of(x: Array) -> tuple[Array, Array]:
            error = emphasis * self.errors(_put(theta, free, x), states, labels)[0]
            return error, np.sqrt(1 + (error / _OUTLIER) ** 2)

        def value(x: Array) -> float:
            return float(2 * _OUTLIER**2 * (spread_of(x)[1] - 1).sum() / count)

        def linearise(x: Array) -> tuple[Array, Array, Array]:
            error, spread = spread_of(x)
            rows, inputs = at = np.nonzero(error)
            slopes = self.errors(_put(theta, free, x), states[rows], labels[rows], inputs)[1]
            weight = (count * spread[at]) ** -0.5
            return (
                weight * error[at],
                weight[:, None] * emphasis[rows] * slopes[:, free],
                np.eye(len(x)),
            )

        return _put(
            theta, free, minimise(value, linearise, theta[free], iterations, 1e-2, _RIDGE)[0]
        )

    def _metric(self, theta: Array, free: Array) -> Array:
        """A step is as long as the change that it makes to the law where the loop goes.

        Runs that do well have no residual, and so nothing else keeps a step from spoiling them.
        """
        z, law = self.data.candidates.start[:_METRIC_STATES], self.coding.decode(theta)
        u = law(z)
        rows, inputs = np.nonzero((u > law.limits[:, 0]) & (u < law.limits[:, 1]))
        slopes = self.errors(theta, z[rows], u[rows] + 1e-9, inputs)[1][:, free]
        return slopes.T @ slopes / len(z) + _METRIC_FLOOR * np.eye(slopes.shape[1])

    def _slopes(self, theta: Array, rows: Array, residuals: Array, fade: Array) -> Array:
        """The gradient of each residual above 0."""
        runs, kinds = at = np.nonzero(residuals)
        starts, drives, data = (array[rows[runs]] for array in self._arrays)
        seeds = np.eye(residuals.shape[1])[kinds] * fade[at][:, None]
        return self._loop(theta, starts, drives, data, seeds)[1]

    def _steady(
        self, theta: Array, rows: Array, share: float, ceiling: float
    ) -> tuple[Array, float]:
        """The rows whose runs are not chaotic, and the size of gradient from which one is.

        A run that is falling over would turn any step into noise. Imitation has to mend it.
        """
        used = self._loop(theta, *(array[rows] for array in self._arrays))[0]
        residuals, fade = _residuals(used, share, ceiling)
        size = np.linalg.norm(self._slopes(theta, rows, residuals, fade), axis=1)
        usual = size[(size > 0) & np.isfinite(size)]
        cap = _STEEPEST * float(np.median(usual)) if usual.size else 1.0
        return np.delete(rows, np.nonzero(residuals)[0][~(size <= cap)]), cap

    def _pass(
        self, theta: Array, rows: Array, share: float, ceiling: float, damping: float
    ) -> tuple[Array, float]:
        unit, (rows, cap) = len(rows) ** -0.5, self._steady(theta, rows, share, ceiling)
        free, arrays = self.coding.free(theta), [array[rows] for array in self._arrays]
        last = list[Array]()

        def value(x: Array) -> float:
            last[:] = _residuals(self._loop(_put(theta, free, x), *arrays)[0], share, ceiling)
            return float(((unit * last[0]) ** 2).sum())

        def linearise(x: Array) -> tuple[Array, Array, Array]:
            whole = _put(theta, free, x)
            slopes = self._slopes(whole, rows, *last)[:, free]
            size = np.linalg.norm(slopes, axis=1)
            slopes *= (3 * cap / np.fmax(size, 3 * cap))[:, None]
            slopes[~np.isfinite(size)] = 0
            return unit * last[0][last[0] > 0], unit * slopes, self._metric(whole, free)

        x, damping = minimise(value, linearise, theta[free], _ITERATIONS_PER_PASS, damping, _RIDGE)
        return _put(theta, free, x), damping

    def refine(
        self, theta: Array, passes: int, rng: np.random.Generator, free: float = FREE
    ) -> Trial:
        """The best law found in up to `passes` passes over some of the cases."""
        best = now = self.trial(theta, free)
        damping, hard, history = 10.0, np.zeros(0, int), [best.rank]
        high, size = False, max(_WORST, len(theta) // 2)
        for _ in range(passes):
            if best.flawless:
                break
            # Where many runs fail, the very worst would be a poor sample of them.
            count = max(size, np.count_nonzero(now.used > 1))
            worst = rng.permutation(np.argsort(-now.used, kind="stable")[:count])[:size]
            hard = np.union1d(worst, rng.permutation(hard)[:size])
            rows = np.union1d(hard, rng.choice(len(self.cases), max(_RANDOM, size)))
            theta, damping = self._pass(now.theta, rows, free, _CEILINGS[high], min(damping, 1e2))
            before, now = now, self.trial(theta, free)
            if now.rank > 0.97 * before.rank and now.used.max() > 1 + _CEILINGS[0]:
                high = not high
            best = min(best, now)
            history.append(best.rank)
            if len(history) > _PATIENCE and history[-1] > 0.9 * history[-1 - _PATIENCE]:
                break
        return best
