"""The memory round a law: past inputs and, with sensors, the estimate of the state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.core.tape import Tape
from kernelmpc.core.unrolled import Unrolled

# The count of a loop that knows its past inputs, and has yet to take its first reading.
TOLD = 0.5


def past_inputs(law: Law, arguments: Sequence[str], inputs: Sequence[str]) -> dict[int, int]:
    """For each entry of z that is a past value of an input, which input that is."""
    places = {}
    for i, first in zip(law.remembered.tolist(), law.previous.tolist(), strict=True):
        places[first], at = i, first + 1
        while at < len(arguments) and arguments[at] == f"{inputs[i]}_prev{at - first + 1}":
            places[at], at = i, at + 1
    return places


@dataclass(frozen=True)
class StepFunction:
    """One tick: z = observe(memory, y), u = law(z), memory = remember(memory, z, u, read).

    Only `remember` depends on u. So if the actuator gets another input, it alone is run again.

    Attributes:
        readings: names of the entries of y.
        memory: its value before the first tick. It begins with the z that is expected next, and
            a count of the ticks. While that is 0, `observe` fills in the past inputs.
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
        n, nu = len(arguments), len(law.limits)
        read, rest = n - len(law.previous), law.reference(law.schedule.ranges.mean(1)[None])[0][0]
        # `remember` keeps the memory, but for the past inputs.
        after = np.arange(n + 1)
        after[law.previous] = 2 * n + 1 + law.remembered
        return cls(
            arguments[:read],
            np.r_[rest, 0],
            Tape(n + 1 + read, [], [*range(n + 1, n + 1 + read), *range(read, n)]),
            Tape(n + 1, [], list(range(n))),
            Tape(2 * n + nu + 2, [], after.tolist()),
        )

    @property
    def counter(self) -> int:
        """Where the memory counts the first ticks."""
        return len(self.observe.outputs) - self.extra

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
