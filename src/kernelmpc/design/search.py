"""The search for rare unsafe runs: large batches of the law alone, and the proof's counterexamples.

A run of the law needs no MPC. Only the few that are kept are tested for whether their start counts.
"""

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.parallel import blocks, in_order
from kernelmpc.controller.law import Law
from kernelmpc.design.data import DesignData
from kernelmpc.design.losses import Batch, losses_of
from kernelmpc.proof.prover import QUICK, Prover
from kernelmpc.reach.cases import SEARCHED, START, Cases
from kernelmpc.reach.sampling import Stream
from kernelmpc.verify.attempt import SAFETY_AIM, affordable_runs
from kernelmpc.verify.judge import violations
from kernelmpc.verify.records import Search
from kernelmpc.verify.requirements import DIVERGENCE, LIMITS

# The search draws this many starts for each unsafe one that the aim allows, within so much work.
_DRAWS, _WORK = 6, 3e9
# It ends once it has this many unsafe runs. Each batch also gives its closest near misses.
_ENOUGH, _NEAR_MISSES = 100, 24
_BATCH, _BATCH_NUMBERS = 4096, 2**21


def excess_of(data: DesignData, law: Law, cases: Cases, *, whole: bool = True) -> Array:
    """(cases, requirements), as in `Judgement`, by the quickest way that is compiled anyway."""
    if not data.spec.design.refine:
        return data.judge(law, cases)[0].excess
    losses = losses_of(data, filtered=law.safety_filter is not None)
    return Batch(losses, cases, whole=whole).excess(losses.parameters.encode(law))


def _batch(data: DesignData, law: Law, stream: Stream, rows: range) -> tuple[Cases, Array, Array]:
    """The cases to keep, and of each whether it is unsafe and whether its start was uniform."""
    problem, reference = data.problem, data.reference
    unit = stream.uniform(rows, problem.model.nz)
    # Failures crowd at the faces and corners of the box, where uniform starts are rare.
    uniform = np.arange(len(rows)) >= data.heuristics.faces * len(rows)
    unit[~uniform] = np.clip(1.5 * unit[~uniform] - 0.25, 0, 1)
    cases = Cases.searched(problem, problem.starts(unit), reference.unknowns(stream, rows))
    worst = excess_of(data, law, cases, whole=False)[:, DIVERGENCE:].max(1)
    near = np.flatnonzero((worst <= 0) & (worst > data.heuristics.free_share - 1))
    kept = np.r_[np.flatnonzero(worst > 0), near[np.argsort(-worst[near])[:_NEAR_MISSES]]]
    kept = kept[reference.counts(cases.start[kept])]
    return cases[kept], worst[kept] > 0, uniform[kept]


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
    parts, runs, unsafe, found = [], 0, 0, 0
    batches = blocks(count, size)
    results = in_order(lambda rows: _batch(data, law, stream, rows), batches, threads)
    for rows, (cases, lost, uniform) in zip(batches, results, strict=False):
        parts.append(cases)
        runs += int((1 - data.heuristics.faces) * len(rows))
        unsafe, found = unsafe + int((lost & uniform).sum()), found + int(lost.sum())
        if found >= _ENOUGH:
            break
    new = Cases.join(parts)
    tried = Cases.join([known[np.isin(known.kind, (START, SEARCHED))], new])
    excess = excess_of(data, law, tried)
    found = int((excess[:, DIVERGENCE:].max(1) > 0).sum())
    if not found and verify.proof != "off":
        refuted = _counterexamples(data, law)
        new, found = Cases.join([new, refuted]), len(refuted)
    labels, g = [limit.label for limit in model.limits], excess[:, LIMITS:] * data.requirements.room
    worst = violations(labels, tried.start, g)
    return Search(runs=runs, unsafe=unsafe, known=found, worst=worst), new
