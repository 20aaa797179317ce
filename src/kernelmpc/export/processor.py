"""What NAME_step takes of a microcontroller, estimated without a cross-compiler.

The operations of the C are counted, and priced from prices.csv. benchmarks/README.md says how that
table is made, and holds the estimate against emulators.
"""

import csv
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import ProblemError
from kernelmpc.core.law import Law
from kernelmpc.export.budget import Budget
from kernelmpc.export.operation_count import Operations, Program
from kernelmpc.export.source import CSource
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec

PRICES = Path(__file__).with_name("prices.csv")


@cache
def _prices(processor: str, precision: str, column: str) -> dict[str, float]:
    """Each operation's `cycles`, or its bytes of `code`, `library` or `stack`."""
    rows = csv.DictReader(PRICES.read_text("utf-8").splitlines())
    return {
        row["operation"]: float(row[f"{processor} {precision} {column}"] or "inf") for row in rows
    }


def _total(prices: Mapping[str, float], operations: Operations) -> float:
    return sum(prices[name] * count for name, count in operations.items())


@dataclass(frozen=True)
class Count:
    """What NAME.c and NAME_step.c hold.

    Attributes:
        longest, written: the operations of the longest step, and those of the text.
        tables, variables: the bytes of the constant tables, and of the state and other arrays.
    """

    longest: Operations
    written: Operations
    tables: int
    variables: int

    @classmethod
    def of(cls, source: CSource, cycles: Mapping[str, float]) -> "Count":
        program = Program(source.declarations() + source.code() + source.step(), cycles)
        longest, once = program.longest(f"{source.prefix}_step"), Operations(step=1)
        sizes = (source.real.itemsize * count for count in program.numbers())
        return cls(longest + once, program.written() + once, *sizes)

    def flash(self, code: Mapping[str, float], library: Mapping[str, float]) -> float:
        # The sine and the cosine share nearly all their code.
        routines = Operations({"sin" if name == "cos" else name for name in self.written})
        return self.tables + _total(code, self.written) + _total(library, routines)

    def ram(self, processor: str, stack: Mapping[str, float]) -> float:
        # An AVR keeps constant tables in RAM too.
        tables = self.tables * (processor == "atmega328p")
        return tables + self.variables + _total(stack, self.written)


def estimate(source: CSource, processor: str) -> tuple[int, int, int]:
    """The worst cycles of NAME_step, and the bytes of flash and RAM that it needs."""
    prices = partial(_prices, processor, source.real.name)
    count = Count.of(source, cycles := prices("cycles"))
    if lacking := [name for name in count.written if math.isinf(cycles[name])]:
        cause = f"the C library of the {processor} lacks {', '.join(lacking)}, which the model uses"
        raise ProblemError(("export", "processor"), cause)
    flash, ram = (
        count.flash(prices("code"), prices("library")),
        count.ram(processor, prices("stack")),
    )
    return math.ceil(_total(cycles, count.longest)), math.ceil(flash), math.ceil(ram)


def budget(problem: Problem, spec: DesignSpec, law: Law) -> Budget | None:
    """What the step round this law takes of `export.processor`, if the file names one."""
    name, clock = spec.export.processor, spec.export.clock
    if not (name and clock):
        return None
    cycles, flash, ram = estimate(CSource(problem, spec, law), name)
    share = cycles / (clock * problem.model.spec.plant.seconds)
    return Budget(name=name, clock=clock, cycles=cycles, share=share, flash=flash, ram=ram)


def _with_points(law: Law, points: int) -> Law:
    """A law of the same make. The cost does not depend on its numbers, unless they are 0 or 1."""
    n, nu = len(law.scale), len(law.limits)
    centres, weights = np.full((points, n), 0.7), np.full((points, nu), 0.7)
    # A design gives its points widths.
    widths: Array | None = centres
    if law.points:
        widths = None if law.widths is None else np.resize(law.widths, (points, n))
    return replace(law, centres=centres, widths=widths, weights=weights, split=min(law.split, 1))


def most_points(problem: Problem, spec: DesignSpec, law: Law) -> int | None:
    """The most points with which a law like this one fits `export.processor`, or else 0."""
    two, three = (budget(problem, spec, _with_points(law, points)) for points in (2, 3))
    if not (two and three):
        return None
    pairs = zip(two.loads, three.loads, strict=True)
    return max(0, min(math.floor(2 + (1 - a) / (b - a)) for a, b in pairs if b > a))
