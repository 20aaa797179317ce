"""The search for rare unsafe runs: large batches of the law alone, and the proof's counterexamples.

A run of the law needs no MPC. Only the few that are kept are tested for whether their start counts.
"""

import numpy as np

from kernelmpc.certify.attempt import SAFETY_AIM, affordable_runs
from kernelmpc.certify.prover import QUICK, Prover
from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.core.parallel import blocks, in_order
from kernelmpc.design.data import DesignData
from kernelmpc.design.losses import Batch, losses_of
from kernelmpc.simulation.cases import SEARCHED, START, Cases
from kernelmpc.simulation.judge import violations
from kernelmpc.simulation.records import Search
from kernelmpc.simulation.requirements import DIVERGENCE, LIMITS
from kernelmpc.simulation.sampling import Stream

# The search draws this many starts for each unsafe one that the aim allows, within so much work.
_DRAWS, _WORK = 6, 3e9
# It ends once it has this many unsafe runs.
_ENOUGH = 100
# A run with this excess came near no limit.
_NEAR = -0.99
_BATCH, _BATCH_NUMBERS = 4096, 2**21


def excess_of(data: DesignData, law: Law, cases: Cases, length: int | None = None) -> Array:
    """(cases, requirements), as in `Judgement`, by the quickest way that is compiled anyway."""
    if not data.spec.design.refine:
        return data.judge(law, cases)[0].excess
    losses = losses_of(data, filtered=law.safety_filter is not None)
    return Batch(losses, cases, length or data.requirements.length).excess(
        losses.parameters.encode(law)
    )


def _batch(data: DesignData, law: Law, unit: Array, unknowns: Array) -> tuple[Cases, int]:
    """From points of the unit cube, the unsafe runs and near misses, and the former's count."""
    cases = Cases.searched(data.problem, data.problem.starts(unit), unknowns)
    excess = excess_of(data, law, cases, data.spec.verify.steps)
    unsafe, worst = excess[:, DIVERGENCE:].max(1) > 0, excess[:, LIMITS:].max(1, initial=-1)
    lost, near = np.flatnonzero(unsafe), np.flatnonzero(~unsafe & (worst > _NEAR))
    most = data.heuristics.near_misses * len(unit) // _BATCH
    near = near[np.argsort(-worst[near], kind="stable")[:most]]
    lost = lost[data.reference.counts(cases.start[lost])]
    if data.reference.feasible_only:
        near = near[data.reference.feasible(cases.start[near])]
    return cases[np.r_[lost, near]], len(lost)


def _may_be_blamed(data: DesignData, cases: Cases, excess: Array) -> Array:
    """False for a near miss that has become unsafe, if the MPC fails from its start as well."""
    lost = np.flatnonzero((cases.kind == SEARCHED) & (excess[:, DIVERGENCE:].max(1) > 0))
    counts = np.ones(len(cases), bool)
    counts[lost] = data.reference.counts(cases.start[lost])
    return counts


def _counterexamples(data: DesignData, law: Law) -> Cases:
    """The failing starts that a short proof finds."""
    reference = data.reference
    prover = Prover(data.problem, data.spec, law, reference.counts)
    if not (found := prover.counterexamples(prover.open(QUICK))):
        return reference.no_cases()
    unknowns = np.array([[item.unknowns] * reference.steps for item in found])
    return Cases.searched(data.problem, np.array([item.start for item in found]), unknowns)


def search_unsafe(
    data: DesignData, law: Law, known: Cases, stream: Stream, threads: int
) -> tuple[Search, Cases]:
    """Look for starts from which the law is unsafe.

    Args:
        known: the design's cases so far.

    Returns:
        The counts, and the runs that were unsafe or nearly so as new cases.
    """
    verify, model = data.spec.verify, data.problem.model
    count = int(_DRAWS / (verify.safety_risk or SAFETY_AIM))
    if verify.safety_risk is None:
        count = min(count, affordable_runs(data.requirements, law, verify.steps, _WORK))
    size = int(np.clip(_BATCH_NUMBERS // (verify.steps * (1 + len(model.unknowns))), 64, _BATCH))

    def draw(rows: range, stretch: float = 1) -> tuple[Cases, int]:
        unit = np.clip(0.5 + stretch * (stream.uniform(rows, model.nz) - 0.5), 0, 1)
        return _batch(data, law, unit, data.reference.unknowns(stream, rows))

    parts, runs, unsafe, batches = [], 0, 0, blocks(count, size)
    for rows, (cases, lost) in zip(batches, in_order(draw, batches, threads), strict=False):
        parts.append(cases)
        runs, unsafe = rows.stop, unsafe + lost
        if unsafe >= _ENOUGH:
            break
    if not unsafe and data.heuristics.faces:
        # What is left lies at the faces and corners of the box, where uniform starts are rare.
        parts.append(draw(range(runs, runs + size), 1 + data.heuristics.faces)[0])
    known = known[np.isin(known.kind, (START, SEARCHED))]
    tried = Cases.join([known, *parts])
    excess = excess_of(data, law, tried)
    counts = _may_be_blamed(data, tried, excess)
    new = tried[counts & (np.arange(len(tried)) >= len(known))]
    tried, excess = tried[counts], excess[counts]
    found = int((excess[:, DIVERGENCE:].max(1) > 0).sum())
    if not found and verify.proof != "off":
        refuted = _counterexamples(data, law)
        new, found = Cases.join([new, refuted]), len(refuted)
    labels, g = [limit.label for limit in model.limits], excess[:, LIMITS:] * data.requirements.room
    worst = violations(labels, tried.start, g)
    return Search(runs=runs, unsafe=unsafe, known=found, worst=worst), new
