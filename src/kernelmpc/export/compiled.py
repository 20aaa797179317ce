"""The export, compiled and called from Python. It gives the same bits as any IEEE 754 build."""

import ctypes
from functools import cached_property

import numpy as np

from kernelmpc.core import compiler
from kernelmpc.core.arrays import Array
from kernelmpc.core.files import sha256
from kernelmpc.core.law import Law
from kernelmpc.export.source import CSource
from kernelmpc.model.model import Model
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec

# Without contraction, neither the optimiser nor the choice of CPU changes a bit of the result.
FLAGS = ["-std=c99", "-O2", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off"]


def _call(function: "ctypes._NamedFuncPointer", count: int, *arrays: Array) -> None:
    function(ctypes.c_long(count), *(ctypes.c_void_p(array.ctypes.data) for array in arrays))


def _rows(values: Array, *shape: int) -> Array:
    array = np.ascontiguousarray(values, float)
    if array.shape != shape:
        raise ValueError(f"expected an array of shape {shape}, and got {array.shape}")
    return array


class CompiledLoop:
    """NAME_step for a batch of runs, from their reset on. Each thread needs its own.

    Attributes:
        status: (rows,), what the last step returned. The box behind status 1 is a placeholder.
    """

    def __init__(self, library: ctypes.CDLL, rows: int, model: Model) -> None:
        self._library, self._rows, self._model = library, rows, model
        self._readings = len(model.readings)
        self._states = np.zeros((rows, -(-library.size_of_one_row() // 8)))
        self.status = np.zeros(rows, np.intc)
        _call(library.reset_on_rows, rows, self._states)

    def __call__(self, readings: Array) -> Array:
        """The inputs (rows, nu) from the readings (rows, readings)."""
        y, u = _rows(readings, self._rows, self._readings), np.empty((self._rows, self._model.nu))
        _call(self._library.step_on_rows, self._rows, self._states, y, u, self.status)
        return u

    def applied(self, u: Array) -> None:
        """NAME_applied, with u (rows, nu)."""
        u = _rows(u, self._rows, self._model.nu)
        _call(self._library.applied_on_rows, self._rows, self._states, u)

    def argument(self) -> Array:
        """(rows, nz): what the law was last called with."""
        z = np.empty((self._rows, self._model.nz))
        _call(self._library.argument_on_rows, self._rows, self._states, z)
        return z


class CompiledLaw:
    """The exported files, compiled as they ship, and called by their public functions alone.

    As a policy, it rounds z to the export's precision and calls NAME_control. Threads may share it.
    """

    def __init__(self, problem: Problem, spec: DesignSpec, law: Law) -> None:
        self._source, self._model = CSource(problem, spec, law), problem.model
        self._code = self._source.code()

    @cached_property
    def _step(self) -> str:
        return self._source.step()

    @property
    def hashes(self) -> dict[str, str]:
        """The SHA-256 of NAME.c and of NAME_step.c, as the certificate names them."""
        return {"c_source": sha256(self._code), "c_step": sha256(self._step)}

    def _build(self, harness: str, *sources: str) -> ctypes.CDLL:
        files = {f"{self._source.stem}.h": self._source.declarations()}
        files |= {f"{i}.c": text for i, text in enumerate([self._source.render(harness), *sources])}
        return compiler.build(files, FLAGS)

    @cached_property
    def _control(self) -> ctypes.CDLL:
        return self._build("harness.c", self._code)

    @cached_property
    def _stepping(self) -> ctypes.CDLL:
        return self._build("harness_step.c", self._code, self._step)

    def __call__(self, z: Array) -> Array:
        """u (batch, nu) at z (batch, nz)."""
        z, u = _rows(z, len(z), self._model.nz), np.empty((len(z), self._model.nu))
        _call(self._control.control_on_rows, len(z), z, u)
        return u

    def start(self, rows: int, starts: Array | None = None) -> CompiledLoop:
        """The step function for a batch of runs.

        Args:
            starts: (rows, nz). If an input's past is drawn from an interval, the loop is told it.
        """
        model = self._model
        loop = CompiledLoop(self._stepping, rows, model)
        drawn = {a.index for a in model.initial_set.axes.values() if a.low < a.high}
        if starts is not None and drawn & {*model.previous.tolist()}:
            held = np.tile(self._source.loop.held, (rows, 1))
            held[:, model.remembered] = starts[:, model.previous]
            loop.applied(held)
        return loop

    def chain(self, z: Array, calls: int) -> None:
        """Call at one state again and again, each call waiting for the last. For timing."""
        real = self._source.real
        _call(self._control.call_in_chain, calls, np.array(z, real), np.empty(self._model.nu, real))
