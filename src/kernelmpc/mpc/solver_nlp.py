"""The optimal control problem by multiple shooting, for CasADi's own solvers."""

import threading
from collections.abc import Callable
from functools import cached_property, partial

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model.shape import has_kinks
from kernelmpc.mpc.ocp import Ocp
from kernelmpc.mpc.solver_batch import PENDING, SOLVED, Batch, Goal
from kernelmpc.mpc.solver_worker import Outcome, Vectors, Worker, call

QUIET: dict[str, object] = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
# Tight enough to judge the batch solver by.
IPOPT: dict[str, object] = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-11,
    # A constraint that is only just active leaves an error of the root of this.
    "compl_inf_tol": 1e-15,
    "acceptable_tol": 1e-8,
    "bound_relax_factor": 0,
    "nlp_scaling_method": "none",
    "max_iter": 200,
    "check_derivatives_for_naninf": "yes",
}
_OPTIONS: dict[str, dict[str, object]] = {
    "ipopt": IPOPT,
    "fatrop": {"print_level": 0, "tolerance": 1e-9, "max_iter": 300},
}
_NEAR = {"mu_init": 1e-5, "bound_push": 1e-5, "bound_frac": 1e-5}
# A solve that takes longer than this cycles over a kink of the plant.
_AT_KINKS = {"max_iter": 70}


class Nlp:
    """Variables and constraints in the order of the stages, as Fatrop needs them.

    Args:
        soft: give the soft constraints their slacks. Without, all are hard but the soft bounds.
    """

    def __init__(self, ocp: Ocp, *, soft: bool = True) -> None:
        self.ocp = ocp
        nx, nu, start = ocp.nx, ocp.nu, ca.SX.sym("start", ocp.nx)
        p = ca.SX.sym("p", 1, ocp.depth * ocp.p.numel())
        outputs = [ocp.next, ocp.stage_cost, ocp.rate, ocp.state.g, ocp.mixed.g]
        stage = ca.Function("stage", [ocp.x, ocp.u, ocp.p], outputs)
        end = ca.Function("end", [ocp.x, ocp.p], [ocp.terminal_cost, (ocp.state + ocp.end).g])
        variables: list[ca.SX] = []
        bounds: list[Array] = []
        rows: list[ca.SX] = []
        equality: list[bool] = []
        self.plan_index = np.zeros((ocp.horizon + 1, nx + nu), dtype=int)
        self.variable_stages: list[int] = []
        self.row_stages: list[int] = []

        def declare(symbol: ca.SX, limits: Array | tuple[float, float]) -> None:
            variables.append(symbol)
            bounds.extend(np.broadcast_to(limits, (symbol.numel(), 2)))

        def require(value: ca.SX, *, equal: bool = False) -> None:
            rows.append(value)
            equality.extend([equal] * value.numel())

        cost, x = ca.SX(0), ca.SX.sym("x", nx)
        for k in range(ocp.horizon + 1):
            self.variable_stages.append(len(bounds))
            self.row_stages.append(len(equality))
            width = nx + nu if k < ocp.horizon else nx
            self.plan_index[k] = len(bounds) + np.minimum(np.arange(nx + nu), width - 1)
            declare(x, (-np.inf, np.inf))
            if k < ocp.horizon:
                u, following = ca.SX.sym("u", nu), ca.SX.sym("x", nx)
                declare(u, ocp.input_box)
                after, running, rate, state, mixed = stage(x, u, ocp.at_stage(p, k))
                require(following - after, equal=True)
                if k == 0:
                    require(x - start, equal=True)
                require(rate)
                g, x = ca.vertcat(state, mixed) if k else mixed, following
                kinds = ocp.state + ocp.mixed if k else ocp.mixed
            else:
                running, g = end(x, ocp.at_stage(p, k))
                kinds = ocp.state + ocp.end
            loose = np.flatnonzero(soft | ~kinds.firm).tolist()
            slack = ca.SX.sym("t", len(loose))
            declare(slack, (0, np.inf))
            require(g - ca.DM.eye(g.numel())[:, loose] @ slack if loose else g)
            cost += running + ca.dot(ca.DM(kinds.prices[loose]), slack)
        self.equality = equality
        self.program = {
            "x": ca.vertcat(*variables),
            "p": ca.vertcat(start, p.T),
            "f": cost,
            "g": ca.densify(ca.vertcat(*rows)),
        }
        lower, upper = np.array(bounds).T
        self.bounds = {"lbx": lower, "ubx": upper, "lbg": np.where(equality, 0, -np.inf)}

    def structure(self, name: str) -> dict[str, object]:
        """The options that every use of this solver needs."""
        stages = {"structure_detection": "auto", "equality": self.equality}
        return QUIET | stages if name == "fatrop" else QUIET

    def arguments(self, plan: Array, x: Array, p: Array) -> Vectors:
        """A solver's inputs, to start from a plan with no slack."""
        start = np.zeros(self.program["x"].numel())
        start[self.plan_index[:-1]] = plan[:-1]
        start[self.plan_index[-1, : self.ocp.nx]] = plan[-1, : self.ocp.nx]
        return self.bounds | {"x0": start, "p": np.r_[x, p]}


def caller(solver: ca.Function, seconds: float = 120) -> Callable[[Vectors], Outcome]:
    """IPOPT ends within its iterations, so it runs in this process. The others have hung."""
    return partial(call, solver) if solver.name() == "ipopt" else Worker(solver, seconds)


class PlanSolver:
    """IPOPT or Fatrop, from guessed plans to optimal ones. It is set up at the first solve."""

    def __init__(self, ocp: Ocp, name: str) -> None:
        self._ocp, self._name, self._lock = ocp, name, threading.Lock()
        self.width = (ocp.horizon + 1) * (ocp.nx + ocp.nu)
        self._solvers: dict[bool, Callable[[Vectors], Outcome]] = {}

    @cached_property
    def _nlp(self) -> Nlp:
        return Nlp(self._ocp)

    def _solver(self, near: bool) -> Callable[[Vectors], Outcome]:
        if near not in self._solvers:
            name, nlp = self._name, self._nlp
            own = _OPTIONS[name] | (_NEAR if near else {})
            if name == "ipopt" and has_kinks(self._ocp.next):
                own |= _AT_KINKS
            options = nlp.structure(name) | {name: own}
            self._solvers[near] = caller(ca.nlpsol(name, name, nlp.program, options))
        return self._solvers[near]

    def plans(self, guesses: Array, x: Array, p: Array, *, near: bool) -> Array:
        """Each row's optimal plan, or NaN where the solver fails or the guess is NaN.

        Args:
            guesses, x, p: plans, and the states and parameters as `Ocp.split` gives them.
            near: the guesses are close to the optimal plans.
        """
        plans = np.full(guesses.shape, np.nan)
        usable = np.isfinite(guesses).all((1, 2)) & np.isfinite(np.c_[x, p]).all(1)
        for i in np.flatnonzero(usable):
            with self._lock:
                found, _ = self._solver(near)(self._nlp.arguments(guesses[i], x[i], p[i]))
            if found:
                plans[i] = found["x"][self._nlp.plan_index]
        return plans

    def solve(self, batch: Batch, goal: Goal) -> None:
        """As `LaneSolver.solve`, but every goal is followed to the optimum."""
        rows, warm = np.flatnonzero(batch.status == PENDING), goal is Goal.NEXT_STEP
        guesses, x, p = batch.plans[rows], batch.x[rows], batch.p[rows]
        guesses = self._ocp.shifted(guesses, p) if warm else guesses
        guesses[:, 0, : self._ocp.nx] = x
        plans = self.plans(guesses, x, p, near=warm)
        solved = np.isfinite(plans[:, 0, 0])
        rows = rows[solved]
        batch.plans[rows], batch.status[rows] = plans[solved], SOLVED
        batch.u[rows] = plans[solved, 0, self._ocp.nx :]
