"""The MPC law κ on batches of states, with its fallbacks."""

import threading
from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np

from kernelmpc.core import compiler
from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import ProblemError
from kernelmpc.core.progress import say
from kernelmpc.model.problem import Problem
from kernelmpc.mpc.ocp import SLACK_TOLERANCE, Ocp
from kernelmpc.mpc.refusal import refusal
from kernelmpc.mpc.solver_batch import SOLVED, Batch, Goal, Solutions
from kernelmpc.mpc.solver_guesses import guesses
from kernelmpc.mpc.solver_lanes import LaneSolver
from kernelmpc.mpc.solver_nlp import PlanSolver

OnSlack = Literal["go_on", "give_up", "insist"]
Solver = LaneSolver | PlanSolver
COUNTS = ("solves", "fallback", "failed")
# Starts that `feasible` works on at once, which bounds its memory.
_CHUNK = 1024
# The user is told when IPOPT gets more than this many solves, and more than this share.
_FEW, _OFTEN = 4, 1e-3
_CAUSES = "The model may be undefined there, have a jump, or need more plant.substeps."


class Mpc:
    """Solves by the batch solver (or Fatrop, without a compiler), and by IPOPT where that fails.

    Threads may share it. A row's result depends neither on the other rows nor on earlier calls.

    Attributes:
        lanes: the batch solver, or None.
        counts: `solves`, those handed to the `fallback`, and those that `failed` there too.
    """

    slack_tolerance = SLACK_TOLERANCE

    def __init__(self, problem: Problem, *, compiled: bool = True) -> None:
        self.problem = problem
        self.ocp = ocp = Ocp(problem, compiled=compiled)
        self.lanes = LaneSolver(ocp) if compiled and compiler.available() else None
        self.main: Solver = self.lanes or PlanSolver(ocp, "fatrop")
        self.ipopt = PlanSolver(ocp, "ipopt")
        self.counts, self._warned, self._lock = Counter[str](), False, threading.Lock()

    @property
    def solver(self) -> str:
        """The name of the `main` solver."""
        return "batch" if self.lanes else "fatrop"

    def count(self, name: str, number: int) -> None:
        with self._lock:
            self.counts[name] += int(number)

    def solve_from(self, guess: Array, z: Array, goal: Goal, by: Solver | None = None) -> Solutions:
        """What each row's guessed plan leads to at its z. A guess that is NaN leads to nothing."""
        usable = np.isfinite(guess[:, 0, 0]) & np.isfinite(z).all(1)
        batch = Batch(self.ocp, z, np.zeros((len(z), self.main.width)), usable)
        batch.plans[:] = guess
        (by or self.main).solve(batch, goal if self.ocp.constrained else Goal.OPTIMAL)
        return Solutions.of(self.ocp, batch)

    def _improve(
        self, best: Solutions, z: Array, guess: Array, which: Array, goal: Goal, by: Solver
    ) -> None:
        if len(rows := np.flatnonzero(which & np.isfinite(guess[:, 0, 0]))):
            best.improve(rows, self.solve_from(guess[rows], z[rows], goal, by))

    def _search(self, z: Array, starts: list[Array], *, cheapest: bool, persist: bool) -> Solutions:
        """Look for a plan without slack from each guess in turn. This defines what is feasible.

        Args:
            cheapest: go on after such a plan is found, for cheaper ones.
        """
        best = self.solve_from(starts[0], z, Goal.FEASIBLE)
        for guess in starts[1:]:
            self._improve(best, z, guess, best.feasible & cheapest, Goal.CHEAPER, self.main)
            self._improve(best, z, guess, ~best.feasible, Goal.FEASIBLE, self.main)
        if persist:
            self._fall_back(best, z, starts, ~best.feasible & ~best.infeasible)
        return best

    def _fall_back(self, best: Solutions, z: Array, starts: list[Array], which: Array) -> None:
        """IPOPT's plan from the first guess that gives one. If it is needed often, say so once."""
        if not (which := which & np.isfinite(z).all(1)).any():
            return
        for guess in starts[:2]:
            self._improve(best, z, guess, which & np.isinf(best.cost), Goal.OPTIMAL, self.ipopt)
        self.count("fallback", which.sum())
        self.count("failed", np.isinf(best.cost[which]).sum())
        often = self.counts["fallback"] > max(_FEW, _OFTEN * self.counts["solves"])
        if often and not self._warned:
            self._warned, start = True, self.problem.model.show(z[which][0])
            say(f"Warning: solves go to IPOPT, which is far slower, as at {start}. {_CAUSES}")

    def feasible(self, z: Array) -> Array:
        """For each row of z (batch, nz), the opposite of what `start()` would call `infeasible`.

        It is False if the parameters ask for a target that breaks a constraint, or if the solver
        finds no plan without slack from its guesses. That search is local. A row at which every
        solver fails shows no such thing, so it is True.
        """
        kept = self.problem.broken_targets(z) < 0
        for first in range(0, len(z) if self.ocp.constrained else 0, _CHUNK):
            rows = first + np.flatnonzero(kept[first : first + _CHUNK])
            self.count("solves", len(rows))
            best = self._search(z[rows], guesses(self.ocp, z[rows]), cheapest=False, persist=True)
            kept[rows] = ~best.infeasible
        return kept

    def keeps_constraints(self, z: Array) -> Array:
        """Where a plan without slack is found, without IPOPT's help."""
        best = self._search(z, guesses(self.ocp, z), cheapest=False, persist=False)
        return best.feasible & (self.problem.broken_targets(z) < 0)

    def solve(self, z: Array, on_slack: OnSlack = "go_on", *, persist: bool = True) -> Solutions:
        """The cheapest plan for each row of z, from a cold start. The options are `start`'s."""
        starts = guesses(self.ocp, z)
        best = self._search(z, starts, cheapest=True, persist=persist)
        if on_slack == "give_up" or not best.infeasible.any():
            return best
        infeasible = best.infeasible.copy()
        for guess in starts:
            self._improve(best, z, guess, infeasible, Goal.OPTIMAL, self.main)
        if persist:
            self._fall_back(best, z, starts, infeasible & np.isinf(best.cost))
        if on_slack == "go_on":
            return replace(best, infeasible=infeasible)
        # Slack may only be the mark of a poor local minimum. One start that keeps it is enough.
        for row in np.argsort(-best.cost, kind="stable")[:, None] if persist else []:
            if best.infeasible[row]:
                best.improve(row, self._by_ipopt(z[row], [guess[row] for guess in starts]))
                if best.infeasible[row]:
                    break
                self.count("fallback", 1)
        return best

    def _by_ipopt(self, z: Array, starts: list[Array]) -> Solutions:
        best = self.solve_from(starts[0], z, Goal.OPTIMAL, self.ipopt)
        for guess in starts[1:]:
            self._improve(best, z, guess, np.ones(len(z), bool), Goal.OPTIMAL, self.ipopt)
        return best

    def by_ipopt(self, z: Array, starts: list[Array]) -> Array:
        """IPOPT's best plan for each row of z, from guesses as `guesses` makes them, or NaN."""
        return self._by_ipopt(z, starts).batch.plans

    def start(self, on_slack: OnSlack = "go_on", *, persist: bool = True) -> "MpcRun":
        """A controller for one batch of closed-loop runs.

        Args:
            on_slack: what follows at a start that is infeasible. `go_on` acts on the cheapest plan
                with slack. `give_up` is much quicker, and returns NaN. `insist` looks harder for
                a plan without slack, at last by IPOPT, and counts the start as feasible if it
                finds one.
            persist: hand failed solves to IPOPT. Design data and figures can do without them.
        """
        return MpcRun(self, on_slack, persist)

    def refusal(self, starts: Array, run: "MpcRun") -> ProblemError:
        """Why a run that `start` made was infeasible at some of its starts (batch, nz)."""
        return refusal(self, starts, run)

    def __call__(self, z: Array) -> Array:
        """κ(z), each row from a cold start. NaN where no solver succeeded."""
        return self.start()(z)


class MpcRun:
    """The MPC along a batch of runs: cold at the first call, and then from its last plans.

    Attributes:
        broken_target: the runs whose parameters ask for a target that breaks a constraint.
        infeasible: those, and the runs whose first plan breaks a tightened constraint.
    """

    def __init__(self, mpc: Mpc, on_slack: OnSlack, persist: bool) -> None:
        self.mpc, self._on_slack, self._persist = mpc, on_slack, persist
        self.broken_target = self.infeasible = np.zeros(0, bool)
        self._memory: Array | None = None

    def __call__(self, z: Array) -> Array:
        """The inputs (batch, nu) at this step's z (batch, nz). NaN where there is no solution."""
        mpc, ocp, alive = self.mpc, self.mpc.ocp, np.isfinite(z).all(1)
        if self._memory is None:
            mpc.count("solves", alive.sum())
            return self._begin(z)
        alive &= ~self._ended
        mpc.count("solves", alive.sum())
        batch = Batch(ocp, z, self._memory, alive & np.isfinite(self._memory[:, 0]))
        mpc.main.solve(batch, Goal.NEXT_STEP)
        if len(rows := np.flatnonzero(alive & np.isnan(batch.u[:, 0]))):
            cold = mpc.solve(z[rows], persist=self._persist).batch
            batch.memory[rows], batch.u[rows] = cold.memory, cold.plans[:, 0, ocp.nx :]
        return ocp.inputs(batch.u)

    def _begin(self, z: Array) -> Array:
        mpc, ocp = self.mpc, self.mpc.ocp
        best = mpc.solve(z, self._on_slack, persist=self._persist)
        self._starts, self._memory = z.copy(), best.batch.memory
        self.broken_target = mpc.problem.broken_targets(z) >= 0
        self.infeasible = best.infeasible | self.broken_target
        self._ended = self.infeasible & (self._on_slack == "give_up")
        return np.where(self._ended[:, None], np.nan, ocp.inputs(best.batch.plans[:, 0, ocp.nx :]))

    @cached_property
    def slack(self) -> Array:
        """The slacks of the first plans, as `Ocp.assess` gives them. They are solved for again."""
        rows = self.infeasible & ~self.broken_target
        batch = self.mpc.solve(self._starts[rows], persist=False).batch
        found = self.mpc.ocp.assess(batch.plans, batch.p)[1]
        slack = np.zeros((len(rows), *found.shape[1:]))
        slack[rows] = np.nan_to_num(found)
        return slack

    def plans(self, z: Array) -> Array:
        """The whole plans (batch, horizon + 1, nx + nu) behind the last call, which was at z."""
        assert self._memory is not None
        batch = Batch(self.mpc.ocp, z, self._memory.copy(), np.isfinite(self._memory[:, 0]))
        batch.status[(batch.plans[:, 0, : self.mpc.ocp.nx] == batch.x).all(1)] = SOLVED
        if self.mpc.lanes:
            self.mpc.lanes.solve(batch, Goal.PLAN)
        return batch.plans
