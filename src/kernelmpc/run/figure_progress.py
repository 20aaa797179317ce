"""How controllers improve with their points: over a run's rounds, and between methods."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from kernelmpc.core.arrays import Array
from kernelmpc.model.model import Model
from kernelmpc.run import figure_style
from kernelmpc.simulation.records import Round

METHOD_LABELS = {
    "lqr": "clipped LQR",
    "random": "random points",
    "input_error": "input error (S₃)",
    "paper": "paper's recipe",
    "tuned": "tuned recipe",
    "network": "3 × 50 network",
}
# In allowances. Gaps beyond, such as negative ones and runs that diverged, are marked at the edge.
_BOTTOM, _TOP = 1e-3, 1e6


def _whole_numbers(ax: Axes, most: int) -> None:
    ax.set(xlabel="points", xlim=(-0.3, max(most, 1) + 0.3))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def _gap_line(ax: Axes, points: Array, gaps: Array, allowance: float, **line: Any) -> Array:
    """Returns the heights at which the gaps are drawn."""
    shares = np.clip(np.nan_to_num(gaps / allowance, nan=_TOP), _BOTTOM, _TOP)
    shown = shares * allowance
    ax.plot(points, shown, marker="o", **line)
    for edge, marker, label in ((_BOTTOM, "kv", "lower or negative"), (_TOP, "k^", "higher")):
        if (beyond := shares == edge).any():
            ax.plot(points[beyond], shown[beyond], marker, mfc="none", markersize=9, label=label)
    low, high = ax.dataLim.intervaly
    figure_style.logarithmic(ax, min(low / 2, allowance / 10), max(high * 2, allowance * 10))
    return shown


def _series(rounds: Sequence[Round]) -> list[tuple[Array, dict[str, str]]]:
    """The rounds of each line, and its look. With a safety filter, the points start again."""
    guarded = np.array([this.guarded for this in rounds])
    series = [
        (~guarded, {"color": figure_style.KERNEL, "label": "kernel controller"}),
        (guarded, {"color": figure_style.FILTERED, "label": "with a safety filter"}),
    ]
    return [(rows, line) for rows, line in series if rows.any()]


def rounds_figure(
    model: Model, rounds: Sequence[Round], units: dict[str, str], width: float
) -> Figure:
    """The cost gap on the design data, round by round, and the range of inputs that overshoot."""
    points = np.array([this.points for this in rounds])
    gaps, allowances, ranges = (
        np.array([getattr(this.screening, key) for this in rounds], float)
        for key in ("gap", "allowance", "input_range")
    )
    low, high = model.input_bounds.T
    beyond = np.flatnonzero(((ranges[..., 0] < low) | (ranges[..., 1] > high)).any(0)).tolist()
    figure, axes = figure_style.panels(1 + len(beyond), 1, width, tall=1.3)
    # A relative allowance differs from start to start, so the gap is then shown in its units.
    fixed = np.ptp(allowances) == 0 and len(allowances) > 1
    unit = allowances[0] if fixed else 1.0
    series, heights = _series(rounds), unit * gaps / allowances
    for rows, line in series:
        heights[rows] = _gap_line(axes[0], points[rows], heights[rows], unit, **line)
    # A law can be cheap because it breaks a constraint.
    if (unsafe := np.array([this.screening.unsafe > 0 for this in rounds])).any():
        axes[0].plot(points[unsafe], heights[unsafe], "kx", markersize=6, label="unsafe runs")
    axes[0].axhline(unit, color=figure_style.LIMIT, linestyle=":", label="limit")
    axes[0].set_ylabel("worst cost gap" if fixed else "worst cost gap\n/ allowed gap")
    for ax, i in zip(axes[1:], beyond, strict=True):
        name, ends = model.inputs[i], model.input_bounds[i]
        ax.sharex(axes[0])
        shown = np.clip(ranges[:, i], *(ends + np.diff(ends) * [-1, 1]))
        for rows, line in series:
            ax.fill_between(points[rows], *shown[rows].T, color=line["color"], alpha=0.2, lw=0)
            ax.plot(points[rows], shown[rows], marker="o", color=line["color"])
        for end in ends[np.isfinite(ends)]:
            ax.axhline(end, color=figure_style.LIMIT, linestyle=":")
        ax.set_ylabel(figure_style.axis_label(name, units))
    _whole_numbers(axes[-1], points.max())
    figure_style.legend(figure, axes, 3 if len(axes[0].lines) < 4 else 2)
    return figure


def compare_figure(traces: dict[str, dict[str, Array]], has_lqr: bool, width: float) -> Figure:
    figure = figure_style.new_figure(width, 1.1 * width)
    gap, unsafe = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    most = max(int(np.nan_to_num(trace["points"]).max()) for trace in traces.values())
    labels = METHOD_LABELS if has_lqr else METHOD_LABELS | {"lqr": "clipped linear fit"}
    for (method, trace), colour in zip(
        traces.items(), [*figure_style.COLOURS, "black"], strict=False
    ):
        line: dict[str, Any] = {"color": colour, "label": labels[method]}
        if method in ("lqr", "network"):
            trace = {key: np.repeat(values, 2) for key, values in trace.items()}
            trace["points"], line["linestyle"], line["markersize"] = np.array([0, most]), "--", 0
        _gap_line(gap, trace["points"], trace["gap_over_allowance"], 1.0, **line)
        unsafe.plot(trace["points"], 100 * trace["unsafe_share"], marker="o", **line)
    gap.axhline(1, color=figure_style.LIMIT, linestyle=":", label="limit")
    gap.set_ylabel("worst cost gap / allowance")
    unsafe.set(ylabel="unsafe runs [%]", ylim=(-5, 105))
    _whole_numbers(unsafe, most)
    figure_style.legend(figure, [gap], 3)
    return figure
