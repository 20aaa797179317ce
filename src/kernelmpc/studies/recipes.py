"""Ways of choosing points, each followed point by point on the same unseen starts."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.controller.law import Law
from kernelmpc.design.data import DesignData
from kernelmpc.design.interpolate import Fit
from kernelmpc.design.label import label
from kernelmpc.design.prior import prior_law
from kernelmpc.design.refit import refit
from kernelmpc.design.select import select
from kernelmpc.reach.boxes import Boxes
from kernelmpc.reach.cases import START, Cases, Reference
from kernelmpc.reach.explore import candidates_in_boxes, candidates_on_runs
from kernelmpc.reach.sampling import Stream
from kernelmpc.reach.settling import Settling
from kernelmpc.spec.schema import Design, DesignSpec
from kernelmpc.studies import network

METHODS: dict[str, dict[str, Any]] = {
    "lqr": {"max_points": 0},
    "random": {"recipe": "paper", "scores": ["random"]},
    "input_error": {"recipe": "paper", "scores": ["input_error"]},
    "paper": {"recipe": "paper"},
    # Pruning would undo the points whose effect is to be seen.
    "tuned": {"prune": False},
    **({"network": {}} if network.installed() else {}),
}


def _laws(data: DesignData, reference: Reference) -> Iterator[Law]:
    fit, most = Fit.of(prior_law(data)), data.spec.design.max_points
    yield fit.law
    for round_ in range(1, most + 1):
        if fit.law.points >= most:
            return
        selection = select(data, fit.law, round_)
        fit = refit(data, fit, *label(reference, selection), round_)[0]
        yield fit.law


def _networks(data: DesignData) -> Iterator[network.Network]:
    yield network.Network.trained(prior_law(data), data.candidates, data.spec.seed)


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
    """The method's cost gap, failures, size and CPU time so far, with 0 to `most` points.

    Args:
        cases, runs: the design cases, and the states of the MPC's noisy runs.
        count: how many candidates to draw, and how many unseen starts.
    """
    follows_file = method in ("tuned", "network") and spec.design.recipe == "tuned"
    own = spec.design.model_dump() if follows_file else {}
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

    rows, seconds, began = [], 0.0, time.process_time()
    for policy in _networks(data) if method == "network" else _laws(data, reference):
        seconds += time.process_time() - began
        seen = test.screen(policy)
        rows.append(
            {
                "points": policy.points if isinstance(policy, Law) else np.nan,
                "gap_max": seen.gap_max,
                "gap_mean": seen.gap_mean,
                "gap_over_allowance": seen.gap / seen.allowance,
                "unsafe_share": seen.unsafe / seen.cases,
                "failed_share": seen.failures / seen.cases,
                "numbers": policy.numbers,
                "fit_seconds": seconds,
            }
        )
        began = time.process_time()
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
