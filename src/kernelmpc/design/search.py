"""The search for rare unsafe runs: large batches of the law alone, and the proof's counterexamples.

A run of the law needs no MPC. Only the few that are kept are tested for whether their start counts.
"""

import numpy as np

from kernelmpc.core.law import Law
from kernelmpc.core.parallel import blocks, in_order
from kernelmpc.design.data import DesignData
from kernelmpc.design.examiner import Examiner
from kernelmpc.design.losses import excess_of
from kernelmpc.simulation.cases import SEARCHED, START, Cases
from kernelmpc.simulation.judge import violations
from kernelmpc.simulation.records import Search
from kernelmpc.simulation.requirements import DIVERGENCE, LIMITS
from kernelmpc.simulation.sampling import Stream, at_ends

# The search ends once it has this many unsafe runs.
_ENOUGH = 100
_BATCH, _BATCH_NUMBERS = 4096, 2**21
# So many runs are tried at the corners of the ranges, and so many of the lost ones are kept.
_CORNER_RUNS, _CORNER_CASES = 1024, 32


def _lost(data: DesignData, law: Law, cases: Cases) -> Cases:
    """Those of the cases that count, and from which the law is unsafe."""
    lost = cases[excess_of(data, law, cases)[:, DIVERGENCE:].max(1) > 0]
    return lost[data.reference.counts(lost.start)]


def _at_corners(data: DesignData, law: Law, stream: Stream) -> Cases:
    """Runs that are lost with the constants at their ranges' ends, where draws are rare."""
    reference, model = data.reference, data.problem.model
    rows = range(_CORNER_RUNS if model.held.any() else 0)
    starts, unknowns = reference.uniform(stream, rows), reference.unknowns(stream, rows)
    cases = Cases.searched(data.problem, starts, at_ends(model, unknowns))
    lost = _lost(data, law, cases)
    # The worst may be beyond any controller, and would only draw the fit away from all others.
    return lost[np.argsort(excess_of(data, law, lost).max(1), kind="stable")[:_CORNER_CASES]]


def search_unsafe(
    data: DesignData, examiner: Examiner, law: Law, known: Cases, stream: Stream, threads: int
) -> tuple[Search, Cases]:
    """Look for starts from which the law is unsafe.

    Args:
        known: the design's cases so far.

    Returns:
        The counts, and the runs that were unsafe as new cases.
    """
    model, reference = data.problem.model, data.reference
    size = int(np.clip(_BATCH_NUMBERS // (reference.steps * (1 + len(model.unknowns))), 64, _BATCH))

    def draw(rows: range) -> Cases:
        starts, unknowns = reference.uniform(stream, rows), reference.unknowns(stream, rows)
        return _lost(data, law, Cases.searched(data.problem, starts, unknowns))

    new, runs, batches = reference.no_cases(), 0, blocks(examiner.search_runs(law), size)
    for rows, cases in zip(batches, in_order(draw, batches, threads), strict=False):
        new, runs = Cases.join([new, cases]), rows.stop
        if len(new) >= _ENOUGH:
            break
    new, unsafe = Cases.join([new, _at_corners(data, law, stream.child("corners"))]), len(new)
    tried = Cases.join([known[np.isin(known.kind, (START, SEARCHED))], new])
    excess = excess_of(data, law, tried)
    found = int((excess[:, DIVERGENCE:].max(1) > 0).sum())
    if not found:
        refuted = examiner.counterexamples(law)
        new, found = Cases.join([new, refuted]), len(refuted)
    labels, g = [limit.label for limit in model.limits], excess[:, LIMITS:] * data.requirements.room
    worst = violations(labels, tried.start, g)
    return Search(runs=runs, unsafe=unsafe, known=found, worst=worst), new
