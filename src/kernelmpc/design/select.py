"""Which states to label next: line 4 of Algorithm 2."""

from dataclasses import dataclass

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.controller.law import Law
from kernelmpc.design.data import DesignData
from kernelmpc.reach.cases import START
from kernelmpc.reach.sampling import Stream
from kernelmpc.spec.scores import Evidence, total_score

# An interpolant gains one point in a round. A refined law doubles its points, and learns from more.
_FAILED_RUNS, _FAILED_RUNS_TO_REFINE = 2, 48
_MOST_STATES = 900
# The score of a start from which the MPC is to show the whole way, and of the states on that way.
FOLLOW = -np.inf
# States closer than this, in units of reach, are not both worth a trial.
_APART = 0.15


@dataclass(frozen=True)
class Selection:
    """States (n, nz), and their scores. A state from a failed run has the score NaN."""

    states: Array
    scores: Array


def spread(states: Array, merit: Array, count: int, reach: Array) -> list[int]:
    """The rows of highest merit that lie apart from one another."""
    merit, chosen = merit.astype(float), list[int]()
    while len(chosen) < count and merit.max(initial=-np.inf) > -np.inf:
        chosen.append(int(merit.argmax()))
        merit[np.linalg.norm((states - states[chosen[-1]]) / reach, axis=1) < _APART] = -np.inf
    return chosen


def input_error(data: DesignData, law: Law, states: Array, labels: Array) -> Array:
    return np.linalg.norm((law(states) - labels) / data.problem.terminal.u_scale, axis=1)


def early_part(count: int) -> Array:
    """Some of `count` states in the order of their steps. Runs mostly go wrong early."""
    if count <= _MOST_STATES:
        return np.arange(count)
    return np.unique((np.linspace(0, 1, _MOST_STATES) ** 2 * (count - 1)).astype(int))


def _failed_runs(data: DesignData, law: Law) -> tuple[Array, Array]:
    """The states on the worst failed runs within the MPC's reach, and starts to follow."""
    cases = data.cases[data.cases.kind == START]
    runs = data.run(law, cases)
    verdict = data.judge(runs, cases)
    count = _FAILED_RUNS_TO_REFINE if data.spec.design.refine else _FAILED_RUNS
    rows = spread(
        cases.start, np.where(verdict.failed, verdict.severity, -np.inf), count, data.reach
    )
    states, seen = runs.states[:-1, rows], data.candidates.start
    near = (states > seen.min(0) - 0.2 * data.reach) & (states < seen.max(0) + 0.2 * data.reach)
    near = np.logical_and.accumulate((near | (data.problem.model.periods > 0)).all(2))
    states = states[near]
    return states[early_part(len(states))], cases.start[rows if data.spec.design.refine else []]


def select(data: DesignData, law: Law, round_: int) -> Selection:
    """The best-scoring candidates, and with `counterexamples` the states on failed runs."""
    design, candidates = data.spec.design, data.candidates
    if (round_ == 0 and design.prior != "none") or design.max_points == 0:
        # The prior may be enough, so it is tried alone first.
        return Selection(candidates.start[:0], np.zeros(0))
    z, distance = candidates.start, np.full(len(candidates), np.inf)
    for point in law.centre_states():
        distance = np.minimum(distance, np.linalg.norm((z - point) / data.reach, axis=1))
    evidence = Evidence(
        cost=data.run(law, candidates).cost,
        mpc_cost=np.nan_to_num(candidates.mpc_cost),
        input_error=input_error(data, law, z, candidates.mpc_input),
        distance=distance,
        chance=Stream(data.spec.seed).child("select").child(round_).generator().random(len(z)),
    )
    # Where the MPC is infeasible there is a label, but no cost to compare with.
    evidence.cost[np.isnan(candidates.mpc_cost)] = 0
    scores = np.where(distance > 1e-9, total_score(evidence, design.scores), -np.inf)
    rows = spread(z, scores, design.trials * (law.points + 1 if design.refine else 1), data.reach)
    visited, starts = _failed_runs(data, law) if design.counterexamples else (z[:0], z[:0])
    marks = np.repeat([np.nan, FOLLOW], [len(visited), len(starts)])
    return Selection(np.r_[z[rows], visited, starts], np.r_[scores[rows], marks])
