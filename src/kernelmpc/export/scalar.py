"""A tape as a C99 function on scalars of the type `real`."""

from collections.abc import Callable

from kernelmpc.controller.tape import Tape

_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_TESTS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_FORMS = {
    **{name: f"{{0}} {sign} {{1}}" for name, sign in _OPERATORS.items()},
    **{name: f"(real)({{0}} {sign} {{1}})" for name, sign in _TESTS.items()},
    "assign": "{0}",
    "neg": "-{0}",
    "sq": "{0} * {0}",
    "twice": "{0} + {0}",
    "inv": "1 / {0}",
    "constpow": "pow{f}({0}, {1})",
    "sign": "(real)(({0} > 0) - ({0} < 0))",
    "not": "(real)({0} == 0)",
    "and": "(real)({0} != 0 && {1} != 0)",
    "or": "(real)({0} != 0 || {1} != 0)",
    "if_else_zero": "{0} != 0 ? {1} : 0",
}


def c_function(
    name: str, tape: Tape, parts: dict[str, int], literal: Callable[[float], str], suffix: str
) -> str:
    """`static void name(parts..., out)`. All is read before anything is written.

    Args:
        parts: the arrays that make up the tape's inputs, with their lengths.
        suffix: of libm's functions, "f" or "".
    """
    values = [f"{part}[{i}]" for part, size in parts.items() for i in range(size)]
    # A tape need not use every array, and compilers warn of that.
    lines = [f"(void){part};" for part in [*parts, "out"]]

    def define(value: str) -> str:
        lines.append(f"const real v{len(lines)} = {value};")
        return f"v{len(lines) - 1}"

    for operation, *operands in tape.steps:
        if operation == "const":
            values.append(f"({literal(float(operands[0]))})")
            continue
        names = [values[i] for i in operands]
        form = _FORMS.get(operation, f"{operation}{suffix}({', '.join(names)})")
        values.append(define(form.format(*names, f=suffix)))
    results = [define(values[i]) if i < tape.inputs else values[i] for i in tape.outputs]
    lines += [f"out[{i}] = {value};" for i, value in enumerate(results)]

    arguments = "".join(f"const real *{part}, " for part in parts)
    body = "".join(f"    {line}\n" for line in lines)
    return f"static void {name}({arguments}real *out) {{\n{body}}}"
