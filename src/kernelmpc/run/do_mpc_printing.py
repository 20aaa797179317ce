"""CasADi expressions as the text of a problem file.

A model that exists only in this process reaches the workflow's jobs this way. The text also gives
it a cache key, and shows its equations in the report.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import count

import casadi as ca

from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.instructions import dense_function, record, unsupported

# How tightly a piece of text binds.
_SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(5)
_PLAIN = "sqrt exp log sin cos tan asin acos atan sinh cosh tanh erf sign"
# Each operation's text, how tightly that binds, and how tightly each operand must.
_FORMS: dict[str, tuple[str, int, tuple[int, ...]]] = {
    "assign": ("{0}", _ATOM, (_ATOM,)),
    "add": ("{0} + {1}", _SUM, (_SUM, _PRODUCT)),
    "sub": ("{0} - {1}", _SUM, (_SUM, _PRODUCT)),
    "mul": ("{0}*{1}", _PRODUCT, (_PRODUCT, _POWER)),
    "div": ("{0}/{1}", _PRODUCT, (_PRODUCT, _POWER)),
    "twice": ("2*{0}", _PRODUCT, (_POWER,)),
    "inv": ("1/{0}", _PRODUCT, (_POWER,)),
    "neg": ("-{0}", _SIGN, (_POWER,)),
    "sq": ("{0}^2", _POWER, (_ATOM,)),
    **dict.fromkeys(("pow", "constpow"), ("{0}^{1}", _POWER, (_ATOM, _ATOM))),
    **{name: (f"{name}({{0}})", _ATOM, (_SUM,)) for name in _PLAIN.split()},
    **{
        name: (text, _ATOM, (_SUM, _SUM))
        for name, text in {
            "fabs": "abs({0})",
            "fmin": "min({0}, {1})",
            "fmax": "max({0}, {1})",
            "atan2": "atan2({0}, {1})",
            "hypot": "hypot({0}, {1})",
            "if_else_zero": "where({0}, {1}, 0)",
            "lt": "where({0} < {1}, 1, 0)",
            "le": "where({0} <= {1}, 1, 0)",
            "eq": "where({0} == {1}, 1, 0)",
            "ne": "where({0} != {1}, 1, 0)",
            "not": "where({0}, 0, 1)",
            "and": "where({0}, where({1}, 1, 0), 0)",
            "or": "where({0}, 1, where({1}, 1, 0))",
        }.items()
    },
    # The file has no names for these.
    **{
        name: (text, _SUM, (_ATOM, _ATOM))
        for name, text in {
            "expm1": "exp({0}) - 1",
            "log1p": "log(1 + {0})",
            "asinh": "log({0} + hypot({0}, 1))",
            "acosh": "log({0} + sqrt({0}^2 - 1))",
            "atanh": "log((1 + {0})/(1 - {0}))/2",
            "floor": "{0} - mod({0}, 1)",
            "ceil": "{0} + mod(-{0}, 1)",
            "fmod": "sign({0})*mod(abs({0}), abs({1}))",
            "copysign": "where({1} < 0, -1, 1)*abs({0})",
        }.items()
    },
}
# A part gets a name once it is this long, or that long and used twice, or nested this deep.
_LONG, _WORTH_SHARING, _DEEP = 400, 30, 12


@dataclass(frozen=True)
class _Text:
    text: str
    binds: int = _ATOM
    depth: int = 0

    def binding(self, needed: int) -> "_Text":
        return self if self.binds >= needed else _Text(f"({self.text})", _ATOM, self.depth + 1)


def spelled(name: str) -> str:
    """A name as an expression writes it."""
    return name if re.fullmatch(r"[^\W\d]\w*", name) else f"`{name}`"


def number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _step(name: str, operands: list[ca.SX], texts: list[_Text]) -> _Text:
    if name == "const":
        text = number(operands[0]).replace("nan", "(inf - inf)")
        return _Text(text, _SIGN if text.startswith("-") else _ATOM)
    form, binds, needs = _FORMS[name]
    parts = [texts[i].binding(needed) for i, needed in zip(operands, needs, strict=False)]
    depth = max(part.depth for part in parts) + form.count("(")
    return _Text(form.format(*(part.text for part in parts)), binds, depth)


def as_text(
    values: list[ca.SX], symbols: Mapping[str, ca.SX], taken: Collection[str]
) -> tuple[list[str], dict[str, str]]:
    """The text of each scalar, and the definitions that these texts use.

    Args:
        symbols: the text of each SX symbol, and that symbol.
        taken: names that no definition may have.
    """
    inputs, vector = list(symbols.values()), ca.vertcat(ca.SX(0, 1), *values)
    if foreign := unsupported(dense_function("values", inputs, [vector])):
        raise KernelMpcError(
            f"these CasADi operations are not supported: {', '.join(foreign)}. Write a table as "
            "interp(x, xs, ys) in the problem, and an implicit equation under plant.algebraic."
        )
    tape = record(inputs, vector)
    uses = Counter(i for name, *operands in tape.steps if name != "const" for i in operands)
    uses.update(tape.outputs)
    names = (name for i in count(1) if (name := f"term{i}") not in taken)
    texts, definitions = [_Text(text) for text in symbols], {}
    for index, (name, *operands) in enumerate(tape.steps, len(symbols)):
        text = _step(name, operands, texts)
        shared = uses[index] > 1 and len(text.text) > _WORTH_SHARING
        if shared or len(text.text) > _LONG or text.depth > _DEEP:
            definitions[label := next(names)] = text.text
            text = _Text(label)
        texts.append(text)
    return [texts[i].text for i in tape.outputs], definitions
