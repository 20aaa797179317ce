"""The MPC law κ on batches of states, with its fallbacks."""

import threading
import time
from collections import Counter
from functools import partial
from typing import Any, Literal

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.progress import say, working
from kernelmpc.mpc.ocp import SLACK_TOLERANCE, Ocp
from kernelmpc.mpc.problem import Problem
from kernelmpc.native import compiler
from kernelmpc.solver import fallback
from kernelmpc.solver.guesses import guesses
from kernelmpc.solver.lanes import LaneSolver
from kernelmpc.solver.nlp import PlanSolver
from kernelmpc.solver.worker import Worker, WorkerBatch

OnSlack = Literal["go_on", "give_up", "insist"]
COUNTS = ("solves", "fallback", "failed")


def _cheaper(cost: Array, best: Array) -> Array:
    """Where a plan beats the best so far by more than the solver's tolerance."""
    return cost + 1e-6 * np.abs(cost) < best


class Mpc:
    """Solves by the batch solver (or Fatrop, without a compiler), and by IPOPT where that fails.

    Attributes:
        counts: `solves`, those handed to the `fallback`, and those that `failed` there too.
    """

    def __init__(self, problem: Problem, *, compiled: bool = True) -> None:
        self.problem = problem
        self.ocp = ocp = Ocp(problem, compiled=compiled)
        self.lanes = LaneSolver(ocp) if compiled and compiler.available() else None
        self.ipopt = Worker(partial(PlanSolver, ocp, "ipopt"))
        self._fatrop = Worker(partial(PlanSolver, ocp, "fatrop"))
        self.counts, self._warned = Counter[str](), False
        self._lock = threading.Lock()

    def count(self, name: str, number: int) -> None:
        with self._lock:
            self.counts[name] += int(number)

    @property
    def solver(self) -> str:
        return "batch" if self.lanes else "fatrop"

    def _no_plans(self, rows: int) -> Array:
        return np.full((rows, self.ocp.horizon + 1, self.ocp.nx + self.ocp.nu), np.nan)

    def batch(self, rows: int) -> Any:
        """Memory for the plans of `rows` runs."""
        if self.lanes:
            return self.lanes.batch(rows)
        return WorkerBatch(self._fatrop, self._no_plans(rows), self.ocp.shifted)

    def by_ipopt(self, z: Array, starts: list[Array]) -> Array:
        """IPOPT's cheapest plan from the guesses, or NaN."""
        x, p = self.ocp.split(z)
        plans, best = self._no_plans(len(z)), np.full(len(z), np.inf)
        for guess in starts:
            found = self.ipopt.solve(guess, x, p, near=False)
            cost = self.ocp.assess(found, p)[0]
            better = _cheaper(cost, best)
            plans[better], best[better] = found[better], cost[better]
        return plans

    def solve_from(self, guess: Array, x: Array, p: Array) -> tuple[Any, Array, Array]:
        """A batch, the plan that each row's guess leads to or NaN, and each row's place in it."""
        usable = np.isfinite(guess[:, 0, 0])
        tried, plans = np.flatnonzero(usable), self._no_plans(len(x))
        batch, order = self.batch(len(tried)), np.arange(len(tried))
        batch.set_plans(order, guess[tried])
        u = batch.solve(x[tried], p[tried], np.ones(len(tried), bool), warm=False)
        solved = np.isfinite(u).all(1)
        plans[tried[solved]] = batch.plans(order[solved])
        return batch, plans, np.cumsum(usable) - 1

    def solve_cold(self, z: Array, batch: Any, rows: Array, *, persist: bool = True) -> Array:
        """Solve from every guess, and leave the cheapest plan in these rows of `batch`."""
        (x, p), starts = self.ocp.split(z), guesses(self.ocp, z)
        plans, best = self._no_plans(len(z)), np.full(len(z), np.inf)
        for guess in starts:
            trial, found, places = self.solve_from(guess, x, p)
            cost = self.ocp.assess(found, p)[0]
            better = _cheaper(cost, best)
            plans[better], best[better] = found[better], cost[better]
            batch.copy_from(rows[better], trial, places[better])
        if persist and len(left := np.flatnonzero(best == np.inf)):
            plans[left] = self._fall_back(z[left], [guess[left] for guess in starts])
            batch.set_plans(rows[left], plans[left])
        return plans

    def _fall_back(self, z: Array, starts: list[Array]) -> Array:
        """IPOPT's plans. If it gets too many, a warning follows the first of them."""
        self.count("fallback", len(z))
        plans = self._no_plans(len(z))
        with working(f"IPOPT on {len(z)} solve(s) that the batch solver gave up"):
            for row in range(len(z)):
                began = time.monotonic()
                plans[row] = self.by_ipopt(z[[row]], [guess[[row]] for guess in starts])
                # The first solve also pays for setting IPOPT up.
                timed = row > 0 or len(z) == 1
                if timed and not self._warned and fallback.too_many(self.counts):
                    seconds, self._warned = time.monotonic() - began, True
                    say(fallback.warning(self.problem, self.counts, z[row], seconds))
        self.count("failed", np.isnan(plans[:, 0, 0]).sum())
        return plans

    def feasible(self, z: Array) -> Array:
        """For each row of z (batch, nz), False if the best plan or the target breaks a constraint.

        A solve that fails shows no such thing, so its row is True.
        """
        run = self.start()
        run(z)
        return ~run.infeasible

    def keeps_constraints(self, z: Array) -> Array:
        """Where a plan without slack is found, without IPOPT's help."""
        run = self.start(persist=False)
        return np.isfinite(run(z)).all(1) & ~run.infeasible

    def start(self, on_slack: OnSlack = "go_on", *, persist: bool = True) -> "MpcRun":
        """A controller for one batch of closed-loop runs.

        Args:
            on_slack: what follows a first plan that breaks a tightened constraint. `give_up`
                returns NaN after the first input. `insist` asks IPOPT for a plan that breaks none,
                start by start, until it finds none either.
            persist: hand failed solves to IPOPT. A picture can do without them.
        """
        return MpcRun(self, on_slack, persist)

    def __call__(self, z: Array) -> Array:
        """κ(z), each row from a cold start. NaN where no solver succeeded."""
        return self.start()(z)


class MpcRun:
    """The MPC along a batch of runs: cold at the first call, and then from its last plans.

    Attributes:
        slack: of the first plans, as `Ocp.assess` gives it.
        broken_target: the runs whose parameters ask for a target that breaks a constraint.
    """

    def __init__(self, mpc: Mpc, on_slack: OnSlack, persist: bool) -> None:
        self.mpc, self._on_slack, self._persist = mpc, on_slack, persist
        self._ended: Array | bool = False
        self.batch: Any = None
        self.slack, self.broken_target = np.zeros((0, 0, 0)), np.zeros(0, bool)

    @property
    def infeasible(self) -> Array:
        """The runs whose first plan, or whose target, breaks a tightened constraint."""
        return np.any(self.slack > SLACK_TOLERANCE, axis=(1, 2)) | self.broken_target

    def __call__(self, z: Array) -> Array:
        mpc, ocp = self.mpc, self.mpc.ocp
        x, p = ocp.split(z)
        alive = np.isfinite(z).all(1) > self._ended
        mpc.count("solves", alive.sum())
        first = self.batch is None
        if first:
            self.batch, u = mpc.batch(len(z)), np.full((len(z), ocp.nu), np.nan)
            self.slack = np.zeros((len(z), *ocp.assess(mpc._no_plans(0), p[:0])[1].shape[1:]))
            self.broken_target = mpc.problem.broken_targets(z) >= 0
        else:
            u = self.batch.solve(x, p, alive, warm=True)
        if len(rows := np.flatnonzero(alive & np.isnan(u[:, 0]))):
            plans = mpc.solve_cold(z[rows], self.batch, rows, persist=self._persist)
            u[rows] = plans[:, 0, ocp.nx :]
            if first:
                self.slack[rows] = np.nan_to_num(ocp.assess(plans, p[rows])[1])
                self._ended = self.infeasible & (self._on_slack == "give_up")
                if self._on_slack == "insist":
                    self._insist(z, u)
        return ocp.inputs(u)

    def _insist(self, z: Array, u: Array) -> None:
        """Slack may only be the mark of a poor local minimum. The worst start is tried first."""
        mpc, ocp = self.mpc, self.mpc.ocp
        while self.infeasible.any() and not self.broken_target.any():
            row = self.slack.max((1, 2)).argmax(keepdims=True)
            plan = mpc.by_ipopt(z[row], guesses(ocp, z[row]))
            cost, slack = ocp.assess(plan, ocp.split(z[row])[1])
            if np.isnan(cost[0]) or slack.max() > SLACK_TOLERANCE:
                return
            mpc.count("fallback", 1)
            self.batch.set_plans(row, plan)
            u[row], self.slack[row] = plan[:, 0, ocp.nx :], slack
