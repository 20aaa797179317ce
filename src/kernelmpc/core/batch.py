"""Calling a CasADi function on every row of a batch."""

import ctypes
import math
from collections.abc import Collection, Sequence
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


def _loop(function: ca.Function, packed: Collection[str]) -> str:
    arrays = [(f"in{i}", function.nnz_in(i)) for i in range(function.n_in())]
    results = [(f"out{i}", function.nnz_out(i)) for i in range(function.n_out())]
    loads = "".join(
        f"    EACH_ENTRY({size}) v{name}[i][l] = {name}[ROW * {size} + i];\n"
        for name, size in arrays
        if name not in packed
    )
    stores = "".join(
        f"    EACH_ENTRY({size}) {name}[ROW * {size} + i] = v{name}[i][l];\n"
        for name, size in results
        if name not in packed
    )
    both = arrays + results
    vectors = (f"(vec *)({n} + first * {size})" if n in packed else f"v{n}" for n, size in both)
    return (
        "#define EACH_ENTRY(size) for (int i = 0; i < size; i++) EACH_LANE\n"
        "/* Lanes beyond the batch repeat its last row. */\n"
        "#define ROW (first + l < rows ? first + l : rows - 1)\n"
        f"void run(int64_t rows, {', '.join(f'double *{name}' for name, _ in both)}) {{\n"
        f"  vec {', '.join(f'v{name}[{size + 1}]' for name, size in both)};\n"
        f"  for (int64_t first = 0; first < rows; first += LANES) {{\n{loads}"
        f"    {function.name()}({', '.join(vectors)});\n{stores}  }}\n}}\n"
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
            self._library = LaneLibrary(emit(function) + _loop(function, ()))

    def checked(self, rows: int, arguments: Sequence[Array], first: int = 0) -> list[Array]:
        """The arguments from the `first` on, as C may read them."""
        inputs = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
        if [a.shape for a in inputs] != [(rows, size) for size in self._inputs[first:]]:
            raise ValueError(f"expected widths {self._inputs}, got {[a.shape for a in inputs]}")
        return inputs

    def __call__(self, *arguments: Array) -> list[Array]:
        inputs = self.checked(rows := len(arguments[0]), arguments)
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


class BatchState:
    """The states of a batch of runs, kept in vector lanes from step to step.

    Moving a state into the lanes and back takes longer than most steps do.

    Args:
        rows: (batch, size), the first states.
    """

    def __init__(self, rows: Array, lanes: int) -> None:
        self.count, size = rows.shape
        self.now, self.spare = (
            aligned_zeros(-(-self.count // lanes), size, lanes) for _ in range(2)
        )
        padded = np.r_[rows, np.repeat(rows[-1:], -self.count % lanes, axis=0)]
        self.now[:] = padded.reshape(-1, lanes, size).swapaxes(1, 2)

    def rows(self) -> Array:
        return self.now.swapaxes(1, 2).reshape(-1, self.now.shape[1])[: self.count]


class StateFunction:
    """A `BatchFunction` whose first argument is a `BatchState`.

    Args:
        advances: its first result is the next state, which replaces that one.
    """

    def __init__(self, function: ca.Function, *, advances: bool) -> None:
        self._advances, self._library = advances, None
        self._outputs = [function.nnz_out(i) for i in range(advances, function.n_out())]
        self._plain = BatchFunction(function, compiled=False)
        if compiler.available():
            packed = ("in0", "out0") if advances else ("in0",)
            self._library = LaneLibrary(emit(function) + _loop(function, packed))

    def state(self, rows: Array) -> BatchState:
        return BatchState(rows, self._library.call("lane_count") if self._library else 1)

    def __call__(self, state: BatchState, *arguments: Array) -> list[Array]:
        """The other results, each (batch, size)."""
        if not self._library:
            outputs = self._plain(state.rows(), *arguments)
            if self._advances:
                state.now[..., 0] = outputs.pop(0)
            return outputs
        inputs = self._plain.checked(state.count, arguments, first=1)
        outputs = [np.empty((state.count, size)) for size in self._outputs]
        after = [state.spare] * self._advances
        self._library.call("run", state.count, state.now, *inputs, *after, *outputs)
        if self._advances:
            state.now, state.spare = state.spare, state.now
        return outputs
