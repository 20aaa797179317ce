"""How many points a refined law gets: their number is doubled until it does, and then pruned."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.controller.law import Law
from kernelmpc.design.pursuit import pursue
from kernelmpc.design.refine import FREE, Refiner, Trial
from kernelmpc.reach.sampling import Stream

_GOOD_RUNS = 300
_SHORT_PASSES, _LONG_PASSES, _FINALISTS = 3, 24, 2
_LABELS, _OWN_LABELS, _MOST_REPEATS, _IMITATION_ITERATIONS = 2400, 400, 8, 50
# The widths that each trial's new points start from. With 0, points are placed by pursuit.
_WIDTHS = (0, 0, 0, 2.5, 0, 1.5, 0.7, 1, 0.5, 1.5, 0.7, 1)
# Trials times points. Beyond it, a round tries fewer.
_EFFORT = 96
# The range of the prices at which a run that comes close may end, see `ClosedLoop`.
_PRICES = 15, 80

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
        self, refiner: Refiner, states: Array, labels: Array, round_: int, threads: int
    ) -> None:
        self.refiner, data = refiner, refiner.data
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
        finalists = self._run(tasks)[: max(len(tasks) // 3, _FINALISTS)]
        if finalists[0].flawless:
            return finalists[0]
        return self._run([partial(self.refiner.refine, t.theta, _LONG_PASSES) for t in finalists])[
            0
        ]

    def _lesson(self, used: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Labels: some of this round's, the starts of the worst cases, and others at random."""
        cases, candidates = self.refiner.cases, self.data.candidates
        own = rng.permutation(len(self._states))[: 2 * _OWN_LABELS]
        worst = rng.permutation(np.argsort(-used, kind="stable")[: np.count_nonzero(used > FREE)])
        worst = np.resize(worst, min(_OWN_LABELS, _MOST_REPEATS * len(worst)))
        rows = np.r_[worst, rng.permutation(len(cases))[: _LABELS // 2]]
        others = rng.permutation(len(candidates))[: _LABELS // 2]
        return (
            np.r_[self._states[own], cases.start[rows], candidates.start[others]],
            np.r_[self._labels[own], cases.mpc_input[rows], candidates.mpc_input[others]],
        )

    def _patch(self, last: Trial, rng: np.random.Generator) -> tuple[Array, Array]:
        """Labels that keep the law as it is where it does well, and are the MPC's where it fails.

        An MPC with several minima contradicts a law that has found its own way.
        """
        cases, law = self.refiner.cases, self.coding.decode(last.theta)
        good, bad = (rng.permutation(np.flatnonzero(m)) for m in (last.used < 1, last.used >= 1))
        good, bad = good[:_GOOD_RUNS], bad[:_OWN_LABELS]
        runs = self.data.simulator.run(law, cases.start[good], cases.unknowns[good])
        at = (rng.random((8, len(good))) ** 2 * len(runs.seen)).astype(int), np.arange(len(good))
        return (
            np.r_[self._states, cases.start[bad], runs.seen[at].reshape(-1, self.coding.nz)],
            np.r_[self._labels, cases.mpc_input[bad], runs.inputs[at].reshape(-1, self.coding.nu)],
        )

    def _grown(self, last: Trial, count: int, number: int, rng: np.random.Generator) -> Trial:
        """The first three trials add to the law as it is. The others start anew."""
        coding, patches = self.coding, number == 1 and last.failures < len(last.used) / 2
        states, labels = self._patch(last, rng) if patches else self._lesson(last.used, rng)
        theta = last.theta if number < 3 else coding.encode(coding.prior)
        kept = coding.rows(theta)
        # A law that jumps needs no switch if the runs can be made to avoid the jump.
        switched = self.data.plane is not None and count > 1 and number % 3 != 2
        sides = (-1.0) ** np.arange(count - len(kept)) * (
            kept[:, -1].any() if len(kept) else switched
        )

        if width := _WIDTHS[number % len(_WIDTHS)]:
            places = states[rng.choice(len(states), len(sides))]
            added = coding.new_rows(
                places, np.full(places.shape, width / np.sqrt(coding.nz)), sides
            )
        else:
            added = pursue(
                coding, states, self.refiner.errors(theta, states, labels)[0], sides, rng
            )
        theta = coding.with_rows(theta, np.r_[kept, added])
        # Points without weight leave the law as it is, so trial 0 cannot make things worse.
        if number:
            theta = self.refiner.imitate(theta, states, labels, _IMITATION_ITERATIONS)
        return self.refiner.refine(theta, _SHORT_PASSES, rng)

    def grow(self, law: Law) -> Trial:
        design, last = self.data.spec.design, self.refiner.trial(self.coding.encode(law))
        count = min(1 << law.points.bit_length(), design.max_points)
        trials = min(design.trials, max(_EFFORT // count, 4))
        # One point is quick to fit, and depends most on where it starts.
        numbers = range(trials * (2 if count == 1 else 1)) if trials > 1 else [1]
        return self._best([partial(self._grown, last, count, number) for number in numbers])

    def _mended(self, last: Trial, count: int, lenient: Refiner, rng: np.random.Generator) -> Trial:
        patched = self._grown(last, count, 1, rng)
        theta = lenient.refine(patched.theta, _SHORT_PASSES + 1, rng).theta
        return min(patched, self.refiner.trial(theta))

    def mend(self, law: Law) -> Trial:
        """Patch a large law with a few more points, or else keep it as it is."""
        last = self.refiner.trial(self.coding.encode(law))
        count = min(law.points + law.points // 8, self.data.spec.design.max_points)
        helpers = self.refiner.lenient(np.geomspace(*_PRICES, 2 * self.data.spec.design.trials))
        return min(last, *self._run([partial(self._mended, last, count, h) for h in helpers]))

    def polish(self, law: Law) -> Trial:
        return self._run([partial(self.refiner.refine, self.coding.encode(law), _LONG_PASSES)] * 2)[
            0
        ]

    def _thinned(self, last: Trial, count: int, own: bool, rng: np.random.Generator) -> Trial:
        """Drop the points that the others stand in for best, and refit to the law or to the MPC."""
        coding, theta, (states, labels) = self.coding, last.theta, self._lesson(last.used, rng)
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
            tasks = [partial(self._thinned, trial, _fewer(points), own) for own in (True, False)]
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
