"""A tape's operations in terms of the few that the machine encloses."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from kernelmpc.certify.proof_program import Graph, Node, NotApplicable, Operand, Rounding
from kernelmpc.core.operations import on_finite_numbers
from kernelmpc.core.tape import Tape
from kernelmpc.export.shipped import stored

_SAME = "add sub mul neg fabs fmax fmin sq inv sqrt exp log sin cos tan asin acos atan sinh cosh"
_EXACT = "assign neg fabs fmax fmin floor ceil sign copysign lt le eq ne not and or if_else_zero"
# What IEEE 754 rounds correctly. All else is libm's.
_BASIC = "add sub mul div sq twice inv sqrt"
# What is assumed of the target's libm, in units in the last place.
LIBM_ULPS = 4
_LARGEST_POWER = 1000


def _power(f: Any, x: Node, y: Node) -> Node:
    if y.value is None or not abs(y.value) <= _LARGEST_POWER:
        return f("exp", y * f("log", x))
    if y.value != round(y.value):
        return f("power", x, y)
    if y.value < 0:
        return f("inv", _power(f, x, x.graph.node(-y.value)))
    if y.value <= 1:
        return x if y.value else x.graph.node(1)
    even = f("sq", _power(f, x, x.graph.node(y.value // 2)))
    return even * x if y.value % 2 else even


def _fmod(f: Any, x: Node, y: Node) -> Node:
    whole = f("floor", f("fabs", x / y)) * f("fabs", y)
    return f("select", f("negative", x), x + whole, x - whole)


def _hypot(f: Any, x: Node, y: Node) -> Node:
    return f("sqrt", f("sq", x) + f("sq", y))


def _truth(f: Any, x: Node) -> Node:
    return f("select", x, 1, 0)


# Identities of real numbers. Where one fails, as atan2's does on its cut, nothing is enclosed.
_RULES: dict[str, Callable[..., Node]] = {
    **{n: lambda f, *v, n=n: f(n, *v) for n in [*_SAME.split(), "tanh", "erf", "floor"]},
    "assign": lambda f, x: x,
    "twice": lambda f, x: x * 2,
    "div": lambda f, x, y: x / y,
    "pow": _power,
    "constpow": _power,
    "expm1": lambda f, x: f("exp", x) - 1,
    "log1p": lambda f, x: f("log", x + 1),
    "asinh": lambda f, x: f("log", x + f("sqrt", f("sq", x) + 1)),
    "acosh": lambda f, x: f("log", x + f("sqrt", f("sq", x) - 1)),
    "atanh": lambda f, x: (f("log", x + 1) - f("log", -x + 1)) * 0.5,
    "hypot": _hypot,
    "atan2": lambda f, y, x: f("atan", y / (_hypot(f, x, y) + x)) * 2,
    "ceil": lambda f, x: -f("floor", -x),
    "fmod": _fmod,
    "sign": lambda f, x: f("select", f("negative", x), -1, f("negative", -x)),
    "copysign": lambda f, x, y: f("select", f("negative", y), -f("fabs", x), f("fabs", x)),
    "lt": lambda f, x, y: f("negative", x - y),
    "le": lambda f, x, y: f("select", f("negative", y - x), 0, 1),
    "eq": lambda f, x, y: f("select", x - y, 0, 1),
    "ne": lambda f, x, y: _truth(f, x - y),
    "not": lambda f, x: f("select", x, 0, 1),
    "and": lambda f, x, y: f("select", x, _truth(f, y), 0),
    "or": lambda f, x, y: f("select", x, 1, _truth(f, y)),
    "if_else_zero": lambda f, test, x: f("select", test, x, 0),
}


class Arithmetic:
    """Operations on the nodes of a graph, in real numbers."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def constant(self, value: float) -> Node:
        return self.graph.node(value)

    def __call__(self, name: str, *operands: Operand) -> Node:
        if name not in _RULES:
            raise NotApplicable(f"there is no enclosure for the operation '{name}'")
        nodes = [v if isinstance(v, Node) else self.constant(v) for v in operands]
        # An infinite constant has no enclosure, but it is a common way to say "no limit".
        idle = {"fmin": math.inf, "fmax": -math.inf}.get(name)
        if idle and len(others := [node for node in nodes if node.value != idle]) == 1:
            return others[0]
        return _RULES[name](self._apply, *nodes)

    def _apply(self, name: str, *operands: Operand) -> Node:
        """A plant's tests mostly join the pieces of a table, and are not worth a fork."""
        return self.graph.apply(name, *operands, forked=name == "floor")

    def run(self, tape: Tape, inputs: Sequence[Node]) -> list[Node]:
        return tape.run(inputs, self.constant, partial(on_finite_numbers, self))


class Rounded(Arithmetic):
    """Operations as the exported C does them, in float32 or float64."""

    def __init__(self, graph: Graph, precision: str) -> None:
        super().__init__(graph)
        self._real = np.dtype(precision)
        info = np.finfo(self._real)
        self.unit, self._tiny = float(info.eps) / 2, float(info.tiny)

    def rounding(self, relative: float, absolute: float = 0) -> Rounding:
        """Both in units of the rounding error u. The least normal number covers underflow."""
        least = max(LIBM_ULPS * self._tiny, 2.0**-400)
        return Rounding(
            relative * self.unit, absolute * self.unit + least, self._real.itemsize == 4
        )

    def _apply(self, name: str, *operands: Operand) -> Node:
        return self.graph.apply(name, *operands, forked=name in ("floor", "negative"))

    def constant(self, value: float) -> Node:
        return self.graph.node(value if math.isinf(value) else stored(value, self._real))

    def __call__(self, name: str, *operands: Operand) -> Node:
        exact = super().__call__(name, *operands)
        if name in _EXACT.split() or exact in operands or exact.value is not None:
            return exact
        rounding = self.rounding(1 if name in _BASIC.split() else 2 * LIBM_ULPS)
        return self.graph.apply(exact.name, *exact.operands, rounding=rounding)
