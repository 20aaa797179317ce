"""A tape as a C99 function on numbers of the type `real`."""

import math
import textwrap
from collections.abc import Hashable

import numpy as np

from kernelmpc.core.printer import Printer
from kernelmpc.core.tape import Tape
from kernelmpc.export.shipped import KernelSum, stored


class CPrinter(Printer):
    """Prints one function, in float32 or float64."""

    definition, truth_definition = "const real {name} = {value};", "const int {name} = {value};"
    choice = "{test} ? {yes} : {no}"
    both, either, negation = "&&", "||", "!"

    def __init__(self, real: np.dtype) -> None:
        super().__init__()
        self._real, self.suffix = real, "f" if real == np.float32 else ""
        self._sums: dict[tuple[range, str], str] = {}

    def literal(self, value: float) -> str:
        if math.isnan(value):
            return "(real)NAN"
        return str(self._real.type(stored(value, self._real))) + self.suffix

    def call(self, operation: Hashable, operands: list[str]) -> str:
        if isinstance(operation, KernelSum):
            if operation.at_target:
                name = next(name for (at, _), name in self._sums.items() if at == operation.points)
                return f"{name}[NU + {operation.input}]"
            return f"{self._sum(operation.points, ', '.join(operands))}[{operation.input}]"
        call = super().call(operation, operands)
        return call if operation == "kernel" else call.replace("(", f"{self.suffix}(", 1)

    def _sum(self, points: range, x: str) -> str:
        """The array that holds a kernel sum. One loop fills it for all inputs."""
        if (points, x) not in self._sums:
            self._sums[points, x] = name = f"sum{len(self._sums)}"
            point = self.define(f"{{{x}}}", f"at_{name}[]").removesuffix("[]")
            self.lines.append(f"real {name}[SUMS];")
            self.lines.append(f"kernel_sum({point}, {points.start}, {points.stop}, {name});")
        return self._sums[points, x]

    def function(self, name: str, tape: Tape, parts: dict[str, int]) -> str:
        """`static void name(parts..., out)`. All is read before anything is written.

        Args:
            parts: the arrays that make up the tape's inputs, with their lengths.
        """
        inputs = [f"{part}[{i}]" for part, size in parts.items() for i in range(size)]
        results = self.outputs(tape, inputs)
        results = [self.define(text) if any(c in text for c in "[ ") else text for text in results]
        lines = self.lines + [f"out[{i}] = {text};" for i, text in enumerate(results)]
        # For AVX-512, GCC 12.2 stores the constants {a, a, 0, 0} as {a, a, a, a}, unless volatile.
        fixed = sum(
            i >= tape.inputs and tape.steps[i - tape.inputs][0] == "const" for i in tape.outputs
        )
        # Compilers warn of an array that is not used.
        code = " ".join(lines)
        unused = [f"(void){part};" for part in [*parts, "out"] if f"{part}[" not in code]
        wrapper = textwrap.TextWrapper(100, " " * 4, " " * 8, break_on_hyphens=False)
        body = "".join(f"{wrapper.fill(line)}\n" for line in unused + lines)
        arguments = "".join(f"const real *{part}, " for part in parts)
        return f"static void {name}({arguments}{'volatile ' * (fixed > 1)}real *out) {{\n{body}}}"
