"""A tape as statements in C or Python. They keep its order, and so its rounding."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from kernelmpc.core.operations import COMPARISONS, FORMS
from kernelmpc.core.tape import Tape
from kernelmpc.core.tracing import Listing

# How tightly a piece of text binds.
_CHOICE, _LOGIC, _COMPARISON, _SUM, _PRODUCT, _SIGN, _ATOM = range(7)
_BINDING = {"add": _SUM, "sub": _SUM, "twice": _SUM, "neg": _SIGN, "assign": _SIGN}
_OR_NAN = " {either} isnan({1})"
# These take truth values, and give one.
_CONNECTIVES = {"not": "{negation}{0}", "and": "{0} {both} {1}", "or": "{0} {either} {1}"}
# A test, and the values if it holds and if not. A test that is {0} alone takes a truth value.
_CHOICES = {
    "sign": ("{0} < 0", "-{one}", "{one} * ({0} > 0)"),
    "if_else_zero": ("{0}", "{1}", "{zero}"),
    "where": ("{0}", "{1}", "{2}"),
    "finite_or": ("isfinite({0})", "{0}", "{1}"),
    "at_least": ("{0} < {1}", "{1}", "{0}"),
    "at_most": ("{0} > {1}", "{1}", "{0}"),
    # On a microcontroller, libm's fmin and fmax take ten times as long.
    "fmin": ("{0} < {1}" + _OR_NAN, "{0}", "{1}"),
    "fmax": ("{0} > {1}" + _OR_NAN, "{0}", "{1}"),
}
# A longer expression gets a line of its own.
_LONGEST = 56


@dataclass(frozen=True)
class Text:
    """An expression, and how tightly it binds.

    Attributes:
        finite: whether it is a finite literal.
        truth: whether it is a truth value, which a chip without an FPU tests far faster.
    """

    text: str
    binding: int = _ATOM
    finite: bool = False
    truth: bool = False

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


class Printer:
    """Prints Python. A subclass changes the attributes and methods that differ in its language.

    Attributes:
        lines: the statements so far.
    """

    definition = truth_definition = "{name} = {value}"
    choice = "{yes} if {test} else {no}"
    both, either, negation = "and", "or", "not "

    def __init__(self) -> None:
        self.lines: list[str] = []

    def literal(self, value: float) -> str:
        return repr(value)

    def call(self, operation: Hashable, operands: list[str]) -> str:
        """Any operation that is no arithmetic and no choice."""
        return f"{'pow' if operation == 'constpow' else operation}({', '.join(operands)})"

    def define(self, value: str, name: str | None = None, *, truth: bool = False) -> str:
        """Add a statement that gives the value a name, and return that."""
        name = name or f"v{len(self.lines)}"
        form = self.truth_definition if truth else self.definition
        self.lines.append(form.format(name=name, value=value))
        return name

    def _number(self, value: Text) -> Text:
        if not value.truth:
            return value
        one, zero = self.literal(1.0), self.literal(0.0)
        return Text(self.choice.format(test=value.text, yes=one, no=zero), _CHOICE)

    def _operation(self, operation: Any, operands: list[Text]) -> Text:
        words = {"both": self.both, "either": self.either, "negation": self.negation}
        tests = [v if v.truth else Text(f"{v.within(_SUM)} != 0", _COMPARISON) for v in operands]
        if operation in _CONNECTIVES:
            texts = [test.within(_ATOM if operation == "not" else _COMPARISON) for test in tests]
            return Text(_CONNECTIVES[operation].format(*texts, **words), _LOGIC, truth=True)
        operands = [self._number(operand) for operand in operands]
        if operation in FORMS:
            binding = _BINDING.get(operation, _PRODUCT)
            # Floating point is not associative, so a right operand keeps its brackets.
            texts = [operand.within(binding + 1) for operand in operands]
            if len(operands) == 2:
                texts[0] = operands[0].within(binding)
            return Text(FORMS[operation].format(*texts), binding)
        texts = [operand.within(_SUM) for operand in operands]
        if operation in COMPARISONS:
            return Text(f" {COMPARISONS[operation]} ".join(texts), _COMPARISON, truth=True)
        if operation not in _CHOICES:
            return Text(self.call(operation, [operand.text for operand in operands]))
        words |= {"one": self.literal(1.0), "zero": self.literal(0.0)}
        test, yes, no = _CHOICES[operation]
        if test == "{0}":
            texts[0] = tests[0].text
        test = test.removesuffix(_OR_NAN) if operands[-1].finite else test
        test, yes, no = (part.format(*texts, **words) for part in (test, yes, no))
        return Text(self.choice.format(test=test, yes=yes, no=no), _CHOICE)

    def outputs(self, tape: Tape, inputs: Sequence[str]) -> list[str]:
        """Add the tape's statements, and return an expression for each of its outputs."""
        names, uses = tape.names if isinstance(tape, Listing) else {}, _uses(tape)
        values = [Text(name) for name in inputs]
        for number, (operation, *operands) in enumerate(tape.steps, tape.inputs):
            if operation == "const":
                literal, finite = (
                    self.literal(float(operands[0])),
                    math.isfinite(float(operands[0])),
                )
                values.append(Text(literal, _SIGN if literal[0] == "-" else _ATOM, finite))
                continue
            value = self._operation(operation, [values[i] for i in operands])
            if number in names or uses[number] > 1 or len(value.text) > _LONGEST:
                name = self.define(value.text, names.get(number), truth=value.truth)
                value = Text(name, truth=value.truth)
            values.append(value)
        return [self._number(values[i]).text for i in tape.outputs]


def _uses(tape: Tape) -> Counter[int]:
    """How often each value appears in the printed text."""
    uses = Counter(tape.outputs)
    for operation, *operands in tape.steps:
        form = FORMS.get(operation) or "".join(_CHOICES.get(operation, ()))
        for place, number in enumerate([] if operation == "const" else operands):
            uses[number] += max(form.count(f"{{{place}}}"), 1)
    return uses
