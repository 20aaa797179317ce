"""The export, compiled and called from Python. It gives the same bits as any IEEE 754 build."""

import ctypes
import re
from functools import cache, cached_property

import numpy as np

from kernelmpc.core import compiler
from kernelmpc.core.arrays import Array
from kernelmpc.core.files import sha256
from kernelmpc.core.law import Law
from kernelmpc.export.source import CSource
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec
from kernelmpc.simulation.simulate import Policy

# Without contraction, neither the optimiser nor the choice of CPU changes a bit of the result.
FLAGS = ["-std=c99", "-O2", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off"]


@cache
def _across_rows() -> list[str]:
    """Two of GCC's passes turn choices into branches, which it then cannot vectorise."""
    gcc = re.match(r"\S*cc\S* \(", compiler.version() or "")
    return ["-ftree-vectorize", *(["-fno-tree-pre", "-fno-thread-jumps"] if gcc else [])]


def _call(function: "ctypes._NamedFuncPointer", count: int, *arrays: Array) -> None:
    function(ctypes.c_long(count), *(ctypes.c_void_p(array.ctypes.data) for array in arrays))


def _rows(values: Array, *shape: int) -> Array:
    array = np.ascontiguousarray(values, float)
    if array.shape != shape:
        raise ValueError(f"expected an array of shape {shape}, and got {array.shape}")
    return array


class CompiledLoop:
    """NAME_step for a batch of runs. Each thread needs its own.

    Attributes:
        argument: (rows, nz), what the law was last called with.
    """

    def __init__(
        self, library: ctypes.CDLL, law: Policy, rows: int, sizes: tuple[int, int, int]
    ) -> None:
        self._library, self._law, (nz, self._inputs, self._readings) = library, law, sizes
        self._states = np.zeros((rows, -(-library.size_of_one_row() // 8)))
        self.argument = np.full((rows, nz), np.nan)
        _call(library.reset_on_rows, rows, self._states)

    def step(self, y: Array) -> Array:
        """The inputs (rows, nu) from the readings (rows, readings)."""
        rows, self.argument = len(self._states), np.empty_like(self.argument)
        y = _rows(y, rows, self._readings)
        _call(self._library.sense_on_rows, rows, self._states, y, self.argument)
        u = self._law(self.argument)
        self.applied(u)
        return u

    def applied(self, u: Array) -> None:
        """NAME_applied, with u (rows, nu)."""
        rows = len(self._states)
        _call(self._library.applied_on_rows, rows, self._states, _rows(u, rows, self._inputs))


class CompiledLaw:
    """A policy that rounds z to the export's precision and calls its C. Threads may share it.

    Attributes:
        source_hash: the SHA-256 of NAME.c.
    """

    def __init__(self, problem: Problem, spec: DesignSpec, law: Law) -> None:
        self._source, self._model = CSource(problem, spec, law), problem.model
        self._code = self._source.code()
        self.source_hash = sha256(self._code)
        self._control = self._build("harness.c", self._code, _across_rows()).law_on_rows

    def _build(self, harness: str, code: str, flags: list[str]) -> ctypes.CDLL:
        """A harness, with the exported file that it includes."""
        source = self._source
        files = {"harness.c": source.render(harness), "code.inc": code}
        return compiler.build(files | {f"{source.stem}.h": source.declarations()}, FLAGS + flags)

    def __call__(self, z: Array) -> Array:
        """u (batch, nu) at z (batch, nz)."""
        z, u = _rows(z, len(z), self._model.nz), np.empty((len(z), self._model.nu))
        _call(self._control, len(z), z, u)
        return u

    @cached_property
    def _stepping(self) -> ctypes.CDLL:
        return self._build("harness_step.c", self._source.step(), [])

    def start(self, rows: int, starts: Array | None = None) -> CompiledLoop:
        """The step function for a batch of runs.

        Args:
            starts: (rows, nz). If an input's past is drawn from an interval, the loop is told it.
        """
        model = self._model
        sizes = model.nz, model.nu, len(self._source.loop.readings)
        loop = CompiledLoop(self._stepping, self, rows, sizes)
        drawn = {a.index for a in model.initial_set.axes.values() if a.low < a.high}
        if starts is not None and drawn & {*model.previous.tolist()}:
            held = np.zeros((rows, model.nu))
            held[:, model.remembered] = starts[:, model.previous]
            loop.applied(held)
        return loop

    @cached_property
    def _chain(self) -> ctypes.CDLL:
        source = self._source
        files = {"chain.c": source.render("harness_chain.c"), "code.c": self._code}
        return compiler.build(files | {f"{source.stem}.h": source.declarations()}, [*FLAGS, "-O3"])

    def chain(self, z: Array, calls: int) -> None:
        """Call at one state again and again, each call waiting for the last. For timing."""
        real = self._source.real
        _call(self._chain.call_in_chain, calls, np.array(z, real), np.empty(self._model.nu, real))
