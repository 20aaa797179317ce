"""A sweep's table, its text and its figure."""

import json
from contextlib import suppress
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from pydantic import JsonValue

from kernelmpc.core.escaping import figure_text
from kernelmpc.core.files import read_json
from kernelmpc.run import figure_style
from kernelmpc.run.report_tables import Cell, Table
from kernelmpc.run.sweep import Row, failure_in

# The columns that come from a certificate. Costs are in per cent of the MPC's mean cost.
_MEASURES = {
    "points": "points",
    "mean_extra_cost": "mean extra cost [%]",
    "worst_extra_cost": "worst extra cost [%]",
    "risk": "risk",
    "confidence": "confidence",
}


def _outcome(row: Row) -> dict[str, Cell]:
    cells: dict[str, Cell] = {"certified": False, **dict.fromkeys(_MEASURES)}
    folders = list(map(Path, row.folders))
    if failure := row.refusal or failure_in(folders):
        return cells | {"failure": failure, "folder": None}
    found = read_json(folders[-1] / "certificate.json")
    cells |= {name: found[name] for name in ("certified", "points")}
    if found["certified"]:
        cells |= {name: found[name] for name in ("risk", "confidence")}
    if (gap := found["cost_gap"]) and (reference := abs(found["mpc_cost"] or 0)):
        for name, key in (("mean_extra_cost", "mean"), ("worst_extra_cost", "max")):
            cells[name] = None if gap[key] is None else 100 * gap[key] / reference
    failure = found["failure"] and found["failure"]["reason"]
    return cells | {"failure": failure, "folder": row.folders[-1]}


def _column(values: list[JsonValue]) -> pd.Series:
    """Numbers if all values are, and otherwise text."""
    texts = pd.Series([v if isinstance(v, str) else json.dumps(v).replace('"', "") for v in values])
    with suppress(ValueError):
        return pd.to_numeric(texts)
    return texts


def sweep_table(rows: list[Row]) -> pd.DataFrame:
    """One row for each combination. The warning against picking the best is in `attrs["note"]`."""
    keys = pd.DataFrame({key: _column([row.values[key] for row in rows]) for key in rows[0].values})
    kinds = dict.fromkeys(_MEASURES, float) | {"points": "Int64", "failure": "string"}
    table = keys.join(pd.DataFrame(map(_outcome, rows)).astype(kinds | {"folder": "string"}))
    # By the union bound. Designs that were not certified have had their chance as well.
    count, doubt = len(table), (1 - table["confidence"]).max()
    table["confidence_if_picked"] = table["confidence"] * 0 + max(1 - count * doubt, 0)
    table.attrs["note"] = (
        f"Picking the best of {count} designs multiplies the chance of a false claim by {count}"
        + (f", from {doubt:.2g} to at most {min(count * doubt, 1):.2g}" if doubt > 0 else "")
        + ". To undo that, run the one that you pick with a new seed."
    )
    return table


def as_table(table: pd.DataFrame) -> Table:
    cells = table.astype(object).where(table.notna(), None)
    return Table(list(table), cells.to_numpy().tolist())


def _named(rows: pd.DataFrame, keys: list[str]) -> str:
    """The values that some rows share."""
    return ", ".join(f"{key} = {rows[key].iloc[0]}" for key in keys)


def sweep_in_words(table: pd.DataFrame, keys: list[str]) -> str:
    """The main columns, each cause of a failure once, and the note."""
    costs = table[["mean_extra_cost", "worst_extra_cost"]].round(2) + 0.0
    certified = table["certified"].map({True: "yes", False: "NO"})
    shown = table[keys].assign(certified=certified, points=table["points"], **costs)
    causes = []
    for cause, rows in table.groupby("failure", sort=False):
        shared = [key for key in keys if rows[key].nunique() == 1]
        causes.append(f"{len(rows)} failed{' with ' * bool(shared)}{_named(rows, shared)}: {cause}")
    lines = as_table(shown.rename(columns=_MEASURES)).lines()
    return "\n".join([*lines, "", *causes, table.attrs["note"], ""])


def sweep_figure(table: pd.DataFrame, keys: list[str], width: float) -> Figure:
    """Points and cost against the first key, with a line for each setting of the other keys."""
    figure = figure_style.new_figure(width, 3.4)
    axes, (first, *others) = figure.subplots(2, sharex=True), keys
    values = table[first].drop_duplicates()
    if pd.api.types.is_numeric_dtype(values):
        values = values.sort_values()
    table = table.assign(place=pd.Index(values).get_indexer(table[first])).sort_values("place")
    for ax, name in zip(axes, ("points", "mean_extra_cost"), strict=True):
        for _, line in table.groupby(others or (lambda _: 0), sort=False):
            label = figure_text(_named(line, others))
            heights = line[name].astype(float).where(line["certified"])
            ax.plot(line["place"], heights, "o-", label=label or "certified")
        if len(failed := table.loc[~table["certified"], "place"]):
            style = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            ax.plot(failed, [1] * len(failed), "kx", label="not certified", **style)
        ax.set_ylabel(_MEASURES[name])
    axes[0].yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes[1].set_xticks(range(len(values)), [figure_text(str(value)) for value in values])
    axes[1].set_xlabel(figure_text(first))
    figure_style.legend(figure, axes, 2 if len(others) < 2 else 1)
    return figure
