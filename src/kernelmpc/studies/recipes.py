"""Ways of choosing points, each followed point by point on the same unseen starts."""

from dataclasses import replace
from typing import Any

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.design.data import DesignData
from kernelmpc.design.interpolate import Fit
from kernelmpc.design.prior import prior_law
from kernelmpc.design.refit import refit
from kernelmpc.design.select import select
from kernelmpc.reach.boxes import Boxes
from kernelmpc.reach.cases import START, Cases, Reference
from kernelmpc.reach.explore import candidates_in_boxes, candidates_on_runs
from kernelmpc.reach.sampling import Stream
from kernelmpc.reach.settling import Settling
from kernelmpc.spec.schema import Design, DesignSpec

METHODS: dict[str, dict[str, Any]] = {
    "lqr": {"max_points": 0},
    "random": {"recipe": "paper", "scores": ["random"]},
    "input_error": {"recipe": "paper", "scores": ["input_error"]},
    "paper": {"recipe": "paper"},
    # Pruning would undo the points whose effect is to be seen.
    "tuned": {"prune": False},
}


def trace(
    reference: Reference,
    spec: DesignSpec,
    method: str,
    most: int,
    cases: Cases,
    runs: Array,
    count: int,
    settling: Settling | None,
) -> dict[str, Array]:
    """The method's cost gap and unsafe share with 0 to `most` points.

    Args:
        cases, runs: the design cases, and the states of the MPC's noisy runs.
        count: how many candidates to draw, and how many unseen starts.
    """
    own = spec.design.model_dump() if method == "tuned" == spec.design.recipe else {}
    design = Design.model_validate(own | {"max_points": most} | METHODS[method])
    samples, stream = range(count), Stream(spec.seed).child("compare")
    if design.candidates == "boxes":
        candidates = candidates_in_boxes(reference, spec.seed, Boxes.around(runs), samples)
    else:
        candidates = candidates_on_runs(reference, spec.seed, runs, samples)
    data = DesignData(
        reference.problem, spec.model_copy(update={"design": design}), cases, candidates, settling
    )
    unseen = reference.run(
        reference.starts(stream, samples), reference.unknowns(stream, samples), START
    )[0]
    test = replace(data, cases=unseen)

    fit, rows = Fit.of(prior_law(data)), []
    for round_ in range(design.max_points + 1):
        if round_ and fit.law.points >= design.max_points:
            break
        if round_:
            selection = select(data, fit.law, round_)
            fit = refit(data, fit, selection, reference.mpc(selection.states), round_)[0]
        seen = test.screen(fit.law)
        rows.append(
            (
                fit.law.points,
                seen.gap_max,
                seen.gap_mean,
                seen.gap / seen.allowance,
                seen.unsafe / seen.cases,
            )
        )
    names = ("points", "gap_max", "gap_mean", "gap_over_allowance", "unsafe_share")
    return {
        name: np.array(column) for name, column in zip(names, zip(*rows, strict=True), strict=True)
    }
