"""The paper's Fig. 1: where the MPC goes, and how far the kernel law is from it."""

from typing import Any

import casadi as ca
import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from kernelmpc.base.arrays import Array
from kernelmpc.controller.law import Law
from kernelmpc.mpc.problem import Problem, corners
from kernelmpc.native.batch import BatchFunction
from kernelmpc.native.instructions import dense_function
from kernelmpc.reach.boxes import Boxes
from kernelmpc.reach.cases import Cases, Reference
from kernelmpc.report import style
from kernelmpc.report.region import draw_region
from kernelmpc.report.shown import furthest_first, near_target, with_gaps
from kernelmpc.report.time_figure import some_paths
from kernelmpc.verify.paths import Paths

_COLOURS, _FORBIDDEN, _SHADING = "YlGnBu", "#CCCCCC", 150


def _error(problem: Problem, units: dict[str, str], difference: Array) -> tuple[Array, str]:
    """|κ − κ̃| and its label. Several inputs have no common unit, so each is scaled."""
    if problem.model.nu == 1:
        name = "|κ − κ̃|"
        return np.abs(difference[:, 0]), style.axis_label(
            name, {name: units[problem.model.inputs[0]]}
        )
    return np.linalg.norm(difference / problem.terminal.u_scale, axis=1), "|κ − κ̃| / input scale"


def _default_axes(problem: Problem, boxes: Boxes) -> list[int]:
    """The two states that start furthest from the target, relative to how far they go."""
    model = problem.model
    if model.nx < 3:
        return [0, 1]
    start = np.abs(model.initial_states.mean(1) - problem.terminal.origin[0, : model.nx])
    travel = np.maximum(np.ptp(boxes.extent(), axis=1)[: model.nx], 1e-300)
    return sorted(np.argsort(-start / travel, kind="stable")[:2].tolist())


def _ellipse(problem: Problem, axes: list[int], start: Array) -> Array | None:
    """The shadow on two axes of the terminal set that goes with the start's parameters."""
    terminal, moving = problem.terminal, problem.model.moving.tolist()
    if terminal.alpha is None or terminal.P is None or not set(axes) <= set(moving):
        return None
    rows = [moving.index(axis) for axis in axes]
    matrix = terminal.schedule.at(terminal.P, start[:, problem.model.parameters])[0]
    shape = np.linalg.inv(matrix[np.ix_(moving, moving)])[np.ix_(rows, rows)]
    angle = np.linspace(0, 2 * np.pi, 200)
    circle = np.c_[np.cos(angle), np.sin(angle)]
    return problem.target(start)[0][0, axes] + circle @ np.linalg.cholesky(terminal.alpha * shape).T


def _forbidden(ax: Any, problem: Problem, view: Array, axes: list[int], start: Array) -> None:
    """Shade what breaks a constraint on the two axes alone, with the start's parameters."""
    model = problem.model
    hidden = model.z[[i for i in model.moving.tolist() if i not in axes], 0]
    shown = [limit.g for limit in problem.limits("state") if not ca.depends_on(limit.g, hidden)]
    grid = np.meshgrid(*(np.linspace(low, high, _SHADING) for low, high in view))
    z = np.repeat(start, _SHADING**2, 0)
    z[:, axes] = np.column_stack([values.ravel() for values in grid])
    function = dense_function("worst", [model.z], [ca.mmax(ca.vertcat(-1e30, *shown))])
    worst = BatchFunction(function, compiled=False)(z)[0].reshape(_SHADING, _SHADING)
    if (worst > 0).any():
        ax.contourf(*grid, np.ma.masked_invalid(worst), [0, np.inf], colors=_FORBIDDEN)
        ax.fill([], [], color=_FORBIDDEN, label="forbidden")


def _contours(
    ax: Any,
    reference: Reference,
    law: Law,
    view: Array,
    axes: list[int],
    boxes: Boxes,
    units: dict[str, str],
) -> tuple[Any, str]:
    size = 70 if reference.mpc.lanes else 40
    grid = np.meshgrid(*(np.linspace(low, high, size) for low, high in view))
    z = np.column_stack([values.ravel() for values in grid])[:, np.argsort(axes)]
    run = reference.mpc.start(persist=False)
    error, label = _error(reference.problem, units, run(z) - law(z))
    error[run.infeasible] = np.nan
    # The scale is set by the boxes, since no run goes beyond them.
    top = 2 * np.nanmax(error[boxes.holding(z) > 0], initial=0) or np.nanmax(error, initial=0)
    levels = np.array(MaxNLocator(9).tick_values(0, top or 1))
    shown = np.ma.masked_invalid(error.reshape(size, size))
    return ax.contourf(
        *grid, shown, levels[levels >= 0], cmap=_COLOURS, extend="max", alpha=0.75
    ), label


def _one_state(
    figure: Figure, reference: Reference, law: Law, boxes: Boxes, units: dict[str, str]
) -> Figure:
    model, ax = reference.problem.model, figure.subplots()
    z = np.linspace(boxes.low.min(), boxes.high.max(), 200)[:, None]
    ax.plot(z, reference.mpc(z)[:, 0], color=style.MPC, label="MPC")
    ax.plot(z, law(z)[:, 0], "--", color=style.KERNEL, label="kernel controller")
    points = law.centre_states()
    # A centre may lie far out, and must not widen the view.
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    if law.points:
        ax.plot(points, law(points)[:, 0], "ko", label="points")
    ax.set(
        xlabel=style.axis_label(model.arguments[0], units),
        ylabel=style.axis_label(model.inputs[0], units),
    )
    style.legend(figure, [ax], 3)
    return figure


def law_figure(
    reference: Reference,
    law: Law,
    boxes: Boxes,
    candidates: Cases,
    units: dict[str, str],
    width: float,
    names: list[str] | None,
    failed: Array,
    paths: Paths | None = None,
) -> Figure:
    """Contours for two states. For more, the candidates are projected on two axes.

    Args:
        failed: the starts (n, nz) from which a run failed.
    """
    problem, model = reference.problem, reference.problem.model
    figure = style.new_figure(width, 1.02 * width)
    if model.nz == 1:
        return _one_state(figure, reference, law, boxes, units)
    axes = (
        [model.arguments.index(name) for name in names] if names else _default_axes(problem, boxes)
    )
    ax, extent, points = figure.subplots(), boxes.extent()[axes], law.centre_states()[:, axes]
    if (periodic := model.periods[axes] > 0).any():
        seen = np.r_[near_target(problem, candidates.start), problem.starts(corners(model.nz, 64))]
        extent[periodic] = np.c_[seen.min(0), seen.max(0)][axes][periodic]
    span = np.maximum(np.ptp(extent, axis=1), 1e-3 * problem.terminal.z_scale[axes])[:, None]
    # Refined centres can lie far out. The view follows them only so far.
    near = ((points > extent[:, 0] - span[:, 0]) & (points < extent[:, 1] + span[:, 0])).all(1)
    shown = np.r_[extent.T, points[near], problem.starts(corners(model.nz, 64))[:, axes]]
    view = np.c_[shown.min(0), shown.max(0)] + 0.1 * span * [-1, 1]

    paths = paths or some_paths(reference, law)
    drawn = paths.states[:, :, furthest_first(problem, paths.states[0, 0])[0]]
    start = drawn[0, :1]
    _forbidden(ax, problem, view, axes, start)
    if model.nz == 2:
        image, label = _contours(ax, reference, law, view, axes, boxes, units)
    else:
        error, label = _error(problem, units, candidates.mpc_input - law(candidates.start))
        order = np.argsort(error)
        across, up = near_target(problem, candidates.start)[order][:, axes].T
        image = ax.scatter(
            across,
            up,
            s=4,
            c=error[order],
            cmap=_COLOURS,
            vmin=0,
            linewidths=0,
            rasterized=True,
        )
    figure.colorbar(image, ax=ax, label=label, pad=0.02, aspect=28)

    (left, bottom), (right, top) = boxes.low[:, axes].T, boxes.high[:, axes].T
    outlines = np.array([[left, bottom], [right, bottom], [right, top], [left, top]]).transpose(
        2, 0, 1
    )
    # Boxes that have settled would only blacken one another.
    cells = np.round(outlines / (0.04 * span[:, 0])).reshape(len(outlines), -1)
    outlines = outlines[np.unique(cells, axis=0, return_index=True)[1]]
    dashed: dict[str, Any] = {"linewidth": 0.35, "linestyle": "--", "alpha": 0.7}
    # Boxes mean little on an axis that wraps, and would only hide a region.
    if not (periodic.any() or reference.feasible_only):
        ax.add_collection(
            PolyCollection(list(outlines), facecolor="none", edgecolor=style.LIMIT, **dashed)
        )
        ax.plot([], [], color=style.LIMIT, label="MPC's boxes", linewidth=0.6, linestyle="--")
    if (ellipse := _ellipse(problem, axes, start)) is not None:
        ax.plot(*ellipse.T, color="black", linewidth=0.8, label="terminal set")
    draw_region(ax, reference, axes, failed)
    for states, (colour, line, name) in zip(drawn, style.CONTROLLERS, strict=True):
        path = with_gaps(near_target(problem, states), model.periods)[:, axes]
        ax.plot(
            *np.clip(path, *(view + span * [-9, 9]).T).T,
            line,
            color=colour,
            linewidth=1.4,
            label=name,
        )
    dots: dict[str, Any] = {"linestyle": "", "color": "black", "markersize": 5.5}
    if near.any():
        ax.plot(*points[near].T, marker="o", mec="white", mew=0.6, label="points", **dots)
    if not near.all():
        edge = np.clip(points[~near], *view.T).T
        ax.plot(*edge, marker="o", mfc="white", clip_on=False, label="points beyond", **dots)
    xlabel, ylabel = (style.axis_label(model.arguments[axis], units) for axis in axes)
    ax.set(xlim=view[0], ylim=view[1], xlabel=xlabel, ylabel=ylabel)
    style.legend(figure, [ax], 3)
    return figure
