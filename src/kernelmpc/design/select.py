"""Which states to label next, and their labels: lines 4 and 5 of Algorithm 2."""

from dataclasses import dataclass

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.core.parallel import in_order
from kernelmpc.design.data import DesignData, is_sample
from kernelmpc.design.losses import policy_of
from kernelmpc.model.scores import Evidence, total_score
from kernelmpc.simulation.cases import SCENARIO, SEARCHED, START, Cases
from kernelmpc.simulation.explore import Labels
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.sampling import Stream

# The failed runs to learn from, and the most labels along them.
_FAILED_RUNS, _LABELS = 48, 900
# States closer than this, in units of reach, are not both worth a trial.
_APART = 0.15


@dataclass(frozen=True)
class Selection:
    """What the MPC is asked for in a round. States and starts are (n, nz).

    Attributes:
        states: for its input there. They are in the order in which they are worth trying as points.
        failed: the rows of the design cases that the law fails worst, for its inputs along its own
            run on the same plant.
        fresh_starts: for its cost, so that they become design cases.
    """

    states: Array
    failed: Array
    fresh_starts: Array


def spread(states: Array, merit: Array, count: int, reach: Array) -> list[int]:
    """The rows of highest merit that lie apart from one another."""
    merit, chosen = merit.astype(float), list[int]()
    while len(chosen) < count and merit.max(initial=-np.inf) > -np.inf:
        chosen.append(int(merit.argmax()))
        merit[np.linalg.norm((states - states[chosen[-1]]) / reach, axis=1) < _APART] = -np.inf
    return chosen


def input_error(data: DesignData, law: Law, labels: Labels) -> Array:
    """|κ − κ̃| at each label, in the inputs' scales."""
    error = (law(labels.states) - labels.inputs) / data.problem.terminal.u_scale
    return np.linalg.norm(error, axis=1)


def distance_to_points(data: DesignData, law: Law, z: Array) -> Array:
    """From each state to the law's nearest point, in units of reach."""
    distance = np.full(len(z), np.inf)
    for point in law.centre_states():
        distance = np.minimum(distance, np.linalg.norm((z - point) / data.reach, axis=1))
    return distance


def best_candidates(data: DesignData, law: Law, stream: Stream) -> Array:
    """The candidates (trials, nz) with the highest score S."""
    candidates, z = data.candidates, data.candidates.start
    cost = data.reference.simulator.run(policy_of(data, law), z, candidates.unknowns, record=0).cost
    evidence = Evidence(
        # Where the MPC is infeasible there is a label, but no cost to compare with.
        cost=np.where(np.isnan(candidates.mpc_cost), 0, cost),
        mpc_cost=np.nan_to_num(candidates.mpc_cost),
        input_error=input_error(data, law, Labels(z, candidates.mpc_input)),
        distance=distance_to_points(data, law, z),
        chance=stream.generator().random(len(z)),
    )
    scores = total_score(evidence, data.spec.design.scores)
    scores[evidence.distance <= 1e-9] = -np.inf
    return z[spread(z, scores, data.spec.design.trials, data.reach)]


def worst_cases(data: DesignData, cases: Cases, excess: Array) -> Array:
    """The rows of the runs that fail worst, given each case's excess (cases, requirements)."""
    worst = excess.max(1)
    merit = np.where((worst > 0) & np.isin(cases.kind, (START, SEARCHED, SCENARIO)), worst, -np.inf)
    count = _FAILED_RUNS if data.spec.design.refine else data.spec.design.trials
    return np.array(spread(cases.start, merit, count, data.reach), int)


def fresh_starts(data: DesignData, cases: Cases, wanted: int, stream: Stream) -> Array:
    """Further uniform starts, so that the next law has as many design runs as are `wanted`."""
    missing = wanted - is_sample(cases).sum() if data.spec.design.refine else 0
    return data.reference.uniform(stream, range(max(int(missing / data.survey.share), 0)))


def points_to_try(data: DesignData, law: Law, labels: Labels) -> Labels:
    """For an interpolant: the best-scoring labels, and the most wrong ones along failed runs."""
    count = data.spec.design.trials
    wrong = input_error(data, law, labels)
    wrong[distance_to_points(data, law, labels.states) < 1e-6] = -np.inf
    wrong[:count] = -np.inf
    failed = spread(labels.states, wrong, count // 2, data.reach)
    return labels[np.r_[: min(count - len(failed), len(labels)), failed].astype(int)]


def label_selection(
    reference: Reference, selection: Selection, known: Cases, stream: Stream, threads: int = 1
) -> tuple[Labels, Cases]:
    """The MPC's inputs at the states and then along its runs, and the fresh starts' cases."""
    failed, fresh = known[selection.failed], selection.fresh_starts
    labels = Labels(selection.states, reference.mpc.start(persist=False)(selection.states))
    runs = reference.simulator.run(
        reference.mpc.start(persist=False), failed.start, failed.unknowns
    )
    # An MPC that fails on that plant has nothing to teach.
    runs = runs[~reference.breaks_limit(runs).max((0, 2), initial=False)]

    def solve(rows: range) -> Cases:
        unknowns = reference.unknowns(stream, rows)
        cases = reference.run_counted(fresh[rows.start : rows.stop], unknowns, persist=False)[1]
        return cases[np.isfinite(cases.mpc_cost)]

    cases = Cases.join(in_order(solve, reference.blocks(len(fresh)), threads))
    return Labels.join(labels, Labels.along(runs.seen, runs.inputs, _LABELS)), cases
