"""What NAME_step takes of a microcontroller, estimated without a cross-compiler.

The operations of the C are counted, and priced from prices.csv. benchmarks/README.md says how that
table is made, and holds the estimate against emulators.
"""

import csv
import math
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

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
    rows = list(csv.DictReader(PRICES.read_text("utf-8").splitlines()))
    if (key := f"{processor} {precision} {column}") not in rows[0]:
        raise ProblemError(
            ("export", "precision"), f"the {processor} cannot compute in {precision}"
        )
    return {row["operation"]: float(row[key] or "inf") for row in rows}


def counted(source: CSource, processor: str) -> tuple[Operations, Operations, tuple[int, int, int]]:
    """The operations of the longest step, those of the text, and `Program.numbers`."""
    prices = _prices(processor, source.real.name, "cycles")
    program = Program(source.declarations() + source.code() + source.step(), prices)
    once = Operations(step=1)
    return (
        program.longest(f"{source.prefix}_step") + once,
        program.written() + once,
        program.numbers(),
    )


def estimate(source: CSource, processor: str) -> tuple[int, int, int]:
    """The worst cycles of NAME_step, and the bytes of flash and RAM that it needs."""
    longest, written, (tables, state, arrays) = counted(source, processor)
    prices, size = partial(_prices, processor, source.real.name), source.real.itemsize
    if lacking := [name for name in written if math.isinf(prices("cycles")[name])]:
        cause = f"the C library of the {processor} lacks {', '.join(lacking)}, which the model uses"
        raise ProblemError(("export", "processor"), cause)

    def total(column: str, operations: Operations) -> int:
        return math.ceil(sum(prices(column)[name] * count for name, count in operations.items()))

    # The sine and the cosine share nearly all their code.
    routines = Operations({"sin" if name == "cos" else name for name in written})
    flash = total("code", written) + total("library", routines) + size * tables
    # An AVR keeps constant tables in RAM too.
    numbers = state + arrays + tables * (processor == "atmega328p")
    return total("cycles", longest), flash, size * numbers + total("stack", written)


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
    centres, widths, weights = (np.full((points, size), 0.7) for size in (n, n, nu))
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
