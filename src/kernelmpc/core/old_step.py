"""The step of a controller.json of formats 1 to 3, as a `StepFunction`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.core.step import GOOD, HUGE, UNREAD, StepFunction
from kernelmpc.core.tape import Tape
from kernelmpc.core.tracing import apply, replay, trace

# The count of a memory that knows its past inputs, and has yet to take its first reading.
_TOLD = 0.5


@dataclass(frozen=True)
class OldStep:
    """z = observe(memory, y), u = law(z), memory = remember(memory, z, u, read).

    Attributes:
        memory: before the first tick. It begins with the z that is expected, and a count of ticks.
        coast: z from the memory alone, if a reading is not finite. `read` is then 0.
    """

    readings: tuple[str, ...]
    memory: Array
    observe: Tape
    coast: Tape
    remember: Tape

    @classmethod
    def around(cls, law: Law, arguments: tuple[str, ...]) -> "OldStep":
        """For a controller that stores no step. Past inputs start at their target."""
        n, nu = len(arguments), len(law.limits)
        read = n - len(law.previous)
        after = np.arange(n + 1)
        after[law.previous] = 2 * n + 1 + law.remembered
        return cls(
            arguments[:read],
            np.r_[_middle_target(law)[0], 0],
            Tape(n + 1 + read, [], [*range(n + 1, n + 1 + read), *range(read, n)]),
            Tape(n + 1, [], list(range(n))),
            Tape(2 * n + nu + 2, [], after.tolist()),
        )

    def converted(self, law: Law, arguments: Sequence[str], inputs: Sequence[str]) -> StepFunction:
        size, estimated, nu = len(self.memory), len(self.observe.outputs) + 1, len(inputs)

        def hold(u: Array) -> Array:
            memory = self.memory.astype(object)
            memory[len(arguments)] = _TOLD
            for i, first in zip(law.remembered.tolist(), law.previous.tolist(), strict=True):
                memory[first], at = u[0, i], first + 1
                while at < len(arguments) and arguments[at] == f"{inputs[i]}_prev{at - first + 1}":
                    memory[at], at = u[0, i], at + 1
            return memory

        def remember(memory: Array, estimate: Array, _: Array, u: Array) -> Array:
            read = apply("eq", estimate[:, -1:], GOOD)
            after = replay(self.remember, memory, estimate[:, :-1], u, read)
            return apply("where", _moderate(after), after, self.memory)

        def observe(memory: Array, y: Array) -> Array:
            status = apply("where", _moderate(y), GOOD, np.nan)
            return np.c_[replay(self.observe, memory, y), status]

        return StepFunction(
            self.readings,
            np.clip(_middle_target(law)[1], *law.limits.T),
            begin=trace(lambda _: self.memory, len(self.readings)),
            hold=trace(hold, nu),
            remember=trace(remember, size, estimated, nu, nu),
            observe=trace(observe, size, len(self.readings)),
            coast=trace(lambda memory: np.c_[replay(self.coast, memory), UNREAD], size),
            act=trace(lambda _, __, commanded: commanded, size, estimated, nu),
        )


def _middle_target(law: Law) -> list[Array]:
    return [part[0] for part in law.reference(law.schedule.ranges.mean(1)[None])]


def _moderate(values: Array) -> Array:
    return apply("lt", apply("fabs", values).sum(1, keepdims=True), HUGE)
