"""A log of the real plant, under the names that the problem file uses."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.identification.cells import numbers, times
from kernelmpc.identification.sheet import MOST_ROWS, VALUE, Sheet, read_sheet
from kernelmpc.model.equations import column
from kernelmpc.model.expressions import expression, names_in
from kernelmpc.model.functions import FUNCTIONS
from kernelmpc.model.schema import Logs, PlantSection

FEWEST_STEPS = 10
# In steps. Rows that are further apart suggest milliseconds that were taken for seconds.
_LONGEST_PERIOD = 100


@dataclass(frozen=True)
class Log:
    """Rows in the order of time.

    Attributes:
        time: since the first row, in the plant's unit.
        values: each logged input, parameter and reading, with NaN for a gap.
    """

    name: str
    time: Array
    values: dict[str, Array]

    def held(self, name: str, dt: float, steps: int) -> Array:
        """The mean over each step of a signal that keeps its value until the next row."""
        known = np.isfinite(self.values[name])
        values, edges = self.values[name][known], dt * np.arange(steps + 1)
        times = np.r_[0, self.time[known][1:], max(edges[-1], self.time[-1])]
        integral = np.r_[0, np.cumsum((values - values[0]) * np.diff(times))]
        return values[0] + np.diff(np.interp(edges, times, integral)) / dt


def _sources(sheet: Sheet, text: str) -> dict[str, int]:
    """The column that a text names, or those of an expression. Empty if the log lacks any."""
    if (index := sheet.find(text)) is not None:
        return {text: index}
    found = {word: sheet.find(word) for word in names_in(text) - set(FUNCTIONS)}
    if None in found.values() or not set(text) & set("+-*/`"):
        return {}
    return {word: index for word, index in found.items() if index is not None}


def _values(sheet: Sheet, name: str, text: str) -> Array:
    columns = {word: numbers(sheet, index) for word, index in _sources(sheet, text).items()}
    if text in columns:
        return columns[text]
    symbols = {word: ca.SX.sym(word) for word in columns}
    value = expression(text, symbols, ("logs", "columns", name))
    function = ca.Function("column", [column(symbols.values())], [value])
    return function.map(len(sheet.cells))(np.array(list(columns.values()))).full().ravel()


def _check_times(sheet: Sheet, time: Array, plant: PlantSection) -> None:
    if (back := np.diff(time) < 0).any():
        row = int(sheet.cells.index[back.argmax() + 1])
        raise sheet.fault("the time goes back. Give each run a file of its own", row)
    steps = time[-1] / plant.dt
    if not FEWEST_STEPS <= steps <= min(MOST_ROWS, _LONGEST_PERIOD * len(time)):
        raise sheet.fault(
            f"its {len(time):,} rows last {time[-1]:.6g} {plant.time_unit}, or {steps:,.0f} steps "
            f"of plant.dt. A log needs {FEWEST_STEPS} to {MOST_ROWS:,} steps, and a row in every "
            f"{_LONGEST_PERIOD}. If the unit is wrong, put it after the name in logs.time, as (ms)"
        )


def read_log(
    path: Path, keys: Logs, plant: PlantSection, needed: Collection[str], usable: Collection[str]
) -> Log:
    """Read a log as the file's `logs` describes it. A name's default column has that name.

    Args:
        needed: the names that must have a column.
        usable: further names, which are read if the log has their column.
    """
    time_key = keys.time or "1"
    sheet = read_sheet(path, [time_key, *keys.columns.values(), *needed])
    if (clock := sheet.find(time_key)) is None:
        raise sheet.lacks(time_key, "logs.time")
    texts, used = {}, {clock}
    for name in dict.fromkeys([*needed, *usable]):
        text = keys.columns.get(name, name)
        found = _sources(sheet, text)
        # Letter case alone may tell t from T, so a column that is taken is no default.
        if found and (name in keys.columns or used.isdisjoint(found.values())):
            texts[name], used = text, used | set(found.values())
        elif name in needed:
            raise sheet.lacks(text, f"logs.columns.{name}")
    cells = sheet.cells
    # Empty rows, remarks and repeated headers hold no value.
    filled = np.any([cells[index].str.fullmatch(VALUE) & (cells[index] != "") for index in used], 0)
    if not filled.any():
        raise sheet.fault("the columns that `logs` names hold no numbers")
    sheet = replace(sheet, cells=cells.loc[filled, sorted(used)])
    time = times(sheet, clock, time_key, plant.time_unit)
    if (np.diff(time) <= 0).all():
        sheet, time = replace(sheet, cells=sheet.cells[::-1]), time[::-1] - time[-1]
    _check_times(sheet, time, plant)
    values = {name: _values(sheet, name, text) for name, text in texts.items()}
    for name, logged in values.items():
        if not np.isfinite(logged).any():
            raise sheet.fault(f"the column '{texts[name]}' holds no numbers")
    return Log(path.name, time, values)
