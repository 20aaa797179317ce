"""The paper's Fig. 1: where the MPC goes, and how far the kernel law is from it."""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.model.equations import column
from kernelmpc.model.problem import Problem, corners
from kernelmpc.run import figure_style
from kernelmpc.run.figure_runs import shown_outputs, values_and_targets, with_gaps
from kernelmpc.simulation.boxes import Boxes
from kernelmpc.simulation.cases import Cases
from kernelmpc.simulation.paths import Paths
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.sampling import Stream
from kernelmpc.simulation.simulate import along

_INITIAL, _FORBIDDEN, _FAILED = "#009E73", "#CCCCCC", "#CC0000"
_GRID, _STARTS = 40, 400
# The way round a box, as indices into the two ends of each side.
_ACROSS, _UP = [0, 1, 1, 0, 0], [0, 0, 1, 1, 0]


class _Plane:
    """The two quantities on the axes: arguments of the law, outputs, or an input.

    Attributes:
        axes: their places in z, or None unless both are arguments.
    """

    def __init__(self, problem: Problem, boxes: Boxes, names: Sequence[str] | None) -> None:
        self._problem, model = problem, problem.model
        self._outputs = shown_outputs(problem)
        outputs = [output.name for output in self._outputs]
        self._all = [*model.arguments, *outputs, *model.inputs]
        if not names and (model.nz == 1 or model.outputs or set(outputs) - set(model.states)):
            names = [*(outputs or model.arguments), *model.inputs][:2]
        self.names = list(names or self._furthest_states(boxes))
        self._places = [self._all.index(name) for name in self.names]
        self.axes = self._places if max(self._places) < model.nz else None

    def _furthest_states(self, boxes: Boxes) -> list[str]:
        """The two that start furthest from the target, relative to how far they go."""
        model, target = self._problem.model, self._problem.terminal.origin[0]
        start = np.abs(model.initial_states.mean(1) - target[: model.nx])
        travel = np.maximum(np.ptp(boxes.extent(), axis=1)[: model.nx], 1e-300)
        order = [*np.argsort(-start / travel, kind="stable").tolist(), model.nx]
        return [model.arguments[i] for i in sorted(order[:2])]

    def __call__(self, z: Array, u: Array) -> Array:
        """(n, 2) from z (n, nz) and u (n, nu). A periodic state is taken next to its target."""
        problem = self._problem
        if problem.model.periods.any():
            target = problem.target(z)[0]
            z = target + problem.model.wrap(z - target)
        values = np.c_[z, values_and_targets(problem, self._outputs, z)[0], u]
        return np.clip(values[:, self._places], -1e30, 1e30)


def _grid(view: Array, axes: list[int], start: Array, size: int) -> tuple[Sequence[Array], Array]:
    """A grid over the view, and its points as rows of z whose other entries are the start's."""
    grid, z = (
        np.meshgrid(*np.linspace(view[:, 0], view[:, 1], size).T),
        np.tile(start, (size**2, 1)),
    )
    z[:, axes] = np.column_stack([values.ravel() for values in grid])
    return grid, z


def _error(problem: Problem, difference: Array) -> Array:
    """|κ − κ̃| in per cent of the inputs' scales."""
    return np.asarray(100 * np.linalg.norm(difference / problem.terminal.u_scale, axis=1))


def _draw_forbidden(ax: Axes, problem: Problem, view: Array, axes: list[int], start: Array) -> None:
    """Shade what breaks a constraint on the two axes alone."""
    model, (grid, z) = problem.model, _grid(view, axes, start, 3 * _GRID)
    hidden = model.z[[i for i in model.moving.tolist() if i not in axes], 0]
    shown = [limit.g for limit in problem.limits("state") if not ca.depends_on(limit.g, hidden)]
    worst = along(problem, column(shown), z).max(1, initial=-1e30).reshape(grid[0].shape)
    if (worst > 0).any():
        ax.contourf(*grid, np.ma.masked_invalid(worst), [0, np.inf], colors=_FORBIDDEN)
        ax.fill([], [], color=_FORBIDDEN, label="forbidden")


def _draw_sets(ax: Axes, problem: Problem, boxes: Boxes, axes: list[int]) -> None:
    """The boxes round the MPC's runs and the terminal set, for a plant of two states alone."""
    terminal, ends = problem.terminal, np.stack([boxes.low, boxes.high], axis=1)
    outlines = np.stack([ends[:, _ACROSS, axes[0]], ends[:, _UP, axes[1]]], axis=-1)
    # Boxes that have settled would only blacken one another.
    cells = np.round(outlines / (0.03 * np.ptp(outlines, axis=(0, 1)) + 1e-300))
    outlines = outlines[np.unique(cells.reshape(len(cells), -1), axis=0, return_index=True)[1]]
    ax.add_collection(PolyCollection([*outlines], fc="none", ec="0.4", lw=0.35, ls="--"))
    ax.plot([], [], "--", color="0.4", linewidth=0.6, label="MPC's boxes")
    if terminal.alpha is not None and terminal.P is not None:
        angle = np.linspace(0, 2 * np.pi, 200)
        root = np.linalg.cholesky(terminal.alpha * np.linalg.inv(terminal.P[0]))
        ellipse = terminal.origin[0] + np.c_[np.cos(angle), np.sin(angle)] @ root.T
        ax.plot(*ellipse[:, axes].T, color="black", linewidth=0.8, label="terminal set")


def _draw_starts(ax: Axes, reference: Reference, axes: list[int]) -> None:
    model, z = reference.problem.model, reference.uniform(Stream(0).child("shown"), range(_STARTS))
    if reference.feasible_only and len(left_out := z[~reference.feasible(z)][:, axes]):
        ax.plot(*left_out.T, "x", ms=2.8, mew=0.5, color="0.35", label="infeasible starts")
    drawn = [model.initial_set.axes.get(model.arguments[axis]) for axis in axes]
    if drawn[0] and drawn[1]:
        x, y = ([axis.low, axis.high] for axis in (drawn[0], drawn[1]))
        ax.plot(np.take(x, _ACROSS), np.take(y, _UP), color=_INITIAL, lw=1, label="initial set")
    else:
        # States that are tied to others start on a curve, which no box shows.
        ax.plot(*z[:, axes].T, "o", color=_INITIAL, alpha=0.3, mew=0, zorder=0, label="initial set")


def _view(seen: Array, points: Array) -> Array:
    """The ends (2, 2) of both axes. They hold what was seen, and follow the points only so far."""
    low, high = np.nanmin(seen, axis=0), np.nanmax(seen, axis=0)
    span = np.where(high > low, high - low, 1)
    shown = np.r_[[low, high], points[((points > low - span) & (points < high + span)).all(1)]]
    return np.c_[shown.min(0) - 0.1 * span, shown.max(0) + 0.1 * span]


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
    figure, plane = figure_style.new_figure(width, 1.02 * width), _Plane(problem, boxes, names)
    ax, axes, start = figure.subplots(), plane.axes, paths.states[0, 0, 0]
    places = plane(candidates.start, candidates.mpc_input)
    starts, points = (
        plane(z, law(z)) for z in (problem.starts(corners(model.nz, 64)), law.centre_states())
    )
    # The view holds the MPC's run too, unless that leaves the boxes.
    run = plane(np.clip(paths.states[0, :, 0], *boxes.extent().T), paths.inputs[0, :, 0])
    view = _view(np.r_[places, starts, run], points)
    error = _error(problem, candidates.mpc_input - law(candidates.start))
    # Without a least end for the colours, round-off would look like an error.
    top = np.nanmax(error, initial=1)

    colours: ScalarMappable
    if axes:
        _draw_forbidden(ax, problem, view, axes, start)
        _draw_starts(ax, reference, axes)
    if axes and model.nz == 2:
        grid, z = _grid(view, axes, start, _GRID)
        mpc = reference.mpc.start("give_up", persist=False)
        error = np.ma.masked_invalid(_error(problem, mpc(z) - law(z)))
        shown = np.ma.masked_where(mpc.infeasible, error).reshape(_GRID, _GRID)
        levels = MaxNLocator(9).tick_values(0, top)
        colours = ax.contourf(*grid, shown, levels, cmap="YlGnBu", extend="max", alpha=0.75)
        if model.nx == 2 and not (model.periods.any() or reference.feasible_only):
            _draw_sets(ax, problem, boxes, axes)
    else:
        (x, y), error = places[np.argsort(error)].T, np.sort(error)
        colours = ax.scatter(x, y, 4, error, cmap="viridis_r", vmin=0, vmax=top, rasterized=True)
    figure.colorbar(colours, label="|law - MPC| [% of the input's scale]", pad=0.02, aspect=28)

    for k, (colour, dashes, label) in enumerate(figure_style.CONTROLLERS):
        line = plane(paths.states[k, :, 0], paths.inputs[k, :, 0])
        line = with_gaps(line, model.periods[axes] if axes else 0)
        ax.plot(*line.T, dashes, color=colour, linewidth=1.4, label=label)
    if len(failed):
        ax.plot(*plane(failed, law(failed)).T, "X", c=_FAILED, ms=5, mew=0, label="failed starts")
    inside = np.clip(points, *view.T)
    near = (inside == points).all(1)
    for label, face, rows in (("points", "black", near), ("points beyond", "white", ~near)):
        if rows.any():
            ax.plot(*inside[rows].T, "ko", ms=5, mfc=face, clip_on=False, label=label)
    across, up = (figure_style.axis_label(name, units) for name in plane.names)
    ax.set(xlim=view[0], ylim=view[1], xlabel=across, ylabel=up)
    figure_style.legend(figure, [ax], 3)
    return figure
