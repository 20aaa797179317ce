"""The memory round a law: past inputs and, with sensors, the estimate of the state."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.controller.law import Law
from kernelmpc.controller.tape import Tape
from kernelmpc.controller.unrolled import Unrolled


@dataclass(frozen=True)
class StepFunction:
    """One tick: z = observe(memory, y), u = law(z), memory = remember(memory, z, u, read).

    Only `remember` depends on u. So if the actuator gets another input, it alone is run again.

    Attributes:
        readings: names of the entries of y.
        memory: its value before the first tick.
        coast: z from the memory alone, for a tick whose reading is not finite. `read` is then 0.
        extra: how many numbers `observe` and `coast` give after z, for `remember` alone.
    """

    readings: tuple[str, ...]
    memory: Array
    observe: Tape
    coast: Tape
    remember: Tape
    extra: int = 0

    @classmethod
    def around(cls, law: Law, arguments: tuple[str, ...]) -> "StepFunction":
        """The loop of a controller that stores none. Past inputs start at their target."""
        n, held, nu = len(arguments), len(law.previous), len(law.limits)
        read, rest = n - held, law.reference(law.schedule.ranges.mean(1)[None])[0][0].tolist()
        constants = [("const", value) for value in rest[:read]]
        order = [*range(held, n), *range(held)]
        return cls(
            arguments[:read],
            np.array(rest[read:]),
            Tape(n, [], order),
            Tape(held, constants, order),
            Tape(held + n + nu + 1, [], (held + n + law.remembered).tolist()),
        )

    def unrolled(self) -> "StepFunction":
        """The same, and quick on a single run."""
        observe, coast, remember = map(Unrolled.of, (self.observe, self.coast, self.remember))
        return replace(self, observe=observe, coast=coast, remember=remember)

    def argument(self, estimate: Array) -> Array:
        """The law's part z of an estimate."""
        return estimate[:, : estimate.shape[1] - self.extra]

    def estimate(self, memory: Array, y: Array) -> tuple[Array, Array]:
        """(batch, n + extra), and (batch, 1) whether the readings (batch, readings) were used."""
        z = self.observe(memory, y)
        read = np.isfinite(np.concatenate([y, z], axis=1)).all(1, keepdims=True)
        return z if read.all() else np.where(read, z, self.coast(memory)), read

    def after(self, memory: Array, estimate: Array, u: Array, read: Array) -> Array:
        """The next memory, once the actuator has got u. One that overflows starts over."""
        after = self.remember(memory, estimate, u, read)
        return np.where(np.isfinite(after).all(1, keepdims=True), after, self.memory)

    def tick(
        self, law: Callable[[Array], Array], memory: Array, y: Array
    ) -> tuple[Array, Array, Array]:
        """The argument, the input and the next memory, for a batch of memories and readings."""
        estimate, read = self.estimate(memory, y)
        with np.errstate(all="ignore"):
            u = law(z := self.argument(estimate))
        return z, u, self.after(memory, estimate, u, read)
