"""Calling a CasADi function on every row of a batch."""

import ctypes
import math
from importlib.resources import files

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.native import compiler
from kernelmpc.native.instructions import emit

# Above this many lines, -O2 takes minutes and gains little.
_LONG_SOURCE = 30_000


def build_on_lanes(source: str) -> ctypes.CDLL:
    """Compile C that uses the vector type of lanes.h."""
    header = files("kernelmpc.native").joinpath("lanes.h").read_text(encoding="utf-8")
    level = "-O2" if source.count("\n") < _LONG_SOURCE else "-O1"
    flags = [level, "-ffp-contract=fast", "-fno-math-errno", "-w"]
    return compiler.build({"lanes.c": header + source}, flags)


def aligned_zeros(*shape: int) -> Array:
    """Zeros at an address that suits the widest vectors."""
    size = math.prod(shape)
    raw = np.zeros(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(shape)


def _loop(function: ca.Function) -> str:
    arrays = [(f"in{i}", function.nnz_in(i)) for i in range(function.n_in())]
    results = [(f"out{i}", function.nnz_out(i)) for i in range(function.n_out())]
    names = [name for name, _ in arrays + results]
    loads = "".join(
        f"    EACH_ENTRY({size}) v{name}[i][l] = {name}[ROW * {size} + i];\n"
        for name, size in arrays
    )
    stores = "".join(
        f"    EACH_ENTRY({size}) {name}[ROW * {size} + i] = v{name}[i][l];\n"
        for name, size in results
    )
    return (
        "#define EACH_ENTRY(size) for (int i = 0; i < size; i++) EACH_LANE\n"
        "/* Lanes beyond the batch repeat its last row. */\n"
        "#define ROW (first + l < rows ? first + l : rows - 1)\n"
        f"void run(int64_t rows, {', '.join(f'double *{name}' for name in names)}) {{\n"
        f"  vec {', '.join(f'v{name}[{size + 1}]' for name, size in arrays + results)};\n"
        f"  for (int64_t first = 0; first < rows; first += LANES) {{\n{loads}"
        f"    {function.name()}({', '.join(f'v{name}' for name in names)});\n{stores}  }}\n}}\n"
    )


class BatchFunction:
    """A dense SX function that maps (batch, size) arrays to (batch, size) arrays.

    Args:
        function: as `dense_function` returns it.
        compiled: use the compiler if there is one. Turn it off for a function that runs only a
            few times, since CasADi's own evaluator is then done sooner.
    """

    def __init__(self, function: ca.Function, *, compiled: bool = True) -> None:
        self._inputs = [function.nnz_in(i) for i in range(function.n_in())]
        self._outputs = [function.nnz_out(i) for i in range(function.n_out())]
        self._function, self._run = function, None
        if compiled and compiler.available():
            self._run = build_on_lanes(emit(function) + _loop(function)).run
            pointers = [ctypes.c_void_p] * (len(self._inputs) + len(self._outputs))
            self._run.argtypes = [ctypes.c_int64, *pointers]

    def __call__(self, *arguments: Array) -> list[Array]:
        rows = len(arguments[0])
        inputs = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
        if [a.shape for a in inputs] != [(rows, size) for size in self._inputs]:
            raise ValueError(f"expected widths {self._inputs}, got {[a.shape for a in inputs]}")
        outputs = [np.empty((rows, size)) for size in self._outputs]
        if self._run is not None:
            self._run(rows, *[array.ctypes.data for array in inputs + outputs])
        elif rows:
            buffer, evaluate = self._function.map(rows).buffer()
            for setter, arrays in ((buffer.set_arg, inputs), (buffer.set_res, outputs)):
                for i, array in enumerate(arrays):
                    if array.size:
                        setter(i, array.data)
            evaluate()
        return outputs
