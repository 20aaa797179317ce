"""The memory round a law: past inputs and, with sensors, the estimate of the state."""

from dataclasses import dataclass

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.controller.law import Law
from kernelmpc.controller.tape import Tape


@dataclass(frozen=True)
class StepFunction:
    """One tick: z = observe(memory, y), u = law(z), memory = remember(memory, z, u, read).

    Attributes:
        readings: names of the entries of y.
        memory: its value before the first tick.
        coast: z from the memory alone, for a tick whose reading is not finite. `read` is then 0.
    """

    readings: tuple[str, ...]
    memory: Array
    observe: Tape
    coast: Tape
    remember: Tape

    @classmethod
    def around(cls, law: Law, arguments: tuple[str, ...]) -> "StepFunction":
        """The loop of a controller that stores none. Past inputs start at their target."""
        n, held, nu = len(arguments), len(law.previous), len(law.limits)
        read, rest = n - held, law.origin[0].tolist()
        constants = [("const", value) for value in rest[:read]]
        order = [*range(held, n), *range(held)]
        return cls(
            arguments[:read],
            np.array(rest[read:]),
            Tape(n, [], order),
            Tape(held, constants, order),
            Tape(held + n + nu + 1, [], (held + n + law.remembered).tolist()),
        )

    def tick(self, law: Law, memory: Array, y: Array) -> tuple[Array, Array, Array]:
        """The argument, the input and the next memory, for a batch of memories and readings."""
        with np.errstate(all="ignore"):
            z = self.observe(memory, y)
            if not (read := np.isfinite(np.c_[y, z]).all(1, keepdims=True)).all():
                z = np.where(read, z, self.coast(memory))
            u = law(z)
            after = self.remember(memory, z, u, read)
        return z, u, np.where(np.isfinite(after).all(1, keepdims=True), after, self.memory)
