"""What a solver is given, and what it leaves, for a batch of states."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.mpc.ocp import SLACK_TOLERANCE, Ocp

# A row's status, as in shared.h.
PENDING, SOLVED, INFEASIBLE, UNWANTED = range(4)


class Goal(Enum):
    """What is wanted of a solve.

    Attributes:
        FEASIBLE: the optimal plan if that needs no slack. Many of the starts are infeasible.
        CHEAPER: the same, at starts that another guess has shown to be feasible.
        OPTIMAL: the optimal plan, with any slack that it needs.
        NEXT_STEP: the input, one step after the row's last solve.
        PLAN: the plan at that step, if the input was taken from the last solution.
    """

    FEASIBLE, CHEAPER, OPTIMAL, NEXT_STEP, PLAN = range(5)


class Batch:
    """One optimal control problem for each row of z.

    Args:
        memory: (rows, the solver's `width`). Each row starts with a plan. The rest is the solver's
            own, and is zero at a cold start.

    Attributes:
        x, p: as `Ocp.split` gives them.
        plans: (rows, horizon + 1, nx + nu), a view of `memory`.
        status, u: what the solver has made of each row, and its scaled input or NaN.
    """

    def __init__(self, ocp: Ocp, z: Array, memory: Array, wanted: Array) -> None:
        self.x, self.p = (np.ascontiguousarray(part, float) for part in ocp.split(z))
        stages, width = ocp.horizon + 1, ocp.nx + ocp.nu
        self.memory, self.plans = memory, memory[:, : stages * width].reshape(-1, stages, width)
        self.status = np.where(wanted, PENDING, UNWANTED).astype(np.uint8)
        self.u = np.full((len(z), ocp.nu), np.nan)


@dataclass(frozen=True)
class Solutions:
    """The best plan that is known for each row.

    Attributes:
        cost: with the price of slacks. It is infinite, and the plan is NaN, where there is none.
        feasible: the plan needs no slack.
        infeasible: no plan without slack is known, and a solve has shown that none lies near its
            guess. A row where all solves fail is neither.
    """

    batch: Batch
    cost: Array
    feasible: Array
    infeasible: Array

    @classmethod
    def of(cls, ocp: Ocp, batch: Batch) -> "Solutions":
        """What a solver has left in a batch."""
        solved, rows = batch.status == SOLVED, len(batch.x)
        batch.plans[~solved] = np.nan
        cost, worst = np.full(rows, np.inf), np.full(rows, np.nan)
        cost[solved], slack = ocp.assess(batch.plans[solved], batch.p[solved])
        worst[solved] = slack.max((1, 2), initial=0)
        cost[~np.isfinite(cost)] = np.inf
        infeasible = (batch.status == INFEASIBLE) | (worst > SLACK_TOLERANCE)
        return cls(batch, cost, (worst <= SLACK_TOLERANCE) & (cost < np.inf), infeasible)

    def improve(self, rows: Array, other: "Solutions") -> None:
        """Take over the plans of `other`, which is about these rows, where they are better.

        A plan without slack beats any with slack. Else it must be cheaper beyond rounding.
        """
        cheaper = other.cost + 1e-6 * np.abs(other.cost) < self.cost[rows]
        better = np.where(other.feasible == self.feasible[rows], cheaper, other.feasible)
        self.batch.memory[rows[better]] = other.batch.memory[better]
        self.cost[rows[better]] = other.cost[better]
        self.feasible[rows] |= other.feasible
        self.infeasible[rows] = (self.infeasible[rows] | other.infeasible) & ~self.feasible[rows]
