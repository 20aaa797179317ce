"""The initial set, and how much of it is proved."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from kernelmpc.certify.certificate_file import ProofRecord
from kernelmpc.core.arrays import Array
from kernelmpc.core.escaping import figure_text
from kernelmpc.core.rounding import percent_down
from kernelmpc.run import figure_style

_PIXELS, _MOST_OUTLINES, _LETTERS_PER_INCH = 256, 3000, 15
_SHADES = LinearSegmentedColormap.from_list("proved", ["#FFFFFF", "#6CC5A8"])


def proved_share(pieces: Array) -> Array:
    """For each pixel of the first two axes of the unit cube, the proved share of the others."""
    depth = np.prod(pieces[:, 2:, 1] - pieces[:, 2:, 0], axis=1)
    edges, image = np.arange(_PIXELS + 1), np.zeros((_PIXELS, _PIXELS))
    for first in range(0, len(pieces), 4096):
        ends = pieces[first : first + 4096, :2] * _PIXELS
        x, y = np.diff(np.clip(edges, ends[..., :1], ends[..., 1:])).swapaxes(0, 1)
        image += y.T @ (x * depth[first : first + 4096, None])
    return image


def _shown(names: list[str], unit: Array, wanted: list[str] | None) -> list[int]:
    """The two axes that the user chose, or else the two along which the pieces are cut most."""
    if wanted and set(wanted) <= set(names):
        return [names.index(name) for name in wanted]
    widths = np.ptp(unit, axis=2)
    return sorted(np.argsort(widths.prod(1) @ widths, stable=True)[:2].tolist())


def _outline(ax: Axes, pieces: Array) -> None:
    boxes = np.unique(pieces, axis=0)
    if len(boxes) <= _MOST_OUTLINES:
        corners = np.stack([boxes[:, 0, [0, 1, 1, 0]], boxes[:, 1, [0, 0, 1, 1]]], -1)
        look = {"facecolors": "none", "edgecolors": "#1B5E4A", "linewidths": 0.2}
        ax.add_collection(PolyCollection(list(corners), **look))  # type: ignore[arg-type]


def _title(proof: ProofRecord) -> str:
    if not proof.pieces:
        return "A start breaks a limit" if proof.counterexample else "There is no proof"
    count = f"{proof.pieces} piece{'s' * (proof.pieces != 1)}"
    if proof.status == "proved":
        return f"All starts proved, in {count}"
    status = proof.status.replace("_", " ").capitalize()
    return f"{status}: {percent_down(proof.share)} proved, in {count}"


def proof_figure(
    proof: ProofRecord,
    pieces: Array,
    counterexample: dict[str, float] | None,
    units: dict[str, str],
    width: float,
    wanted: list[str] | None,
) -> Figure:
    """`pieces` is (count, axes, 2), and `counterexample` names the entries of a failing start."""
    names, count = list(proof.axes), len(proof.axes)
    empty = not (count and (len(pieces) or counterexample))
    figure = figure_style.new_figure(width, width * (0.8 if count > 1 and not empty else 0.35))
    ax = figure.subplots()
    ax.set_title(_title(proof), wrap=True)
    if empty:
        reason = textwrap.fill(proof.reason or "", round(_LETTERS_PER_INCH * width))
        ax.text(0.5, 0.9, figure_text(reason), ha="center", va="top")
        ax.set_axis_off()
        return figure

    ranges = np.array(list(proof.axes.values()))
    if count == 1:
        ranges = np.r_[ranges, [[0, 1]]]
        pieces = np.concatenate([pieces, np.tile([0, 1], (len(pieces), 1, 1))], axis=1)
    unit = (pieces - ranges[:, :1]) / np.ptp(ranges, axis=1)[:, None]
    shown = _shown(names, unit, wanted) if count > 1 else [0, 1]
    image = proved_share(unit[:, shown + [i for i in range(count) if i not in shown]])
    look = {"cmap": _SHADES, "vmin": 0, "vmax": 100, "origin": "lower", "aspect": "auto"}
    drawn = ax.imshow(100 * image, extent=tuple(ranges[shown].ravel()), **look)  # type: ignore[arg-type]
    if count <= 2 or proof.status == "proved":
        _outline(ax, pieces[:, shown])
    else:
        figure.colorbar(drawn, label="proved, along the other axes [%]")

    ax.set_xlabel(figure_style.axis_label(names[shown[0]], units))
    if count > 1:
        ax.set_ylabel(figure_style.axis_label(names[shown[1]], units))
    else:
        ax.set_yticks([])
    if counterexample:
        point = [counterexample[names[i]] if i < count else 0.5 for i in shown]
        ax.plot(
            *point,
            "X",
            color=figure_style.KERNEL,
            ms=7,
            clip_on=False,
            zorder=5,
            label="counterexample",
        )
        figure.legend(loc="outside lower center")
    return figure
