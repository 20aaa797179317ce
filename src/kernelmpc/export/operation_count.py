"""The operations on the longest way through exported C, counted from its text.

A block costs the sum of its statements, a branch its dearer side, and a loop its body times its
passes. The export has no recursion, and all its loops have fixed lengths.
"""

import operator
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from pycparser import CParser, c_ast
from pycparser.c_ast import Node

from kernelmpc.core.operations import FUNCTIONS

Operations = Counter[str]
# The dearest way to each exit of a statement.
_Ways = dict[Literal["end", "next pass", "return"], Operations]
# A flag is a real that is one of two literals. Compilers test it without floating point.
_Kind = Literal["whole", "real", "literal", "flag"]
_ARITHMETIC = {"+": "add", "-": "add", "*": "mul", "/": "div"}
_ON_WHOLE = {"+": operator.add, "-": operator.sub, "*": operator.mul}


def _parsed(text: str) -> Node:
    """Without the preprocessor, whose macros stay in the text as names."""
    text = re.sub(r"/\*.*?\*/|#ifdef __cplusplus.*?#endif", "", text, flags=re.DOTALL)
    sizes = ", ".join(f"{a} = {b}" for a, b in re.findall(r"(?m)^#define (\w+) (\d+)$", text))
    types = "".join(f"typedef int {name};" for name in set(re.findall(r"\bu?int\d+_t\b", text)))
    return CParser().parse(f"{types} enum {{{sizes}}};" + re.sub(r"(?m)^#.*", "", text))


def _within(node: Node, kind: type) -> Iterator[Node]:
    if isinstance(node, kind):
        yield node
    for child in node:
        yield from _within(child, kind)


def _type(declared: Node) -> str:
    while not isinstance(declared, c_ast.IdentifierType):
        declared = declared.type
    return declared.names[-1]


def _is_real(declared: Node) -> bool:
    return _type(declared).endswith("real")


def _times(count: int, operations: Operations) -> Operations:
    return Counter({name: count * number for name, number in operations.items()})


@dataclass
class _Scope:
    """What is known inside one call.

    Attributes:
        values: of its constant arguments. None to count its own text, and follow no call.
        loaded: the entries of arrays that it has read, and need not read again.
    """

    kinds: dict[str, _Kind]
    values: dict[str, int] | None
    loaded: set[tuple[str, str]] = field(default_factory=set)


class Program:
    """C files that are linked together.

    Args:
        text: their header, and then the files.
        prices: of the operations. They decide which side of a branch is the dearer.
    """

    def __init__(self, text: str, prices: Mapping[str, float]) -> None:
        self._prices, self._tree = prices, _parsed(text)
        tops = self._tree.ext
        self._functions = {f.decl.name: f for f in tops if isinstance(f, c_ast.FuncDef)}
        declared = list(_within(self._tree, c_ast.Decl))
        self._tables = [d for d in declared if "static" in d.storage and d.init]
        self._members = [d for s in _within(self._tree, c_ast.Struct) for d in s.decls]
        self._constants: dict[str, int] = {}
        for item in _within(self._tree, c_ast.Enumerator):
            self._constants[item.name] = self._value(item.value, {}) or 0

    def longest(self, name: str, arguments: Sequence[int | None] = ()) -> Operations:
        """What one call of a function does at most, given those arguments that are constant."""
        function = self._functions[name]
        pairs = zip(function.decl.type.args.params, arguments, strict=False)
        values = {parameter.name: value for parameter, value in pairs if value is not None}
        return self._dearer(*self._ways(function.body, self._scope(function, values)).values())

    def written(self) -> Operations:
        """Each operation of the text once, which is what takes flash."""
        done: Operations = Counter()
        for function in self._functions.values():
            self._count(function.body, self._scope(function, None), done)
        return done

    def numbers(self) -> tuple[int, int]:
        """How many the constant tables hold, and how many the state and the functions' arrays."""
        bodies = (function.body for function in self._functions.values())
        declared = (d for body in bodies for d in _within(body, c_ast.Decl))
        arrays = [d for d in declared if isinstance(d.type, c_ast.ArrayDecl) and not d.storage]
        return sum(map(self._size, self._tables)), sum(map(self._size, self._members + arrays))

    def _size(self, declared: Node) -> int:
        if not isinstance(array := declared.type, c_ast.ArrayDecl):
            return 1
        return (self._value(array.dim, {}) or len(declared.init.exprs)) * self._size(array)

    def _value(self, node: Node | None, values: dict[str, int] | None) -> int | None:
        """A whole number that is known before the program runs."""
        match node:
            case c_ast.Constant() if node.value.isdigit():
                return int(node.value)
            case c_ast.ID():
                return (self._constants | (values or {})).get(node.name)
            case c_ast.BinaryOp() if node.op in _ON_WHOLE:
                left, right = self._value(node.left, values), self._value(node.right, values)
                return None if left is None or right is None else _ON_WHOLE[node.op](left, right)
        return None

    def _dearer(self, *ways: Operations) -> Operations:
        return max(ways, key=lambda way: sum(self._prices[name] * n for name, n in way.items()))

    def _merged(self, first: _Ways, second: _Ways) -> _Ways:
        both = {end: self._dearer(first[end], second[end]) for end in first.keys() & second}
        return first | second | both

    def _scope(self, function: Node, values: dict[str, int] | None) -> _Scope:
        declared = [*self._tables, *self._members, *_within(function, c_ast.Decl)]
        declared += [other.decl for other in self._functions.values()]
        return _Scope({d.name: "real" if _is_real(d) else "whole" for d in declared}, values)

    def _ways(self, node: Node | None, scope: _Scope) -> _Ways:
        done: Operations = Counter()
        match node:
            case c_ast.Compound():
                left: _Ways = {}
                for statement in node.block_items or []:
                    ways = self._ways(statement, scope)
                    going_on = ways.pop("end", None)
                    left = self._merged(left, {end: done + way for end, way in ways.items()})
                    if going_on is None:
                        return left
                    done.update(going_on)
                return left | {"end": done}
            case c_ast.If():
                self._count(node.cond, scope, done)
                done["branch"] += 1
                ways = self._merged(self._ways(node.iftrue, scope), self._ways(node.iffalse, scope))
                return {end: done + way for end, way in ways.items()}
            case c_ast.For():
                return self._loop(node, scope)
            case c_ast.Continue() | c_ast.Break():
                return {"next pass": done}
            case c_ast.Return():
                self._count(node.expr, scope, done)
                return {"return": done}
        self._count(node, scope, done)
        return {"end": done}

    def _loop(self, node: Node, scope: _Scope) -> _Ways:
        ways = self._ways(node.stmt, scope)
        leaving = ways.pop("return", None)
        each = self._dearer(*ways.values()) + Counter(loop=1)
        # A compiler may load a loop's literals before it begins.
        each["looped"] += each.pop("literal", 0)
        first = (
            node.init.decls[0].init if isinstance(node.init, c_ast.DeclList) else node.init.rvalue
        )
        passes = self._value(c_ast.BinaryOp("-", node.cond.right, first), scope.values)
        assert passes is not None and node.cond.op == "<", f"no fixed length at {node.coord}"
        ways = {"end": _times(passes, each)}
        return ways if leaving is None else ways | {"return": _times(passes - 1, each) + leaving}

    def _choice(self, node: Node, scope: _Scope, done: Operations) -> _Kind:
        yes, no = Operations(choice=1), Operations(choice=1)
        self._count(node.cond, scope, done)
        kinds = {self._count(node.iftrue, scope, yes), self._count(node.iffalse, scope, no)}
        done.update(yes + no if scope.values is None else self._dearer(yes, no))
        return "flag" if kinds == {"literal"} else "whole" if kinds == {"whole"} else "real"

    def _count(self, node: Node | None, scope: _Scope, done: Operations) -> _Kind:
        """Add the operations of an expression to `done`, and return the kind of its value."""
        if node in self._tables:
            return "whole"
        if isinstance(node, c_ast.TernaryOp):
            return self._choice(node, scope, done)
        kinds = [self._count(child, scope, done) for child in node or ()]
        match node:
            case c_ast.Constant() if node.type in ("float", "double"):
                done["literal"] += 1
                return "literal"
            case c_ast.ID():
                return scope.kinds.get(node.name, "whole")
            case c_ast.Decl() if kinds[-1] == "flag":
                scope.kinds[node.name] = "flag"
            case c_ast.ArrayRef(name=c_ast.ID(name=array), subscript=c_ast.Constant(value=at)):
                done["access"] += (array, at) not in scope.loaded
                scope.loaded.add((array, at))
                return kinds[0]
            case c_ast.ArrayRef():
                done["indexed"] += 1
                return kinds[0]
            case c_ast.StructRef() | c_ast.UnaryOp():
                return kinds[-1]
            case c_ast.Cast() if _type(node.to_type) != "void":
                real = _is_real(node.to_type)
                if (real, kinds[1]) in ((True, "whole"), (False, "real")):
                    done["from_whole" if real else "to_whole"] += 1
                return "real" if real else "whole"
            case c_ast.BinaryOp(op=">>" | "<<"):
                done["shift"] += not isinstance(node.right, c_ast.Constant)
            case c_ast.BinaryOp() | c_ast.Assignment() if node.op != "=":
                return _binary(node.op, kinds, done)
            case c_ast.FuncCall() if node.name.name in self._functions:
                done["call"] += 1
                if scope.values is not None:
                    arguments = [self._value(given, scope.values) for given in node.args]
                    done.update(self.longest(node.name.name, arguments))
                return kinds[0]
            case c_ast.FuncCall():
                # libm's names for single precision end in f.
                names = node.name.name, node.name.name.removesuffix("f")
                if known := next((name for name in names if name in self._prices), None):
                    done[known] += 1
                return "real" if known in FUNCTIONS else "whole"
        return "whole"


def _binary(sign: str, kinds: list[_Kind], done: Operations) -> _Kind:
    arithmetic = _ARITHMETIC.get(sign.removesuffix("="))
    if arithmetic and kinds != ["whole", "whole"]:
        done[arithmetic] += 1
        return "real"
    if not arithmetic and "real" in kinds:
        done["compare"] += 1
    return "whole"
