"""One look for every figure, at the width of a journal's column."""

import warnings
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from kernelmpc.core.escaping import figure_text
from kernelmpc.core.files import replacing
from kernelmpc.run.report_tables import labelled

# Okabe and Ito's colours, which stay apart for colour-blind readers.
MPC, KERNEL, FILTERED, LIMIT = "#0072B2", "#D55E00", "#CC79A7", "#444444"
COLOURS = ["#777777", FILTERED, "#009E73", MPC, KERNEL]
# The colour, line and label of each controller in `Paths`.
CONTROLLERS = (MPC, "-", "MPC"), (KERNEL, "--", "kernel controller")

mpl.rcdefaults()
mpl.rcParams.update(
    {
        "font.size": 8,
        "legend.fontsize": 7,
        "xtick.labelsize": 7,
        "ytick.labelsize": 7,
        "legend.frameon": False,
        "legend.columnspacing": 1.2,
        "axes.linewidth": 0.6,
        "axes.formatter.useoffset": False,
        "lines.linewidth": 1.1,
        "lines.markersize": 3.5,
        "pdf.fonttype": 42,
        # A true minus sign makes each PDF embed its font twice, which is half of its time.
        "axes.unicode_minus": False,
    }
)


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def axis_label(name: str, units: dict[str, str]) -> str:
    return figure_text(labelled(name, units))


def legend(figure: Figure, axes: Iterable[Axes], columns: int) -> None:
    """One legend above all the axes, with each label once."""
    entries: dict[str, Artist] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(list(entries.values()), list(entries), loc="outside upper center", ncols=columns)


def _crowded(ax: Axes) -> bool:
    boxes = [label.get_window_extent().padded(2) for label in ax.get_xticklabels()]
    return any(a.overlaps(b) for a, b in pairwise(boxes))


def _lay_out(figure: Figure) -> None:
    """Once for all formats. Matplotlib spaces its ticks for labels of about four characters."""
    figure.draw_without_rendering()
    crowded = list(filter(_crowded, figure.axes))
    for ax in crowded:
        locator = ax.xaxis.get_major_locator()
        for bins in range(8, 2, -1):
            if isinstance(locator, MaxNLocator) and _crowded(ax):
                locator.set_params(nbins=bins)
        if _crowded(ax):
            ax.tick_params(axis="x", labelrotation=90)
    if crowded:
        figure.draw_without_rendering()
    figure.set_layout_engine(None)


def save(figure: Figure, paths: list[Path], dpi: int) -> None:
    """Write each format without a date, so that the same figure has the same bytes."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        _lay_out(figure)
        for path in paths:
            metadata = {"CreationDate": None} if path.suffix == ".pdf" else {}
            with replacing(path) as temporary:
                figure.savefig(temporary, format=path.suffix[1:], dpi=dpi, metadata=metadata)
