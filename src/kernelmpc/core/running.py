"""A controller with its memory, as `Controller.start` returns it."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.step import GOOD, OUTSIDE, UNREAD, StepFunction


class Running:
    """NAME_step and NAME_applied in Python, for one run or for a batch of runs.

    The first call fixes the number of runs. Results have a row for each, if y has.

    Args:
        law: from arguments (runs, n) to inputs (runs, inputs).
        inputs: their names.
        box: (n, 2), the arguments that give status 0.

    Attributes:
        readings: names of the entries of y: the sensors, or else the states, then the parameters.
        argument: what the law was last called with.
        status: of the last step, as NAME_step returns it.
    """

    def __init__(
        self, law: Callable[[Array], Array], loop: StepFunction, inputs: tuple[str, ...], box: Array
    ) -> None:
        self._law, self._loop, self._inputs, self._box = law, loop, inputs, box
        self.readings = loop.readings
        self.argument: Array | None = None
        self.status: int | Array = GOOD
        # The last tick's memory, estimate and commanded input.
        self._last: tuple[Array, Array, Array] | None = None
        # Before the first tick, a row that has not been told is NaN.
        self._applied: Array | None = None

    def _rows(self, letter: str, values: ArrayLike, names: tuple[str, ...]) -> tuple[Array, bool]:
        """The values as (runs, names), and whether they are a batch."""
        try:
            array = np.asarray(values, dtype=float)
            batch = array.ndim == 2 and array.shape[1] == len(names)
            rows = array if batch else array.reshape(1, len(names))
        except (TypeError, ValueError):
            raise KernelMpcError(
                f"{letter} must hold {len(names)} numbers: {', '.join(names)}. "
                "A batch has one such row for each run."
            ) from None
        if self._applied is not None and len(rows) != len(self._applied):
            raise KernelMpcError(
                f"{letter} is for {len(rows)} runs, and the first call was for "
                f"{len(self._applied)}. Call start() again for another batch."
            )
        return rows, batch

    def _before(self, runs: int) -> Array:
        untold = self._applied is None
        return np.full((runs, len(self._inputs)), np.nan) if untold else np.asarray(self._applied)

    def __call__(self, y: ArrayLike) -> Array:
        """The input to apply now: (inputs,) from (readings,), or (runs, inputs) from a batch."""
        rows, batch = self._rows("y", y, self.readings)
        loop, before = self._loop, self._before(len(rows))
        if self._last:
            memory = loop.remember(*self._last, before)
        else:
            memory = np.where(_finite(before), loop.hold(before), loop.begin(rows))
            before = np.where(_finite(before), before, loop.held)
        estimate = loop.observe(memory, rows)
        if not (usable := _finite(estimate)).all():
            estimate = np.where(usable, estimate, loop.coast(memory))
        z, (low, high) = estimate[:, : len(self._box)], self._box.T
        status = np.maximum(estimate[:, -1], OUTSIDE * ((z < low) | (z > high)).any(1)).astype(int)
        with np.errstate(all="ignore"):
            commanded = self._law(z)
        if not (usable := _finite(commanded)).all():
            commanded, status[~usable[:, 0]] = np.where(usable, commanded, before), UNREAD
        self._last = memory, estimate, commanded
        u = loop.act(*self._last)
        self._applied = u.copy()
        self.argument, self.status = (z.copy(), status) if batch else (z[0].copy(), int(status[0]))
        return u if batch else u[0]

    def applied(self, u: ArrayLike) -> None:
        """Say that the actuator got u in place of what the last call returned.

        The estimate, the rate limits and the least times then follow u, so nothing winds up.
        Before the first call, it says what the actuator has been holding. A row that is not finite
        is ignored.

        Args:
            u: (inputs,), or (runs, inputs).
        """
        rows, _ = self._rows("u", u, self._inputs)
        self._applied = np.where(_finite(rows), rows, self._before(len(rows)))


def _finite(rows: Array) -> Array:
    return np.asarray(np.isfinite(rows).all(1, keepdims=True))
