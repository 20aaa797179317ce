"""How far another compiler or libm may move the controller's results.

Each row is computed once in float64, and in several copies whose operations all err by many
roundings. The copies' spread then covers cancellation, and decisions that are too close to call.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.kernels import KERNELS
from kernelmpc.core.law import Law
from kernelmpc.core.operations import FORMS, FUNCTIONS, ON_ARRAYS
from kernelmpc.core.step import StepFunction
from kernelmpc.core.tape import Tape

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


def law_error(law: Law, z: Array, real: np.dtype) -> Array:
    """(batch, inputs): a bound on what rounding and another libm can change in the law."""
    features = law.prior(z)[0]
    blur = np.abs(z) + np.abs(z - features * law.scale)
    sensitivity = 1 + (blur / law.scale * law.stretches.max(0, initial=1)).sum(1, keepdims=True)
    if KERNELS[law.kernel].family == "angular":
        # The arcsine is steep where a state and a centre are both far out.
        sensitivity += np.abs(law.stretches * law.centres).max(initial=0)
    offsets = np.abs(law.offset).sum(0) + np.abs(law.reference(z[:, law.parameters])[1])
    size = offsets + blur @ np.abs(law.gain).sum(0).T
    if law.target and len(law.parameters):
        # A target that solves a small QP may lose digits, which everything after it sees.
        size, sensitivity = 10 * size, 10 * sensitivity
    if law.safety_filter:
        # It divides the rounding of a prediction by the effect of an input on one step.
        size += 100 * np.abs(law(z)).max(0)
    return 16 * float(np.finfo(real).eps) * (size + sensitivity * np.abs(law.weights).sum(0))


class Noise:
    """Rounding errors in the precision `real`, for batches that `copied` has made."""

    def __init__(self, real: np.dtype) -> None:
        self._real, self._eps = real, float(np.finfo(real).eps)
        self._rng = np.random.default_rng(0)

    def _unit(self, shape: tuple[int, ...]) -> Array:
        unit = self._rng.uniform(-1, 1, shape)
        unit[::COPIES] = 0
        return unit

    def operation(self, name: str, *operands: Any) -> Any:
        exact = ON_ARRAYS[name](*operands)
        if name not in _ROUNDING or not np.ndim(exact):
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

    def law(self, law: Law, z: Array) -> Array:
        u = law(z)
        return u + law_error(law, z, self._real) / 2 * self._unit(u.shape)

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
            values = self.run(list(x.T), np.float64, self.noise.operation)
        return np.array([np.broadcast_to(value, len(x)) for value in values]).reshape(-1, len(x)).T
