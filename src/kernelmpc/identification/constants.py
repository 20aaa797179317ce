"""What a fit determines: the `uncertain` constants, and the inputs' unknown delays and gains."""

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca

from kernelmpc.model.schema import ModelSpec, delay_name, gain_name


@dataclass(frozen=True)
class Constant:
    """The fit works on its position, which goes from 0 to 1 through its range.

    If the range has one sign, the position is logarithmic. So a product of constants is a sum,
    and a range of several decades is searched evenly.
    """

    name: str
    key: tuple[str, str, str]
    range: tuple[float, float]
    nominal: float
    unit: str = ""

    def value(self, position: Any) -> Any:
        """For a number or for a symbol."""
        low, high = self.range
        if low * high > 0:
            return low * ca.exp(position * math.log(high / low))
        return low + position * (high - low)

    def position(self, value: float) -> float:
        low, high = self.range
        if low * high > 0:
            return math.log(value / low) / math.log(high / low)
        return (value - low) / (high - low)


def constants_of(spec: ModelSpec) -> list[Constant]:
    found = [
        Constant(name, ("uncertain", name, "range"), item.range, item.nominal_value, item.unit)
        for name, item in spec.uncertain.items()
    ]
    for name, item in spec.inputs.items():
        key, time = ("inputs", name), spec.plant.time_unit
        found += [
            Constant(delay_name(name), (*key, "delay"), item.delay_range, item.nominal_delay, time),
            Constant(gain_name(name), (*key, "gain"), item.gain, sum(item.gain) / 2),
        ]
    return [constant for constant in found if constant.range[0] < constant.range[1]]
