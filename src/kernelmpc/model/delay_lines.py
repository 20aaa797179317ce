"""Readings that come late, because the model runs ahead of the plant. See `transfer.py`."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model.equations import column


class DelayLines:
    """For each entry of a signal, its last values, newest first, all in one vector.

    Args:
        steps: the length of each entry's line, which may be 0.

    Attributes:
        entries, ages: for each place in the vector, whose value it holds, and of how long ago.
    """

    def __init__(self, steps: list[int]) -> None:
        self._steps, self._starts = steps, np.cumsum([0, *steps]).tolist()
        self.entries = [i for i, length in enumerate(steps) for _ in range(length)]
        self.ages = [age + 1 for length in steps for age in range(length)]

    def __len__(self) -> int:
        return len(self.entries)

    def filled(self, earlier: Callable[[int], ca.SX]) -> ca.SX:
        """The lines, from a function that gives the signal of so many steps ago."""
        signals = {age: earlier(age) for age in set(self.ages)}
        return column(signals[age][i] for i, age in zip(self.entries, self.ages, strict=True))

    def oldest(self, lines: ca.SX, signal: ca.SX) -> ca.SX:
        """The signal, with each entry as late as its line is long."""
        ends = enumerate(zip(self._steps, self._starts[1:], strict=True))
        return column(lines[end - 1] if steps else signal[i] for i, (steps, end) in ends)

    def shifted(self, lines: ca.SX, signal: ca.SX) -> ca.SX:
        """The lines one step later."""
        places = enumerate(zip(self.entries, self.ages, strict=True))
        return column(lines[at - 1] if age > 1 else signal[i] for at, (i, age) in places)

    def response(self, a: Array, c: Array, change: Array, ago: list[int]) -> Array:
        """How the lines of y = c x differ, if x⁺ = a x was changed some steps ago.

        Args:
            change: (n, m), the changes of x.
            ago: for each entry of y, how many steps ago that was.

        Returns:
            (len(self), m).
        """
        changes = [change]
        for _ in range(max(ago, default=0)):
            changes.append(a @ changes[-1])
        matrix = np.zeros((len(self), change.shape[1]))
        for at, (i, age) in enumerate(zip(self.entries, self.ages, strict=True)):
            if age <= ago[i]:
                matrix[at] = c[i] @ changes[ago[i] - age]
        return matrix
