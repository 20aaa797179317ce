"""A tape on one row, as straight-line Python, since numpy's overhead would be most of the time."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.printer import Printer
from kernelmpc.core.tape import Tape


class Unrolled(Tape):
    """A tape that is quick on a single row."""

    @classmethod
    def of(cls, tape: Tape) -> "Unrolled":
        return cls(tape.inputs, tape.steps, tape.outputs)

    def __reduce__(self) -> tuple[Any, ...]:
        # The cached function cannot be sent to another process.
        return Unrolled, (self.inputs, self.steps, self.outputs)

    @cached_property
    def _function(self) -> Callable[..., list[float]]:
        """Its code holds numbers and the names of known operations, and no text from a file."""
        printer, inputs = Printer(), [f"x{i}" for i in range(self.inputs)]
        results = ", ".join(printer.outputs(self, inputs))
        lines = [f"def call({', '.join(inputs)}):", *printer.lines, f"return [{results}]"]
        names = dict(vars(math))
        exec("\n ".join(lines), names)
        return names["call"]

    def one(self, values: list[float]) -> Array:
        """(outputs,) from the inputs."""
        try:
            return np.array(self._function(*values), float)
        except (ArithmeticError, ValueError):
            # Python raises where numpy and C give an infinity or a NaN.
            return super().__call__(np.array(values, float))

    def __call__(self, *parts: Array) -> Array:
        """(batch, outputs) from arrays that make up (batch, inputs)."""
        if len(parts[0]) != 1:
            return super().__call__(*parts)
        return self.one([value for part in parts for value in part[0].tolist()])[None]
