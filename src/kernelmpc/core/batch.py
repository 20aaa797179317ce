"""Calling a CasADi function on every row of a batch."""

import ctypes
import math
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from importlib.resources import files

import casadi as ca
import numpy as np

from kernelmpc.core import compiler
from kernelmpc.core.arrays import Array
from kernelmpc.core.instructions import emit

# On straight-line code -O1 is nearly as fast as -O2, which takes half as long again to compile.
# GCC needs the second flag for the fused multiply-add.
_FLAGS = ["-O1", "-fexpensive-optimizations", "-ffp-contract=fast", "-fno-math-errno", "-w"]
# GCC's register allocator otherwise takes half of the time on long straight-line code.
_FLAGS += ["--param=lra-max-considered-reload-pseudos=10"]
# Mapping a function over rows takes CasADi longer than a short one's evaluation, so it is reused.
_INTERPRETED_ROWS = 1024


class LaneLibrary:
    """C that uses the vector type of lanes.h.

    It compiles in the background, so that several libraries do so at once, beside other work.

    Args:
        hot: the code runs for long enough to be worth a longer compilation.
    """

    def __init__(self, source: str, *, hot: bool = False) -> None:
        header = files("kernelmpc.core").joinpath("lanes.h").read_text(encoding="utf-8")
        flags = [*_FLAGS, "-O2"] if hot else _FLAGS
        thread = ThreadPoolExecutor(1)
        self._loaded = thread.submit(compiler.build, {"lanes.c": header + source}, flags)
        thread.shutdown(wait=False)

    def call(self, name: str, *arguments: int | Array | None) -> int:
        """Call a function of integers and pointers, without Python's global lock.

        An array must be contiguous, and None is a null pointer. The result is an int64_t.
        """
        function = getattr(self._loaded.result(), name)
        function.restype = ctypes.c_int64
        words = (a.ctypes.data if isinstance(a, np.ndarray) else a or 0 for a in arguments)
        return int(function(*map(ctypes.c_int64, words)))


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

    Threads may share it, and a row's result does not depend on the other rows.

    Args:
        function: as `dense_function` returns it.
        compiled: use the compiler if there is one. Turn it off for a function that runs only a
            few times, since CasADi's own evaluator is then done sooner.
    """

    def __init__(self, function: ca.Function, *, compiled: bool = True) -> None:
        self._inputs = [function.nnz_in(i) for i in range(function.n_in())]
        self._outputs = [function.nnz_out(i) for i in range(function.n_out())]
        self._mapped, self._library = lru_cache(maxsize=8)(function.map), None
        if compiled and compiler.available():
            self._library = LaneLibrary(emit(function) + _loop(function))

    def __call__(self, *arguments: Array) -> list[Array]:
        rows = len(arguments[0])
        inputs = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
        if [a.shape for a in inputs] != [(rows, size) for size in self._inputs]:
            raise ValueError(f"expected widths {self._inputs}, got {[a.shape for a in inputs]}")
        outputs = [np.empty((rows, size)) for size in self._outputs]
        if self._library:
            self._library.call("run", rows, *inputs, *outputs)
        else:
            for first in range(0, rows, _INTERPRETED_ROWS):
                chunk = slice(first, first + _INTERPRETED_ROWS)
                self._interpret([a[chunk] for a in inputs], [a[chunk] for a in outputs])
        return outputs

    def _interpret(self, inputs: list[Array], outputs: list[Array]) -> None:
        buffer, evaluate = self._mapped(len(inputs[0])).buffer()
        for setter, arrays in ((buffer.set_arg, inputs), (buffer.set_res, outputs)):
            for i, array in enumerate(arrays):
                if array.size:
                    setter(i, array.data)
        evaluate()
