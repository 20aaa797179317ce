"""The optimal control problem by multiple shooting, for CasADi's own solvers."""

from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.mpc.ocp import PENALTY, Ocp

QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
# Tight enough to judge the batch solver by.
IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-11,
    # A constraint that is only just active leaves an error of the root of this.
    "compl_inf_tol": 1e-15,
    "acceptable_tol": 1e-8,
    "bound_relax_factor": 0,
    "nlp_scaling_method": "none",
    "max_iter": 1000,
}


class Nlp:
    """Variables and constraints in the order of the stages, as Fatrop needs them.

    Args:
        soft: give the soft constraints their slacks. Without, all are hard but the soft bounds.
    """

    def __init__(self, ocp: Ocp, *, soft: bool = True) -> None:
        self.ocp = ocp
        nx, nu, start = ocp.nx, ocp.nu, ca.SX.sym("start", ocp.nx)
        p = ca.SX.sym("p", 1, ocp.depth * ocp.p.numel())
        outputs = [ocp.next, ocp.stage_cost, ocp.rate, ocp.state, ocp.mixed]
        stage = ca.Function("stage", [ocp.x, ocp.u, ocp.p], outputs)
        end = ca.Function("end", [ocp.x, ocp.p], [ocp.terminal_cost, ocp.final])
        variables: list[Any] = []
        bounds: list[Any] = []
        rows: list[Any] = []
        equality: list[bool] = []
        self.plan_index = np.zeros((ocp.horizon + 1, nx + nu), dtype=int)
        self.variable_stages: list[int] = []
        self.row_stages: list[int] = []

        def declare(symbol: Any, limits: Any) -> None:
            variables.append(symbol)
            bounds.extend(np.broadcast_to(limits, (symbol.numel(), 2)))

        def require(value: Any, *, equal: bool = False) -> None:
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
            else:
                running, g = end(x, ocp.at_stage(p, k))
            states = ocp.state.numel() if k else 0
            prices = ocp.prices_of(states, g.numel() - states)
            loose = np.flatnonzero(soft | (prices != PENALTY)).tolist()
            slack = ca.SX.sym("t", len(loose))
            declare(slack, (0, np.inf))
            require(g - ca.DM.eye(g.numel())[:, loose] @ slack if loose else g)
            cost += running + ca.dot(ca.DM(prices[loose]), slack)
        self.equality = equality
        self.program = {
            "x": ca.vertcat(*variables),
            "p": ca.vertcat(start, p.T),
            "f": cost,
            "g": ca.densify(ca.vertcat(*rows)),
        }
        lower, upper = np.array(bounds).T
        limits = {"lbx": lower, "ubx": upper, "lbg": np.where(equality, 0, -np.inf), "ubg": 0}
        self.bounds = {name: ca.DM(value) for name, value in limits.items()}

    def solver(self, name: str, options: dict[str, Any]) -> ca.Function:
        if name == "fatrop":
            options = {"structure_detection": "auto", "equality": self.equality} | options
        return ca.nlpsol(name, name, self.program, QUIET | options)

    def variables(self, plan: Array) -> Array:
        """A plan as the program's variables, with no slack."""
        vector = np.zeros(self.program["x"].numel())
        vector[self.plan_index[:-1]] = plan[:-1]
        vector[self.plan_index[-1, : self.ocp.nx]] = plan[-1, : self.ocp.nx]
        return vector


class PlanSolver:
    """IPOPT or Fatrop, from a guessed plan to an optimal one."""

    def __init__(self, ocp: Ocp, name: str) -> None:
        self.nlp, self.name = Nlp(ocp), name
        self._solvers: dict[bool, ca.Function] = {}

    def _build(self, near: bool) -> ca.Function:
        barrier = {"mu_init": 1e-5, "bound_push": 1e-5, "bound_frac": 1e-5} if near else {}
        if self.name == "ipopt":
            return self.nlp.solver("ipopt", {"ipopt": IPOPT | barrier})
        fatrop = {"print_level": 0, "tolerance": 1e-9, "max_iter": 300, **barrier}
        return self.nlp.solver("fatrop", {"fatrop": fatrop})

    def __call__(self, plan: Array, x: Array, p: Array, near: bool) -> Array:
        """The optimal plan, or NaN. `near` says that the guess is close to it."""
        if near not in self._solvers:
            self._solvers[near] = self._build(near)
        solver, nlp = self._solvers[near], self.nlp
        try:
            result = solver(x0=nlp.variables(plan), p=np.r_[x, p], **nlp.bounds)
            # nlpsol reports most failures in its statistics only.
            if solver.stats()["success"]:
                return result["x"].full()[nlp.plan_index, 0]
        except RuntimeError:
            pass
        return np.full_like(plan, np.nan)
