"""The optimal control problem, equation (3) of the paper, in scaled variables.

Both solvers are built from this one definition. A plan is an array (horizon + 1, nx + nu) of
scaled states and inputs, whose last input is unused. Its states are the moving part of z.
"""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.mpc.problem import Problem
from kernelmpc.mpc.shape import is_affine, is_convex_quadratic
from kernelmpc.native.batch import BatchFunction
from kernelmpc.native.instructions import dense_function
from kernelmpc.plant.equations import column
from kernelmpc.plant.model import Limit
from kernelmpc.spec.functions import clip

# The price of one unit of scaled slack. The penalty is exact while no multiplier exceeds it.
PENALTY = 1e4
# A plan with more scaled slack than this breaks a tightened constraint.
SLACK_TOLERANCE = 1e-6


class Ocp:
    """Expressions in the scaled symbols `x`, `u` and the parameters `p`.

    Attributes:
        box, rate: hard constraints ≤ 0 on the inputs and on their change.
        state, mixed, final: soft constraints ≤ 0. `state` holds from stage 1, `mixed` at every
            input, and `final` (`state`, then the terminal set) at the last state.
        input_ends: the interval that `box` and `rate` leave each input.
        prices: of a unit of slack in each row of `state`. The file's soft bounds are its last rows.
        depth: the stages that have parameters of their own. The later ones hold the last values.
    """

    def __init__(self, problem: Problem, *, compiled: bool = True) -> None:
        self.problem, self._compiled = problem, compiled
        model, terminal = problem.model, problem.terminal
        self.horizon, self.nx, self.nu = model.spec.mpc.horizon, len(model.moving), model.nu
        self.x_centre, self.x_scale = (
            terminal.origin[0][model.moving],
            terminal.z_scale[model.moving],
        )
        self.u_centre, self.u_scale = terminal.offset[0], terminal.u_scale
        self.x, self.u, self.p = ca.SX.sym("x", self.nx), ca.SX.sym("u", self.nu), model.p
        self.depth = min(max(map(len, model.previews), default=1), self.horizon + 1)
        ahead = [at[min(k, len(at) - 1)] for k in range(self.depth) for at in model.previews]
        self._path = np.array(ahead, int)
        self.input_box = (model.tight_inputs - self.u_centre[:, None]) / self.u_scale[:, None]

        after = model.nominal_next[model.moving.tolist()]
        self.next = self._scaled((after - self.x_centre) / self.x_scale)
        self.cost_scale = cost_scale = float(problem.size(problem.smooth_cost)[0])
        self.stage_cost = self._scaled(problem.smooth_cost / cost_scale)
        self.terminal_cost = self._scaled(problem.terminal_cost / cost_scale)
        law = self._scaled((problem.local_law - self.u_centre) / self.u_scale)
        self.input_ends = self._input_ends()
        self.local_law = clip(law, *(column(ends) for ends in zip(*self.input_ends, strict=True)))

        low, high = self.input_box.T
        self.box = ca.vertcat(
            ca.SX(0, 1),
            *(low[i] - self.u[int(i)] for i in np.flatnonzero(np.isfinite(low))),
            *(self.u[int(i)] - high[i] for i in np.flatnonzero(np.isfinite(high))),
        )
        self.rate, self.mixed = (self._tightened(problem.limits(k)) for k in ("rate", "mixed"))
        self.state = self._tightened(problem.limits("state") + model.soft_limits)
        self._firm = len(problem.limits("state"))
        prices = problem.size(column(limit.price * limit.g for limit in model.soft_limits))
        self.prices = np.r_[np.full(self._firm, PENALTY), prices / cost_scale]
        self.final = self.state
        self.ends_in_local_law = terminal.K is not None and model.spec.mpc.terminal != "none"
        self.labels = [
            f"{limit.label} with margin {limit.margin:g}"
            for limit in problem.limits("state") + problem.limits("mixed")
        ]
        if terminal.alpha is not None:
            # Scaled so that its slope on the boundary is that of a distance.
            size = max(terminal.alpha, float(problem.size(problem.lyapunov)[0]))
            inside = (problem.lyapunov - terminal.alpha) / np.sqrt(terminal.alpha * size)
            self.final = ca.vertcat(self.state, self._scaled(inside))

    def _scaled(self, value: Any) -> Any:
        """Within a stage, the parameters are the stage's own and are taken to stay."""
        model = self.problem.model
        z = ca.SX(model.z)
        z[model.moving.tolist()] = self.x_centre + self.x_scale * self.x
        for at in model.previews:
            z[at.tolist()] = model.z[int(at[0])]
        u = self.u_centre + self.u_scale * self.u
        return ca.substitute(ca.SX(value), ca.vertcat(model.z, model.u), ca.vertcat(z, u))

    def _input_ends(self) -> list[list[Any]]:
        model, ends = self.problem.model, self.input_box.tolist()
        for i, at, rate in zip(model.remembered, model.previous.tolist(), model.rates, strict=True):
            if np.isfinite(rate).any():
                reach = self._scaled((model.z[at] + rate - self.u_centre[i]) / self.u_scale[i])
                ends[i] = [ca.fmax(ends[i][0], reach[0]), ca.fmin(ends[i][1], reach[1])]
        return list(ends)

    def _tightened(self, limits: list[Limit]) -> Any:
        rows = self.problem.model.tightened(limits)
        return self._scaled(rows / self.problem.size(rows)) if limits else rows

    def in_mid_range(self, value: Any) -> Any:
        middle = self.problem.model.parameter_ranges.mean(1)
        return ca.substitute(ca.SX(value), self.p, ca.SX(ca.DM(middle))) if len(middle) else value

    @cached_property
    def convex(self) -> bool:
        """Whether the problem is seen to have only one minimum."""
        v = ca.vertcat(self.x, self.u)
        rows = self.in_mid_range(
            ca.vertcat(self.stage_cost, self.terminal_cost, self.final, self.mixed)
        )
        return is_affine(self.in_mid_range(self.next), v) and all(
            is_convex_quadratic(row, v) for row in ca.vertsplit(rows)
        )

    def prices_of(self, states: int, others: int) -> Array:
        """The prices of `state`, if `states` rows of it lead, and of the soft rows that follow."""
        return np.r_[self.prices[:states], np.full(others, PENALTY)]

    def split(self, z: Array) -> tuple[Array, Array]:
        """The scaled states in rows of z, and the parameters of the first `depth` stages."""
        return (z[:, self.problem.model.moving] - self.x_centre) / self.x_scale, z[:, self._path]

    def at_stage(self, p: Any, stage: int) -> Any:
        """One stage's part of the parameters that `split` gives."""
        first = min(stage, self.depth - 1) * self.p.numel()
        return p[:, first : first + self.p.numel()]

    def inputs(self, scaled: Array) -> Array:
        """Scaled inputs in the user's units."""
        return self.u_centre + self.u_scale * scaled

    @cached_property
    def stage(self) -> BatchFunction:
        """(x, u, p) to x⁺, the local law, both costs, `final` and `mixed`."""
        outputs = [self.next, self.local_law, self.stage_cost, self.terminal_cost]
        outputs += [self.final, self.mixed]
        return BatchFunction(
            dense_function("stage", [self.x, self.u, self.p], outputs), compiled=self._compiled
        )

    def _along(self, plans: Array, p: Array) -> list[Array]:
        """`stage` along plans, each output as (batch, horizon + 1, size)."""
        batch, stages = plans.shape[:2]
        flat = plans.reshape(batch * stages, self.nx + self.nu)
        path = np.stack([self.at_stage(p, k) for k in range(stages)], 1)
        values = self.stage(
            flat[:, : self.nx], flat[:, self.nx :], path.reshape(len(flat), self.p.numel())
        )
        return [value.reshape(batch, stages, value.shape[1]) for value in values]

    def defects(self, plans: Array, p: Array) -> Array:
        """How far each plan is from obeying the plant."""
        return np.asarray(
            np.abs(self._along(plans, p)[0][:, :-1] - plans[:, 1:, : self.nx]).max((1, 2))
        )

    def assess(self, plans: Array, p: Array) -> tuple[Array, Array]:
        """Each plan's cost with the penalty, and its slacks (batch, horizon + 1, constraints).

        The constraints are those of `labels`, then the terminal set.
        """
        batch, stages = plans.shape[:2]
        stage, end, final, mixed = self._along(plans, p)[2:]
        states = self.state.numel()
        final[:, 0], final[:, :-1, states:], mixed[:, -1] = 0, 0, 0
        slack = np.maximum(np.dstack([final[..., : self._firm], mixed, final[..., states:]]), 0)
        for row in range(self._firm, states):
            stage[:, :-1, 0] += self.prices[row] * np.maximum(final[:, 1:, row], 0)
        # Summed in a fixed order, so that a row's cost does not depend on the batch's shape.
        running = np.cumsum(stage[:, :-1, 0], axis=1)[:, -1] + end[:, -1, 0]
        excess = np.maximum(slack - SLACK_TOLERANCE, 0).reshape(batch, stages * slack.shape[2])
        return running + PENALTY * np.cumsum(np.c_[np.zeros(batch), excess], axis=1)[:, -1], slack

    def shifted(self, plans: Array, p: Array) -> Array:
        """Plans one step on: the warm start."""
        plans = np.concatenate([plans[:, 1:], plans[:, -1:]], axis=1)
        x, u = plans[:, -2, : self.nx], plans[:, -2, self.nx :]
        p = self.at_stage(p, self.horizon - 1)
        if self.ends_in_local_law:
            u[:] = self.stage(x, u, p)[1]
        elif self.horizon > 1:
            u[:] = plans[:, -3, self.nx :]
        plans[:, -1, : self.nx] = self.stage(x, u, p)[0]
        return plans
