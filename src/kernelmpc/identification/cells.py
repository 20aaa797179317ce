"""Cells of text as numbers and as times. What could be read in two ways is an error."""

import re
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from kernelmpc.core.arrays import Array
from kernelmpc.identification.sheet import Sheet, split_unit

_GAPS = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
_SWITCHES = {"on": "1", "true": "1", "off": "0", "false": "0"}
_CLOCK = r"(\d+):(\d\d)(?::(\d\d))?([.,]\d+)?(?: ?([AaPp])[Mm])?"
_DAY = 86400


def _refuse(sheet: Sheet, cells: pd.Series, bad: pd.Series, cause: str) -> None:
    if bad.any():
        row, column = bad.idxmax(), int(str(cells.name))
        label = sheet.names[column] or column + 1
        raise sheet.fault(f"'{cells[row][:40]}' in the column {label} {cause}", int(row))


def _shows_decimals(cells: pd.Series, mark: str) -> bool:
    """Whether some number has this mark where it cannot separate thousands."""
    marked = cells.str.fullmatch(rf"[-+]?\d*[{mark}]\d+([eE].*)?")
    return bool((marked & ~cells.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}")).any())


def numbers(sheet: Sheet, column: int) -> Array:
    """A column's numbers, with NaN for each gap."""
    cells = sheet.cells[column]
    commas = any(_shows_decimals(sheet.cells[other], ",") for other in sheet.cells)
    if commas and not _shows_decimals(cells, "."):
        other, text = ".", cells.str.replace(",", ".").str.lower()
    else:
        other, text = ",", cells.str.lower()
    doubt = "may have a decimal mark or a mark for thousands. Save it without marks for thousands"
    _refuse(sheet, cells, cells.str.fullmatch(rf"[-+\d.,]*\d[{other}]\d[\d.,]*"), doubt)
    values = pd.to_numeric(text.replace(_SWITCHES), errors="coerce").astype(float)
    _refuse(sheet, cells, ~np.isfinite(values) & ~text.isin(_GAPS), "is not a number")
    return values.to_numpy(copy=True)


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time, or None if it is no such unit."""
    word = unit.strip().lower()
    # pandas knows other single letters, such as t for minutes, which nobody means.
    if word.isalpha() and (len(word) > 1 or word in "shd"):
        with suppress(ValueError):
            return pd.Timedelta(f"1{'D' if word == 'd' else word}") / pd.Timedelta("1s")
    return None


def _from_clock(sheet: Sheet, cells: pd.Series, unit: float | None) -> Array:
    _refuse(sheet, cells, ~cells.str.fullmatch(_CLOCK), "is not a time of day")
    parts = cells.str.replace(",", ".").str.extract(_CLOCK)
    first, second, third, fraction = parts[[0, 1, 2, 3]].astype(float).fillna(0).to_numpy().T
    if twelve := parts[4].notna().any():
        first = first % 12 + 12 * parts[4].isin(["P", "p"]).to_numpy()
    if parts[2].notna().any() or twelve or unit == 3600:
        return np.unwrap(3600 * first + 60 * second + third + fraction, period=_DAY)
    doubt = "may be hours or minutes. Put (h) or (min) after the name in logs.time"
    _refuse(sheet, cells, parts[3].isna() & (unit != 60), doubt)
    return np.unwrap(60 * first + second + fraction, period=3600)


def _from_dates(sheet: Sheet, cells: pd.Series) -> Array:
    """Of day first and month first, the order is taken in which no month passes overnight."""
    text = cells.str.replace(r"(:\d\d),", r"\1.", regex=True)
    # pandas guesses a clock of twelve hours only from a time in the morning.
    morning = re.sub(r"\d+(:[\d:.]+ ?)[AP]M", r"10\1AM", text.iloc[0])
    with warnings.catch_warnings(action="ignore"):
        forms = [guess_datetime_format(morning, dayfirst=first) for first in (False, True)]
    found = [
        pd.to_datetime(text, format=form, utc=True, errors="coerce")
        for form in ["ISO8601", *filter(None, forms)]
    ]
    stamps = min(found, key=lambda t: (t.isna().sum(), t.max() - t.min()))
    _refuse(sheet, cells, stamps.isna(), "is not a time. Write dates as 2024-01-31 14:05:00")
    return (stamps - stamps.iloc[0]).dt.total_seconds().to_numpy()


def times(sheet: Sheet, column: int, key: str, time_unit: str) -> Array:
    """A column as the time since its first row, in the plant's `time_unit`.

    Args:
        key: what logs.time says. It may add the unit in brackets.
    """
    cells, name = sheet.cells[column], sheet.names[column]
    last_word = re.split(r"[\W_]+", name)[-1]
    stated = split_unit(key)[1], split_unit(name)[1], sheet.units[column].strip("()[]"), last_word
    unit, ours = next(filter(None, map(seconds_in, stated)), None), seconds_in(time_unit)
    _refuse(sheet, cells, cells.str.lower().isin(_GAPS), "is no time, though the row has values")
    if re.fullmatch(_CLOCK, cells.iloc[0]):
        values, unit = _from_clock(sheet, cells, unit), 1
    elif re.search(r"\d:\d|\w[-/. ]\w+[-/. ,]+\d", cells.iloc[0]):
        values, unit = _from_dates(sheet, cells), 1
    else:
        values = numbers(sheet, column)
        # Unix times of this century show their unit by their size.
        unit = next((u for u in (1, 1e-3, 1e-6, 1e-9) if 1e9 < values[0] * u < 4e9), unit)
        if not unit and 40_000 < values[0] < 60_000 and np.ptp(values) < 31:
            doubt = "may be a spreadsheet's date. Put (d) or (s) after the name in logs.time"
            _refuse(sheet, cells, cells.notna(), doubt)
    if unit and not ours:
        raise sheet.fault(
            f"its times cannot be put in plant.time_unit, '{time_unit}'. Use s or min"
        )
    return (values - values[0]) * (unit / ours if unit and ours else 1)
