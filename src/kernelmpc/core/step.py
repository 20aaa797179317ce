"""All that a controller does round its law: the estimator before it, and the actuator after it."""

from dataclasses import dataclass, replace

from kernelmpc.core.arrays import Array
from kernelmpc.core.tape import Tape
from kernelmpc.core.unrolled import Unrolled

# The statuses of a step. The higher one wins.
GOOD, OUTSIDE, UNREAD = range(3)
# Squares of larger numbers overflow.
HUGE = 1e100
TAPES = ("begin", "hold", "remember", "observe", "coast", "act")


@dataclass(frozen=True)
class StepFunction:
    """The tapes of one tick, which step.c.j2 and `Running` call alike:

        memory = remember(memory, estimate, commanded, applied)     of the last tick
        estimate = observe(memory, y), or coast(memory) if that is not finite
        commanded = law(estimate)
        applied = act(memory, estimate, commanded)

    A tick is remembered when the next begins, so `applied` can be replaced at no cost until then.
    An estimate begins with the law's argument, and ends with a status.

    Attributes:
        readings: names of the entries of y.
        held: the input that is taken to have been applied before the first tick.
        begin, hold: the memory of the first tick, from its y, or from an input that was told.
    """

    readings: tuple[str, ...]
    held: Array
    begin: Tape
    hold: Tape
    remember: Tape
    observe: Tape
    coast: Tape
    act: Tape

    @property
    def tapes(self) -> dict[str, Tape]:
        return {name: getattr(self, name) for name in TAPES}

    def unrolled(self) -> "StepFunction":
        """The same, and quick on a single run."""
        return replace(self, **{name: Unrolled.of(tape) for name, tape in self.tapes.items()})  # type: ignore[arg-type]
