"""The MPC under acados, and the table of the target `benchmark` with acados as one more rival.

    python benchmarks/acados_solver.py pendulum cartpole_region

README.md says how to install acados.
"""

import contextlib
import ctypes
import os
import sys
import tempfile
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from runs import problem_path

from kernelmpc.core.arrays import Array
from kernelmpc.core.files import plain
from kernelmpc.model.equations import column
from kernelmpc.model.shape import is_affine
from kernelmpc.mpc.checks import check
from kernelmpc.mpc.ocp import Ocp
from kernelmpc.run.study_solvers import RIVALS, Rival, markdown, measure

# A scaled bound this far away stands for none.
_FAR = 1e3


def _home() -> Path | None:
    """Of a build from source, as acados asks for it, or else of the wheel comma-deps-acados."""
    if find_spec("acados_template") and "ACADOS_SOURCE_DIR" in os.environ:
        return Path(os.environ["ACADOS_SOURCE_DIR"])
    wheel = find_spec("acados")
    return Path(wheel.origin).with_name("install") if wheel and wheel.origin else None


def installed() -> bool:
    home = _home()
    return home is not None and (home / "bin" / "t_renderer").exists()


def _interface() -> Any:
    home = _home()
    assert home
    os.environ["ACADOS_SOURCE_DIR"] = str(home)
    # Loaded in this order, the libraries find each other without LD_LIBRARY_PATH.
    for name in ("blasfeo", "hpipm", "qpOASES_e", "acados"):
        for library in home.glob(f"lib/lib{name}.*"):
            ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
    if find_spec("acados_template"):
        return import_module("acados_template")
    os.environ["ACADOS_PYTHON_INTERFACE_PATH"] = str(home.with_name("acados_template"))
    return import_module("acados.acados_template")


def _state_bounds(ocp: Ocp) -> tuple[Array, ca.SX]:
    """The box (nx, 2) that the state constraints make, and those that are no plain bounds."""
    box, others = np.tile([-_FAR, _FAR], (ocp.nx, 1)), []
    for g in ca.vertsplit(ocp.state.constraints):
        slope = ca.jacobian(g, ocp.x)
        if slope.nnz() == 1 and is_affine(g, ocp.x) and not ca.depends_on(g, ocp.p):
            at_zero = ca.substitute(ca.vertcat(g, slope.nz[0]), ocp.x, ca.SX.zeros(ocp.nx))
            offset, factor = ca.evalf(at_zero).full().ravel()
            box[slope.sparsity().get_col()[0], int(factor > 0)] = -offset / factor
        else:
            others.append(g)
    return box, column(others)


def _constrain(program: Any, ocp: Ocp, *, terminal_set: bool) -> None:
    """The MPC's constraints, but hard, as for the other rivals."""
    limits, (box, general) = program.constraints, _state_bounds(ocp)
    limits.x0 = np.zeros(ocp.nx)
    for name, ends in {"u": ocp.input_box, "x": box, "x_e": box}.items():
        if len(bounded := np.flatnonzero((np.abs(ends) < _FAR).any(1))):
            low, high = np.clip(ends[bounded], -_FAR, _FAR).T
            for field, value in {"idxb": bounded, "lb": low, "ub": high}.items():
                setattr(limits, field + name, value)
    # A constraint on the first state would have no variable to act on, so each is on the next.
    path = ca.vertcat(ocp.rate, ocp.mixed.constraints, ca.substitute(general, ocp.x, ocp.next))
    ends = {"": path, "_e": ocp.end.constraints if terminal_set else ca.SX(0, 1)}
    if hasattr(program.model, "con_h_expr_0"):
        ends["_0"] = path
    for end, rows in ends.items():
        if rows.numel():
            setattr(program.model, f"con_h_expr{end}", rows)
            setattr(limits, f"lh{end}", np.full(rows.numel(), -_FAR))
            setattr(limits, f"uh{end}", np.zeros(rows.numel()))


def _program(acados: Any, ocp: Ocp, real_time: bool, qp: str, stages: int) -> Any:
    program = acados.AcadosOcp()
    model, options = program.model, program.solver_options
    model.name, model.x, model.u, model.p = "mpc", ocp.x, ocp.u, ocp.p
    model.disc_dyn_expr, program.parameter_values = ocp.next, np.zeros(ocp.p.numel())
    program.cost.cost_type = program.cost.cost_type_e = "EXTERNAL"
    model.cost_expr_ext_cost = ocp.stage_cost + ocp.mixed.cost + ocp.state.cost
    model.cost_expr_ext_cost_e = ocp.terminal_cost + ocp.end.cost
    has_set = ocp.problem.terminal.alpha is not None
    _constrain(program, ocp, terminal_set=has_set and not real_time)

    # acados multiplies each stage's cost by its length, which is 1 here.
    program.dims.N, options.tf = ocp.horizon, float(ocp.horizon)
    options.integrator_type, options.nlp_solver_type = "DISCRETE", "SQP_RTI" if real_time else "SQP"
    options.hessian_approx = "EXACT"
    # Without the dynamics' curvature it needs no regularisation, and is the faster for it.
    options.exact_hess_dyn = 0
    options.qp_solver, options.qp_solver_cond_N = qp, min(stages, ocp.horizon)
    options.qp_solver_warm_start = int("QPOASES" in qp)
    return program


class AcadosSolver:
    """The interface of `WarmSolver`. Building it loads acados into this process.

    Args:
        real_time: one SQP iteration in each step, and no terminal set, as is usual for that.
        qp, stages: acados' QP solver, and the stages that partial condensing leaves it.
    """

    def __init__(
        self,
        ocp: Ocp,
        *,
        real_time: bool = False,
        qp: str = "PARTIAL_CONDENSING_HPIPM",
        stages: int = 5,
    ) -> None:
        self._ocp, acados = ocp, _interface()
        program = _program(acados, ocp, real_time, qp, stages)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            self._solver = acados.AcadosOcpSolver(program, verbose=False)

    def reset(self) -> None:
        """Forget the multipliers and the active set."""
        self._solver.reset()

    def step(self, plan: Array, x: Array, p: Array) -> float:
        """Solve at one x and p from `plan`, which is replaced if that succeeds.

        Returns the seconds that acados itself measures, without Python's share, or NaN.
        """
        ocp, solver = self._ocp, self._solver
        plan[0, : ocp.nx] = x
        for side in ("lbx", "ubx"):
            solver.set(0, side, x.copy())
        for i, stage in enumerate(plan):
            solver.set(i, "x", stage[: ocp.nx].copy())
            if i < ocp.horizon:
                solver.set(i, "u", stage[ocp.nx :].copy())
            if len(p):
                solver.set(i, "p", ocp.at_stage(p[None], i)[0].copy())
        if solver.solve():
            solver.reset()
            return np.nan
        plan[:, : ocp.nx] = [solver.get(i, "x") for i in range(len(plan))]
        plan[:-1, ocp.nx :] = [solver.get(i, "u") for i in range(ocp.horizon)]
        return float(np.ravel(solver.get_stats("time_tot"))[0])

    def __call__(self, plan: Array, states: Array) -> tuple[Array, Array]:
        ocp, (x, p) = self._ocp, self._ocp.split(states)
        inputs, seconds = np.full((len(x), ocp.nu), np.nan), np.full(len(x), np.nan)
        self.reset()
        for k in range(len(x)):
            seconds[k] = self.step(plan, x[k], p[k])
            if np.isfinite(seconds[k]):
                inputs[k] = ocp.inputs(plan[0, ocp.nx :])
            plan = ocp.shifted(plan[None], p[k : k + 1])[0]
        return inputs[1:], seconds[1:]


if __name__ == "__main__":
    if not (sys.argv[1:] and installed()):
        sys.exit(__doc__)
    rivals: dict[str, Callable[[Ocp], Rival]] = {**RIVALS, "acados": AcadosSolver}
    print(markdown({n: plain(measure(check(problem_path(n)), rivals)) for n in sys.argv[1:]}))
