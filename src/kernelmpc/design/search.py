"""How many points a refined law gets: their number is doubled until it does, and then pruned."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.controller.law import Law
from kernelmpc.design.data import DesignData
from kernelmpc.design.refine import FREE, Refiner, Trial
from kernelmpc.reach.sampling import Stream

_SHORT_PASSES, _LONG_PASSES, _FINALISTS = 3, 24, 2
_LABELS, _OWN_LABELS, _IMITATION_ITERATIONS = 3000, 600, 50
# Widths that trials start from, for a point in the unit ball. Sharp laws need the larger ones.
_WIDTHS = (4, 2.5, 2, 7, 3.5, 1)
# Trials times points. Beyond it, a round tries fewer.
_EFFORT = 96

Task = Callable[[np.random.Generator], Trial]


def _fewer(points: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16, 24 … below."""
    power = 1 << ((points - 1).bit_length() - 1)
    return power * 3 // 2 if power * 3 // 2 < points else power


class Search:
    """Trials run side by side, each on random numbers of its own, so cores change no result.

    Args:
        states, labels: what this round has labelled, the most promising first.
    """

    def __init__(
        self, data: DesignData, states: Array, labels: Array, round_: int, threads: int
    ) -> None:
        self.refiner = Refiner(data)
        self.data, self.coding, self._threads = data, self.refiner.coding, threads
        self._states, self._labels = states, labels
        self._stream, self._tasks = Stream(data.spec.seed).child("refine").child(round_), 0

    def _run(self, tasks: Sequence[Task]) -> list[Trial]:
        """The tasks' trials, the best first. None counts after the first that is flawless."""
        numbers, trials = range(self._tasks, self._tasks + len(tasks)), []
        self._tasks += len(tasks)

        def work(task: Task, number: int) -> Trial:
            with np.errstate(all="ignore"):
                return task(self._stream.child(number).generator())

        with ThreadPoolExecutor(self._threads) as pool:
            for trial in pool.map(work, tasks, numbers):
                trials.append(trial)
                if trial.flawless:
                    pool.shutdown(cancel_futures=True)
                    break
        return sorted(trials)

    def _best(self, tasks: Sequence[Task]) -> Trial:
        finalists = self._run(tasks)[:_FINALISTS]
        if finalists[0].flawless:
            return finalists[0]
        return self._run([partial(self.refiner.refine, t.theta, _LONG_PASSES) for t in finalists])[
            0
        ]

    def _lesson(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Labels at random from the design data, and then some of this round's."""
        sets = self.data.candidates, self.data.cases
        states = np.concatenate([cases.start for cases in sets])
        labels = np.concatenate([cases.mpc_input for cases in sets])
        rows = rng.permutation(np.flatnonzero(np.isfinite(labels).all(1)))[:_LABELS]
        own = rng.permutation(len(self._states))[:_OWN_LABELS]
        return np.r_[states[rows], self._states[own]], np.r_[labels[rows], self._labels[own]]

    def _grown(self, theta: Array, count: int, number: int, rng: np.random.Generator) -> Trial:
        """Trials 0 and 1 add to the law as it is. The others start anew."""
        coding, (states, labels) = self.coding, self._lesson(rng)
        kept = coding.rows(theta) if number < 2 else coding.rows(theta)[:0]
        new = count - len(kept)
        # A law that jumps needs no switch if the runs can be made to avoid the jump.
        switched = self.data.plane is not None and count > 1 and number % 4 != 3
        sides = (-1.0) ** np.arange(new) * (switched if not len(kept) else kept[:, -1].any())
        places = np.r_[
            self._states[number :: 2 if number < 2 else len(_WIDTHS)][: new // 2 + 1], states
        ]
        width = _WIDTHS[number % len(_WIDTHS)] / np.sqrt(coding.nz)
        added = coding.new_rows(
            np.resize(places, (new, coding.nz)), np.full((new, coding.nz), width), sides
        )

        start = theta if number < 2 else coding.encode(coding.prior)
        theta = coding.with_rows(start, np.r_[kept, added])
        # Points without weight leave the law as it is, so trial 0 cannot make things worse.
        if number:
            theta = self.refiner.imitate(theta, states, labels, _IMITATION_ITERATIONS)
        return self.refiner.refine(theta, _SHORT_PASSES, rng)

    def grow(self, law: Law) -> Trial:
        design, theta = self.data.spec.design, self.coding.encode(law)
        count = min(1 << law.points.bit_length(), design.max_points)
        trials = min(design.trials, max(_EFFORT // count, 3))
        numbers = range(trials) if trials > 1 else [1]
        return self._best([partial(self._grown, theta, count, number) for number in numbers])

    def polish(self, law: Law) -> Trial:
        return self._run([partial(self.refiner.refine, self.coding.encode(law), _LONG_PASSES)] * 2)[
            0
        ]

    def _thinned(self, theta: Array, count: int, own: bool, rng: np.random.Generator) -> Trial:
        """Drop the points that the others stand in for best, and refit to the law or to the MPC."""
        coding, (states, labels) = self.coding, self._lesson(rng)
        rows = coding.rows(theta)[np.argsort(-coding.rows(theta)[:, -1], kind="stable")]
        law = coding.decode(theta)
        features = law.prior(states)[0]
        matrix = np.c_[law.design_matrix(features), features]
        gram = matrix.T @ matrix + 1e-6 * np.eye(matrix.shape[1])
        while len(rows) > count:
            inverse = np.linalg.inv(gram)
            weights = rows[:, : coding.nu]
            i = int(((weights**2).sum(1) / np.diag(inverse)[: len(rows)]).argmin())
            weights -= np.outer(inverse[: len(rows), i] / inverse[i, i], weights[i])
            rows, gram = np.delete(rows, i, 0), np.delete(np.delete(gram, i, 0), i, 1)
        theta, labels = coding.with_rows(theta, rows), law(states) if own else labels
        theta = self.refiner.imitate(theta, states, labels, _IMITATION_ITERATIONS)
        return self.refiner.refine(theta, _LONG_PASSES // 2, rng)

    def prune(self, trial: Trial) -> Trial:
        """Fewer points, for as long as no more runs fail and none comes close that did not."""
        while (points := len(self.coding.rows(trial.theta))) > 1:
            tasks = [
                partial(self._thinned, trial.theta, _fewer(points), own) for own in (True, False)
            ]
            smaller = self._run(tasks)[0]
            if smaller.failures > trial.failures or smaller.rank > 1.5 * trial.rank + 1:
                break
            trial = smaller
        return trial

    def tighten(self, trial: Trial) -> Trial:
        """A law that would pass is improved further, if that brings no run closer to failing."""
        (tight,) = self._run(
            [partial(self.refiner.refine, trial.theta, _SHORT_PASSES, free=FREE / 3)]
        )
        tight = self.refiner.trial(tight.theta)
        return (
            tight if tight.failures <= trial.failures and tight.rank < trial.rank + 0.01 else trial
        )
