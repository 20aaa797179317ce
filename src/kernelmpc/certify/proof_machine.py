"""The C that runs programs on sets and on points. It is compiled once, whatever the law."""

import ctypes
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from kernelmpc.certify.proof_program import FLAGS, OPERATIONS, Program
from kernelmpc.core import compiler
from kernelmpc.core.arrays import Array

# A run has diverged once an entry is this many times its span.
RUNAWAY = 1e12
# Generators that are kept from step to step, for each entry that moves and in all.
_ORDER, _MOST_KEPT = 8, 200
# A set is lost once its part that no start accounts for is this many spans wide.
_BLOWN = 1.0
_PARTS = (
    "forms.h",
    "functions.h",
    "matrices.h",
    "gaussians.h",
    "machine.h",
    "reduce.h",
    "follow.c",
)
# The rounding bounds count each operation as it is written.
_FLAGS = [
    "-std=gnu11",
    "-O2",
    "-ffp-contract=off",
    "-fno-fast-math",
    "-fno-math-errno",
    "-fno-strict-aliasing",
]


class End(IntEnum):
    """How a run ended. For a set, all but the first only mean that it is not proved."""

    ARRIVED, BROKE, LOST, LATE = range(4)


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class _Program(ctypes.Structure):
    _fields_ = (
        *_fields(ctypes.c_int64, "inputs constants registers prelude length outputs cost"),
        *_fields(ctypes.c_void_p, "values tables code results"),
    )


class _Task(ctypes.Structure):
    _fields_ = (
        *_fields(_Program, "start step gauge watch"),
        *_fields(ctypes.c_int64, "n moving keep earliest latest patience settling"),
        ("blown", ctypes.c_double),
        *_fields(ctypes.c_void_p, "radii disturbances frame unframe spans"),
    )


@cache
def _library() -> ctypes.CDLL:
    flags = [f"{name} = {bit}" for name, bit in FLAGS.items()]
    enums = [[name.upper() for name in OPERATIONS], flags, [end.name for end in End]]
    source = "".join(f"enum {{ {', '.join(names)} }};\n" for names in enums)
    source += f"#define RUNAWAY {RUNAWAY!r}\n"
    folder = files("kernelmpc.certify").joinpath("c")
    source += "".join(folder.joinpath(name).read_text(encoding="utf-8") for name in _PARTS)
    library = compiler.build({"proof.c": source}, _FLAGS)
    library.follow.restype = library.simulate.restype = ctypes.c_int64
    return library


def prepare() -> None:
    """Compile the machine ahead of its first use, if there is a compiler."""
    if compiler.available():
        _library()


def _call(name: str, subject: ctypes.Structure, *arguments: int | Array) -> int:
    values = [ctypes.c_int64(a) if isinstance(a, int) else a.ctypes for a in arguments]
    return int(getattr(_library(), name)(ctypes.byref(subject), *values))


def _program(p: Program) -> _Program:
    counts = p.inputs, len(p.values), p.registers, p.prelude, len(p.code), len(p.results)
    arrays = p.values, p.tables, p.code, p.results
    cost = 2 * len(p.code) + len(p.tables)
    return _Program(*counts, cost, *(array.ctypes.data for array in arrays))


def _rows(values: Array, *shape: int) -> Array:
    return np.ascontiguousarray(values, float).reshape(len(values), *shape)


def evaluate(program: Program, points: Array, *, rounded: bool = True) -> Array:
    """The outputs at (rows, inputs), in floating point. Unless `rounded`, a float is a double."""
    out = np.empty((len(points), len(program.results)))
    points = _rows(points, program.inputs)
    _call("evaluate", _program(program), len(points), int(rounded), points, out)
    return out


def enclose(program: Program, forms: Array) -> Array:
    """Inputs (rows, inputs, 1 + symbols) to outputs, which have a remainder and a range besides."""
    rows, _, width = forms.shape
    out = np.empty((rows, len(program.results), width + 3))
    forms = _rows(forms, program.inputs, width)
    _call("enclose_rows", _program(program), rows, width - 1, forms, out)
    return out


@dataclass(frozen=True)
class Followed:
    """What became of each piece. `Notes` in c/follow.c describes the arrays."""

    ends: Array
    blame: Array
    towards: Array
    seen: Array
    reached: Array
    work: int


@dataclass(frozen=True)
class Task:
    """To show that all runs from a set reach a goal. c/follow.c describes the programs.

    Attributes:
        disturbances: (count, 2), their ranges.
        frame, unframe: coordinates in which to shorten the list of generators, and the way back.
        spans: the size of each entry of the state.
        earliest, latest: the steps at which a run may arrive.
        patience, settling: a set is given up after so many steps that bring it no nearer; the
            second if its centre is in the goal.
    """

    start: Program
    step: Program
    gauge: Program
    watch: Program
    radii: Array
    disturbances: Array
    frame: Array
    unframe: Array
    spans: Array
    earliest: int
    latest: int
    patience: int
    settling: int

    def _call(self, name: str, *arguments: int | Array) -> int:
        moving = len(self.frame)
        arrays = self.radii, self.disturbances, self.frame, self.unframe, self.spans
        plain = [np.ascontiguousarray(array, float) for array in arrays]
        task = _Task(
            *map(_program, (self.start, self.step, self.gauge, self.watch)),
            *(len(self.spans), moving, min(_ORDER * moving, _MOST_KEPT)),
            *(self.earliest, self.latest, self.patience, self.settling, _BLOWN),
            *(array.ctypes.data for array in plain),
        )
        return _call(name, task, *arguments)

    def follow(self, pieces: Array) -> Followed:
        """Enclose the runs from pieces (rows, axes, 2) of the unit cube."""
        rows, axes = len(pieces), self.start.inputs
        ends, blame, towards = np.empty(rows, np.int64), *np.zeros((2, rows, axes))
        seen = np.tile([np.inf, -np.inf], (rows, len(self.watch.results), 1))
        reached = np.zeros((rows, len(self.radii)))
        notes = ends, blame, towards, seen, reached
        return Followed(*notes, self._call("follow", rows, _rows(pieces, axes, 2), *notes))

    def simulate(self, starts: Array) -> tuple[Array, Array, int]:
        """Each run's end and its steps, and the work. A row holds a state and held disturbances."""
        ends, steps = np.empty((2, len(starts)), np.int64)
        starts = _rows(starts, self.step.inputs)
        return ends, steps, self._call("simulate", len(starts), starts, ends, steps)
