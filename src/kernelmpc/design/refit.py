"""The next law from the new labels: line 6 of Algorithm 2, with trials and pruning."""

import math
from dataclasses import replace

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.controller.law import Law
from kernelmpc.design.data import DesignData
from kernelmpc.design.interpolate import Fit, interpolate
from kernelmpc.design.prior import prior_law
from kernelmpc.design.refine import Refiner, Trial
from kernelmpc.design.safety_filter import guard
from kernelmpc.design.search import Search
from kernelmpc.design.select import FOLLOW, Selection, input_error, spread
from kernelmpc.verify.screening import Screening
from kernelmpc.verify.verdict import Verdict

_SCALE_FACTORS = (0.25, 0.5, 0.7, 1.4, 2, 4)
# A law is worth an attempt if design runs fail at most this share of the risk: at first, and once
# a round has come within the last share and the next has had its chance.
_FEW, _SOME, _CLOSE = 0.2, 0.4, 0.7
_SMALL = 12
# A guard makes each call dearer, so a law of this many points must have failed without one.
_UNGUARDED = 4
# From this many points a law is mended, for as long as that leaves this share of its failures, or
# this multiple of the risk.
_LARGE, _BETTER, _NEAR = 16, 0.85, 4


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


def _trials(data: DesignData, law: Law, selection: Selection, labels: Array) -> list[int]:
    """The rows to try next: those that score best, and the most wrong ones on failed runs."""
    count, states = data.spec.design.trials, selection.states
    scored = np.flatnonzero(~np.isnan(selection.scores)).tolist()
    wrong = np.where(np.isnan(selection.scores), input_error(data, law, states, labels), -np.inf)
    for point in law.centre_states():
        wrong[np.abs((states - point) / data.reach).max(1) < 1e-6] = -np.inf
    failed = spread(states, wrong, count // 2, data.reach)
    return scored[: count - len(failed)] + failed


def _interpolated(
    data: DesignData, fit: Fit, selection: Selection, labels: Array, attempts: int
) -> Fit:
    """Add the point that does best, then drop those that are no longer needed."""
    design, method = data.spec.design, _Interpolating(data)

    def suffices(fit: Fit) -> bool:
        # Each failed attempt asks for more headroom on the design data.
        screening = data.screen(fit.law)
        return screening.passed and screening.severity <= max(1 - 0.05 * attempts, 0.7)

    trials = _trials(data, fit.law, selection, labels)
    if fit.law.points >= design.max_points or not trials:
        return method.polish(fit)
    fit = method.grow(fit, selection.states, labels, trials)
    if design.prune and suffices(fit):
        while fit.law.points > 1 and suffices(smaller := method.shrink(fit)):
            fit = smaller
    return fit


def _mended(search: Search, law: Law, last: Verdict | None) -> Trial | None:
    """A large law with some more points, if that helps or if it is too close to start anew."""
    data, before = search.data, last["screening"]["failures"] if last else math.inf
    if law.points < _LARGE or before > len(data.cases) / 2 or data.problem.terminal.P is None:
        return None
    trial = search.mend(law)
    near = trial.failures <= _NEAR * data.spec.verify.risk * len(data.cases)
    return trial if near or trial.failures <= _BETTER * before else None


def _refined(
    refiner: Refiner,
    selection: Selection,
    labels: Array,
    law: Law,
    last: Verdict | None,
    round_: int,
    threads: int,
) -> Law:
    """Double the points and prune them, unless what has failed can be mended with less."""
    design, tolerated = refiner.data.spec.design, _tolerated(refiner.data, last)
    search = Search(refiner, selection.states, labels, round_, threads)
    attempted = last and last["samples"]
    full = law.points >= design.max_points
    trial = search.polish(law) if attempted or full else None
    if trial is None or (trial.failures > tolerated and not full):
        # Labels off the MPC's own way may come from other minima, and would contradict it.
        on_way = selection.scores == FOLLOW
        guided = Search(refiner, selection.states[on_way], labels[on_way], round_, threads)
        trial = _mended(guided, law, last) or search.grow(law)
        if design.prune and trial.failures <= tolerated:
            trial = search.prune(trial)
    if trial.failures <= tolerated:
        trial = search.tighten(trial)
    return search.coding.decode(trial.theta)


def _close(data: DesignData, last: Verdict | None) -> bool:
    """Whether the round before had only a few failures left."""
    few = _CLOSE * data.spec.verify.risk * len(data.cases)
    return bool(last and last["points"] and 0 < last["screening"]["failures"] <= few)


def _tolerated(data: DesignData, last: Verdict | None) -> int:
    """The aim is no failure, but a feasible region's edge and counterexamples leave a few."""
    verify = data.spec.verify
    if not data.spec.design.refine or verify.scope == "hull" or last is None:
        return 0
    at_risk = verify.risk * len(data.cases)
    if _close(data, last):
        return int(_SOME * at_risk)
    return int(_FEW * at_risk) if verify.starts == "feasible" or last["attempts"] else 0


def _guarded(data: DesignData, law: Law, last: Verdict | None) -> tuple[Law, Screening] | None:
    """The prior behind a guard, if that fails half as often as the last round's law."""
    design = data.spec.design
    allowed = design.guard and design.refine and design.clip and design.prior == "lqr"
    if not (allowed and last and law.points >= _UNGUARDED and not law.safety_filter):
        return None
    if _close(data, last) or not last["screening"]["failures"] or not (tape := guard(data.problem)):
        return None
    guarded = replace(prior_law(data), safety_filter=tape)
    screening = data.screen(guarded)
    return (guarded, screening) if 2 * screening.failures < last["screening"]["failures"] else None


def refit(
    data: DesignData,
    fit: Fit,
    selection: Selection,
    labels: Array,
    round_: int,
    last: Verdict | None = None,
    threads: int = 1,
) -> tuple[Fit, Screening]:
    """The round's law, and how it fares on the design data.

    Args:
        labels: κ at the selection's states, NaN where a solve failed.
        last: the verdict of the round before.
    """
    if found := _guarded(data, fit.law, last):
        return Fit.of(found[0]), found[1]

    known, tolerated = np.isfinite(labels).all(1), _tolerated(data, last)
    selection, labels = Selection(selection.states[known], selection.scores[known]), labels[known]
    if len(labels) and data.spec.design.refine:
        refiner = Refiner(data, fit.law.safety_filter)
        fit = Fit.of(_refined(refiner, selection, labels, fit.law, last, round_, threads))
    elif len(labels):
        fit = _interpolated(data, fit, selection, labels, last["attempts"] if last else 0)
    screening = data.screen(fit.law, tolerated)
    # More points cost little yet, and may remove the last failures.
    small = _SMALL if screening.unsafe else min(_SMALL, data.problem.model.nx)
    if fit.law.points < min(small, data.spec.design.max_points) and not _close(data, last):
        screening = replace(screening, tolerated=0)
    return fit, screening
