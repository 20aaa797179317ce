"""Ways of choosing points, each followed round by round on the same unseen starts."""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.design import loop
from kernelmpc.design.collect import collect
from kernelmpc.design.data import DesignData
from kernelmpc.design.prior import prior_law
from kernelmpc.design.screening import screen
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import Design, DesignSpec
from kernelmpc.run import study_network
from kernelmpc.simulation.records import Action
from kernelmpc.simulation.sampling import Stream, theorem_samples

METHODS: dict[str, dict[str, object]] = {
    "lqr": {"max_points": 0},
    "random": {"recipe": "paper", "scores": ["random"]},
    "input_error": {"recipe": "paper", "scores": ["input_error"]},
    "paper": {"recipe": "paper"},
    "tuned": {},
    **({"network": {}} if study_network.installed() else {}),
}


def _laws(data: DesignData) -> Iterator[Law]:
    """The design's own steps, made to grow in every round, whether or not a law would pass."""
    state, most = replace(loop.start(data), action=Action.GROW), data.spec.design.max_points
    yield state.fit.law
    while state.fit.law.points < most and len(state.rounds) < most:
        state = loop.fit_round(data, state)
        state = state.with_round(screen(data, state.fit.law, state.all_cases(data)))
        yield state.fit.law


def _networks(data: DesignData) -> Iterator[study_network.Network]:
    # As many labels as the paper's recipe has candidates.
    labels, verify = data.labels, data.spec.verify
    count = theorem_samples(max(verify.risk, 1e-2), verify.confidence, data.problem.model.nz)
    yield study_network.Network.trained(
        prior_law(data), labels[np.linspace(0, len(labels) - 1, count).astype(int)], data.spec.seed
    )


def trace(problem: Problem, spec: DesignSpec, method: str, most: int) -> dict[str, Array]:
    """The method's cost gap, failures, size and CPU time so far, with 0 to `most` points."""
    follows_file = method in ("tuned", "network") and spec.design.recipe == "tuned"
    own = spec.design.model_dump() if follows_file else {}
    design = Design.model_validate(own | {"max_points": most} | METHODS[method])
    data = collect(problem, spec.model_copy(update={"design": design}))

    reference, stream, verify = data.reference, Stream(spec.seed).child("compare"), spec.verify
    samples = range(theorem_samples(max(verify.risk, 1e-2), verify.confidence, problem.model.nz))
    starts, unknowns = reference.uniform(stream, samples), reference.unknowns(stream, samples)
    unseen = reference.run_counted(starts, unknowns, persist=False)[1]
    # Every method is judged by the file's own requirements.
    test = replace(data, spec=spec)

    rows, seconds, began = [], 0.0, time.process_time()
    for policy in _networks(data) if method == "network" else _laws(data):
        seconds += time.process_time() - began
        seen = screen(test, policy, unseen)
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
