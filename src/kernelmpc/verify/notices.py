"""What a user should know besides the verdict."""

from dataclasses import replace

import numpy as np

from kernelmpc.base.rounding import down, percent_up, up
from kernelmpc.controller.law import Law
from kernelmpc.mpc.problem import Problem
from kernelmpc.spec.schema import Design
from kernelmpc.verify.rest import Rest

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


def rest_notices(problem: Problem, law: Law, rest: Rest | None) -> list[str]:
    """Where an unpinned law settles, and a warning if a loop is unstable at rest."""
    model, notices = problem.model, []
    if rest and not law.pinned:
        tiny = np.abs(rest.offset) < 1e-12 * problem.terminal.z_scale[: model.nx]
        rest = replace(rest, state=rest.state - tiny * rest.offset, offset=~tiny * rest.offset)
        offsets = ", ".join(
            f"{name} = {value:.4g} (offset {up(offset) if offset > 0 else down(offset)})"
            for name, value, offset in zip(model.arguments, rest.state, rest.offset, strict=False)
        )
        notices.append(
            f"The law is not pinned, so the loop has an equilibrium of its own: {offsets}. "
            f"Its spectral radius there is {up(rest.spectral_radius)}."
        )
    elif problem.terminal.at_rest and not rest:
        notices.append("Warning: no equilibrium of the closed loop was found near the target.")
    # Without an LQR, some mode stays at 1 whatever the law does.
    if rest and rest.spectral_radius >= (1 + 1e-6 if problem.terminal.K is None else 1):
        notices.append(
            "Warning: linearised at its equilibrium, the closed loop is not stable (spectral "
            f"radius {up(rest.spectral_radius)}). It may cycle there, or leave after a long time."
        )
    return notices


def run_notices(
    problem: Problem, design: Design, law: Law, solver: dict[str, int], *, certified: bool
) -> list[str]:
    notices = [prior_notice(problem, design)]
    if law.safety_filter:
        notices.append(
            "The controller has a guard, which predicts one step to keep the limits on states. "
            f"That takes {len(law.safety_filter.steps)} operations in each call. "
            "With design.guard: false, the design does without."
        )
    elif certified and not law.points:
        prior = {"lqr": "LQR", "linear": "linear fit", "none": "constant input"}
        kind = "clipped " * design.clip + prior[prior_kind(problem, design)]
        notices.append(f"The {kind} already passes, so the controller is exactly that.")
    if solver["fallback"] > _MANY_FALLBACKS * solver["solves"]:
        share = percent_up(solver["fallback"] / solver["solves"], 2)
        notices.append(f"Warning: {share} of the MPC's solves were left to IPOPT.")
    return [notice for notice in notices if notice]
