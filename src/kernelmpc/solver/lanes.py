"""The batch solver: many small problems side by side in SIMD lanes."""

import ctypes
import threading
from collections.abc import Callable
from enum import IntEnum
from functools import cached_property, partial
from importlib.resources import files

import casadi as ca
import numpy as np

from kernelmpc.mpc.ocp import Ocp
from kernelmpc.native.batch import aligned_zeros, build_on_lanes
from kernelmpc.native.instructions import emit
from kernelmpc.solver.batch import PENDING, Batch, Goal
from kernelmpc.solver.stages import stage_code


class Mode(IntEnum):
    """How a solve starts, as in shared.h.

    Attributes:
        WARM: from the row's last solution, one step on. That may give the input without a solve.
        COLD: from a plan, with small multipliers. It is the quickest where no slack is needed.
        POLISH: from a plan and multipliers that are nearly optimal.
        CENTRAL: from a plan, with multipliers near the price of a slack, so that slacks can grow.
        SCREEN: the same, but it stops as soon as the start is seen to be infeasible.
        RELAXED: like SCREEN, after a phase one that seeks the feasible state nearest to the start.
    """

    WARM, COLD, POLISH, CENTRAL, SCREEN, RELAXED = range(6)


# What is tried in turn on the rows that are still pending, before the descent method.
_MODES = {
    Goal.NEXT_STEP: [Mode.WARM],
    Goal.PLAN: [Mode.POLISH, Mode.COLD],
    Goal.FEASIBLE: [Mode.RELAXED, Mode.SCREEN],
    Goal.CHEAPER: [Mode.COLD, Mode.RELAXED, Mode.SCREEN],
    Goal.OPTIMAL: [Mode.COLD, Mode.CENTRAL],
}


class LaneSolver:
    """The interior-point solver, compiled for one problem. Threads may share it.

    Attributes:
        lanes: the problems that one instruction works on.
        width: of a row of `Batch.memory`.
        iterations: those that lanes needed, and those that they took part in, idle or not.
    """

    def __init__(self, ocp: Ocp) -> None:
        self._ocp, self._code, self._lock = ocp, stage_code(ocp), threading.Lock()
        self._library = self._build(self._code.newton, "newton.c", "driver.c")
        self.lanes: int = self._library.lane_count()
        self.width, self._block = (ctypes.c_int64 * 2).in_dll(self._library, "sizes")
        self.iterations = np.zeros(2, dtype=np.int64)

    def _build(self, functions: list[ca.Function], *loops: str) -> ctypes.CDLL:
        constants = (f"#define {name} {value}\n" for name, value in self._code.constants.items())
        folder = files("kernelmpc.solver")
        texts = (folder.joinpath(name).read_text("utf-8") for name in ("shared.h", *loops))
        return build_on_lanes("".join([*constants, *map(emit, functions), *texts]))

    @cached_property
    def _descend(self) -> Callable[..., None]:
        """Compiled at the first call, since many problems never need it."""
        method = self._build(self._code.descent, "descent.c").solve_by_descent
        return partial(method, ctypes.byref(ctypes.c_void_p.in_dll(self._library, "newton_method")))

    def solve(self, batch: Batch, goal: Goal) -> None:
        """Work on the pending rows. Those on which every method fails stay pending."""
        modes, warm = _MODES[goal], goal is Goal.NEXT_STEP
        if warm and self._ocp.convex:
            # There is no other minimum to stray to, and a fresh start is quicker than descent.
            modes = [*modes, *_MODES[Goal.OPTIMAL]]
        for mode in modes:
            self._call(self._library.solve, batch, mode)
        if (batch.status == PENDING).any():
            self._call(self._descend, batch, Mode.WARM if warm else Mode.COLD)

    def _call(self, method: Callable[..., None], batch: Batch, mode: Mode) -> None:
        if not (batch.status == PENDING).any():
            return
        block, iterations = aligned_zeros(self._block), np.zeros_like(self.iterations)
        arrays = batch.x, batch.p, batch.memory, batch.status, batch.u, block, iterations
        numbers = len(batch.x), mode, self._ocp.quadratic, *(a.ctypes.data for a in arrays)
        method((ctypes.c_int64 * len(numbers))(*numbers))
        with self._lock:
            self.iterations += iterations
