"""A CasADi SX function as straight-line C on the vector type of lanes.h."""

import math
import re
from collections.abc import Iterator
from typing import Any

import casadi as ca

from kernelmpc.core.operations import COMPARISONS, FORMS, FUNCTIONS
from kernelmpc.core.tape import Tape

# These give a mask.
_TESTS = {
    **{name: f"{{0}} {sign} {{1}}" for name, sign in COMPARISONS.items()},
    "not": "~({0} != 0)",
    "and": "({0} != 0) & ({1} != 0)",
    "or": "({0} != 0) | ({1} != 0)",
}
_ON_VECTORS = {
    **FORMS,
    **_TESTS,
    **{name: f"v_{name}({{0}}{', {1}' if n > 1 else ''})" for name, n in FUNCTIONS.items()},
    "sign": "v_sign({0})",
    "constpow": "v_pow({0}, {1})",
    "if_else_zero": "(vec)(({0} != 0) & (mask){1})",
}
OPERATIONS: dict[int, str] = {getattr(ca, f"OP_{n.upper()}"): c for n, c in _ON_VECTORS.items()}
_PLUMBING = (ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT)
_NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}

Instruction = tuple[int, list[int], list[int], float]


def dense_function(name: str, inputs: list[ca.SX], outputs: list[Any]) -> ca.Function:
    """An SX function with dense vector outputs and shared subexpressions."""
    dense = [ca.densify(ca.vec(ca.SX(output))) for output in outputs]
    return ca.Function(name, inputs, dense, {"cse": True})


class Stored:
    """Computed entries of expressions that one function stores for another, each only once."""

    def __init__(self) -> None:
        self._entries: dict[int, tuple[ca.SX, ca.SX]] = {}

    def keep(self, value: ca.SX) -> ca.SX:
        """`value` with symbols in place of the entries that are not constant."""
        entries = [
            entry
            if entry.is_constant()
            else self._entries.setdefault(entry.element_hash(), (entry, ca.SX.sym("c")))[1]
            for entry in ca.cse(value).nonzeros()
        ]
        return ca.SX(value.sparsity(), ca.vertcat(ca.SX(0, 1), *entries))

    def values_and_symbols(self) -> list[ca.SX]:
        return [ca.vertcat(ca.SX(0, 1), *(p[i] for p in self._entries.values())) for i in (0, 1)]


def hoisted(value: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
    """`value` in new symbols q that stand for all that depends on p alone, q, and q's values."""
    value, symbols, parts = ca.extract_parametric(ca.cse(value), p, {"extract_trivial": True})
    stored, empty = Stored(), ca.SX(0, 1)
    value = ca.substitute(
        value, ca.vertcat(empty, *symbols), stored.keep(ca.vertcat(empty, *parts))
    )
    values, q = stored.values_and_symbols()
    return value, q, values


def _walk(function: ca.Function) -> Iterator[Instruction]:
    """Each instruction's operation, sources, destinations and constant."""
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        constant = function.instruction_constant(k) if operation == ca.OP_CONST else 0.0
        yield operation, function.instruction_input(k), function.instruction_output(k), constant


def unsupported(function: ca.Function) -> list[str]:
    """The names of the function's operations that have no entry in `OPERATIONS`."""
    used = {function.instruction_id(k) for k in range(function.n_instructions())}
    foreign = used - {*OPERATIONS, *_PLUMBING}
    return sorted(_NAMES[operation] for operation in foreign)


def _literal(value: float) -> str:
    if math.isfinite(value):
        return value.hex()
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"


def emit(function: ca.Function) -> str:
    """C for `name(in0, ..., out0, ...)`, each argument an array of vectors.

    An output may be the same array as an input: every store comes after the last load of the
    entry with the same index.
    """
    program = list(_walk(function))
    last_load = {src[1]: k for k, (op, src, _, _) in enumerate(program) if op == ca.OP_INPUT}
    lines: list[list[str]] = [[] for _ in program]
    names: dict[int, str] = {}
    for k, (operation, sources, destinations, constant) in enumerate(program):
        if operation == ca.OP_OUTPUT:
            output, index = destinations
            store = f"out{output}[{index}] = {names[sources[0]]};"
            lines[max(k, last_load.get(index, 0))].append(store)
            continue
        if operation == ca.OP_CONST:
            value = f"splat({_literal(constant)})"
        elif operation == ca.OP_INPUT:
            value = f"in{sources[0]}[{sources[1]}]"
        else:
            value = OPERATIONS[operation].format(*(names[s] for s in sources))
            # A test's result is used as the mask that it is, wherever that can be.
            value = re.sub(r"\(truth\((\w+)\) != 0\)", r"\1", value)
        test = _NAMES[operation] in _TESTS
        names[destinations[0]] = f"truth(w{k})" if test else f"w{k}"
        lines[k].insert(0, f"const {'mask' if test else 'vec'} w{k} = {value};")
    arguments = [f"const vec *in{i}" for i in range(function.n_in())]
    arguments += [f"vec *out{i}" for i in range(function.n_out())]
    body = "\n  ".join(line for group in lines for line in group)
    return f"static inline void {function.name()}({', '.join(arguments)}) {{\n  {body}\n}}\n"


def record(inputs: list[ca.SX], outputs: ca.SX) -> Tape:
    """An SX vector as a tape, whose inputs are the entries of these symbols."""
    function = dense_function("tape", [ca.vertcat(ca.SX(0, 1), *inputs)], [outputs])
    count, results = function.nnz_in(0), [0] * function.nnz_out(0)
    steps: list[tuple[Any, ...]] = []
    numbers: dict[int, int] = {}
    for operation, sources, destinations, constant in _walk(function):
        if operation == ca.OP_OUTPUT:
            results[destinations[1]] = numbers[sources[0]]
        elif operation == ca.OP_INPUT:
            numbers[destinations[0]] = sources[1]
        else:
            # JSON has no infinity, and Python reads it from text.
            value = constant if math.isfinite(constant) else str(constant)
            operands = [value] if operation == ca.OP_CONST else [numbers[s] for s in sources]
            steps.append((_NAMES[operation], *operands))
            numbers[destinations[0]] = count + len(steps) - 1
    return Tape(count, steps, results)
