"""A controller with its memory, as `Controller.start` returns it."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.step import TOLD, StepFunction

# Squares of larger arguments overflow.
HUGE = 1e100


class Running:
    """NAME_step and NAME_applied in Python, for one run or for a batch of runs.

    The first call fixes the number of runs. Results have a row for each, if y has.

    Attributes:
        readings: names of the entries of y: the sensors, or else the states, then the parameters.
        argument: what the law was last called with.
        status: of the last step. 2 if a reading was not finite and so was not used, else 0.
    """

    def __init__(
        self,
        law: Callable[[Array], Array],
        loop: StepFunction,
        inputs: tuple[str, ...],
        past: dict[int, int],
    ) -> None:
        self._law, self._loop, self._inputs, self._past = law, loop, inputs, past
        self.readings = loop.readings
        self.argument: Array | None = None
        self.status: int | Array = 0
        self._memory: Array | None = None
        # Of the last step: the memory before it, the estimate, and whether it read.
        self._last: tuple[Array, Array, Array] | None = None

    def _rows(self, letter: str, values: ArrayLike, names: tuple[str, ...]) -> tuple[Array, bool]:
        """The values as (runs, names) with NaN for any that is huge, and whether it is a batch."""
        try:
            array = np.asarray(values, dtype=float)
            batch = array.ndim == 2 and array.shape[1] == len(names)
            rows = array if batch else array.reshape(1, len(names))
        except (TypeError, ValueError):
            raise KernelMpcError(
                f"{letter} must hold {len(names)} numbers: {', '.join(names)}. "
                "A batch has one such row for each run."
            ) from None
        if self._memory is not None and len(rows) != len(self._memory):
            raise KernelMpcError(
                f"{letter} is for {len(rows)} runs, and the first call was for "
                f"{len(self._memory)}. Call start() again for another batch."
            )
        return np.where(np.abs(rows) < HUGE, rows, np.nan), batch

    def _before(self, runs: int) -> Array:
        return np.tile(self._loop.memory, (runs, 1)) if self._memory is None else self._memory

    def __call__(self, y: ArrayLike) -> Array:
        """The input to apply now: (inputs,) from (readings,), or (runs, inputs) from a batch."""
        rows, batch = self._rows("y", y, self.readings)
        memory = self._before(len(rows))
        estimate, read = self._loop.estimate(memory, rows)
        z = self._loop.argument(estimate)
        with np.errstate(all="ignore"):
            u = self._law(z)
        self._last = memory, estimate, read
        self._memory = self._loop.after(memory, estimate, u, read)
        status = np.where(read[:, 0], 0, 2)
        self.argument, self.status = (z.copy(), status) if batch else (z[0].copy(), int(status[0]))
        return u if batch else u[0]

    def applied(self, u: ArrayLike) -> None:
        """Say that the actuator got u in place of what the last call returned.

        The estimate and the rate limits then follow u, so nothing winds up. Before the first call,
        it says what the actuator has been holding. A row that is not finite is ignored.

        Args:
            u: (inputs,), or (runs, inputs).
        """
        rows, _ = self._rows("u", u, self._inputs)
        current = self._before(len(rows))
        if self._last:
            memory, estimate, read = self._last
            after = self._loop.after(memory, estimate, rows, read)
        else:
            after = current.copy()
            after[:, list(self._past)] = rows[:, list(self._past.values())]
            after[:, self._loop.counter] = TOLD
        self._memory = np.where(np.isfinite(rows).all(1, keepdims=True), after, current)
