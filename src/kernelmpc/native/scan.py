"""The gradient of a loss at the end of a recursion, over a batch, by the adjoint method."""

import ctypes
from importlib.resources import files
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.native import compiler
from kernelmpc.native.batch import BatchFunction, aligned_zeros, build_on_lanes
from kernelmpc.native.instructions import dense_function, emit


class Scan:
    """state⁺ = after(state, drive, data, shared) for some steps, then loss(state, data).

    The arguments are SX symbols and expressions in them. `drive` changes with the row and the
    step, `data` with the row, and `shared` is what the gradient is taken in.
    """

    def __init__(self, symbols: list[Any], after: Any, loss: Any) -> None:
        state, _, data, shared = symbols
        adjoint, total = ca.SX.sym("a", state.numel()), ca.SX.sym("g", shared.numel())
        pulled = ca.gradient(ca.dot(adjoint, after), ca.vertcat(state, shared))
        back = [pulled[: state.numel()], total + pulled[state.numel() :, 0]]
        functions = [
            dense_function("step", symbols, [after]),
            dense_function("finish", [state, data], [loss, ca.gradient(loss, state)]),
            dense_function("step_back", [*symbols, adjoint, total], back),
        ]
        self._library = None
        if compiler.available():
            sizes = zip(("STATE", "DRIVE", "DATA", "SHARED"), symbols, strict=True)
            source = "".join(f"#define {name} {symbol.numel()}\n" for name, symbol in sizes)
            source += "".join(map(emit, functions))
            source += files("kernelmpc.native").joinpath("scan.c").read_text(encoding="utf-8")
            self._library = build_on_lanes(source)
            self._library.scan.argtypes = [ctypes.c_int64] * 2 + [ctypes.c_void_p] * 7
        else:
            self._functions = [BatchFunction(function) for function in functions]

    def __call__(
        self, starts: Array, drives: Array, data: Array, shared: Array, *, gradient: bool
    ) -> tuple[Array, Array]:
        """Each row's loss, and the sum of the rows' gradients that are finite (0 unless asked).

        Args:
            starts, drives, data: (rows, state), (rows, steps, drive) and (rows, data).
        """
        if self._library is None:
            return self._step_by_step(starts, drives, data, shared, gradient)
        (rows, steps, width), lanes = drives.shape, self._library.lane_count()
        losses, total = np.empty(rows), np.zeros(len(shared))
        arrays = [np.ascontiguousarray(a, float) for a in (starts, drives, data, shared)]
        arrays += [aligned_zeros((steps + 1) * (starts.shape[1] + width), lanes), losses]
        pointers = [array.ctypes.data for array in arrays]
        self._library.scan(rows, steps, *pointers, total.ctypes.data if gradient else None)
        return losses, total

    def _step_by_step(
        self, starts: Array, drives: Array, data: Array, shared: Array, gradient: bool
    ) -> tuple[Array, Array]:
        step, finish, step_back = self._functions
        theta = np.tile(shared, (len(starts), 1))
        states, sums = [starts], np.zeros_like(theta)
        for k in range(drives.shape[1]):
            states += step(states[k], drives[:, k], data, theta)
        losses, adjoint = finish(states[-1], data)
        for k in reversed(range(drives.shape[1] if gradient else 0)):
            adjoint, sums = step_back(states[k], drives[:, k], data, theta, adjoint, sums)
        return losses[:, 0], sums[np.isfinite(np.c_[losses, sums]).all(1)].sum(0)
