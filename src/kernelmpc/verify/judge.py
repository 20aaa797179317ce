"""Whether a run fails. Design data and fresh samples are judged by this one rule."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.rounding import up
from kernelmpc.mpc.problem import Problem
from kernelmpc.plant.model import Limit
from kernelmpc.reach.cases import START, Cases
from kernelmpc.reach.sampling import later_unknowns
from kernelmpc.reach.settling import Settling
from kernelmpc.reach.simulate import Policy, Runs, Sensing, Simulator
from kernelmpc.spec.schema import CostGap, Verify

# A constraint without a margin is given this share of its size as a yardstick.
_LEAST_ROOM = 0.01
# Shares of the stage cost over the scales: the default absolute gap, and the round-off of a cost.
_DEFAULT_ABSOLUTE, _ROUND_OFF = 1e-3, {"float64": 1e-13, "float32": 1e-10}


@dataclass(frozen=True)
class Judgement:
    """One entry for each run.

    Attributes:
        failed: the verdict. The other fields only describe it.
        unsafe: it broke a constraint or went non-finite.
        gap: its cost less the MPC's; under `scope: hull`, the size of that.
        severity: the share of the allowance, a margin or the settling's room that it used up.
            Above 1 is a failure.
    """

    failed: Array
    unsafe: Array
    gap: Array
    severity: Array


@dataclass(frozen=True)
class Failure:
    """Why a run failed.

    Attributes:
        requirement: `constraint`, `finite`, `settling`, `reference` or `cost_gap`.
        excess: by how much, where that is a number.
    """

    requirement: str
    excess: float | None
    start: list[float]
    step: int | None
    text: str


def allowed_gap(problem: Problem, verify: Verify, precision: str) -> CostGap:
    """The file's cost gap, with an absolute part that is never below round-off."""
    stated, size = verify.cost_gap, float(problem.size(problem.smooth_cost)[0])
    least = _ROUND_OFF[precision] * verify.steps if stated else _DEFAULT_ABSOLUTE
    stated = stated or CostGap(relative=0.02)
    return stated.model_copy(update={"absolute": max(stated.absolute, float(up(least * size, 1)))})


def rooms(problem: Problem, limits: list[Limit]) -> Array:
    """Each constraint's margin, or else a small share of its size."""
    sizes = problem.size(ca.vertcat(ca.SX(0, 1), *(limit.g for limit in limits)))
    return np.array([a.margin or _LEAST_ROOM * b for a, b in zip(limits, sizes, strict=True)])


class Judge:
    """The certificate's requirements.

    Attributes:
        on_inputs: the constraints that hold no state.
        room: see `rooms`.
    """

    def __init__(
        self, problem: Problem, verify: Verify, settling: Settling | None, precision: str
    ) -> None:
        self.problem, self.verify, self.settling = problem, verify, settling
        self.gap = allowed_gap(problem, verify, precision)
        model, limits = problem.model, problem.model.limits
        self.on_inputs = np.array(
            [a.kind != "state" and not ca.depends_on(a.g, model.x) for a in limits], bool
        )
        self.room = rooms(problem, limits)

    @property
    def later_steps(self) -> int:
        """How far a run goes beyond `verify.steps`."""
        return self.settling.steps - self.verify.steps if self.settling else 0

    def allowance(self, mpc_cost: Array) -> Array:
        return self.gap.absolute + self.gap.relative * np.abs(mpc_cost)

    def run(
        self, plant: Simulator, policy: Policy | Sensing, cases: Cases, fresh: Array | None = None
    ) -> Runs:
        """The runs that are judged. `fresh` holds draws for the later steps."""
        if not self.settling or not (cases.kind == START).any():
            return plant.run(policy, cases.start, cases.unknowns)
        later = later_unknowns(self.problem.model, cases.unknowns, self.later_steps, fresh)
        return plant.run(policy, cases.start, cases.unknowns, later, self.settling.hold)

    def _worst(self, runs: Runs, kind: Array) -> Array:
        """Boxes reach where no run does, so their states answer for the inputs alone."""
        worst, whole = runs.limits.max(0), (kind == START)[:, None]
        if runs.tail:
            worst = np.maximum(worst, np.where(whole, runs.tail.worst, -np.inf))
        return np.where(whole | self.on_inputs, worst, -np.inf)

    def _unsettled(self, runs: Runs, kind: Array) -> Array:
        """(runs, states), above 1 for a state that has not settled."""
        if not (self.settling and runs.tail):
            return np.zeros((len(kind), 1))
        with np.errstate(all="ignore"):
            used = self.settling.used(runs.tail.low, runs.tail.high)
        return np.where((kind == START)[:, None], used, 0)

    def __call__(self, runs: Runs, cases: Cases) -> Judgement:
        worst, unsettled = self._worst(runs, cases.kind), self._unsettled(runs, cases.kind).max(1)
        gap, allowance = runs.cost - cases.mpc_cost, self.allowance(cases.mpc_cost)
        gap = np.abs(gap) if self.verify.scope == "hull" else gap
        # Each test is written as a pass, so that a NaN fails.
        unsafe = ~((worst <= 0).all(1) & np.isfinite(runs.cost) & np.isfinite(unsettled))
        failed = unsafe | ~(gap <= allowance) | ~(unsettled <= 1)
        with np.errstate(all="ignore"):
            # An input that is clipped to its limit is in no danger.
            used = np.where(self.on_inputs & (worst <= 0), 0, 1 + worst / self.room)
            severity = np.c_[gap / allowance, used, unsettled].max(1)
        return Judgement(failed, unsafe, gap, np.where(np.isnan(severity), np.inf, severity))

    def explain(self, runs: Runs, cases: Cases, row: int) -> Failure:
        """Why the run in `row` failed."""
        start, case = cases.start[row], "start" if cases.kind[row] == START else "state"
        requirement, excess, step, text = self._reason(runs, cases, row)
        text += f", from the {case} {self.problem.model.show(start)}"
        return Failure(requirement, excess, start.tolist(), step, text)

    def _reason(self, runs: Runs, cases: Cases, row: int) -> tuple[str, Any, int | None, str]:
        model, whole = self.problem.model, cases.kind[row] == START
        limits = np.where(whole | self.on_inputs, runs.limits[:, row], -np.inf)
        broken = np.argwhere(limits > 0).tolist()
        if runs.tail and whole:
            limits = np.r_[limits, runs.tail.worst[row : row + 1]]
            broken += sorted(
                [runs.tail.when[row, i], int(i)] for i in np.flatnonzero(limits[-1] > 0)
            )
        if broken:
            step, index = map(int, broken[0])
            excess = float(limits[np.isfinite(limits[:, index]), index].max(initial=0))
            text = f"{model.limits[index].label} is broken at step {step}, by up to {up(excess)}"
            return "constraint", excess, step, text

        unsettled = self._unsettled(runs, cases.kind)[row]
        if (
            np.isnan(np.r_[runs.cost[row], limits.ravel()]).any()
            or not np.isfinite(unsettled).all()
        ):
            finite: Any = np.isfinite(runs.states[:, row]).all(1)
            finite &= ~np.isnan(runs.limits[:, row]).any(1)
            late = finite.all() and np.isfinite(runs.cost[row])
            step = int(np.r_[finite[:-1], False].argmin()) + late * self.later_steps
            return "finite", None, int(step), f"the run goes non-finite by step {step}"
        if np.isnan(cases.mpc_cost[row]):
            return "reference", None, None, "the MPC has no reference cost, since a solve failed"

        gap = float(runs.cost[row] - cases.mpc_cost[row])
        gap, allowance = (
            abs(gap) if self.verify.scope == "hull" else gap,
            float(self.allowance(cases.mpc_cost[row])),
        )
        if gap <= allowance and self.settling and runs.tail:
            i = int(unsettled.argmax())
            ends = f"{runs.tail.low[row, i]:.4g} to {runs.tail.high[row, i]:.4g}"
            text = f"the run has not settled by step {self.settling.steps}: "
            text += f"{model.arguments[i]} is still {ends} from its target"
            return "settling", None, self.settling.steps, text
        text = f"the cost gap is {up(gap)}, which is {up(gap - allowance)} above the allowance"
        return "cost_gap", float(gap - allowance), None, f"{text} of {allowance:.4g}"
