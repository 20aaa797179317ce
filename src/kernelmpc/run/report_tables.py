"""Tables, as text, CSV and LaTeX."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.escaping import csv_text, latex
from kernelmpc.core.files import plain, write_text
from kernelmpc.simulation.records import Round

if TYPE_CHECKING:
    from kernelmpc.core.law import Law
    from kernelmpc.model.model import Model

Cell = str | float | None


@dataclass(frozen=True)
class Table:
    """Rows of cells. A table without `columns` is a list of names and what they stand for."""

    columns: list[str]
    rows: list[list[Cell]]

    def texts(self) -> list[list[str]]:
        """The heading, if there is one, and then the rows."""
        rows = [list(map(cell, row)) for row in self.rows]
        return [self.columns, *rows] if self.columns else rows

    def lines(self) -> list[str]:
        """As text in aligned columns."""
        rows = self.texts()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]

    def as_latex(self) -> str:
        """A tabular that needs no package."""
        head, *body = (" & ".join(map(latex, row)) + r" \\" for row in self.texts())
        lines = [rf"\begin{{tabular}}{{{'r' * len(self.columns)}}}", r"\hline", head, r"\hline"]
        return "\n".join([*lines, *body, r"\hline", r"\end{tabular}", ""])


def cell(value: Cell) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def labelled(name: str, units: dict[str, str]) -> str:
    return f"{name} [{units[name]}]" if units.get(name) else name


def write_both(table: Table, csv: Path, tex: Path) -> None:
    write_text(csv, csv_text(table.columns, plain(table.rows)))
    write_text(tex, table.as_latex())


def _timing(seconds: dict[str, Array]) -> Table:
    columns = {
        "MPC by IPOPT [ms]": 1e3 * seconds["ipopt"],
        "Python [µs]": 1e6 * seconds["python"],
        "C [ns]": 1e9 * seconds["c"],
    }
    measured = [values[np.isfinite(values)] for values in columns.values()]
    rows: list[list[Cell]] = [
        [name, *(float(getattr(np, name)(values)) if len(values) else None for values in measured)]
        for name in ("mean", "median", "std", "min", "max")
    ]
    return Table(["per call", *columns], rows)


@dataclass(frozen=True)
class Speed:
    """The median seconds of one call: of the law in C, and of the MPC by IPOPT."""

    law: float
    mpc: float


def speed_in(timing: Iterable[Sequence[str]]) -> Speed | None:
    """From the rows of the table `timing`. None unless both were measured."""
    try:
        _, mpc, _, law = next(row for row in timing if row[0] == "median")
        return Speed(1e-9 * float(law), 1e-3 * float(mpc))
    except (ValueError, StopIteration):
        return None


def _rounds(rounds: Sequence[Round]) -> Table:
    rows: list[dict[str, Cell]] = [
        {
            "round": this.round,
            "points": this.points,
            "cost gap": this.screening.gap,
            "allowance": this.screening.allowance,
            "design runs": this.screening.cases,
            "failed": this.screening.failures,
            "unsafe": this.screening.unsafe,
            "fresh samples": this.attempt.samples if this.attempt else 0,
            "verdict": this.status.replace("_", " "),
            "action": this.action.value,
            "safety filter": "yes" if this.guarded else "no",
        }
        for this in rounds
    ]
    return Table(list(rows[0]), [list(row.values()) for row in rows])


def _points(model: "Model", law: "Law", units: dict[str, str]) -> Table:
    """Each centre, and the controller's input there."""
    names, states = model.arguments + model.inputs, law.centre_states()
    return Table([labelled(name, units) for name in names], np.c_[states, law(states)].tolist())


def run_tables(
    model: "Model",
    law: "Law",
    rounds: Sequence[Round],
    seconds: dict[str, Array],
    units: dict[str, str],
) -> dict[str, Table]:
    return {
        "timing": _timing(seconds),
        "rounds": _rounds(rounds),
        "points": _points(model, law, units),
    }
