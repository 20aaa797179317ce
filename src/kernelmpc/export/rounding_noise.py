"""How far another compiler or libm may move the controller's results.

Each row is computed once in float64, and in several copies whose operations all err by many
roundings. The copies' spread then covers cancellation, and decisions that are too close to call.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.kernels import KERNELS
from kernelmpc.core.law import Law
from kernelmpc.core.operations import FORMS, FUNCTIONS, ON_ARRAYS
from kernelmpc.core.step import StepFunction
from kernelmpc.core.tape import Tape
from kernelmpc.core.tracing import trace
from kernelmpc.export.shipped import stored

COPIES = 16
# The error of an operation in units of eps, and the slack as a multiple of the copies' spread.
_ERROR, _SLACK = 8, 4
_EXACT = {"assign", "neg", "fabs", "fmin", "fmax", "copysign"}
_ROUNDING = {*FORMS, *FUNCTIONS, "constpow"} - _EXACT


def copied(rows: Array) -> Array:
    """Each row `COPIES` times. The first copy is the one that is computed in float64."""
    return np.repeat(rows, COPIES, axis=0)


def by_copy(values: Array) -> Array:
    """(rows × COPIES, ...) as (COPIES, rows, ...)."""
    return values.reshape(-1, COPIES, *values.shape[1:]).swapaxes(0, 1)


def agreed(values: Array) -> Array:
    """For each row, the whole number that all copies give, or else −1."""
    copies = by_copy(values).astype(int)
    return np.where((copies == copies[0]).all(0), copies[0], -1)


class Noise:
    """Rounding errors in the precision `real`, for batches that `copied` has made."""

    def __init__(self, real: np.dtype) -> None:
        self._real, self._eps = real, float(np.finfo(real).eps)
        self._rng, self.constant = np.random.default_rng(0), cache(self._constant)

    def _unit(self, shape: tuple[int, ...]) -> Array:
        unit = self._rng.uniform(-1, 1, shape)
        unit[::COPIES] = 0
        return unit

    def _constant(self, value: float, rows: int) -> Array:
        values = np.full(rows, stored(value, self._real) if np.isfinite(value) else value)
        values[::COPIES] = value
        return values

    def operation(self, name: str, *operands: Any) -> Any:
        exact = ON_ARRAYS[name](*operands)
        if name not in _ROUNDING:
            return exact
        # A short result, such as a count, has not been rounded.
        error = _ERROR * self._eps * self._unit(exact.shape) * (exact.astype(np.float32) != exact)
        rounded = (exact * (1 + error)).astype(self._real).astype(float)
        rounded[::COPIES] = exact[::COPIES]
        return rounded

    def tape(self, tape: Tape) -> Tape:
        return _NoisyTape(tape.inputs, tape.steps, tape.outputs, self)

    def loop(self, loop: StepFunction) -> StepFunction:
        tapes: dict[str, Any] = {name: self.tape(tape) for name, tape in loop.tapes.items()}
        return replace(loop, **tapes)

    def law(self, law: Law) -> Callable[[Array], Array]:
        """The law as a policy, with the error of the C's own kernel routine too."""
        tape, routine = self.tape(trace(law, len(law.scale))), KERNELS[law.kernel].routine
        roundings = routine.relative + routine.absolute if routine else 0
        error = self._eps * roundings * np.abs(law.weights).sum(0) / 2
        return lambda z: tape(z) + error * self._unit((len(z), len(error)))

    def near(self, values: Array) -> Array:
        """(rows, ..., 2): each value, and how far a correct build may be from it."""
        copies = by_copy(values)
        spread = np.abs(copies - copies[0]).max(0) + _ERROR * self._eps * np.abs(copies[0])
        return np.stack([copies[0], np.nan_to_num(_SLACK * spread, nan=np.inf)], axis=-1)

    def digest(self, values: Array) -> tuple[Array, Array]:
        """Weights for (rows × COPIES, entries), and `near` for each row's weighted sum.

        Each entry is weighed by its own precision, so that none drowns in the others' rounding.
        """
        value, slack = np.moveaxis(self.near(values), -1, 0)
        usual = np.nan_to_num(np.quantile(slack, 0.75, axis=0, method="lower"))
        weights = self._eps * self._rng.uniform(1, 2, len(usual)) / np.maximum(usual, 1e-25)
        weights = np.where(usual > 0, weights, 1).astype(self._real).astype(float)
        return weights, np.c_[value @ weights, slack @ weights]


@dataclass(frozen=True)
class _NoisyTape(Tape):
    noise: Noise

    def __call__(self, *parts: Array) -> Array:
        x = np.concatenate(parts, axis=1, dtype=float)
        with np.errstate(all="ignore"):
            constant = partial(self.noise.constant, rows=len(x))
            return np.column_stack(self.run(list(x.T), constant, self.noise.operation))
