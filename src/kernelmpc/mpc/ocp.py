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
from kernelmpc.native.batch import BatchFunction
from kernelmpc.native.instructions import dense_function

# The price of one unit of scaled slack. The penalty is exact while no multiplier exceeds it.
PENALTY = 1e4
# A plan with more scaled slack than this breaks a tightened constraint.
SLACK_TOLERANCE = 1e-6
# A rollout that leaves this many scales is no use as a first guess.
_WILD = 5


class Ocp:
    """Expressions in the scaled symbols `x`, `u` and the parameters `p`.

    Attributes:
        box, rate: hard constraints ≤ 0 on the inputs and on their change.
        state, mixed, final: soft constraints ≤ 0. `state` holds from stage 1, `mixed` at every
            input, and `final` (`state`, then the terminal set) at the last state.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        model, terminal = problem.model, problem.terminal
        self.horizon, self.nx, self.nu = model.spec.mpc.horizon, len(model.moving), model.nu
        self.x_centre, self.x_scale = (
            terminal.origin[0][model.moving],
            terminal.z_scale[model.moving],
        )
        self.u_centre, self.u_scale = terminal.offset[0], terminal.u_scale
        self.x, self.u, self.p = ca.SX.sym("x", self.nx), ca.SX.sym("u", self.nu), model.p
        self.input_box = (model.tight_inputs - self.u_centre[:, None]) / self.u_scale[:, None]

        after = model.nominal_next[model.moving.tolist()]
        self.next = self._scaled((after - self.x_centre) / self.x_scale)
        cost_scale = float(problem.size(problem.stage_cost)[0])
        self.stage_cost = self._scaled(problem.stage_cost / cost_scale)
        self.terminal_cost = self._scaled(problem.terminal_cost / cost_scale)
        law = self._scaled((problem.local_law - self.u_centre) / self.u_scale)
        self.local_law = ca.fmin(ca.fmax(law, self.input_box[:, 0]), self.input_box[:, 1])

        low, high = self.input_box.T
        self.box = ca.vertcat(
            ca.SX(0, 1),
            *(low[i] - self.u[int(i)] for i in np.flatnonzero(np.isfinite(low))),
            *(self.u[int(i)] - high[i] for i in np.flatnonzero(np.isfinite(high))),
        )
        self.rate, self.state, self.mixed = map(self._tightened, ("rate", "state", "mixed"))
        self.final = self.state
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
        model = self.problem.model
        return ca.substitute(
            ca.SX(value),
            ca.vertcat(model.z[model.moving.tolist()], model.u),
            ca.vertcat(
                self.x_centre + self.x_scale * self.x, self.u_centre + self.u_scale * self.u
            ),
        )

    def _tightened(self, kind: str) -> Any:
        rows = [limit.g + limit.margin for limit in self.problem.limits(kind)]
        if not rows:
            return ca.SX(0, 1)
        return self._scaled(ca.vertcat(*rows) / self.problem.size(ca.vertcat(*rows)))

    def split(self, z: Array) -> tuple[Array, Array]:
        """The scaled states and the parameters in rows of z."""
        model = self.problem.model
        return (z[:, model.moving] - self.x_centre) / self.x_scale, z[:, model.parameters]

    def inputs(self, scaled: Array) -> Array:
        """Scaled inputs in the user's units."""
        return self.u_centre + self.u_scale * scaled

    @cached_property
    def _stage(self) -> BatchFunction:
        outputs = [self.next, self.local_law, self.stage_cost, self.terminal_cost]
        outputs += [self.final, self.mixed]
        return BatchFunction(dense_function("stage", [self.x, self.u, self.p], outputs))

    def assess(self, plans: Array, p: Array) -> tuple[Array, Array]:
        """Each plan's cost with the penalty, and its slacks (batch, horizon + 1, constraints).

        The constraints are those of `labels`, then the terminal set.
        """
        batch, stages = plans.shape[:2]
        flat = plans.reshape(batch * stages, self.nx + self.nu)
        values = self._stage(flat[:, : self.nx], flat[:, self.nx :], np.repeat(p, stages, 0))
        stage, end, final, mixed = (v.reshape(batch, stages, v.shape[1]) for v in values[2:])
        states = self.state.numel()
        final[:, 0], final[:, :-1, states:], mixed[:, -1] = 0, 0, 0
        slack = np.maximum(np.dstack([final[..., :states], mixed, final[..., states:]]), 0)
        # Summed in a fixed order, so that a row's cost does not depend on the batch's shape.
        running = np.cumsum(stage[:, :-1, 0], axis=1)[:, -1] + end[:, -1, 0]
        excess = np.maximum(slack - SLACK_TOLERANCE, 0).reshape(batch, stages * slack.shape[2])
        return running + PENALTY * np.cumsum(np.c_[np.zeros(batch), excess], axis=1)[:, -1], slack

    def shifted(self, plans: Array, p: Array) -> Array:
        """Plans one step on: the warm start."""
        plans = np.concatenate([plans[:, 1:], plans[:, -1:]], axis=1)
        x, u = plans[:, -2, : self.nx], plans[:, -2, self.nx :]
        if self.problem.terminal.alpha is not None:
            u[:] = self._stage(x, u, p)[1]
        elif self.horizon > 1:
            u[:] = plans[:, -3, self.nx :]
        plans[:, -1, : self.nx] = self._stage(x, u, p)[0]
        return plans

    def guesses(self, z: Array) -> list[Array]:
        """Plans to start cold from. A guess is NaN in the rows for which it is of no use.

        A converged point can be the wrong minimum, so there are several: a straight line to the
        target, a rollout of the local law and, where the problem is likely to have more minima,
        rollouts that first swerve.
        """
        problem, (x, p) = self.problem, self.split(z)
        state, action = problem.target(z)
        goal, rest = self.split(state)[0], (action - self.u_centre) / self.u_scale
        low, high = np.maximum(self.input_box[:, 0], -2), np.minimum(self.input_box[:, 1], 2)
        rest = np.clip(rest, low + 0.05 * (high - low), high - 0.05 * (high - low))
        along = np.linspace(0, 1, self.horizon + 1)[:, None]
        line = np.empty((len(x), self.horizon + 1, self.nx + self.nu))
        line[..., : self.nx] = x[:, None] + along * (goal - x)[:, None]
        line[..., self.nx :] = rest[:, None]
        swerves = []
        if problem.model.spec.constraints or problem.terminal.alpha is None:
            shares = np.random.default_rng(0).uniform(0.15, 0.85, (2, self.nu))
            swerves = list(low + np.r_[shares, 1 - shares] * (high - low))
        return [line, *(self._rollout(x, p, swerve) for swerve in [None, *swerves])]

    def _rollout(self, x: Array, p: Array, swerve: Array | None) -> Array:
        plan = np.zeros((len(x), self.horizon + 1, self.nx + self.nu))
        limit = _WILD * np.maximum(np.abs(x).max(1), 1)
        for k in range(self.horizon):
            early = swerve is not None and k < self.horizon / 3
            plan[:, k, : self.nx] = x
            plan[:, k, self.nx :] = swerve if early else self._stage(x, plan[:, k, self.nx :], p)[1]
            x = self._stage(x, plan[:, k, self.nx :], p)[0]
        plan[:, -1, : self.nx] = x
        plan[~(np.abs(plan[..., : self.nx]).max((1, 2)) < limit)] = np.nan
        return plan
