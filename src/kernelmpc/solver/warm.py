"""CasADi's solvers at their best along a closed loop, for timing."""

import time
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.mpc.ocp import Ocp
from kernelmpc.native import compiler
from kernelmpc.solver.mpc import Mpc
from kernelmpc.solver.nlp import QUIET, Nlp

_PUSH = 1e-8
_OPTIONS: dict[str, dict[str, Any]] = {
    "ipopt": {
        "ipopt": {
            "print_level": 0,
            "sb": "yes",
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
        self._solver = nlp.solver(name, _OPTIONS[name])
        if name != "ipopt":
            code = ca.CodeGenerator("nlp")
            for function in [
                self._solver.oracle(),
                *map(self._solver.get_function, self._solver.get_function()),
            ]:
                code.add(function)
            library = compiler.build({"nlp.c": code.dump()}, ["-O1", "-w"])
            structure = (
                {"structure_detection": "auto", "equality": nlp.equality}
                if name == "fatrop"
                else {}
            )
            self._solver = ca.nlpsol(name, name, library._name, QUIET | _OPTIONS[name] | structure)
        self._shift_x = _shift(nlp.variable_stages, nlp.program["x"].numel())
        self._shift_g = _shift(nlp.row_stages, nlp.program["g"].numel())

    def __call__(self, plan: Array, states: Array) -> tuple[Array, Array]:
        """The inputs and seconds of each solve after the first, for which `plan` is optimal.

        Only the solver's call is timed. Both are NaN where it fails.
        """
        ocp, nlp, solver = self._ocp, self._nlp, self._solver
        x, p = ocp.split(states)
        given = {name: np.zeros(solver.nnz_in(name)) for name in solver.name_in()}
        found = {name: np.zeros(solver.nnz_out(name)) for name in solver.name_out()}
        for name, value in nlp.bounds.items():
            given[name][:] = value.full().ravel()
        # A buffer spares the solver Python's conversions.
        buffer, solve = solver.buffer()
        for setter, arrays in ((buffer.set_arg, given), (buffer.set_res, found)):
            for i, array in enumerate(arrays.values()):
                setter(i, array.data)
        inputs, seconds = np.full((len(x), ocp.nu), np.nan), np.full(len(x), np.nan)
        for k in range(len(x)):
            plan[0, : ocp.nx] = x[k]
            given["x0"][:], given["p"][:] = nlp.variables(plan), np.r_[x[k], p[k]]
            began = time.perf_counter()
            solve()
            took = time.perf_counter() - began
            if solved := buffer.stats()["success"] and np.isfinite(found["x"]).all():
                plan = found["x"][nlp.plan_index]
                inputs[k], seconds[k] = ocp.inputs(plan[0, ocp.nx :]), took
            given["lam_x0"][:] = found["lam_x"][self._shift_x] if solved else 0
            given["lam_g0"][:] = found["lam_g"][self._shift_g] if solved else 0
            plan = ocp.shifted(plan[None], p[k : k + 1])[0]
        return inputs[1:], seconds[1:]


def time_solves(mpc: Mpc, name: str, loops: Array) -> Array:
    """Seconds (runs, steps − 1) of each warm solve along `loops` (runs, steps, nz), or NaN."""
    plans = mpc.solve_cold(loops[:, 0], mpc.batch(len(loops)), np.arange(len(loops)))
    solver = WarmSolver(mpc.ocp, name)
    return np.array([solver(plan, loop)[1] for plan, loop in zip(plans, loops, strict=True)])
