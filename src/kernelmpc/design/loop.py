"""The design loop: the paper's Algorithm 2, and what the tuned recipe adds to it.

A round is select, label, refit and verify, and `next_action` holds all the policy. The workflow's
rules call the same four steps as `design` does, and store the `State` between them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kernelmpc.core.law import Law
from kernelmpc.design import interpolate
from kernelmpc.design.data import DesignData, is_sample
from kernelmpc.design.diagnosis import likeliest_cause
from kernelmpc.design.examiner import Examiner
from kernelmpc.design.history import History
from kernelmpc.design.interpolate import Fit
from kernelmpc.design.losses import excess_of, losses_of, policy_of
from kernelmpc.design.prior import prior_law
from kernelmpc.design.refine import Refiner
from kernelmpc.design.resize import Trials
from kernelmpc.design.screening import screen
from kernelmpc.design.search import search_unsafe
from kernelmpc.design.select import (
    Selection,
    best_candidates,
    fresh_starts,
    label_selection,
    points_to_try,
    worst_cases,
)
from kernelmpc.design.state import State
from kernelmpc.export.processor import most_points
from kernelmpc.model.schema import CostGap
from kernelmpc.simulation.cases import Cases
from kernelmpc.simulation.explore import Labels
from kernelmpc.simulation.records import Action, Round, best_round

# A law that was fitted to an easier gap gets so many passes at the aim. It keeps them if it then
# fails at most so many times the runs that are tolerated.
_AIMING_PASSES, _NEARLY = 8, 2


def design(data: DesignData, examiner: Examiner, threads: int = 1) -> Iterator[State]:
    """The state after each round, until a law is certified or the design gives up."""
    state = start(data)
    while not state.finished:
        state = verify(data, examiner, fit_round(data, state, threads), threads)
        yield state


def fit_round(data: DesignData, state: State, threads: int = 1) -> State:
    """A round up to its new law."""
    labels, cases = label(data, state, select(data, state), threads)
    state = state.with_cases(cases, len(cases))
    return replace(state, fit=refit(data, state, labels, threads))


def next_action(data: DesignData, rounds: tuple[Round, ...]) -> Action:
    """What follows these rounds."""
    options, history = data.spec.design, History(data, rounds)
    if not rounds:
        return Action.PRIOR if options.prior != "none" or not options.max_points else Action.GROW
    last = rounds[-1]
    if last.claims:
        return Action.FINISH
    if data.audit_failure:
        return Action.GIVE_UP
    if history.performs() and not last.attempt:
        if history.worth_hardening():
            return Action.FILTER if history.worth_filtering() else Action.HARDEN
        if history.smallest_as_safe():
            return Action.RETURN
        return Action.PRUNE if history.worth_pruning() else Action.ATTEMPT
    if history.worth_relaxing():
        return Action.RELAX
    if history.reason_to_give_up():
        return Action.GIVE_UP
    if last.attempt and options.refine and (last.safety or last.attempt.long_safety):
        return Action.HARDEN
    # Once more points have ceased to pay, more runs and a longer fit come first.
    polish = history.relaxed and last.points and last.action != Action.POLISH
    if options.refine and (polish or last.points >= history.most_points()):
        return Action.POLISH
    return Action.FILTER if history.worth_filtering() else Action.GROW


def start(data: DesignData) -> State:
    return State(
        Fit.of(prior_law(data)), data.reference.no_cases(), 0, (), (), next_action(data, ())
    )


def select(data: DesignData, state: State) -> Selection:
    """Line 4: the states at which the law is worst."""
    law, cases, none = state.fit.law, state.all_cases(data), data.cases.start[:0]
    history, stream, failed = (
        History(data, state.rounds),
        state.stream(data, "select"),
        np.zeros(0, int),
    )
    if state.action not in (Action.GROW, Action.HARDEN, Action.POLISH):
        return Selection(none, failed, none)
    if data.spec.design.counterexamples:
        failed = worst_cases(data, cases, excess_of(data, law, cases, history.gap()))
    fresh = fresh_starts(data, cases, history.cases_wanted(), stream)
    return Selection(best_candidates(data, law, stream), failed, fresh)


def label(
    data: DesignData, state: State, selection: Selection, threads: int = 1
) -> tuple[Labels, Cases]:
    """Line 5: the MPC's inputs at those states, and its runs from the fresh starts."""
    stream = state.stream(data, "label")
    return label_selection(data.reference, selection, state.all_cases(data), stream, threads)


def refit(data: DesignData, state: State, labels: Labels, threads: int = 1) -> Fit:
    """Line 6: the next law."""
    fit, cases, action = state.fit, state.all_cases(data), state.action
    history, source = History(data, state.rounds), None
    if action == Action.RETURN and (safest := history.smallest_as_safe()):
        return Fit.of(state.laws[safest.round])
    if action == Action.RELAX:
        source = history.smallest_as_good()
        fit = Fit.of(state.laws[source.round])
    if action == Action.PRIOR or (source and not (data.spec.design.refine and source.points)):
        return fit
    if action == Action.FILTER:
        return with_filter(data, fit, cases, keep_points=state.rounds[-1].search is not None)
    if not data.spec.design.refine:
        if action == Action.PRUNE:
            return interpolate.drop_points(data, cases, fit)
        return interpolate.add_point(data, cases, fit, points_to_try(data, fit.law, labels))
    trials = Trials(
        _refiner(data, state, fit.law, source), labels, state.stream(data, "refit"), threads
    )
    if action == Action.HARDEN:
        trial = trials.harden(fit.law, history.points_to_harden())
    elif action == Action.GROW:
        trial = trials.grow(fit.law, history.points_to_grow())
    else:
        trial = trials.prune(fit.law) if action == Action.PRUNE else trials.polish(fit.law)
    if not (source or history.relaxed) and history.far_from_aim():
        # The aim may have come within reach, and the easier fit would not go for it.
        tolerated = data.tolerated(state.all_samples(data))
        strict = Refiner(trials.refiner.losses.allowing(history.gap()), cases, tolerated)
        aimed = strict.refine(trial.theta, _AIMING_PASSES, state.stream(data, "aim").generator())
        trial = aimed if aimed.failures <= _NEARLY * tolerated else trial
    return Fit.of(trials.parameters.decode(trial.theta))


def _refiner(data: DesignData, state: State, law: Law, source: Round | None) -> Refiner:
    """What the round fits to. `source` is the round that it goes back to, if it relaxes."""
    history, cases = History(data, state.rounds), state.all_cases(data)
    losses = losses_of(data, filtered=law.safety_filter is not None)
    tolerated = 1.25 * data.tolerated(state.all_samples(data))
    if not (source or history.relaxed or history.far_from_aim()):
        return Refiner(losses, cases, tolerated, overfitted=history.overfitted())
    before = (source or state.rounds[-1]).screening
    losses = losses.allowing(CostGap(**before.earned.model_dump()))
    # The cost must wait until the limits are kept and the runs settle.
    pressed = before.lost <= data.tolerated(before.samples)
    # A fit that trades for cost goes right up to what is tolerated, so it is allowed less.
    return Refiner(losses, cases, tolerated / 2, relaxed=True, pressed=pressed)


def with_filter(data: DesignData, fit: Fit, cases: Cases, *, keep_points: bool) -> Fit:
    """The law, or else the prior, behind the safety filter, if that halves the failed cases."""
    filtered = replace(
        fit.law if keep_points else prior_law(data), safety_filter=data.safety_filter
    )
    before, after = ((excess_of(data, law, cases) > 0).max(1) for law in (fit.law, filtered))
    # Rare unsafe runs are not worth a filter that fails more of the usual ones.
    usual = is_sample(cases)
    pays = 2 * after.sum() < before.sum() and after[usual].sum() <= before[usual].sum()
    return Fit.of(filtered) if pays else fit


def verify(data: DesignData, examiner: Examiner, state: State, threads: int = 1) -> State:
    """The stopping test: on the design data first and then, if worth it, on fresh samples."""
    law, stream, cases = state.fit.law, state.stream(data, "search"), state.all_cases(data)
    relaxed = state.action == Action.RELAX or History(data, state.rounds).relaxed
    radii = data.stability.radii(law)
    state = state.with_round(
        screen(data, policy_of(data, law), cases, state.all_samples(data), relaxed=relaxed),
        relaxed=relaxed,
        spectral_radius=float(radii.max()) if len(radii) else None,
        # Where not even one point fits, giving up an aim would gain nothing.
        affordable=most_points(data.problem, data.spec, law) or None,
    )
    if data.spec.design.counterexamples and History(data, state.rounds).performs():
        search, found = search_unsafe(data, examiner, law, cases, stream, threads)
        state = state.noting(search=search).with_cases(found)
    if next_action(data, state.rounds) == Action.ATTEMPT:
        history = History(data, state.rounds)
        # The gap is fixed here, before the first fresh sample is drawn.
        judge, number = data.judge.allowing(history.gap()), history.attempts + 1
        outcome, found, samples = examiner.attempt(judge, law, number, history.unsafe_rate())
        state = state.noting(attempt=outcome).with_cases(found, samples)
    action = next_action(data, state.rounds)
    if action == Action.GIVE_UP:
        best, reason = best_round(state.rounds), History(data, state.rounds).reason_to_give_up()
        cause, advice = likeliest_cause(data, best, state.laws[best.round], state.all_cases(data))
        state = state.noting(reason=reason, cause=cause, advice=advice)
    return replace(state.noting(next=action), action=action)
