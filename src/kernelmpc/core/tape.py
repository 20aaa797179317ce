"""Straight-line arithmetic that a controller stores, so that evaluating it needs no CasADi."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.operations import ON_ARRAYS, on_finite_numbers

if TYPE_CHECKING:
    import casadi as ca


@dataclass(frozen=True)
class Tape:
    """A list of operations. Values are numbered: the inputs first, then one for each step.

    Attributes:
        inputs: how many there are.
        steps: ("const", number), or an operation's name and the numbers of its operands.
        outputs: the numbers of the results.
    """

    inputs: int
    steps: Sequence[Sequence[Any]]
    outputs: Sequence[int]

    @property
    def constants(self) -> int:
        """How many numbers the tape stores."""
        return sum(step[0] == "const" for step in self.steps)

    @cached_property
    def _last_use(self) -> dict[int, int]:
        steps = [(k, step) for k, step in enumerate(self.steps) if step[0] != "const"]
        return {i: k for k, step in steps for i in step[1:]} | dict.fromkeys(self.outputs, -1)

    def run(
        self, inputs: Sequence[Any], constant: Callable[[float], Any], apply: Callable[..., Any]
    ) -> list[Any]:
        """The outputs in any arithmetic, given as `constant(number)` and `apply(name, *values)`."""
        values, last = list(inputs), self._last_use
        for k, (name, *operands) in enumerate(self.steps):
            if name == "const":
                values.append(constant(float(operands[0])))
                continue
            values.append(apply(name, *[values[i] for i in operands]))
            # Dropping what is done with keeps a batch in the cache.
            for i in operands:
                if last[i] == k:
                    values[i] = None
        return [values[i] for i in self.outputs]

    def __call__(self, *parts: Array) -> Array:
        """(..., outputs) from arrays that make up (..., inputs)."""
        x = np.concatenate(parts, axis=-1, dtype=float)
        results = np.empty((*x.shape[:-1], len(self.outputs)))
        with np.errstate(all="ignore"):
            # numpy's scalars are several times faster than its arrays of one.
            columns = x.ravel() if x.size == self.inputs > 0 else np.moveaxis(x, -1, 0)
            values = self.run(list(columns), np.float64, lambda name, *v: ON_ARRAYS[name](*v))
        for i, value in enumerate(values):
            results[..., i] = value
        return results

    def expression(self, *parts: "ca.SX") -> "ca.SX":
        """The outputs as a CasADi vector, from vectors that make up the inputs."""
        import casadi as ca

        def apply(name: str, *values: ca.SX) -> ca.SX:
            build = ca.SX.unary if len(values) == 1 else ca.SX.binary
            return build(getattr(ca, f"OP_{name.upper()}"), *values)

        x = ca.vertcat(ca.SX(0, 1), *parts)
        inputs = [x[i] for i in range(self.inputs)]
        return ca.vertcat(ca.SX(0, 1), *self.run(inputs, ca.SX, partial(on_finite_numbers, apply)))
