"""The initial set in the law's figure: the box around it, and its infeasible part."""

import numpy as np
from matplotlib.axes import Axes

from kernelmpc.core.arrays import Array
from kernelmpc.model.problem import corners
from kernelmpc.simulation.cases import Reference
from kernelmpc.simulation.sampling import Stream

_INITIAL, _INFEASIBLE, _GRID, _SAMPLES = "#009E73", "#7A7A7A", 40, 256


def _infeasible_part(ax: Axes, reference: Reference, axes: list[int], box: Array) -> None:
    """An area for two states. For more, starts are drawn and projected."""
    if reference.problem.model.nz > 2:
        z = reference.uniform(Stream(0).child("shown"), range(_SAMPLES))
        if len(z := z[~reference.feasible(z)]):
            ax.plot(*z[:, axes].T, "x", ms=2.8, mew=0.5, color="#555555", label="infeasible starts")
        return
    grid = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in box))
    run = reference.mpc.start("give_up", persist=False)
    run(np.column_stack([values.ravel() for values in grid])[:, np.argsort(axes)])
    if run.infeasible.any():
        area = ax.contourf(
            *grid,
            run.infeasible.reshape(_GRID, _GRID) * 1.0,
            [0.5, 2],
            colors="white",
            hatches=["/////"],
        )
        area.set(edgecolor=_INFEASIBLE, linewidth=0)
        ax.fill([], [], hatch="/////", ec=_INFEASIBLE, fc="white", lw=0, label="infeasible starts")


def draw_region(ax: Axes, reference: Reference, axes: list[int]) -> None:
    nz = reference.problem.model.nz
    starts = reference.problem.starts(np.r_[corners(nz, 64), [[0] * nz, [1] * nz]])[:, axes]
    box = np.c_[starts.min(0), starts.max(0)]
    if reference.feasible_only and (nz > 2 or np.ptp(box, axis=1).all()):
        _infeasible_part(ax, reference, axes, box)
    model = reference.problem.model
    shown = [model.arguments[axis] for axis in axes]
    if any(isinstance(model.states[n].initial, str) for n in shown if n in model.states):
        # States that are tied to others start on a curve, which no box shows.
        z = reference.uniform(Stream(0).child("shown"), range(_SAMPLES))
        ax.plot(*z[:, axes].T, "o", color=_INITIAL, alpha=0.3, mew=0, zorder=0, label="initial set")
        return
    across, up = box[0, [0, 1, 1, 0, 0]], box[1, [0, 0, 1, 1, 0]]
    ax.plot(across, up, color=_INITIAL, linewidth=1, label="initial set")
