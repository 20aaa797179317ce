"""Straight-line arithmetic that a controller stores, so that evaluating it needs no CasADi."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kernelmpc.base.arrays import Array

_NUMPY = (
    "sqrt exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor "
    "ceil fabs sign pow atan2 hypot fmod copysign fmin fmax"
)


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: test(*values) * 1.0


# The names are those of CasADi's operations.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    **{name: getattr(np, name) for name in _NUMPY.split()},
    **{name: _truth(getattr(operator, name)) for name in ("lt", "le", "eq", "ne")},
    **{name: _truth(getattr(np, f"logical_{name}")) for name in ("not", "and", "or")},
    "assign": operator.pos,
    "div": np.divide,
    "inv": np.reciprocal,
    "sq": np.square,
    "twice": lambda a: a + a,
    "constpow": np.pow,
    "erf": np.vectorize(math.erf, otypes=[float]),
    "if_else_zero": lambda condition, a: np.where(condition != 0, a, 0.0),
}


@dataclass(frozen=True)
class Tape:
    """Values are numbered: the inputs first, then one for each step.

    Attributes:
        steps: ("const", number), or an operation's name and the numbers of its operands.
        outputs: the numbers of the results.
    """

    inputs: int
    steps: Sequence[Sequence[Any]]
    outputs: Sequence[int]

    @cached_property
    def _last_use(self) -> dict[int, int]:
        steps = [(k, step) for k, step in enumerate(self.steps) if step[0] != "const"]
        return {i: k for k, step in steps for i in step[1:]} | dict.fromkeys(self.outputs, -1)

    def _run(self, values: list[Any], constant: Any, apply: Callable[..., Any]) -> list[Any]:
        last = self._last_use
        for k, (name, *operands) in enumerate(self.steps):
            if name == "const":
                values.append(constant(float(operands[0])))
                continue
            values.append(apply(name, *[values[i] for i in operands]))
            # Dropping what is done with keeps a batch in the cache.
            for i in operands:
                if last[i] == k:
                    values[i] = None
        return [values[i] for i in self.outputs]

    def __call__(self, *parts: Array) -> Array:
        """(..., outputs) from arrays that make up (..., inputs)."""
        x = np.concatenate(parts, axis=-1, dtype=float)
        results = np.empty((*x.shape[:-1], len(self.outputs)))
        with np.errstate(all="ignore"):
            # numpy's scalars are several times faster than its arrays of one.
            columns = x.ravel() if x.size == self.inputs else x.T
            values = self._run(list(columns), np.float64, lambda name, *v: OPERATIONS[name](*v))
        for i, value in enumerate(values):
            results[..., i] = value
        return results

    def expression(self, *parts: Any) -> Any:
        """The same for CasADi vectors."""
        import casadi as ca

        def apply(name: str, *values: Any) -> Any:
            build = ca.SX.unary if len(values) == 1 else ca.SX.binary
            return build(getattr(ca, f"OP_{name.upper()}"), *values)

        return ca.vertcat(ca.SX(0, 1), *self._run(ca.vertsplit(ca.vertcat(*parts)), ca.SX, apply))
