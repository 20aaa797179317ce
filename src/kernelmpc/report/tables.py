"""Tables, as CSV and as LaTeX."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kernelmpc.base.arrays import Array
from kernelmpc.base.escaping import csv_text, latex
from kernelmpc.base.files import write_text
from kernelmpc.controller.law import Law
from kernelmpc.plant.model import Model


def _timing(seconds: dict[str, Array]) -> pd.DataFrame:
    columns = {
        "MPC by IPOPT [ms]": 1e3 * seconds["ipopt"],
        "Python [µs]": 1e6 * seconds["python"],
        "C [ns]": 1e9 * seconds["c"],
    }
    table = pd.DataFrame(columns).agg(["mean", "median", "std", "min", "max"])
    return table.rename_axis("per call").reset_index()


def _rounds(verdicts: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(
        {
            "round": verdict["round"],
            "points": verdict["points"],
            "cost gap": verdict["screening"]["gap"],
            "allowance": verdict["screening"]["allowance"],
            "design runs": verdict["screening"]["cases"],
            "failed": verdict["screening"]["failures"],
            "unsafe": verdict["screening"]["unsafe"],
            "fresh samples": verdict["samples"],
            "verdict": verdict["status"].replace("_", " "),
        }
        for verdict in verdicts
    )
    if any(guarded := [bool(verdict.get("guarded")) for verdict in verdicts]):
        table["guard"] = np.where(guarded, "yes", "no")
    return table


def _points(model: Model, law: Law, units: dict[str, str]) -> pd.DataFrame:
    """Each centre, and the controller's input there."""
    names = [f"{n} [{units[n]}]" if units[n] else n for n in (*model.arguments, *model.inputs)]
    states = law.centre_states()
    return pd.DataFrame(np.c_[states, law(states)], columns=names)


def run_tables(
    model: Model,
    law: Law,
    verdicts: list[dict[str, Any]],
    seconds: dict[str, Array],
    units: dict[str, str],
) -> dict[str, pd.DataFrame]:
    return {
        "timing": _timing(seconds),
        "rounds": _rounds(verdicts),
        "points": _points(model, law, units),
    }


def cell(value: Any) -> str:
    if isinstance(value, float) or value is None:
        return "-" if pd.isna(value) else f"{value:.4g}"
    return str(value)


def rows(table: pd.DataFrame) -> list[list[Any]]:
    return [list(row) for row in table.itertuples(index=False)]


def as_csv(table: pd.DataFrame) -> str:
    return csv_text(list(table), ([None if pd.isna(v) else v for v in row] for row in rows(table)))


def as_latex(table: pd.DataFrame) -> str:
    """A tabular that needs no package."""
    head, *body = (
        " & ".join(latex(cell(v)) for v in row) + r" \\" for row in [list(table), *rows(table)]
    )
    lines = [rf"\begin{{tabular}}{{{'r' * len(table.columns)}}}", r"\hline", head, r"\hline"]
    return "\n".join([*lines, *body, r"\hline", r"\end{tabular}", ""])


def write_both(table: pd.DataFrame, csv: Path, tex: Path) -> None:
    write_text(csv, as_csv(table))
    write_text(tex, as_latex(table))
