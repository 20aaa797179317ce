"""Arithmetic from a problem file, parsed by a fixed grammar. Nothing here can run code.

Python's own parser is not used: it reserves names such as `lambda`, and folds others together.
"""

import math
import re
import unicodedata
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

import casadi as ca

from kernelmpc.core.errors import Key, ProblemError, suggest
from kernelmpc.model import size_limits
from kernelmpc.model.functions import FUNCTIONS
from kernelmpc.model.yaml_text import DECIMAL_COMMA

# The entry of the symbols that holds the function `delay`. No expression can spell this name.
DELAY = "`delay`"
_COMPARISONS = {"<": ca.lt, "<=": ca.le, ">": ca.gt, ">=": ca.ge, "==": ca.eq, "!=": ca.ne}
_BUILT_IN = {"pi": math.pi, "π": math.pi, "inf": math.inf}
# Signs as they come when an equation is pasted from a paper.
_TYPESET = {"−": "-", "–": "-", "·": "*", "×": "*", "≤": "<=", "≥": ">="}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|\.(?:inf|Inf|INF)\b)"
    r"|(?P<name>[^\W\d]\w*)|`(?P<quoted>[^`]+)`|(?P<sign>\*\*|[<>=!]=|\S)"
)


def _tokens(text: str) -> list[tuple[str, str]]:
    if len(text) > size_limits.EXPRESSION_LENGTH:
        raise ValueError(
            f"the expression is longer than {size_limits.EXPRESSION_LENGTH} characters"
        )
    found = [(str(m.lastgroup), m[str(m.lastgroup)]) for m in _TOKEN.finditer(text)]
    found = [(kind, _TYPESET.get(word, word) if kind == "sign" else word) for kind, word in found]
    return [("name" if kind == "quoted" else kind, word) for kind, word in found]


def _usual_slip(word: str, after: str) -> str:
    """A hint for what is written as on paper. `after` is the token that follows `word`."""
    if power := re.search("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", word):
        digits = unicodedata.normalize("NFKC", power[0]).replace("−", "-")
        return f"Write a power with ^, as in {word[: power.start()] or '(…)'}^{digits}."
    if word == "e" and after in ("^", "**"):
        return "Write exp(…) for a power of e, as in exp(-3*s)."
    return "Only round brackets may be used." if word in ("[", "]", "{", "}") else ""


def _no_delay(*_: Any) -> Any:
    raise ValueError("delay has no meaning here")


class _Parser:
    """Recursive descent that evaluates as it goes."""

    def __init__(self, text: str, symbols: Mapping[str, Any]) -> None:
        self.tokens = [("end", ""), *reversed(_tokens(text))]
        self.symbols = symbols
        self.depth = 0
        self.hint = f" {DECIMAL_COMMA}" if re.search(r"\d,\d", text) else ""

    def take(self, *signs: str) -> str:
        kind, word = self.tokens[-1]
        return self.tokens.pop()[1] if kind == "sign" and word in signs else ""

    def unexpected(self) -> ValueError:
        kind, word = self.tokens[-1]
        if kind == "end":
            return ValueError("the expression ends too early")
        hint = " Write a product with *." if kind != "sign" or word == "(" else ""
        if word in _COMPARISONS:
            hint = " A comparison belongs in where(condition, a, b)."
        if slip := _usual_slip(word, ""):
            hint = f" {slip}"
        return ValueError(f"unexpected '{word}'.{self.hint or hint}")

    def finish(self) -> None:
        if len(self.tokens) > 1:
            raise self.unexpected()

    def sum(self) -> ca.SX:
        value = self.product()
        while sign := self.take("+", "-"):
            value = value + self.product() if sign == "+" else value - self.product()
        return value

    def product(self) -> ca.SX:
        value = self.signed()
        while sign := self.take("*", "/"):
            other = self.signed()
            if sign == "/" and other.is_zero():
                raise ValueError("division by zero")
            value = value * other if sign == "*" else value / other
        return value

    def signed(self) -> ca.SX:
        self.depth += 1
        if self.depth > size_limits.EXPRESSION_DEPTH:
            raise ValueError(
                f"the expression is nested more than {size_limits.EXPRESSION_DEPTH} deep"
            )
        if sign := self.take("+", "-"):
            value = self.signed() if sign == "+" else -self.signed()
        else:
            value = self.atom()
            if self.take("^", "**"):
                power = self.signed()
                if power.is_constant() and not abs(float(power)) <= size_limits.POWER:
                    raise ValueError(f"a power may be at most {size_limits.POWER} in size")
                value = value**power
        self.depth -= 1
        return value

    def closed(self, value: ca.SX) -> ca.SX:
        if not self.take(")"):
            raise self.unexpected()
        return value

    def atom(self) -> ca.SX:
        if self.take("("):
            return self.closed(self.sum())
        if self.tokens[-1][0] not in ("number", "name"):
            raise self.unexpected()
        kind, word = self.tokens.pop()
        if kind == "number":
            return ca.SX(math.inf if word.lower() == ".inf" else float(word))
        if self.take("("):
            return self.call(word)
        if word in self.symbols or word in _BUILT_IN:
            value = self.symbols[word] if word in self.symbols else _BUILT_IN[word]
            if isinstance(value, list):
                raise ValueError(f"'{word}' is a table's column; use it in interp(x, xs, ys)")
            return ca.SX(value)
        known = [name for name in self.symbols if name != DELAY]
        hint = _usual_slip(word, self.tokens[-1][1]) or suggest(word, [*known, "pi"])
        raise ValueError(f"unknown symbol '{word}'. {hint}")

    def condition(self) -> ca.SX:
        """A comparison, or a chain of them such as 0 < x <= 1. A plain value is true unless 0."""
        left, holds = self.sum(), None
        while sign := self.take(*_COMPARISONS):
            right = self.sum()
            test = _COMPARISONS[sign](left, right)
            left, holds = right, test if holds is None else ca.logic_and(holds, test)
        return left if holds is None else holds

    def column(self) -> list[Any]:
        kind, word = self.tokens[-1]
        if kind != "name" or not isinstance(self.symbols.get(word), list):
            columns = [name for name, value in self.symbols.items() if isinstance(value, list)]
            raise ValueError(
                "in interp(x, xs, ys), xs and ys must name lists in plant.constants. "
                + suggest(word, columns)
            )
        return list(self.symbols[self.tokens.pop()[1]])

    def argument(self, function: str, index: int) -> Any:
        if function == "interp" and index > 0:
            return self.column()
        return self.condition() if function == "where" and index == 0 else self.sum()

    def call(self, name: str) -> ca.SX:
        functions = FUNCTIONS | {"delay": (self.symbols.get(DELAY, _no_delay), 2)}
        if name not in functions and name in self.symbols:
            raise ValueError(f"{name} is no function. Write a product with *, as in {name}*(…).")
        if name not in functions:
            raise ValueError(f"unknown function '{name}'. {suggest(name, functions)}")
        arguments = [self.argument(name, 0)]
        while self.take(","):
            arguments.append(self.argument(name, len(arguments)))
        function, count = functions[name]
        if self.tokens[-1][1] not in (")", ""):
            raise self.unexpected()
        if len(arguments) != count:
            raise ValueError(f"{name} takes {count} argument(s), not {len(arguments)}.{self.hint}")
        return self.closed(function(*arguments))


def _value(text: str, symbols: Mapping[str, Any]) -> ca.SX:
    parser = _Parser(text, symbols)
    value = parser.sum()
    parser.finish()
    return value


def number(text: str, constants: Mapping[str, Any]) -> float:
    """A constant expression's value. Raises ValueError with the cause."""
    value = float(_value(text, constants))
    if math.isnan(value):
        raise ValueError(f"'{text}' is not a number")
    return value


def names_in(text: str) -> set[str]:
    """The names that a text spells, those of functions among them."""
    return {m["name"] or m["quoted"] for m in _TOKEN.finditer(text)} - {None}


def is_constant(text: str, constants: Mapping[str, Any]) -> bool:
    """Whether a text names nothing but constants and functions."""
    return names_in(text) <= {*constants, *FUNCTIONS, *_BUILT_IN}


def expression(text: str, symbols: Mapping[str, Any], key: Key) -> ca.SX:
    """The SX value of `text`, with faults reported at `key`."""
    try:
        return _value(text, symbols)
    except ValueError as error:
        raise ProblemError(key, str(error)) from None


def _relation(text: str, symbols: Mapping[str, Any], key: Key, signs: str, lack: str) -> ca.SX:
    """One side less the other, such that an inequality says that this is at most 0."""
    try:
        parser = _Parser(text, symbols)
        left = parser.sum()
        sign = parser.take(*signs.split())
        if not sign:
            raise ValueError(lack + parser.hint)
        right = parser.sum()
        if parser.take(*signs.split()):
            raise ValueError(f"{lack} Write each on its own.")
        parser.finish()
    except ValueError as error:
        raise ProblemError(key, str(error)) from None
    return right - left if ">" in sign else left - right


def inequality(text: str, symbols: Mapping[str, Any], key: Key) -> ca.SX:
    """g such that `text` says g ≤ 0."""
    lack = "a constraint needs one <= or >=, as in 'x + y <= 1'."
    return _relation(text, symbols, key, "<= >= < >", lack)


def equation(text: str, symbols: Mapping[str, Any], key: Key) -> ca.SX:
    """r such that `text` says r = 0."""
    return _relation(text, symbols, key, "= ==", "an equation needs one =, as in 'a + b = 1'.")


def define(
    texts: Mapping[str, str], symbols: Mapping[str, Any], key: Key, below: Key = ()
) -> dict[str, ca.SX]:
    """Named expressions that may use one another, in any order.

    A fault in the text of `name` is reported at (*key, name, *below).
    """
    uses = {name: names_in(text) & set(texts) for name, text in texts.items()}
    try:
        order = list(TopologicalSorter({n: sorted(u) for n, u in uses.items()}).static_order())
    except CycleError as error:
        cycle = error.args[1]
        cause = f"defined by itself: {' -> '.join(cycle)}"
        raise ProblemError((*key, cycle[0], *below), cause) from None
    known = dict(symbols)
    for name in order:
        known[name] = expression(texts[name], known, (*key, name, *below))
    return {name: known[name] for name in texts}
