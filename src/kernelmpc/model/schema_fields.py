"""The kinds of value in a problem file, each read from text."""

import math
import unicodedata
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from kernelmpc.model import size_limits
from kernelmpc.model.expressions import is_constant, number
from kernelmpc.model.yaml_text import DECIMAL_COMMA


def _number(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, str):
        return number(value, info.context or {})
    if isinstance(value, int | float):
        return value
    raise ValueError("expected a number" + (", but it is empty" if value is None else ""))


def _whole(value: Any, info: ValidationInfo) -> Any:
    # Long seeds would lose digits on the way through a float.
    if isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 40:
        return int(value)
    return _number(value, info)


def _interval(value: Any, info: ValidationInfo) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        many = isinstance(value, list) and len(value) > 2
        raise ValueError("expected [low, high]." + (f" {DECIMAL_COMMA}" if many else ""))
    low, high = (_number(end, info) for end in value)
    if low > high:
        raise ValueError(f"the interval [{low:g}, {high:g}] is reversed; write [{high:g}, {low:g}]")
    return low, high


def _span(value: Any, info: ValidationInfo) -> tuple[float, float]:
    single = not isinstance(value, list | tuple)
    return _interval([value, value] if single else value, info)


def _start(value: Any, info: ValidationInfo) -> tuple[float, float] | str:
    """An interval, or a text that names variables, which the model then parses."""
    if isinstance(value, str) and not is_constant(value, info.context or {}):
        return value
    return _finite(_span(value, info))


def _symmetric(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, list | tuple):
        return value
    if (size := _number(value, info)) < 0:
        raise ValueError("one number r stands for [-r, r], so it cannot be below 0")
    return -size + 0, size


def _time(value: Any, info: ValidationInfo) -> float | tuple[float, float]:
    low, high = _finite(_span(value, info))
    if low < 0:
        raise ValueError("a delay cannot be below 0")
    return (low, high) if low < high else low


def _factor(interval: tuple[float, float]) -> tuple[float, float]:
    if interval[0] <= 0:
        raise ValueError("it is a factor, and must be above 0. For ±20 %, write [0.8, 1.2]")
    return interval


def _levels(values: list[float]) -> list[float]:
    if len(values) < 2 or len(set(values)) < len(values):
        raise ValueError("give two or more different values, such as [0, 1]")
    return sorted(values)


def _period(value: Any, info: ValidationInfo) -> Any:
    word = str(value).lower()
    if word in ("true", "yes", "on"):
        return 2 * math.pi
    return 0 if word in ("false", "no", "off") else _number(value, info)


def _row(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _finite(interval: tuple[float, float]) -> tuple[float, float]:
    if not all(map(math.isfinite, interval)):
        raise ValueError("both ends must be finite, since it is sampled")
    return interval


def _wide(interval: tuple[float, float]) -> tuple[float, float]:
    if interval[0] == interval[1]:
        raise ValueError("low and high are equal, which leaves no room")
    return interval


def _label(text: str) -> str:
    if any(unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") for c in text):
        raise ValueError("line breaks and control characters are not allowed here")
    if len(text) > size_limits.NAME_LENGTH:
        raise ValueError(f"longer than {size_limits.NAME_LENGTH} characters")
    return text


def _folder(name: str) -> str:
    # In a path, Snakemake reads braces as wildcards and angle brackets as variables.
    if name.startswith(".") or name != name.strip() or any(c in name for c in "/\\{}<>"):
        raise ValueError(
            f"'{name}' cannot name a folder under results/: it may not start with a dot, "
            "nor hold a slash, a backslash, a brace or an angle bracket"
        )
    return name


# The second argument of a BeforeValidator is what the JSON Schema allows.
_OneOrTwo = float | tuple[float, float]
Number = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Period = Annotated[float, BeforeValidator(_period, bool | float), Field(ge=0, allow_inf_nan=False)]
Texts = Annotated[list[str], BeforeValidator(_row, list[str] | str)]
# The rows of a matrix with one column need no brackets.
Matrix = list[Texts]
Whole = Annotated[int, BeforeValidator(_whole)]
Interval = Annotated[tuple[float, float], BeforeValidator(_interval), AfterValidator(_wide)]
Range = Annotated[Interval, AfterValidator(_finite)]
# Its ends may be equal.
Bracketed = Annotated[tuple[float, float], BeforeValidator(_interval), AfterValidator(_finite)]
Span = Annotated[tuple[float, float], BeforeValidator(_span, _OneOrTwo), AfterValidator(_finite)]
Start = Annotated[tuple[float, float] | str, BeforeValidator(_start, _OneOrTwo)]
Rate = Annotated[Interval, BeforeValidator(_symmetric, _OneOrTwo)]
Load = Annotated[Span, BeforeValidator(_symmetric, _OneOrTwo)]
Time = Annotated[float | tuple[float, float], BeforeValidator(_time, _OneOrTwo)]
Factor = Annotated[Span, AfterValidator(_factor)]
Levels = Annotated[list[Number], AfterValidator(_levels)]
Label = Annotated[str, AfterValidator(_label)]
Name = Annotated[str, Field(min_length=1), AfterValidator(_label)]
Folder = Annotated[Name, AfterValidator(_folder)]
