"""What the step takes of a processor, as certificate.json records it."""

import math

from kernelmpc.core.records import Record
from kernelmpc.core.rounding import percent_up, up

# The rest of the period is for reading the sensors and driving the actuators.
_SHARE = 0.8
# Bytes of flash and of RAM. Those of a Cortex-M depend on the part.
_MEMORIES = {"atmega328p": (32768, 2048)}


class Budget(Record):
    """The estimated worst NAME_step on `export.processor`.

    Attributes:
        clock, cycles, share: in hertz, of one step, and the share of `dt` that those take.
        flash, ram: in bytes, with the library's routines, the state and the stack.
    """

    name: str
    clock: float
    cycles: int
    share: float
    flash: int
    ram: int

    @property
    def loads(self) -> tuple[float, float, float]:
        """Time, flash and RAM, each as a share of what the step may take."""
        flash, ram = _MEMORIES.get(self.name, (math.inf, math.inf))
        return self.share / _SHARE, self.flash / (_SHARE * flash), self.ram / (_SHARE * ram)

    @property
    def fits(self) -> bool:
        return max(self.loads) <= 1

    @property
    def sentence(self) -> str:
        """Whether it fits and, if not, what it would take."""
        time, *memory = self.loads
        verdict = "Fits" if self.fits else "Does NOT fit"
        text = (
            f"{verdict} the {self.name} at {self.clock / 1e6:g} MHz: a step takes up to "
            f"{self.cycles:,} cycles, which is {percent_up(self.share, 2)} of dt, with "
            f"{up(self.flash / 1024, 2)} kB of flash and {up(self.ram / 1024, 2)} kB of RAM "
            "(estimated)."
        )
        if time > 1:
            text += (
                f" To stay within {percent_up(_SHARE)} of dt, it needs "
                f"{up(time * self.clock / 1e6, 3)} MHz, or a dt {up(time, 3)} times as long."
            )
        return text + " It needs a chip with more memory." * (max(memory) > 1)
