"""Straight-line programs for the machine that encloses them.

CasADi would fold constants and rearrange sums, each time with a rounding that nobody bounds. A
graph here changes only what is exact.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kernelmpc.core.arrays import Array

# sq, inv and sqrt, which IEEE 754 rounds correctly, come before all that need libm.
_NAMES = (
    "copy add sub mul neg fabs fmax fmin floor negative select gaussians "
    "sq inv sqrt power exp log sin cos tan asin acos atan sinh cosh tanh erf matern"
)
OPERATIONS = _NAMES.split()
# The result is rounded to a float; is used more than once; is a choice that may be forked.
FLAGS = {"SINGLE": 1, "SHARED": 2, "FORKED": 4}
_INSTRUCTION = np.dtype([("fields", np.int32, 6), ("errors", np.float64, 2)])


class NotApplicable(Exception):
    """The proof cannot treat this loop. The message says why."""


@dataclass(frozen=True)
class Rounding:
    """A result r may be off by relative |r| + absolute. `single` says that it is a float."""

    relative: float = 0.0
    absolute: float = 0.0
    single: bool = False


EXACT = Rounding()


@dataclass(frozen=True, eq=False)
class Node:
    """A real number: an input, a constant, or an operation on earlier nodes."""

    graph: "Graph"
    index: int
    name: str
    operands: tuple["Node", ...] = ()
    value: float | None = None
    rounding: Rounding = EXACT
    forked: bool = False
    table: Array | None = None

    def __add__(self, other: "Operand") -> "Node":
        return self.graph.apply("add", self, other)

    def __sub__(self, other: "Operand") -> "Node":
        return self.graph.apply("sub", self, other)

    def __mul__(self, other: "Operand") -> "Node":
        return self.graph.apply("mul", self, other)

    def __truediv__(self, other: "Operand") -> "Node":
        return self * self.graph.apply("inv", other)

    def __neg__(self) -> "Node":
        return self.graph.apply("neg", self)


Operand = Node | float


@dataclass(frozen=True)
class Program:
    """A graph's instructions, on registers. c/machine.h describes the fields."""

    inputs: int
    registers: int
    prelude: int
    values: Array
    tables: Array
    code: Array
    results: Array


def _is_choice(node: Node, yes: float | None, no: float | None) -> bool:
    """Whether the node selects between these constants. None stands for anything."""
    pairs = zip(node.operands[1:], (yes, no), strict=True)
    return node.name == "select" and all(b is None or a.value == b for a, b in pairs)


class Graph:
    """Collects nodes. Equal operations on equal operands give one node."""

    def __init__(self, inputs: int) -> None:
        self._nodes: dict[Any, Node] = {i: Node(self, i, "input") for i in range(inputs)}
        self.inputs = list(self._nodes.values())

    def _node(self, key: Any, *fields: Any) -> Node:
        if key not in self._nodes:
            self._nodes[key] = Node(self, len(self._nodes), *fields)
        return self._nodes[key]

    def node(self, value: Operand) -> Node:
        if isinstance(value, Node):
            return value
        return self._node(("const", float(value)), "const", (), float(value))

    def apply(
        self, name: str, *operands: Operand, rounding: Rounding = EXACT, forked: bool = False
    ) -> Node:
        nodes = tuple(map(self.node, operands))
        return self._shortcut(name, *nodes) or self._node(
            (name, nodes, rounding, forked), name, nodes, None, rounding, forked
        )

    def _shortcut(self, name: str, a: Node, *others: Node) -> Node | None:
        """The result, where it is one of the operands or a plainer choice between them."""
        if name == "select" and _is_choice(a, 0, 1):
            return self.apply(name, a.operands[0], *reversed(others))
        if name == "select" and _is_choice(a, 1, 0):
            return self.apply(name, a.operands[0], *others)
        if name not in ("add", "sub", "mul"):
            return None
        (b,), neutral = others, float(name == "mul")
        if b.value == neutral:
            return a
        if a.value == neutral and name != "sub":
            return b
        # CasADi writes a choice as a sum of two, which would each be enclosed together with 0.
        for yes, no in ((a, b), (b, a)) if name == "add" else ():
            halves = _is_choice(yes, None, 0) and _is_choice(no, 0, None)
            if halves and yes.operands[0] is no.operands[0]:
                return self.apply("select", *yes.operands[:2], no.operands[2])
        return None

    def gaussians(self, features: Sequence[Node], terms: Array, error: float) -> Node:
        """Σ weight exp(−|widths features − centre|² / 2) ± error, with those three in each row."""
        key = "gaussians", tuple(features), terms.tobytes(), error
        table = np.r_[len(features), len(terms), error, np.zeros(len(features)), terms.ravel()]
        return self._node(key, "gaussians", tuple(features), None, EXACT, False, table)

    def dot(self, numbers: Array, nodes: Sequence[Node]) -> Node:
        products = (node * a for a, node in zip(numbers.tolist(), nodes, strict=True) if a)
        return sum(products, self.node(0))

    def _needed(self, outputs: list[Node]) -> list[Node]:
        needed = set(outputs)
        for node in reversed(self._nodes.values()):
            if node in needed:
                needed.update(node.operands)
        return [node for node in self._nodes.values() if node in needed and node.name != "input"]

    def program(self, results: Sequence[Operand]) -> Program:
        outputs = list(map(self.node, results))
        needed = self._needed(outputs)
        constants = [node for node in needed if node.name == "const"]
        fixed = dict.fromkeys(constants)
        for node in needed:
            if all(operand in fixed for operand in node.operands):
                fixed[node] = None
        varying = [node for node in needed if node not in fixed]
        uses = Counter([*outputs, *(operand for node in varying for operand in node.operands)])
        register, count = _allocate([*self.inputs, *fixed], varying, uses.copy())

        steps = [*list(fixed)[len(constants) :], *varying]
        code, tables = np.zeros(len(steps), _INSTRUCTION), np.zeros(0)
        for row, node in enumerate(steps):
            flags = node.rounding.single, uses[node] > 1, node.forked
            fields = [register[n] for n in (node, *(node.operands * 3)[:3])]
            if node.table is not None:
                fields[3], tables = len(tables), np.r_[tables, node.table]
                tables[fields[3] + 3 :][: len(node.operands)] = [register[n] for n in node.operands]
            code[row] = (
                [OPERATIONS.index(node.name), *fields, np.dot(flags, list(FLAGS.values()))],
                [node.rounding.relative, node.rounding.absolute],
            )
        values = np.array([node.value for node in constants], float)
        places = np.array([register[node] for node in outputs], np.int32)
        prelude = len(steps) - len(varying)
        return Program(len(self.inputs), count, prelude, values, tables, code, places)


def _allocate(
    lasting: list[Node], varying: list[Node], uses: Counter[Node]
) -> tuple[dict[Node, int], int]:
    """A register for each node, never that of one of its operands, and how many there are."""
    register = {node: i for i, node in enumerate(lasting)}
    count, free = len(register), list[int]()
    for node in varying:
        register[node], count = (free.pop(), count) if free else (count, count + 1)
        for operand in node.operands:
            uses[operand] -= 1
            if not uses[operand] and register[operand] >= len(lasting):
                free.append(register[operand])
    return register, count
