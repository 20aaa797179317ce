"""The optimal control problem, equation (3) of the paper, in scaled variables.

Both solvers are built from this one definition. A plan is an array (horizon + 1, nx + nu) of
scaled states and inputs, whose last input is unused. Its states are the moving part of z.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.batch import BatchFunction
from kernelmpc.core.instructions import dense_function, hoisted
from kernelmpc.model.equations import column
from kernelmpc.model.functions import clip
from kernelmpc.model.model import Limit
from kernelmpc.model.problem import Problem
from kernelmpc.model.shape import is_affine, is_convex_quadratic, split_hinges

# The price of one unit of scaled slack. The penalty is exact while no multiplier exceeds it.
PENALTY = 1e4
# A plan with more scaled slack than this breaks a tightened constraint.
SLACK_TOLERANCE = 1e-6


@dataclass(frozen=True)
class SlackRows:
    """Constraints g ≤ 0 that get a slack t ≥ max(g, 0), which adds price · t to the cost.

    Attributes:
        firm: the rows that a feasible plan keeps. The others are soft bounds, or kinks of the cost.
    """

    g: ca.SX
    prices: Array
    firm: Array

    @classmethod
    def of(cls, g: ca.SX, prices: Array | None = None) -> "SlackRows":
        """Firm rows, unless they have `prices`."""
        firm = np.full(g.numel(), prices is None)
        return cls(g, np.full(g.numel(), PENALTY) if prices is None else prices, firm)

    def __add__(self, other: "SlackRows") -> "SlackRows":
        g = ca.vertcat(ca.SX(0, 1), self.g, other.g)
        return SlackRows(g, np.r_[self.prices, other.prices], np.r_[self.firm, other.firm])

    @property
    def constraints(self) -> ca.SX:
        """g of the firm rows."""
        return column(self.g[int(i)] for i in np.flatnonzero(self.firm))

    @property
    def cost(self) -> ca.SX:
        """The price of the rows that are not firm."""
        rows = np.flatnonzero(~self.firm)
        return sum((self.prices[i] * ca.fmax(self.g[int(i)], 0) for i in rows), ca.SX(0))


def _terminal_set(problem: Problem) -> tuple[ca.SX, ca.SX, Array]:
    """The constraint a V − b ≤ 0, its symbols (a, b) and their values. All are empty if the MPC
    cannot have a terminal set.

    As parameters, a and b let one compiled solver serve with the set and without it.
    """
    terminal = problem.terminal
    if terminal.P is None or problem.model.spec.mpc.terminal == "none":
        return ca.SX(0, 1), ca.SX(0, 1), np.zeros(0)
    level, values = ca.SX.sym("level", 2), np.array([0.0, 1.0])
    if (alpha := terminal.alpha) is not None:
        # Scaled so that its slope on the boundary is that of a distance.
        size = max(alpha, float(problem.size(problem.lyapunov)[0]))
        values = np.array([1, alpha]) / np.sqrt(alpha * size)
    return level[0] * problem.lyapunov - level[1], level, values


class Ocp:
    """Expressions in the scaled symbols `x`, `u` and the parameters `p`.

    Attributes:
        stage_cost, terminal_cost: without the kinks that `mixed` and `end` have taken over.
        box, rate: hard constraints ≤ 0 on the inputs and on their change.
        state, mixed, end: `state` holds from stage 1 on, `mixed` at every input, and `end`, which
            has the terminal set, at the last state.
        labels: of the firm rows of `state` and then of `mixed`.
        input_ends: the interval that `box` and `rate` leave each input.
        depth: the stages that have parameters of their own. The later ones hold the last values.
    """

    def __init__(self, problem: Problem, *, compiled: bool = True) -> None:
        self.problem = problem
        model, terminal = problem.model, problem.terminal
        self.horizon, self.nx, self.nu = model.spec.mpc.horizon, len(model.moving), model.nu
        self.x_centre, self.x_scale = (
            terminal.origin[0][model.moving],
            terminal.z_scale[model.moving],
        )
        self.u_centre, self.u_scale = terminal.offset[0], terminal.u_scale
        self.x, self.u = ca.SX.sym("x", self.nx), ca.SX.sym("u", self.nu)
        terminal_set, level, self._level = _terminal_set(problem)
        self.p = ca.vertcat(model.p, level)
        self.depth = min(max(map(len, model.previews), default=1), self.horizon + 1)
        ahead = [at[min(k, len(at) - 1)] for k in range(self.depth) for at in model.previews]
        self._path = np.array(ahead, int).reshape(self.depth, model.p.numel())
        self.input_box = (model.tight_inputs - self.u_centre[:, None]) / self.u_scale[:, None]

        after = model.nominal_next[model.moving.tolist()]
        self.next = self._scaled((after - self.x_centre) / self.x_scale)
        self.cost_scale = float(problem.size(problem.smooth_cost)[0])
        v = ca.vertcat(model.z[model.moving.tolist()], model.u)
        running, running_kinks = split_hinges(problem.smooth_cost, v)
        last, last_kinks = split_hinges(problem.terminal_cost, v)
        self.stage_cost = self._scaled(running / self.cost_scale)
        self.terminal_cost = self._scaled(last / self.cost_scale)
        law = self._scaled((problem.local_law - self.u_centre) / self.u_scale)
        self.input_ends = self._input_ends()
        self.local_law = clip(law, *(column(ends) for ends in zip(*self.input_ends, strict=True)))

        low, high = self.input_box.T
        self.box = ca.vertcat(
            ca.SX(0, 1),
            *(low[i] - self.u[int(i)] for i in np.flatnonzero(np.isfinite(low))),
            *(self.u[int(i)] - high[i] for i in np.flatnonzero(np.isfinite(high))),
        )
        self.rate = self._tightened(problem.limits("rate"))
        self.state = self._rows("state")
        self.mixed = self._rows("mixed") + self._priced(running_kinks)
        self.end = SlackRows.of(self._scaled(terminal_set)) + self._priced(last_kinks)
        self.ends_in_local_law = terminal.P is not None and model.spec.mpc.terminal != "none"
        self.labels = [
            f"{limit.label} with margin {limit.margin:g}"
            for limit in problem.limits("state") + problem.limits("mixed")
        ]
        self._stage = BatchFunction(self._stage_function(), compiled=compiled)

    def _rows(self, kind: str) -> SlackRows:
        model = self.problem.model
        soft = [limit for limit in model.soft_limits if limit.kind == kind]
        priced = self._priced(column(limit.price * (limit.g + limit.margin) for limit in soft))
        g, v = self._tightened(self.problem.limits(kind)), ca.vertcat(self.x, self.u)
        for i in range(g.numel() if kind == "mixed" else 0):
            # One such as heat·cool ≤ 0 has no interior, which an interior-point method needs.
            if not is_convex_quadratic(self.in_mid_range(g[i]), v):
                g[i] -= SLACK_TOLERANCE / 2
        return SlackRows.of(g) + priced

    def _priced(self, g: ca.SX) -> SlackRows:
        """Rows for the cost Σ max(g, 0), which is in the user's units."""
        size = self.problem.size(g) if g.numel() else np.zeros(0)
        return SlackRows.of(self._scaled(g / size) if g.numel() else g, size / self.cost_scale)

    def _scaled(self, value: ca.SX) -> ca.SX:
        """Within a stage, the parameters are the stage's own and are taken to stay."""
        model = self.problem.model
        z = ca.SX(model.z)
        z[model.moving.tolist()] = self.x_centre + self.x_scale * self.x
        for at in model.previews:
            z[at.tolist()] = model.z[int(at[0])]
        u = self.u_centre + self.u_scale * self.u
        return ca.substitute(ca.SX(value), ca.vertcat(model.z, model.u), ca.vertcat(z, u))

    def _input_ends(self) -> list[list[ca.SX | float]]:
        model, ends = self.problem.model, self.input_box.tolist()
        for i, at, rate in zip(model.remembered, model.previous.tolist(), model.rates, strict=True):
            if np.isfinite(rate).any():
                reach = self._scaled((model.z[at] + rate - self.u_centre[i]) / self.u_scale[i])
                ends[i] = [ca.fmax(ends[i][0], reach[0]), ca.fmin(ends[i][1], reach[1])]
        return list(ends)

    def _tightened(self, limits: list[Limit]) -> ca.SX:
        rows = self.problem.model.tightened(limits)
        return self._scaled(rows / self.problem.size(rows)) if limits else rows

    def in_mid_range(self, value: ca.SX) -> ca.SX:
        """With every parameter at the middle of its range."""
        middle = np.r_[self.problem.model.parameter_ranges.mean(1), self._level]
        return ca.substitute(ca.SX(value), self.p, ca.SX(ca.DM(middle))) if len(middle) else value

    @property
    def constrained(self) -> bool:
        """Whether a start can be infeasible."""
        return bool(self.labels) or self.problem.terminal.alpha is not None

    @cached_property
    def convex(self) -> bool:
        """Whether the problem is seen to have only one minimum."""
        v, g = ca.vertcat(self.x, self.u), (self.state + self.mixed + self.end).g
        rows = self.in_mid_range(ca.vertcat(self.stage_cost, self.terminal_cost, g))
        return is_affine(self.in_mid_range(self.next), v) and all(
            is_convex_quadratic(row, v) for row in ca.vertsplit(rows)
        )

    @cached_property
    def quadratic(self) -> bool:
        """Whether it is a convex quadratic program, whatever the model's parameters are."""
        v, model = ca.vertcat(self.x, self.u), self.problem.model
        slope = ca.gradient(self.stage_cost + self.terminal_cost, v)
        rows = ca.vertcat(self.next, slope, (self.state + self.mixed + self.end).g)
        rows = ca.substitute(rows, self.p, ca.vertcat(model.p, self._level))
        return self.convex and is_affine(hoisted(rows, model.p)[0], v)

    def split(self, z: Array) -> tuple[Array, Array]:
        """The scaled states in rows of z, and the parameters of the first `depth` stages."""
        own = self._path.shape[1]
        p = np.empty((len(z), self.depth, own + len(self._level)))
        p[..., :own], p[..., own:] = z[:, self._path], self._level
        x = (z.take(self.problem.model.moving, axis=1) - self.x_centre) / self.x_scale
        return x, p.reshape(len(z), p.shape[1] * p.shape[2])

    def at_stage(self, p: Any, stage: int) -> Any:
        """One stage's part of the parameters that `split` gives."""
        first = min(stage, self.depth - 1) * self.p.numel()
        return p[:, first : first + self.p.numel()]

    def inputs(self, scaled: Array) -> Array:
        """Scaled inputs in the user's units."""
        return self.u_centre + self.u_scale * scaled

    def _stage_function(self) -> ca.Function:
        """From (x, u, p) to the parts of a stage. An input above 1e300 stands for the local law."""
        given = ca.SX.sym("given", self.nu)
        u, last = ca.if_else(given[0] > 1e300, self.local_law, given), self.terminal_cost
        costs = ca.vertcat(self.stage_cost + self.mixed.cost, self.state.cost, last + self.end.cost)
        firm = ca.vertcat(*(rows.constraints for rows in (self.state, self.mixed, self.end)))
        outputs = ca.substitute([self.u, self.next, costs, firm], [self.u], [u])
        return dense_function("stage", [self.x, given, self.p], outputs)

    def step(self, x: Array, u: Array | None, p: Array) -> tuple[Array, Array]:
        """The input and the next state of each row. Without `u`, the local law acts."""
        given = np.broadcast_to(np.inf if u is None else u, (len(x), self.nu))
        applied, after = self._stage(x, given, p)[:2]
        return applied, after

    def _along(self, plans: Array, p: Array) -> list[Array]:
        """`_stage` along plans, each output as (batch, horizon + 1, size)."""
        batch, stages = plans.shape[:2]
        path = p.reshape(batch, self.depth, self.p.numel())
        path = path[:, np.minimum(np.arange(stages), self.depth - 1)]
        parts = plans[..., : self.nx], plans[..., self.nx :], path
        values = self._stage(*(part.reshape(batch * stages, part.shape[2]) for part in parts))
        return [value.reshape(batch, stages, value.shape[1]) for value in values]

    def defects(self, plans: Array, p: Array) -> Array:
        """How far each plan is from obeying the plant."""
        after = self._along(plans, p)[1]
        return np.asarray(np.abs(after[:, :-1] - plans[:, 1:, : self.nx]).max((1, 2)))

    def assess(self, plans: Array, p: Array) -> tuple[Array, Array]:
        """Each plan's cost with the penalty, and its slacks (batch, horizon + 1, constraints).

        The constraints are those of `labels`, then the terminal set.
        """
        costs, g = self._along(plans, p)[2:]
        states, ends = self.state.firm.sum(), len(self.labels)
        g[:, 0, :states], g[:, -1, states:ends], g[:, :-1, ends:] = 0, 0, 0
        slack = np.maximum(g, 0)
        terms = costs[:, :-1, 0] + costs[:, 1:, 1]
        terms[:, 0] += costs[:, -1, 2]
        excess = np.maximum(slack - SLACK_TOLERANCE, 0).reshape(len(g), g.shape[1] * g.shape[2])
        # Each row is summed on its own, so its cost does not depend on the batch.
        return terms.sum(1) + PENALTY * excess.sum(1), slack

    def shifted(self, plans: Array, p: Array) -> Array:
        """Plans one step on: the warm start."""
        last = None if self.ends_in_local_law else plans[:, -2, self.nx :]
        plans = np.concatenate([plans[:, 1:], plans[:, -1:]], axis=1)
        x, p = plans[:, -2, : self.nx], self.at_stage(p, self.horizon - 1)
        plans[:, -2, self.nx :], plans[:, -1, : self.nx] = self.step(x, last, p)
        return plans
