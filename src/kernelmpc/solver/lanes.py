"""The batch solver: many small problems side by side in SIMD lanes."""

import ctypes
from functools import cached_property, partial
from importlib.resources import files
from typing import Any

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.mpc.ocp import Ocp
from kernelmpc.native.batch import aligned_zeros, build_on_lanes
from kernelmpc.native.instructions import emit
from kernelmpc.solver.stages import stage_functions

_WARM, _COLD = 0, 1
_ARGUMENTS = [ctypes.c_int64] * 2 + [ctypes.c_void_p] * 7


class LaneSolver:
    """Compiles the solver for one problem.

    Attributes:
        iterations: those that lanes needed, and those that they took part in, idle or not.
    """

    def __init__(self, ocp: Ocp) -> None:
        self.ocp = ocp
        functions, self._descent_functions, sizes = stage_functions(ocp)
        self._sizes = "".join(f"#define {name} {size}\n" for name, size in sizes.items())
        self.library = library = self._build(functions, "driver.c")
        library.solve.argtypes = _ARGUMENTS
        self.lanes, self.size = library.lane_count(), library.iterate_size()
        self.iterations = np.zeros(2, dtype=np.int64)
        stage = ocp.nx + ocp.nu + 2 * sizes["PAIRS"]
        # Where a plan lies in an iterate. The last stage has no input, so any entry stands in.
        self.plan_index = np.minimum(
            stage * np.arange(ocp.horizon + 1)[:, None] + np.arange(ocp.nx + ocp.nu),
            stage * ocp.horizon + ocp.nx - 1,
        )

    def _build(self, functions: list[Any], loops: str) -> ctypes.CDLL:
        texts = (
            files("kernelmpc.solver").joinpath(n).read_text("utf-8") for n in ("shared.h", loops)
        )
        return build_on_lanes("".join([self._sizes, *map(emit, functions), *texts]))

    @cached_property
    def solve_carefully(self) -> Any:
        """Compiled at the first call, since many problems never need it."""
        method = self._build(self._descent_functions(), "descent.c").solve_carefully
        method.argtypes = [ctypes.c_void_p, *_ARGUMENTS]
        quick = ctypes.c_void_p.in_dll(self.library, "quick_method")
        return partial(method, ctypes.addressof(quick))

    def batch(self, rows: int) -> "LaneBatch":
        return LaneBatch(self, rows)


class LaneBatch:
    """The iterates of a batch of problems, kept from one solve to the next."""

    def __init__(self, solver: LaneSolver, rows: int) -> None:
        self._solver, self._rows = solver, rows
        memory = aligned_zeros(-(-rows // solver.lanes), solver.size, solver.lanes)
        self._memory, self._by_lane = memory, memory.transpose(0, 2, 1)

    def _at(self, rows: Array) -> tuple[Array, Array]:
        return np.divmod(rows, self._solver.lanes)

    def plans(self, rows: Array) -> Array:
        return self._by_lane[self._at(rows)][:, self._solver.plan_index]

    def set_plans(self, rows: Array, plans: Array) -> None:
        """Start these rows afresh from given plans."""
        solver = self._solver
        iterates = np.zeros((len(rows), solver.size))
        iterates[:, solver.plan_index[:-1]] = plans[:, :-1]
        iterates[:, solver.plan_index[-1, : solver.ocp.nx]] = plans[:, -1, : solver.ocp.nx]
        self._by_lane[self._at(rows)] = iterates

    def copy_from(self, rows: Array, other: "LaneBatch", other_rows: Array) -> None:
        self._by_lane[self._at(rows)] = other._by_lane[other._at(other_rows)]

    def solve(self, x: Array, p: Array, wanted: Array, *, warm: bool) -> Array:
        """The first scaled input of each wanted row, or NaN where it did not converge."""
        solver = self._solver
        u = self._call(solver.library.solve, _WARM if warm else _COLD, x, p, wanted)
        if len(rows := np.flatnonzero(wanted & np.isnan(u[:, 0]))):
            # Gathered, so that the few hard problems fill their lanes.
            hard, order = solver.batch(len(rows)), np.arange(len(rows))
            hard.set_plans(order, self.plans(rows))
            if warm and solver.ocp.convex:
                # There is no other minimum to stray to, and a fresh start is quicker.
                u[rows] = hard.solve(x[rows], p[rows], wanted[rows], warm=False)
            else:
                u[rows] = hard._call(solver.solve_carefully, warm, x[rows], p[rows], wanted[rows])
            self.copy_from(rows, hard, order)
        return u

    def _call(self, method: Any, mode: int, x: Array, p: Array, wanted: Array) -> Array:
        solver = self._solver
        u = np.empty((self._rows, solver.ocp.nu))
        arrays = [
            np.ascontiguousarray(wanted, bool),
            *(np.ascontiguousarray(a, float) for a in (x, p)),
        ]
        work = aligned_zeros(solver.library.work_size(), solver.lanes)
        arrays += [self._memory, work, u, solver.iterations]
        method(self._rows, mode, *[a.ctypes.data for a in arrays])
        return u
