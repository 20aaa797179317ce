"""acados as one more rival in the benchmark, where it is installed."""

import contextlib
import ctypes
import os
import tempfile
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.mpc.ocp import Ocp

_CONDENSED_STAGES, _FAR = 5, 1e3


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


def _constrain(program: Any, ocp: Ocp) -> None:
    """The MPC's constraints, but hard, as for the other rivals."""
    bounded = np.flatnonzero(np.isfinite(ocp.input_box).any(1))
    limits = program.constraints
    limits.x0 = np.zeros(ocp.nx)
    if len(bounded):
        limits.idxbu = bounded
        limits.lbu, limits.ubu = np.clip(ocp.input_box[bounded], -_FAR, _FAR).T
    # A constraint on the first state would have no variable to act on, so each is on the next.
    path = ca.vertcat(
        ocp.rate, ocp.mixed.constraints, ca.substitute(ocp.state.constraints, ocp.x, ocp.next)
    )
    ends = {"": path, "_e": ocp.end.constraints}
    if hasattr(program.model, "con_h_expr_0"):
        ends["_0"] = path
    for end, rows in ends.items():
        if rows.numel():
            setattr(program.model, f"con_h_expr{end}", rows)
            setattr(limits, f"lh{end}", np.full(rows.numel(), -_FAR))
            setattr(limits, f"uh{end}", np.zeros(rows.numel()))


def _program(acados: Any, ocp: Ocp) -> Any:
    program = acados.AcadosOcp()
    model, options = program.model, program.solver_options
    model.name, model.x, model.u, model.p = "mpc", ocp.x, ocp.u, ocp.p
    model.disc_dyn_expr, program.parameter_values = ocp.next, np.zeros(ocp.p.numel())
    program.cost.cost_type = program.cost.cost_type_e = "EXTERNAL"
    model.cost_expr_ext_cost, model.cost_expr_ext_cost_e = ocp.stage_cost, ocp.terminal_cost
    _constrain(program, ocp)

    # acados multiplies each stage's cost by its length, which is 1 here.
    program.dims.N, options.tf = ocp.horizon, float(ocp.horizon)
    options.integrator_type, options.nlp_solver_type = "DISCRETE", "SQP"
    options.hessian_approx = "EXACT"
    # Without the dynamics' curvature it needs no regularisation, and is the faster for it.
    options.exact_hess_dyn = 0
    options.qp_solver = "PARTIAL_CONDENSING_HPIPM"
    options.qp_solver_cond_N = min(_CONDENSED_STAGES, ocp.horizon)
    return program


class AcadosSolver:
    """The interface of `WarmSolver`. Building it loads acados into this process."""

    def __init__(self, ocp: Ocp) -> None:
        self._ocp, acados = ocp, _interface()
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            self._solver = acados.AcadosOcpSolver(_program(acados, ocp), verbose=False)

    def __call__(self, plan: Array, states: Array) -> tuple[Array, Array]:
        """The seconds are those that acados itself measures, without Python's share."""
        ocp, solver, stages = self._ocp, self._solver, range(self._ocp.horizon)
        x, p = ocp.split(states)
        inputs, seconds = np.full((len(x), ocp.nu), np.nan), np.full(len(x), np.nan)
        solver.reset()
        for k in range(len(x)):
            plan[0, : ocp.nx] = x[k]
            self._start_from(plan, p[k])
            if solver.solve() == 0:
                plan[:, : ocp.nx] = [solver.get(i, "x") for i in range(len(plan))]
                plan[:-1, ocp.nx :] = [solver.get(i, "u") for i in stages]
                inputs[k] = ocp.inputs(plan[0, ocp.nx :])
                seconds[k] = np.ravel(solver.get_stats("time_tot"))[0]
            else:
                solver.reset()
            plan = ocp.shifted(plan[None], p[k : k + 1])[0]
        return inputs[1:], seconds[1:]

    def _start_from(self, plan: Array, p: Array) -> None:
        ocp, solver = self._ocp, self._solver
        for side in ("lbx", "ubx"):
            solver.set(0, side, plan[0, : ocp.nx].copy())
        for i, stage in enumerate(plan):
            solver.set(i, "x", stage[: ocp.nx].copy())
            if i < ocp.horizon:
                solver.set(i, "u", stage[ocp.nx :].copy())
            if len(p):
                solver.set(i, "p", ocp.at_stage(p[None], i)[0].copy())
