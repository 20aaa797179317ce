"""What a user should know besides the verdict."""

import numpy as np

from kernelmpc.certify.rest import NEUTRAL, Rest
from kernelmpc.core.law import Law
from kernelmpc.core.rounding import down, percent_up, up
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import Design
from kernelmpc.simulation.paths import output_values

_MANY_FALLBACKS = 1e-3


def prior_kind(problem: Problem, design: Design) -> str:
    return "linear" if design.prior == "lqr" and problem.terminal.K is None else design.prior


def prior_notice(problem: Problem, design: Design) -> str:
    """What to tell a user who asked for an LQR prior and gets another."""
    if prior_kind(problem, design) == design.prior:
        return ""
    return (
        f"There is no LQR, since {problem.terminal.no_lqr}. "
        "The prior is a linear least-squares fit to the MPC's inputs."
    )


def _resting_place(problem: Problem, rest: Rest) -> str:
    parts = []
    for output, value, target in zip(problem.outputs, *output_values(problem, rest.z), strict=True):
        offset = 0 if abs(value - target) < 1e-12 * output.scale else value - target
        if np.isnan(offset):
            parts.append(f"{output.name} = {value:.4g}")
        else:
            size = up(offset) if offset > 0 else down(offset)
            parts.append(f"{output.name} = {target + offset:.4g} (offset {size})")
    return ", ".join(parts)


def rest_notices(problem: Problem, law: Law, rest: Rest | None) -> list[str]:
    """Where a law that is not pinned has its equilibrium, and a warning if that is unstable."""
    notices = []
    if rest and rest.equilibrium and not law.pinned:
        held = ", with the parameters in mid-range," if len(problem.model.parameters) else ""
        notices.append(
            f"The law is not pinned to the target, and the loop has{held} an equilibrium at "
            f"{_resting_place(problem, rest)}. Its spectral radius there is "
            f"{up(rest.spectral_radius)}."
        )
    elif problem.terminal.at_rest and problem.terminal.determined.all() and not rest:
        notices.append("Warning: no equilibrium of the closed loop was found near the target.")
    if rest and rest.equilibrium and rest.spectral_radius >= 1 + NEUTRAL:
        notices.append(
            "Warning: linearised at its equilibrium, the closed loop is not stable (spectral "
            f"radius {up(rest.spectral_radius)}). It may cycle there, or leave after a long time."
        )
    return notices


def run_notices(
    problem: Problem, design: Design, law: Law, solver: dict[str, int], *, is_prior: bool
) -> list[str]:
    """`is_prior` tells whether the law is the one that the design started from."""
    notices = [prior_notice(problem, design)]
    if law.safety_filter:
        notices.append(
            "The controller has a safety filter, which predicts one step to keep the limits on "
            f"states. That takes {len(law.safety_filter.steps)} operations in each call. "
            "With design.guard: false, the design does without."
        )
    elif not law.points:
        priors = {"lqr": "LQR", "linear": "linear fit", "none": "constant input"}
        prior = priors[prior_kind(problem, design)]
        prior += "" if is_prior else " with a refitted gain"
        kind = f"clipped {prior}" if design.clip else prior
        notices.append(f"The controller is the {kind}, and has no kernel terms.")
    if solver["fallback"] > _MANY_FALLBACKS * solver["solves"]:
        share = percent_up(solver["fallback"] / solver["solves"], 2)
        notices.append(f"Warning: {share} of the MPC's solves were left to IPOPT.")
    return [notice for notice in notices if notice]
