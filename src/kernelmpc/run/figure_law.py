"""The paper's Fig. 1: where the MPC goes, and how far the kernel law is from it."""

import casadi as ca
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.model.equations import column
from kernelmpc.model.problem import Problem, corners
from kernelmpc.run import figure_style
from kernelmpc.run.figure_region import draw_region
from kernelmpc.run.figure_runs import near_target, shown_outputs, values_and_targets, with_gaps
from kernelmpc.simulation.boxes import Boxes
from kernelmpc.simulation.cases import Cases, Reference
from kernelmpc.simulation.paths import Paths
from kernelmpc.simulation.simulate import along

_FORBIDDEN, _FAILED, _SHADING = "#CCCCCC", "#CC0000", 100
# Single dots need a scale whose low end shows on white.
_AREAS, _DOTS = "YlGnBu", "viridis_r"
_ERROR, _LEAST_ERROR = "|law - MPC|", 0.01


def _error(problem: Problem, units: dict[str, str], difference: Array) -> tuple[Array, str]:
    """|κ − κ̃| and its label. Several inputs have no common unit, so each is scaled."""
    if problem.model.nu == 1:
        unit = {_ERROR: units[problem.model.inputs[0]]}
        return np.abs(difference[:, 0]), figure_style.axis_label(_ERROR, unit)
    return np.linalg.norm(difference / problem.terminal.u_scale, axis=1), f"{_ERROR} / input scale"


def _least_top(problem: Problem) -> float:
    """For the colour scale, which would otherwise make round-off look like an error."""
    return _LEAST_ERROR * (float(problem.terminal.u_scale[0]) if problem.model.nu == 1 else 1)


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


def _forbidden(ax: Axes, problem: Problem, view: Array, axes: list[int], start: Array) -> None:
    """Shade what breaks a constraint on the two axes alone, with the start's parameters."""
    model = problem.model
    hidden = model.z[[i for i in model.moving.tolist() if i not in axes], 0]
    shown = [limit.g for limit in problem.limits("state") if not ca.depends_on(limit.g, hidden)]
    grid = np.meshgrid(*(np.linspace(low, high, _SHADING) for low, high in view))
    z = np.repeat(start, _SHADING**2, 0)
    z[:, axes] = np.column_stack([values.ravel() for values in grid])
    worst = along(problem, column(shown), z).max(1, initial=-1e30).reshape(_SHADING, _SHADING)
    if (worst > 0).any():
        ax.contourf(*grid, np.ma.masked_invalid(worst), [0, np.inf], colors=_FORBIDDEN)
        ax.fill([], [], color=_FORBIDDEN, label="forbidden")


def _contours(
    ax: Axes,
    reference: Reference,
    law: Law,
    view: Array,
    axes: list[int],
    boxes: Boxes,
    units: dict[str, str],
) -> None:
    size = 40
    grid = np.meshgrid(*(np.linspace(low, high, size) for low, high in view))
    z = np.column_stack([values.ravel() for values in grid])[:, np.argsort(axes)]
    run = reference.mpc.start("give_up", persist=False)
    error, label = _error(reference.problem, units, run(z) - law(z))
    error[run.infeasible] = np.nan
    # The scale is set by the boxes, since no run goes beyond them.
    top = 2 * np.nanmax(error[boxes.holding(z) > 0], initial=0) or np.nanmax(error, initial=0)
    levels = np.array(MaxNLocator(9).tick_values(0, max(top, _least_top(reference.problem))))
    shown = np.ma.masked_invalid(error.reshape(size, size))
    image = ax.contourf(*grid, shown, levels[levels >= 0], cmap=_AREAS, extend="max", alpha=0.75)
    ax.figure.colorbar(image, ax=ax, label=label, pad=0.02, aspect=28)


def _one_state(ax: Axes, reference: Reference, law: Law, boxes: Boxes) -> None:
    z = np.linspace(boxes.low.min(), boxes.high.max(), 200)[:, None]
    ax.plot(z, reference.mpc(z)[:, 0], color=figure_style.MPC, label="MPC")
    ax.plot(z, law(z)[:, 0], "--", color=figure_style.KERNEL, label="kernel controller")
    points = law.centre_states()
    # A centre may lie far out, and must not widen the view.
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    if law.points:
        ax.plot(points, law(points)[:, 0], "ko", label="points")


def _scatter(
    ax: Axes, problem: Problem, law: Law, candidates: Cases, places: Array, units: dict[str, str]
) -> None:
    """The law's error at the candidates, which lie at `places` (n, 2)."""
    error, label = _error(problem, units, candidates.mpc_input - law(candidates.start))
    order = np.argsort(error)
    x, y = places[order].T
    top = np.nanmax(error, initial=_least_top(problem))
    image = ax.scatter(x, y, 4, error[order], cmap=_DOTS, vmin=0, vmax=top, lw=0, rasterized=True)
    ax.figure.colorbar(image, ax=ax, label=label, pad=0.02, aspect=28)


def _draw_runs(ax: Axes, lines: Array, failed: Array) -> None:
    """Each controller's run (2, steps, 2), and the starts (n, 2) from which a run failed."""
    for line, (colour, dashes, name) in zip(lines, figure_style.CONTROLLERS, strict=True):
        ax.plot(*line.T, dashes, color=colour, linewidth=1.4, label=name)
    if len(failed):
        ax.plot(*failed.T, "X", c=_FAILED, mec="w", mew=0.3, ms=5, zorder=5, label="failed starts")


def _draw_boxes(ax: Axes, boxes: Boxes, axes: list[int], view: Array) -> None:
    (left, bottom), (right, top) = boxes.low[:, axes].T, boxes.high[:, axes].T
    outlines = np.array([[left, right, right, left], [bottom, bottom, top, top]]).T
    # Boxes that have settled would only blacken one another.
    cells = np.round(outlines / (0.03 * np.ptp(view, axis=1))).reshape(len(outlines), -1)
    outlines = outlines[np.unique(cells, axis=0, return_index=True)[1]]
    ax.add_collection(
        PolyCollection([*outlines], fc="none", ec=figure_style.LIMIT, lw=0.35, ls="--", alpha=0.7)
    )
    ax.plot([], [], color=figure_style.LIMIT, label="MPC's boxes", linewidth=0.6, linestyle="--")


def _draw_points(ax: Axes, points: Array, view: Array) -> None:
    inside = np.clip(points, *view.T)
    near = (inside == points).all(1)
    if near.any():
        ax.plot(*points[near].T, "ko", ms=5.5, mec="white", mew=0.6, label="points")
    if not near.all():
        ax.plot(*inside[~near].T, "ko", ms=5.5, mfc="white", clip_on=False, label="points beyond")


def _view(
    problem: Problem, boxes: Boxes, candidates: Cases, axes: list[int], points: Array
) -> Array:
    """The ends (2, 2) of both axes. They follow the law's points only so far."""
    starts, extent = problem.starts(corners(problem.model.nz, 64)), boxes.extent()[axes]
    seen, periodic = (
        np.r_[near_target(problem, candidates.start), starts],
        problem.model.periods > 0,
    )
    extent = np.where(periodic[axes, None], np.c_[seen.min(0), seen.max(0)][axes], extent)
    span = np.maximum(np.ptp(extent, axis=1), 1e-3 * problem.terminal.z_scale[axes])
    near = ((points > extent[:, 0] - span) & (points < extent[:, 1] + span)).all(1)
    shown = np.r_[extent.T, points[near], starts[:, axes]]
    return np.c_[shown.min(0) - 0.1 * span, shown.max(0) + 0.1 * span]


def _on_outputs(problem: Problem, z: Array, u: Array) -> Array:
    """The first two outputs, or the only one and the first input."""
    values = values_and_targets(problem, shown_outputs(problem), z)[0]
    return np.concatenate([values, u], axis=-1)[..., :2]


def law_figure(
    reference: Reference,
    law: Law,
    boxes: Boxes,
    candidates: Cases,
    units: dict[str, str],
    width: float,
    names: list[str] | None,
    failed: Array,
    paths: Paths,
) -> Figure:
    """Contours for two states. For more, the candidates are projected on two states or outputs.

    Args:
        names: the two arguments to show, if the user chose them.
        failed: the starts (n, nz) from which a run failed.
        paths: the first run of each controller is drawn.
    """
    problem, model = reference.problem, reference.problem.model
    figure = figure_style.new_figure(width, 1.02 * width)
    ax, states, start = figure.subplots(), paths.states[:, :, 0], paths.states[0, :1, 0]
    outputs = [output.name for output in shown_outputs(problem)]
    if (model.outputs or not set(outputs) <= set(model.states)) and not names:
        names = [*outputs, *model.inputs][:2]
        places = _on_outputs(problem, candidates.start, candidates.mpc_input)
        _scatter(ax, problem, law, candidates, places, units)
        lines = _on_outputs(problem, states, paths.inputs[:, :, 0])
        ax.update_datalim(np.nan_to_num(lines[0, :1]))
        ax.autoscale_view()
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
        _draw_runs(ax, np.clip(lines, -1e30, 1e30), _on_outputs(problem, failed, law(failed)))
    elif model.nz == 1:
        names = [model.arguments[0], model.inputs[0]]
        _one_state(ax, reference, law, boxes)
    else:
        axes = list(map(model.arguments.index, names)) if names else _default_axes(problem, boxes)
        names, points = [model.arguments[axis] for axis in axes], law.centre_states()[:, axes]
        view = _view(problem, boxes, candidates, axes, points)
        _forbidden(ax, problem, view, axes, start)
        if model.nz == 2:
            _contours(ax, reference, law, view, axes, boxes, units)
        else:
            places = near_target(problem, candidates.start)[:, axes]
            _scatter(ax, problem, law, candidates, places, units)
        # Boxes mean little on an axis that wraps or in a projection, and would hide a region.
        if model.nz == model.nx == 2 and not (model.periods.any() or reference.feasible_only):
            _draw_boxes(ax, boxes, axes, view)
        if (ellipse := _ellipse(problem, axes, start)) is not None:
            ax.plot(*ellipse.T, color="black", linewidth=0.8, label="terminal set")
        draw_region(ax, reference, axes)
        lines = np.array([with_gaps(near_target(problem, z), model.periods) for z in states])
        far = view + np.diff(view) * [-9, 9]
        _draw_runs(ax, np.clip(lines[..., axes], *far.T), failed[:, axes])
        _draw_points(ax, points, view)
        ax.set(xlim=view[0], ylim=view[1])
    ax.set(
        xlabel=figure_style.axis_label(names[0], units),
        ylabel=figure_style.axis_label(names[1], units),
    )
    figure_style.legend(figure, [ax], 3)
    return figure
