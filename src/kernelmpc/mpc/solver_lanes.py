"""The batch solver: many small problems side by side in SIMD lanes."""

import threading
from enum import IntEnum
from functools import cached_property
from importlib.resources import files

import casadi as ca
import numpy as np

from kernelmpc.core.batch import LaneLibrary, aligned_zeros
from kernelmpc.core.instructions import emit
from kernelmpc.mpc.ocp import Ocp
from kernelmpc.mpc.solver_batch import PENDING, Batch, Goal
from kernelmpc.mpc.solver_stages import stage_code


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
        iterations: those that lanes needed, and those that they took part in, idle or not.
    """

    def __init__(self, ocp: Ocp) -> None:
        self._ocp, self._code, self._lock = ocp, stage_code(ocp), threading.Lock()
        self._library = self._build(self._code.newton, "newton.c", "driver.c")
        self.iterations = np.zeros(2, dtype=np.int64)

    def _build(self, functions: list[ca.Function], *loops: str) -> LaneLibrary:
        constants = (f"#define {name} {value}\n" for name, value in self._code.constants.items())
        folder = files("kernelmpc.mpc")
        texts = (folder.joinpath(name).read_text("utf-8") for name in ("shared.h", *loops))
        return LaneLibrary("".join([*constants, *map(emit, functions), *texts]))

    @cached_property
    def _descent(self) -> LaneLibrary:
        """Compiled when it is first needed, since many problems never need it."""
        return self._build(self._code.descent, "descent.c")

    @property
    def lanes(self) -> int:
        """The problems that one instruction works on."""
        return self._library.call("lane_count")

    @property
    def width(self) -> int:
        """Of a row of `Batch.memory`."""
        return self._library.call("memory_size")

    def solve(self, batch: Batch, goal: Goal) -> None:
        """Work on the pending rows. Those on which every method fails stay pending."""
        modes, warm = _MODES[goal], goal is Goal.NEXT_STEP
        if warm and self._ocp.convex:
            # There is no other minimum to stray to, and a fresh start is quicker than descent.
            modes = [*modes, *_MODES[Goal.OPTIMAL]]
        steps = [(mode, False) for mode in modes] + [(Mode.WARM if warm else Mode.COLD, True)]
        for mode, by_descent in steps:
            if PENDING not in batch.status:
                break
            self._call(batch, mode, by_descent=by_descent)

    def _call(self, batch: Batch, mode: Mode, *, by_descent: bool) -> None:
        library, iterations = self._library, np.zeros_like(self.iterations)
        block = aligned_zeros(library.call("block_size"))
        # The fields of shared.h's Batch.
        arrays = batch.x, batch.p, batch.memory, batch.status, batch.u, block, iterations
        numbers = len(batch.x), mode, self._ocp.quadratic, *(a.ctypes.data for a in arrays)
        fields = np.array(numbers, np.int64)
        if by_descent:
            self._descent.call("solve_by_descent", library.call("newton_method"), fields)
        else:
            library.call("solve", fields)
        with self._lock:
            self.iterations += iterations
