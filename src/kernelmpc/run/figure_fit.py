"""Logs beside their best fits."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from kernelmpc.core.escaping import figure_text
from kernelmpc.core.tables import read_table
from kernelmpc.model.schema import Spec
from kernelmpc.run.figure_style import KERNEL, LIMIT, MPC, axis_label, legend, new_figure

_MOST_LOGS = 4


def fit_figure(residuals: Path, spec: Spec) -> Figure:
    """A column for each log. Of many logs, those with the largest errors are drawn."""
    table, notes = read_table(residuals)
    readings, drives, units = notes["readings"], notes["drives"], spec.units
    logs = [table["log"] == index for index in range(len(notes["logs"]))]
    errors = [np.nanmean(table["residuals"][rows] ** 2) for rows in logs]
    shown = sorted(np.argsort(errors)[-_MOST_LOGS:])
    heights = [1.2, 0.6] * len(readings) + [0.6] * len(drives)
    figure = new_figure(max(spec.figures.width, 3 + 2 * len(shown)), 1 + sum(heights))
    grid = figure.add_gridspec(len(heights), len(shown), height_ratios=heights)
    for column, index in enumerate(shown):
        axes = [figure.add_subplot(grid[row, column]) for row in range(len(heights))]
        log = {name: values[logs[index]].T for name, values in table.items()}
        for i in range(len(readings)):
            axes[2 * i].plot(
                log["time"],
                log["logged"][i],
                ".",
                ms=1.5,
                color=LIMIT,
                label="logged",
                rasterized=True,
            )
            axes[2 * i].plot(log["time"], log["fitted"][i], color=KERNEL, label="best fit")
            axes[2 * i + 1].axhline(0, color="0.7", lw=0.6)
            axes[2 * i + 1].plot(log["time"], log["residuals"][i], color=LIMIT, lw=0.6)
        for ax, values in zip(axes[-len(drives) :], log["drives"], strict=True):
            ax.step(
                log["time"][np.isfinite(values)],
                values[np.isfinite(values)],
                where="post",
                color=MPC,
            )
        labels = [text for name in readings for text in (axis_label(name, units), "error")]
        for ax, label in zip(axes, labels + [axis_label(n, units) for n in drives], strict=True):
            ax.set(ylabel="" if column else label, xlim=(0, log["time"][-1]))
            ax.tick_params(labelbottom=ax is axes[-1])
        axes[0].set_title(figure_text(notes["logs"][index]), size=8)
        axes[-1].set_xlabel(axis_label("time", {"time": spec.plant.time_unit}))
    legend(figure, figure.axes, 2)
    return figure
