"""Recording what numpy code computes, as a tape.

The law is written once, for arrays. Given an array of `Symbol`s in place of numbers, the same code
records its operations, and CasADi's expression, the single call, the C and the proof all follow
from that record. Such code may use + − * / @, whole powers, sums, indexing, `apply` and `replay`.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.operations import ON_ARRAYS
from kernelmpc.core.tape import Tape

if TYPE_CHECKING:
    import casadi as ca


def _operator(name: str, *, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Symbol", other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return record(name, other, self) if reflected else record(name, self, other)

    return method


@dataclass(eq=False, slots=True)
class Symbol:
    """An input, or the result of an operation.

    Attributes:
        known: all symbols of this recording, in their order, by operation and operands.
        name: what printed code calls it.
    """

    known: dict[Hashable, "Symbol"] = field(repr=False)
    operation: Hashable = None
    operands: "tuple[Symbol | float, ...]" = field(default=(), repr=False)
    name: str | None = None

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", reflected=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", reflected=True)

    def __neg__(self) -> Any:
        return record("neg", self)

    def __pow__(self, power: int) -> Any:
        return math.prod([self] * power)


@dataclass(frozen=True)
class Listing(Tape):
    """A tape in which some values have names, by their numbers."""

    names: dict[int, str] = field(default_factory=dict)


# The second operand that leaves the first as it is.
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "at_least": -math.inf, "at_most": math.inf}


def _simplified(operation: Hashable, a: Any, b: Any = None, *others: Any) -> Any:
    """The result, if a finite operand makes the operation needless. Else None."""
    if operation in ("add", "mul") and not isinstance(a, Symbol):
        a, b = b, a
    if operation in _NEUTRAL and b == _NEUTRAL[str(operation)]:
        return a
    if (operation == "mul" and b == 0) or (operation == "add" and b in (math.inf, -math.inf)):
        return b
    if operation == "where" and b is others[0]:
        return b
    if operation == "mul" and not isinstance(b, Symbol) and a.operation == "mul":
        factors = sorted(a.operands, key=lambda value: isinstance(value, Symbol))
        if not isinstance(factors[0], Symbol):
            # A scale and its inverse cancel, but for a rounding.
            product = factors[0] * b
            return record("mul", factors[1], 1 if abs(product - 1) < 3e-16 else product)
    if operation == "add" and isinstance(b, Symbol):
        return _choice(a, b) or _choice(b, a)
    return record("sq", a) if operation == "mul" and a is b else None


def _choice(yes: Symbol, no: Symbol) -> Symbol | None:
    """The sum as `where`, if it is one: CasADi writes (c ? a : 0) + (!c ? b : 0)."""
    if not yes.operation == no.operation == "if_else_zero":
        return None
    (test, a), (opposite, b) = yes.operands, no.operands
    negated = isinstance(opposite, Symbol) and opposite.operation == "not"
    return record("where", test, a, b) if negated and opposite.operands[0] is test else None  # type: ignore[union-attr]


def record(operation: Hashable, *operands: Any) -> Any:
    """One operation on symbols and numbers. On numbers alone it gives a number."""
    values = tuple(v if isinstance(v, Symbol) else float(v) for v in operands)
    symbol = next((v for v in values if isinstance(v, Symbol)), None)
    if symbol is None:
        with np.errstate(all="ignore"):
            return float(ON_ARRAYS[str(operation)](*np.array(values, float)))
    if (result := _simplified(operation, *values)) is not None:
        return result
    return symbol.known.setdefault((operation, values), Symbol(symbol.known, operation, values))


def is_traced(*arrays: Any) -> bool:
    """Whether any of these is an array that may hold symbols."""
    return any(isinstance(array, np.ndarray) and array.dtype == object for array in arrays)


def apply(name: str, *arrays: Any) -> Any:
    """An operation of `ON_ARRAYS`, entry by entry, on numbers or symbols."""
    if is_traced(*arrays):
        with np.errstate(all="ignore"):
            return np.frompyfunc(partial(record, name), len(arrays), 1)(*arrays)
    return ON_ARRAYS[name](*arrays)


def replay(tape: Tape, *parts: Array) -> Array:
    """`tape(*parts)` on numbers or symbols, each part (batch, size)."""
    if not is_traced(*parts):
        return tape(*parts)
    return np.array([tape.run(list(row), float, record) for row in np.hstack(parts)], object)


def named(name: str, array: Array) -> Array:
    """The array itself. Printed code calls its entries name0, name1 and so on."""
    for i, value in enumerate(array.ravel() if is_traced(array) else []):
        if isinstance(value, Symbol) and value.name is None:
            value.name = f"{name}{i}"
    return array


def _listing(inputs: list[Symbol], symbols: list[Symbol], results: list[Any]) -> Listing:
    """Only the steps that the results need."""
    needed = set(results)
    for symbol in reversed(symbols):
        if symbol in needed:
            needed.update(symbol.operands)
    numbers: dict[Any, int] = {symbol: i for i, symbol in enumerate(inputs)}
    steps: list[tuple[Any, ...]] = []

    def number(value: Any) -> int:
        if value not in numbers:
            known = isinstance(value, Symbol)
            steps.append(
                (value.operation, *map(number, value.operands)) if known else ("const", value)
            )
            numbers[value] = len(numbers)
        return numbers[value]

    names = {number(s): s.name for s in symbols if s in needed}
    outputs = list(map(number, results))
    return Listing(len(inputs), steps, outputs, {i: name for i, name in names.items() if name})


def trace(function: Callable[..., Array], *sizes: int) -> Listing:
    """The tape of a function from arrays (1, size) to one array."""
    known: dict[Hashable, Symbol] = {}
    parts = [[Symbol(known) for _ in range(size)] for size in sizes]
    with np.errstate(all="ignore"):
        results = function(*(np.array([part], object) for part in parts)).ravel().tolist()
    return _listing([symbol for part in parts for symbol in part], list(known.values()), results)


def simplified(tape: Tape) -> Listing:
    """The same function, up to rounding, in fewer operations and divisions."""

    def step(name: str, *values: Any) -> Any:
        if name == "div" and not isinstance(values[1], Symbol) and values[1]:
            return record("mul", values[0], 1 / values[1])
        return record(name, *values)

    return trace(lambda x: np.array(tape.run(list(x[0]), float, step), object), tape.inputs)


def symbolic(function: Callable[..., Array], *vectors: "ca.SX") -> "ca.SX":
    """A function from arrays (1, size) to one array, applied to CasADi vectors."""
    return trace(function, *(vector.numel() for vector in vectors)).expression(*vectors)
