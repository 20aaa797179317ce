"""A law on the design cases: what fails, and the cost gap that it has earned. It claims nothing."""

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.parallel import blocks
from kernelmpc.core.rounding import up
from kernelmpc.design.data import DesignData, is_sample
from kernelmpc.model.schema import CostGap
from kernelmpc.simulation.boxes import Boxes
from kernelmpc.simulation.cases import BOX, SCENARIO, START, Cases
from kernelmpc.simulation.records import Allowance, Screening
from kernelmpc.simulation.requirements import COST, Judgement
from kernelmpc.simulation.simulate import Policy

# The most runs whose steps are held in memory at once.
_RECORDED = 1200
# An earned gap covers all runs but this share of those that may fail, with this factor to spare.
_UNCOVERED, _TO_SPARE = 0.4, 1.25
_RELATIVE_PARTS = np.geomspace(1, 128, 29)


def earned_gap(aim: CostGap, gaps: Array, costs: Array, spared: int, needed: Array) -> CostGap:
    """The gap a + r |J| of least mean that covers the runs. Neither part is below the aim's.

    Args:
        gaps, costs: each run's cost less the MPC's, and the MPC's own, J.
        spared: so many runs may be left uncovered, apart from those that are `needed`.
    """
    relative = aim.relative * _RELATIVE_PARTS
    beyond = _TO_SPARE * gaps - np.outer(relative, np.abs(costs))
    covered = np.c_[np.sort(beyond[:, ~needed])[:, : -spared or None], beyond[:, needed]]
    absolute = covered.max(1, initial=aim.absolute)
    best = int((absolute + relative * np.abs(costs).sum() / max(len(costs), 1)).argmin())
    return CostGap(absolute=float(up(absolute[best], 2)), relative=float(up(relative[best], 2)))


def judged(data: DesignData, policy: Policy, cases: Cases) -> tuple[Cases, Judgement, Array]:
    """The cases that stand for the claim, their judgement, and each input's range (nu, 2)."""
    cases = cases[
        (is_sample(cases) | np.isin(cases.kind, (BOX, SCENARIO))) & np.isfinite(cases.mpc_cost)
    ]
    lengths, rows, judgements, boxes, ends = data.requirements.lengths(cases), [], [], [], []
    for length in np.unique(lengths):
        for block in blocks(int((lengths == length).sum()), _RECORDED):
            rows.append(own := np.flatnonzero(lengths == length)[block])
            judgement, runs = data.judge(
                policy, cases[own], record=min(data.reference.steps, length)
            )
            judgements.append(judgement)
            ends.append([np.fmin.reduce(runs.inputs), np.fmax.reduce(runs.inputs)])
            if data.spec.verify.scope == "hull" and (starts := cases.kind[own] == START).any():
                boxes.append(Boxes.around(runs.states[:, starts]))
    cases = cases[np.concatenate(rows)]
    counted = cases.kind != BOX
    if boxes:
        # The claim speaks of the controller's own boxes, which are smaller than the MPC's.
        counted |= Boxes.merged(boxes).holding(cases.start) > 0
    low, high = np.concatenate(ends, axis=1)[:, counted]
    inputs = np.c_[np.fmin.reduce(low), np.fmax.reduce(high)]
    return cases[counted], Judgement.join(judgements)[counted], inputs


def screen(
    data: DesignData, policy: Policy, cases: Cases, samples: int = 0, *, relaxed: bool = False
) -> Screening:
    """Put a law to the certificate's test, on design cases that stand for so many samples.

    Args:
        relaxed: judge the cost by the gap that the law earns here, and not by the aim.
    """
    cases, judgement, inputs = judged(data, policy, cases)
    samples, excess, judge = max(samples, len(cases)), judgement.excess, data.judge
    gap, scenarios = np.nan_to_num(judgement.gap, nan=np.inf), cases.kind == SCENARIO
    lost = (np.delete(excess, COST, axis=1) > 0).any(1)
    good, aim = cases.compared & ~lost & np.isfinite(gap), judge.requirements.gap
    spared = int(_UNCOVERED * data.tolerated(samples))
    earned = earned_gap(aim, gap[good], cases.mpc_cost[good], spared, scenarios[good])
    allowed = judge.requirements.allowing(earned).allowance(cases.mpc_cost)
    if relaxed:
        judge = judge.allowing(earned)
        excess[:, COST] = np.where(cases.compared, gap / allowed - 1, -1)
    severity, failed = judgement.severity, judgement.failed
    widest, worst = int(excess[:, COST].argmax()), cases[[severity.argmax()]]
    counts = zip(judge.requirements.names, (excess > 0).sum(0).tolist(), strict=True)
    return Screening(
        cases=len(cases),
        samples=samples,
        failures=failed.sum(),
        unsafe=judgement.unsafe.sum(),
        lost=lost.sum(),
        failed={name: count for name, count in sorted(counts, key=lambda c: -c[1]) if count},
        failed_scenarios=failed[scenarios].sum(),
        severity=severity.max(),
        loss=np.mean(np.log1p(np.clip(severity, 0, 1e12) ** 4) ** 2),
        gap=gap[widest],
        allowance=judge.requirements.allowance(cases.mpc_cost)[widest],
        earned=Allowance(**earned.model_dump()),
        mean_earned=allowed[good].mean() if good.any() else np.inf,
        gap_max=gap.max(),
        gap_mean=np.clip(gap, -1e300, 1e300).mean(),
        input_range=inputs.tolist(),
        failure=judge.explain(*judge(policy, worst, record=None), worst, 0)
        if failed.any()
        else None,
    )
