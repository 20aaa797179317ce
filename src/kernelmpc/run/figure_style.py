"""One look for every figure, at the width of a journal's column."""

import warnings
from collections.abc import Iterable
from pathlib import Path

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from kernelmpc.core.escaping import figure_text
from kernelmpc.core.files import replacing
from kernelmpc.run.report_tables import labelled

# Okabe and Ito's colours, which stay apart for colour-blind readers.
MPC, KERNEL, FILTERED, LIMIT = "#0072B2", "#D55E00", "#CC79A7", "#444444"
ESTIMATE, TRUE, TOLERANCE = "#009E73", "#999999", FILTERED
COLOURS = ["#777777", FILTERED, ESTIMATE, MPC, KERNEL]
# The colour, line and label of each controller in `Paths`.
CONTROLLERS = (MPC, "-", "MPC"), (KERNEL, "--", "kernel controller")
# In inches. In a wider figure the panels grow no taller.
_WIDEST_PANEL = 5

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
        "axes.titlesize": 8,
        # With a fixed place for the title, no drawing has to measure the axes' labels for it.
        "axes.titley": 1,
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


def panels(count: int, columns: int, width: float, tall: float = 1) -> tuple[Figure, list[Axes]]:
    """A figure with so many panels, which fill its columns row by row."""
    rows = -(-count // columns)
    height = tall * min(width, _WIDEST_PANEL * columns) * (0.27 if columns == 1 else 0.24)
    figure = new_figure(width, 0.75 + rows * height)
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.yaxis.label.set_fontsize(8 if columns == 1 else 7)
    return figure, axes


def logarithmic(ax: Axes, low: float, high: float) -> None:
    """A logarithmic y axis with plain numbers, since typesetting powers of ten is slow."""
    ax.set(yscale="log", ylim=(low, high))
    if high > 50 * low:
        ax.yaxis.set_major_locator(LogLocator(numticks=5))
    else:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 5 * low else MaxNLocator(4))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(NullLocator())


def axis_label(name: str, units: dict[str, str]) -> str:
    return figure_text(labelled(name, units))


def legend(figure: Figure, axes: Iterable[Axes], columns: int) -> None:
    """One legend above all the axes, with each label once."""
    entries: dict[str, Artist] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(list(entries.values()), list(entries), loc="outside upper center", ncols=columns)


def _lay_out(figure: Figure) -> None:
    """Once for all formats. Matplotlib's own number of ticks suits only short labels."""
    for ax in figure.axes:
        if isinstance(locator := ax.xaxis.get_major_locator(), MaxNLocator):
            locator.set_params(nbins=5)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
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
