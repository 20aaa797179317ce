"""Numbers in words, rounded so that no claim looks stronger than it is."""

import math
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal


def _rounded(value: float, digits: int, direction: str) -> str:
    if not math.isfinite(value):
        return str(value)
    # By way of the shortest text that gives the number back, so that 0.1 stays 0.1.
    exact = Decimal(repr(float(value)))
    return f"{float(Context(digits, direction).create_decimal(exact)) + 0.0:.{max(digits, 6)}g}"


def up(value: float, digits: int = 4) -> str:
    return _rounded(value, digits, ROUND_CEILING)


def down(value: float, digits: int = 4) -> str:
    return _rounded(value, digits, ROUND_FLOOR)


def percent_up(share: float, digits: int = 4) -> str:
    return f"{up(float(100 * Decimal(repr(float(share)))), digits)} %"


def percent_down(share: float, digits: int = 3) -> str:
    return f"{down(float(100 * Decimal(repr(float(share)))), digits)} %"


def outward(ends: Sequence[float | None], digits: int = 6) -> str:
    """An interval that holds the given one. JSON's null stands for an infinite end."""
    low, high = -math.inf if ends[0] is None else ends[0], math.inf if ends[1] is None else ends[1]
    return f"[{down(low, digits)}, {up(high, digits)}]"


def inward(ends: Sequence[float]) -> str:
    """An interval that the given one holds."""
    for digits in (6, 9, 12, 15):
        if float(low := up(ends[0], digits)) <= float(high := down(ends[1], digits)):
            return f"[{low}, {high}]"
    return f"[{ends[0]!r}, {ends[1]!r}]"
