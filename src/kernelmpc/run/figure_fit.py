"""Logs beside their best fits, and the ranges that they give."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kernelmpc.core.escaping import figure_text
from kernelmpc.core.tables import read_table
from kernelmpc.identification.constants import constants_of
from kernelmpc.identification.fit import Fit
from kernelmpc.model.schema import Spec
from kernelmpc.run.figure_style import KERNEL, LIMIT, MPC, axis_label, legend, new_figure

_MOST_LOGS = 4


def _draw_ranges(ax: Axes, spec: Spec, fit: Fit) -> None:
    """Each constant on the scale of its range in the file."""
    constants = constants_of(spec)
    for row, constant in enumerate(constants):
        ends = [constant.position(end) for end in fit.constants[constant.name].range]
        best = [constant.position(values[constant.name]) for values in fit.best.values()]
        ax.plot([0, 1], [row, row], color="0.88", lw=6, label="the file's range")
        ax.plot(ends, [row, row], color=MPC, lw=6, solid_capstyle="butt", label="fitted range")
        ax.plot(best, [row] * len(best), "o", color=KERNEL, mec="white", mew=0.5, label="each log")
        ax.text(-0.02, row, f"{constant.range[0]:g}", ha="right", va="center", size=7)
        ax.text(1.02, row, f"{constant.range[1]:g}", va="center", size=7)
    names = [axis_label(constant.name, {constant.name: constant.unit}) for constant in constants]
    ax.set_yticks(range(len(names)), names)
    ax.set(xlim=(-0.15, 1.15), ylim=(len(names) - 0.4, -0.6), xticks=[])


def fit_figure(residuals: Path, spec: Spec, fit: Fit | None = None) -> Figure:
    """A column for each log. Of many logs, those with the largest errors are drawn."""
    table, notes = read_table(residuals)
    readings, drives, units = notes["readings"], notes["drives"], spec.units
    logs = [table["log"] == index for index in range(len(notes["logs"]))]
    errors = [np.nanmean(table["residuals"][rows] ** 2) for rows in logs]
    shown = sorted(np.argsort(errors)[-_MOST_LOGS:])
    heights = [1.2, 0.6] * len(readings) + [0.6] * len(drives)
    below = [0.3 + 0.18 * len(fit.constants)] if fit else []
    figure = new_figure(max(spec.figures.width, 3 + 2 * len(shown)), 1 + sum(heights + below))
    grid = figure.add_gridspec(len(heights + below), len(shown), height_ratios=heights + below)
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
    if fit:
        _draw_ranges(figure.add_subplot(grid[-1, :]), spec, fit)
    legend(figure, figure.axes, 5)
    return figure
