"""The past values of the inputs, which rate limits and `delay(U, time)` need."""

from typing import Any

import casadi as ca

from kernelmpc.spec import limits
from kernelmpc.spec.schema import ModelSpec, previous_name


class Delays:
    """The function `delay`. It makes each past value's symbol when that is first asked for.

    Attributes:
        past: for each input, the symbols of its past values, newest first.
    """

    def __init__(self, spec: ModelSpec, symbols: dict[str, Any]) -> None:
        self._dt, self._inputs = spec.plant.dt, {name: symbols[name] for name in spec.inputs}
        self.past: dict[str, list[Any]] = {name: [] for name in spec.inputs}
        for name, item in spec.inputs.items():
            self._remember(name, int(item.remembered))

    def _remember(self, name: str, steps: int) -> None:
        past = self.past[name]
        past += [ca.SX.sym(previous_name(name, k + 1)) for k in range(len(past), steps)]

    def __call__(self, value: Any, time: Any) -> Any:
        names = [name for name, u in self._inputs.items() if ca.is_equal(ca.SX(value), u)]
        if not names:
            raise ValueError(f"only an input can be delayed: {', '.join(self._inputs)}")
        if not ca.SX(time).is_constant() or not (ratio := float(time) / self._dt) >= 0:
            raise ValueError("a delay must be a constant, and not below 0")
        if ratio > limits.DELAY + 0.5:
            cause = f"a delay may be at most {limits.DELAY} steps, but this is {ratio:.6g}"
            raise ValueError(f"{cause}. Raise plant.dt")
        steps = round(ratio)
        if abs(ratio - steps) > 1e-6:
            nearest = " and ".join(f"{k * self._dt:.9g}" for k in (int(ratio), int(ratio) + 1))
            cause = f"the delay {float(time):g} is no multiple of dt = {self._dt:g}"
            raise ValueError(f"{cause}. The nearest are {nearest}")
        self._remember(names[0], steps)
        return self.past[names[0]][steps - 1] if steps else value
