"""CasADi's solvers at their best along a closed loop, for timing."""

import casadi as ca
import numpy as np

from kernelmpc.core import compiler
from kernelmpc.core.arrays import Array
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.mpc.ocp import Ocp
from kernelmpc.mpc.solver_nlp import Nlp, caller

_PUSH = 1e-8
# A warm solve that takes longer has hung.
_SECONDS = 2
_OPTIONS: dict[str, dict[str, object]] = {
    "ipopt": {
        "ipopt": {
            "print_level": 0,
            "sb": "yes",
            # At a kink it would cycle for thousands.
            "max_iter": 100,
            "warm_start_init_point": "yes",
            "mu_init": 1e-6,
            "warm_start_bound_push": _PUSH,
            "warm_start_slack_bound_push": _PUSH,
            "warm_start_mult_bound_push": _PUSH,
        }
    },
    "fatrop": {
        "fatrop": {
            "print_level": 0,
            "mu_init": 1e-6,
            "bound_push": 1e-6,
            "bound_frac": 1e-6,
            "max_iter": 200,
        }
    },
    "sqpmethod": {
        "qpsol": "qrqp",
        "qpsol_options": {
            "print_iter": False,
            "print_header": False,
            "print_info": False,
            "error_on_fail": False,
            "max_iter": 200,
        },
        "print_header": False,
        "print_iteration": False,
        "print_status": False,
        "max_iter": 30,
    },
}


def _shift(starts: list[int], size: int) -> Array:
    """Indices that move each stage's entries one stage forward, where the stages are alike."""
    index, ends = np.arange(size), [*starts[1:], size]
    for k in range(len(starts) - 2):
        count = min(ends[k] - starts[k], ends[k + 1] - starts[k + 1])
        index[starts[k] : starts[k] + count] = starts[k + 1] + np.arange(count)
    return index


class WarmSolver:
    """A solver that is given the shifted plan and multipliers, and its default tolerance.

    Its constraints are hard, which spares it the slacks. The functions of Fatrop and sqpmethod
    are compiled; IPOPT spends its time elsewhere.
    """

    def __init__(self, ocp: Ocp, name: str) -> None:
        self._ocp, self._nlp = ocp, Nlp(ocp, soft=False)
        nlp = self._nlp
        options = nlp.structure(name) | _OPTIONS[name]
        solver = ca.nlpsol(name, name, nlp.program, options)
        if name != "ipopt":
            code = ca.CodeGenerator("nlp")
            for function in [solver.oracle(), *map(solver.get_function, solver.get_function())]:
                code.add(function)
            library = compiler.build({"nlp.c": code.dump()}, ["-O1", "-w"])
            solver = ca.nlpsol(name, name, library._name, options)
        self._solve = caller(solver, _SECONDS)
        self._shift_x = _shift(nlp.variable_stages, nlp.program["x"].numel())
        self._shift_g = _shift(nlp.row_stages, nlp.program["g"].numel())

    def __call__(self, plan: Array, states: Array) -> tuple[Array, Array]:
        """The inputs and seconds of each solve after the first, for which `plan` is optimal.

        Only the solver's call is timed. Both are NaN where it fails.
        """
        ocp, nlp, multipliers = self._ocp, self._nlp, dict[str, Array]()
        x, p = ocp.split(states)
        inputs, seconds = np.full((len(x), ocp.nu), np.nan), np.full(len(x), np.nan)
        for k in range(len(x)):
            plan[0, : ocp.nx] = x[k]
            found, seconds[k] = self._solve(nlp.arguments(plan, x[k], p[k]) | multipliers)
            multipliers = {}
            if found:
                plan = found["x"][nlp.plan_index]
                inputs[k] = ocp.inputs(plan[0, ocp.nx :])
                multipliers["lam_x0"] = found["lam_x"][self._shift_x]
                multipliers["lam_g0"] = found["lam_g"][self._shift_g]
            plan = ocp.shifted(plan[None], p[k : k + 1])[0]
        return inputs[1:], seconds[1:]


def time_solves(mpc: Mpc, name: str, loops: Array) -> Array:
    """Seconds (runs, steps − 1) of each warm solve along `loops` (runs, steps, nz), or NaN."""
    plans = mpc.solve(loops[:, 0]).batch.plans
    solver = WarmSolver(mpc.ocp, name)
    return np.array([solver(plan, loop)[1] for plan, loop in zip(plans, loops, strict=True)])
