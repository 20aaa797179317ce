"""Whether a run fails. Design data and fresh samples are judged by this one rule."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.mpc.problem import Problem
from kernelmpc.reach.cases import START, Cases
from kernelmpc.reach.simulate import Runs
from kernelmpc.spec.schema import Verify

# A constraint without a margin is given this share of its size as a yardstick.
_LEAST_ROOM = 0.01


@dataclass(frozen=True)
class Judgement:
    """One entry for each run.

    Attributes:
        failed: the verdict. The other fields only describe it.
        unsafe: it broke a constraint or went non-finite.
        gap: its cost less the MPC's; under `scope: hull`, the size of that.
        severity: the share of the allowance or of a margin that it used up. Above 1 is a failure.
    """

    failed: Array
    unsafe: Array
    gap: Array
    severity: Array


@dataclass(frozen=True)
class Failure:
    """Why a run failed.

    Attributes:
        requirement: `constraint`, `cost_gap`, `finite` or `reference`.
        excess: by how much, where that is a number.
    """

    requirement: str
    excess: float | None
    start: list[float]
    step: int | None
    text: str


class Judge:
    def __init__(self, problem: Problem, verify: Verify) -> None:
        self.problem, self.verify = problem, verify
        limits = problem.model.limits
        self.on_inputs = np.array([limit.kind in ("input", "rate") for limit in limits], bool)
        sizes = problem.size(ca.vertcat(ca.SX(0, 1), *(limit.g for limit in limits)))
        self.room = np.array(
            [a.margin or _LEAST_ROOM * b for a, b in zip(limits, sizes, strict=True)]
        )

    def allowance(self, mpc_cost: Array) -> Array:
        return self.verify.cost_gap.absolute + self.verify.cost_gap.relative * np.abs(mpc_cost)

    def _applying(self, limits: Array, kind: Array) -> Array:
        """Boxes reach where no run does, so their states answer for the inputs alone."""
        return np.where((kind == START)[:, None] | self.on_inputs, limits, -np.inf)

    def __call__(self, runs: Runs, cases: Cases) -> Judgement:
        worst = self._applying(runs.limits.max(0), cases.kind)
        gap, allowance = runs.cost - cases.mpc_cost, self.allowance(cases.mpc_cost)
        gap = np.abs(gap) if self.verify.scope == "hull" else gap
        # Each test is written as a pass, so that a NaN fails.
        unsafe = ~((worst <= 0).all(1) & np.isfinite(runs.cost))
        failed = unsafe | ~(gap <= allowance)
        with np.errstate(all="ignore"):
            # An input that is clipped to its limit is in no danger.
            used = np.where(self.on_inputs & (worst <= 0), 0, 1 + worst / self.room)
            severity = np.maximum(gap / (allowance + 1e-300), used.max(1, initial=-np.inf))
        return Judgement(failed, unsafe, gap, np.where(np.isnan(severity), np.inf, severity))

    def explain(self, runs: Runs, cases: Cases, row: int) -> Failure:
        """Why the run in `row` failed."""
        model, start = self.problem.model, cases.start[row]
        origin = f"from the {'start' if cases.kind[row] == START else 'state'} {model.show(start)}"
        limits = self._applying(runs.limits[:, row], cases.kind[row : row + 1])
        if len(broken := np.argwhere(limits > 0)):
            step, index = map(int, broken[0])
            excess = float(limits[np.isfinite(limits[:, index]), index].max(initial=0))
            text = f"{model.limits[index].label} is broken at step {step}, by up to {excess:.4g}"
            return Failure("constraint", excess, start.tolist(), step, f"{text}, {origin}")
        if np.isnan(runs.cost[row]) or np.isnan(limits).any():
            finite: Any = np.isfinite(runs.states[:, row]).all(1) & ~np.isnan(limits).any(1)
            step = int(np.r_[finite[:-1], False].argmin())
            text = f"the run goes non-finite by step {step}, {origin}"
            return Failure("finite", None, start.tolist(), step, text)
        if np.isnan(cases.mpc_cost[row]):
            text = f"the MPC has no reference cost {origin}: a solve failed, or the run diverged"
            return Failure("reference", None, start.tolist(), None, text)
        gap = abs(float(runs.cost[row] - cases.mpc_cost[row]))
        allowance = float(self.allowance(cases.mpc_cost[row]))
        text = f"the cost gap is {gap:.4g}, which is {gap - allowance:.4g} above the allowance"
        return Failure(
            "cost_gap",
            gap - allowance,
            start.tolist(),
            None,
            f"{text} of {allowance:.4g}, {origin}",
        )
