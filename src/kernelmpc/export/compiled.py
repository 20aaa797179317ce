"""The export, compiled and called from Python."""

import ctypes

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.files import sha256
from kernelmpc.controller.law import Law
from kernelmpc.export.source import CSource
from kernelmpc.mpc.problem import Problem
from kernelmpc.native import compiler
from kernelmpc.reach.simulate import Sensing
from kernelmpc.spec.schema import DesignSpec

# Without contraction, neither the optimiser nor the choice of CPU changes a bit of the result.
FLAGS = ["-std=c99", "-O3", "-fno-math-errno", "-ffp-contract=off"]


class CompiledLaw:
    """A policy that rounds z to the export's precision and calls its control function."""

    def __init__(self, problem: Problem, spec: DesignSpec, law: Law) -> None:
        source, self._nu = CSource(problem, spec, law), problem.model.nu
        code, self._real = source.code(), source.real
        self.source_hash, stepping = sha256(code), bool(problem.model.sensor_names)
        files = {
            f"{source.stem}.c": code,
            f"{source.stem}.h": source.header(np.tile([-1, 1], (problem.model.nz, 1)), {}, "", []),
            "harness.main.c": source.render("harness.c", stepping=stepping),
        }
        files |= {f"{source.stem}_step.c": source.step()} if stepping else {}
        self._library = compiler.build(files, FLAGS)
        for function in (self._library.run_batch, self._library.run_chain):
            function.argtypes = [ctypes.c_long, ctypes.c_void_p, ctypes.c_void_p]

    def __call__(self, z: Array) -> Array:
        with np.errstate(over="ignore"):
            x, u = np.ascontiguousarray(z, self._real), np.empty((len(z), self._nu), self._real)
        self._library.run_batch(len(z), x.ctypes.data, u.ctypes.data)
        return u.astype(float)

    def start(self, rows: int) -> Sensing:
        """The step function for a batch of runs, of a problem with sensors."""
        library, count = self._library, ctypes.c_long(rows)
        states = (ctypes.c_double * (rows * library.state_size()))()
        library.reset_batch(count, states)

        def step(readings: Array) -> Array:
            y, u = (
                np.ascontiguousarray(readings, self._real),
                np.empty((rows, self._nu), self._real),
            )
            library.step_batch(count, states, y.ctypes, u.ctypes)
            return u.astype(float)

        return Sensing(step)

    def chain(self, z: Array, calls: int) -> None:
        """Call at one state again and again, each call waiting for the last. For timing."""
        x, u = np.array(z, self._real), np.empty(self._nu, self._real)
        self._library.run_chain(calls, x.ctypes.data, u.ctypes.data)
