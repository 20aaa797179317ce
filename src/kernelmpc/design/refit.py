"""The next law from the new labels: line 6 of Algorithm 2, with trials and pruning."""

from dataclasses import replace

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.controller.law import Law
from kernelmpc.design.data import DesignData
from kernelmpc.design.interpolate import Fit, interpolate
from kernelmpc.design.refine import Refiner
from kernelmpc.design.select import Selection, input_error, spread
from kernelmpc.reach.sampling import Stream

_SCALE_FACTORS = (0.25, 0.5, 0.7, 1.4, 2, 4)
_LONG_PASSES, _FINALISTS, _IMITATION_ITERATIONS = 25, 2, 150


class _Interpolating:
    """Laws that pass through their labels."""

    def __init__(self, data: DesignData) -> None:
        self.data = data

    def _best(self, fits: list[Fit]) -> Fit:
        return fits[0] if len(fits) == 1 else min(fits, key=lambda f: self.data.screen(f.law).loss)

    def polish(self, fit: Fit) -> Fit:
        if self.data.spec.design.scales != "tuned" or not fit.law.points:
            return fit
        laws = [replace(fit.law, scale=fit.law.scale * factor) for factor in _SCALE_FACTORS]
        return self._best(
            [fit] + [interpolate(self.data, law, fit.states, fit.labels) for law in laws]
        )

    def grow(self, fit: Fit, states: Array, labels: Array, trials: list[int]) -> Fit:
        grown = [
            interpolate(
                self.data, fit.law, np.r_[fit.states, states[[i]]], np.r_[fit.labels, labels[[i]]]
            )
            for i in trials
        ]
        return self.polish(self._best(grown))

    def shrink(self, fit: Fit) -> Fit:
        rests = [
            (np.delete(fit.states, i, 0), np.delete(fit.labels, i, 0))
            for i in range(fit.law.points)
        ]
        return self.polish(self._best([interpolate(self.data, fit.law, *rest) for rest in rests]))


class _Refining:
    """Laws that start from labels, and are then tuned in closed loop."""

    def __init__(self, data: DesignData, round_: int) -> None:
        self.refiner = Refiner(
            data, Stream(data.spec.seed).child("refine").child(round_).generator()
        )

    def _best(self, laws: list[Law]) -> Fit:
        refiner = self.refiner
        tried = sorted((refiner.refine(law, 2) for law in laws), key=refiner.loss)
        finalists = [refiner.refine(law, _LONG_PASSES) for law in tried[:_FINALISTS]]
        return Fit.of(min(finalists, key=refiner.loss))

    def polish(self, fit: Fit) -> Fit:
        return Fit.of(self.refiner.refine(fit.law, _LONG_PASSES))

    def grow(self, fit: Fit, states: Array, labels: Array, trials: list[int]) -> Fit:
        law, laws = fit.law, []
        weights = np.r_[law.weights, np.zeros((1, law.weights.shape[1]))]
        for centre in law.prior(states[trials])[0]:
            # A weight of zero leaves the law as it is, so this trial cannot make things worse.
            grown = replace(law, centres=np.r_[law.centres, centre[None]], weights=weights)
            laws += [grown, self.refiner.imitate(grown, states, labels, _IMITATION_ITERATIONS)]
        return self._best(laws)

    def shrink(self, fit: Fit) -> Fit:
        law, refiner = fit.law, self.refiner
        z = refiner.data.candidates.start
        laws = [
            replace(law, centres=np.delete(law.centres, i, 0), weights=np.delete(law.weights, i, 0))
            for i in range(law.points)
        ]
        # The points that remain first learn to stand in for the one that goes.
        laws = [refiner.imitate(less, z, law(z), _IMITATION_ITERATIONS) for less in laws]
        return self._best(sorted(laws, key=refiner.loss)[: refiner.data.spec.design.trials])


def _trials(data: DesignData, law: Law, selection: Selection, labels: Array) -> list[int]:
    """The rows to try next: those that score best, and the most wrong ones on failed runs."""
    count, states = data.spec.design.trials, selection.states
    scored = np.flatnonzero(~np.isnan(selection.scores)).tolist()
    wrong = np.where(np.isnan(selection.scores), input_error(data, law, states, labels), -np.inf)
    for point in law.centre_states():
        wrong[np.abs((states - point) / data.reach).max(1) < 1e-6] = -np.inf
    failed = spread(states, wrong, count // 2, data.reach)
    return scored[: count - len(failed)] + failed


def refit(
    data: DesignData, fit: Fit, selection: Selection, labels: Array, round_: int, attempts: int
) -> Fit:
    """Add the point that does best, then drop those that are no longer needed.

    Args:
        labels: κ at the selection's states, NaN where a solve failed.
        attempts: how many have failed so far. Each one asks for more headroom on the design data.
    """
    design = data.spec.design
    known = np.isfinite(labels).all(1)
    selection, labels = Selection(selection.states[known], selection.scores[known]), labels[known]
    method = _Refining(data, round_) if design.refine else _Interpolating(data)

    def suffices(fit: Fit) -> bool:
        screening = data.screen(fit.law)
        return screening.passed and screening.severity <= max(1 - 0.05 * attempts, 0.7)

    if not len(labels):
        return fit
    if design.refine and attempts and suffices(polished := method.polish(fit)):
        return polished
    if fit.law.points >= design.max_points or not (
        trials := _trials(data, fit.law, selection, labels)
    ):
        return method.polish(fit)
    fit = method.grow(fit, selection.states, labels, trials)
    if design.prune and suffices(fit):
        while fit.law.points > 1 and suffices(smaller := method.shrink(fit)):
            fit = smaller
    return fit
