"""Adding points to a refined law and taking them away, each in several trials."""

from collections.abc import Callable, Sequence
from enum import Enum
from functools import partial
from itertools import cycle, islice

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.core.parallel import in_order
from kernelmpc.design.pursuit import pursue
from kernelmpc.design.refine import Refiner, Trial
from kernelmpc.simulation.explore import Labels
from kernelmpc.simulation.sampling import Stream

_SHORT_PASSES, _LONG_PASSES, _IMITATION_STEPS = 2, 16, 40
# A trial imitates up to so many of the round's own labels, and of those along the MPC's runs.
_NEW_LABELS, _OLD_LABELS = 800, 1600
# The range of the widths of points that are placed at random.
_WIDTHS = 0.5, 2.5
# A law that still fails this share of its cases will be grown again, and is not worth refining.
_HOPELESS = 0.1
# Doubling ends here, and each round then adds half.
_LARGE = 8
# Hardening adds points, in so many trials, if refinement leaves this share of the unsafe runs.
_HARDENING_TRIALS, _LEFT = 3, 0.25

Task = Callable[[np.random.Generator], Trial]


class Strategy(Enum):
    """How a trial of a larger law begins. A round's trials take these in turn."""

    KEEP = "keep the law, and add points of no weight by matching pursuit"
    IMITATE = "the same, and then fit it all to the labels"
    RESTART = "the same, from the prior"
    RANDOM = "from the prior, with points at random"


def more(points: int) -> int:
    """The next of 1, 2, 4, 8, 12, 16, 24, 32, 48 … above."""
    power = 1 << points.bit_length()
    return power * 3 // 4 if power > _LARGE and power * 3 // 4 > points else power


def fewer(points: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16, 24 … below."""
    power = 1 << ((points - 1).bit_length() - 1)
    return power * 3 // 2 if power * 3 // 2 < points else power


class Trials:
    """Trials run side by side, each on random numbers of its own, so cores change no result.

    Args:
        labels: what this round has labelled.
    """

    def __init__(self, refiner: Refiner, labels: Labels, stream: Stream, threads: int) -> None:
        self.refiner, self.data, self.parameters = refiner, refiner.data, refiner.parameters
        self._labels, self._stream, self._threads = labels, stream, threads
        self._tasks = 0

    def _run(self, tasks: Sequence[Task]) -> list[Trial]:
        """The tasks' trials, the best first. None counts after the first that is flawless."""
        first, trials = self._tasks, []
        self._tasks += len(tasks)

        def work(i: int) -> Trial:
            return tasks[i](self._stream.child(first + i).generator())

        for trial in in_order(work, range(len(tasks)), self._threads):
            trials.append(trial)
            if trial.flawless:
                break
        return sorted(trials)

    def _refined(self, thetas: list[Array]) -> Trial:
        return self._run([partial(self.refiner.refine, theta, _LONG_PASSES) for theta in thetas])[0]

    def _some_labels(self, rng: np.random.Generator) -> Labels:
        new, old = self._labels, self.data.labels
        return Labels.join(
            new[rng.permutation(len(new))[:_NEW_LABELS]],
            old[rng.permutation(len(old))[:_OLD_LABELS]],
        )

    def _new_points(
        self, theta: Array, count: int, pursuit: bool, labels: Labels, rng: np.random.Generator
    ) -> Array:
        """θ with points of no weight added, up to `count`."""
        parameters, kept = self.parameters, self.parameters.rows(theta)
        # A law that jumps needs no switch if the runs can be made to avoid the jump.
        switched = self.data.plane is not None and count > 1 and rng.random() < 2 / 3
        sides = (-1.0) ** np.arange(count - len(kept)) * (
            kept[:, -1].any() if len(kept) else switched
        )
        if pursuit and self.data.heuristics.pursuit:
            errors = self.refiner.losses.input_errors(theta, labels)
            added = pursue(parameters, labels.states, errors, sides, rng)
        else:
            places = rng.choice(labels.states, len(sides))
            shape = len(sides), len(parameters.axes)
            width = np.exp(rng.uniform(*np.log(_WIDTHS))) / np.sqrt(shape[1])
            added = parameters.new_rows(places, np.full(shape, width), sides)
        return parameters.with_rows(theta, np.r_[kept, added])

    def _grown(self, law: Law, count: int, strategy: Strategy, rng: np.random.Generator) -> Trial:
        if strategy in (Strategy.RESTART, Strategy.RANDOM) and self.data.heuristics.restarts:
            law = self.parameters.prior
        labels, pursuit = self._some_labels(rng), strategy != Strategy.RANDOM
        theta = self._new_points(self.parameters.encode(law), count, pursuit, labels, rng)
        if strategy != Strategy.KEEP:
            theta = self.refiner.imitate(theta, labels, _IMITATION_STEPS)
        theta = self.refiner.stabilise(theta, _IMITATION_STEPS, rng)
        return self.refiner.refine(theta, _SHORT_PASSES, rng)

    def _best_of_size(self, law: Law, count: int, trials: int) -> Trial:
        strategies = islice(cycle(Strategy), trials)
        found = self._run([partial(self._grown, law, count, each) for each in strategies])
        if found[0].flawless or found[0].failures > _HOPELESS * len(self.refiner.cases):
            return found[0]
        return self._refined([trial.theta for trial in found[: self.data.heuristics.finalists]])

    def grow(self, law: Law, count: int) -> Trial:
        """The best of `design.trials` laws of so many points."""
        return self._best_of_size(law, count, self.data.spec.design.trials)

    def polish(self, law: Law) -> Trial:
        """The law, refined further with the points that it has."""
        return self._refined([self.parameters.encode(law)] * 2)

    def _without_points(self, theta: Array, count: int, labels: Labels) -> Array:
        """Drop the points that the others stand in for best, as in optimal brain surgery."""
        parameters = self.parameters
        rows = parameters.rows(theta)[np.argsort(-parameters.rows(theta)[:, -1], kind="stable")]
        law = parameters.decode(theta)
        features = law.prior(labels.states)[0]
        matrix = np.c_[law.design_matrix(features), features]
        gram = matrix.T @ matrix + 1e-6 * np.eye(matrix.shape[1])
        while len(rows) > count:
            inverse, weights = np.linalg.inv(gram), rows[:, : parameters.nu]
            i = int(((weights**2).sum(1) / np.diag(inverse)[: len(rows)]).argmin())
            weights -= np.outer(inverse[: len(rows), i] / inverse[i, i], weights[i])
            rows, gram = np.delete(rows, i, 0), np.delete(np.delete(gram, i, 0), i, 1)
        return parameters.with_rows(theta, rows)

    def _pruned(self, theta: Array, count: int, distil: bool, rng: np.random.Generator) -> Trial:
        """A law of fewer points, fitted to the larger law if `distil`, and else to the MPC."""
        labels = self._some_labels(rng)
        if distil:
            labels = Labels(labels.states, self.parameters.decode(theta)(labels.states))
        smaller = self._without_points(theta, count, labels)
        smaller = self.refiner.imitate(smaller, labels, _IMITATION_STEPS)
        return self.refiner.refine(smaller, _LONG_PASSES // 2, rng)

    def prune(self, law: Law) -> Trial:
        """Fewer points, for as long as no more runs fail and none comes close that did not."""
        trial = self.refiner.trial(self.parameters.encode(law))
        while (points := len(self.parameters.rows(trial.theta))) > 1:
            tasks = [
                partial(self._pruned, trial.theta, fewer(points), own) for own in (True, False)
            ]
            smaller = self._run(tasks)[0]
            if smaller.failures > trial.failures or smaller.rank > 1.5 * trial.rank + 1:
                break
            trial = smaller
        return trial

    def harden(self, law: Law, count: int) -> Trial:
        """Remove the unsafe runs by refinement or, if many of them stay, with `count` points."""
        before, trial = self.refiner.trial(self.parameters.encode(law)), self.polish(law)
        if trial.unsafe <= _LEFT * before.unsafe or law.points >= count:
            return trial
        trials = min(self.data.spec.design.trials, _HARDENING_TRIALS)
        larger = self._best_of_size(self.parameters.decode(trial.theta), count, trials)
        return larger if larger.unsafe < trial.unsafe and larger < trial else trial
