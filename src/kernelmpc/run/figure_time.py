"""Outputs, their errors and the inputs over time, with bounds, set-points and estimates."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kernelmpc.core.arrays import Array
from kernelmpc.core.escaping import figure_text
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import UNBOUNDED
from kernelmpc.run import figure_style
from kernelmpc.run.figure_runs import shown_outputs, values_and_targets, with_gaps
from kernelmpc.simulation.paths import Paths
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.sampling import Stream

_MPC_RUNS, _MPC_LINES, _MOST_ERRORS = 32, 4, 4
# A panel's label, and what draws it.
Panel = tuple[str, Callable[[Axes], None]]


class _Drawing:
    """The panels of some runs. The first `lines` of them are drawn, and a band holds them all."""

    def __init__(self, problem: Problem, paths: Paths, lines: int) -> None:
        self.model, self.paths, self.lines = problem.model, paths, slice(lines)
        self.time = self.model.spec.plant.dt * np.arange(paths.states.shape[1])
        self.outputs = shown_outputs(problem)
        self.values, self.targets = values_and_targets(problem, self.outputs, paths.states)
        self.estimates = values_and_targets(problem, self.outputs, paths.seen[-1, :, :lines])[0]

    def has_set_point(self, i: int) -> bool:
        """Whether the target of output i differs between the runs, or moves."""
        targets = self.targets[0, ..., i]
        return bool(np.ptp(targets) > 1e-6 * np.ptp(np.nan_to_num(self.values[0, ..., i])))

    def _runs(self, ax: Axes, values: Array, *, band: bool, held: bool, period: float = 0) -> None:
        """`values` is (controllers, steps, runs)."""
        for runs, (colour, dashes, label) in zip(values, figure_style.CONTROLLERS, strict=False):
            if band and runs.shape[1] > 1:
                low, high = np.fmin.reduce(runs, 1), np.fmax.reduce(runs, 1)
                ax.fill_between(
                    self.time, low, high, step="post" if held else None, fc=colour, alpha=0.15
                )
            lines, stairs = with_gaps(runs[:, self.lines], period), "steps-post" if held else None
            ax.plot(self.time, lines, dashes, drawstyle=stairs, color=colour, label=label)

    def output(self, i: int, ax: Axes) -> None:
        spec, output, values = self.model.spec, self.outputs[i], self.values[..., i]
        # Runs to different set-points would make a band that fills the panel.
        moving = self.has_set_point(i)
        self._runs(ax, values, band=not moving, held=False, period=output.period)
        if moving or (values.shape[2] == 1 and output.wanted is not None):
            goal = self.targets[-1, :, self.lines, i]
            ax.step(self.time, goal, "k", where="post", linewidth=0.7, label="set-point", zorder=1)
            values = np.concatenate([values[..., self.lines], [goal] * len(values)], axis=-1)
        if self.model.has_estimator and not self.model.leads.get(output.name):
            self._estimate(ax, with_gaps(self.estimates[..., i], output.period))
        variable = (self.model.states | spec.outputs).get(output.name)
        _frame(ax, variable.bounds if variable else UNBOUNDED, values)

    def error(self, i: int, tolerance: float | None, ax: Axes) -> None:
        """On a logarithmic axis, which shows the first error and the last alike."""
        errors = np.abs(self.values[..., i] - self.targets[..., i])
        largest = np.nanmax(errors[0], initial=0) or 1.0
        worst = np.fmax.reduce(errors, axis=2)
        for line, (colour, dashes, _) in zip(worst, figure_style.CONTROLLERS, strict=False):
            ax.plot(self.time, line, dashes, color=colour)
        if tolerance:
            ax.axhline(tolerance, color=figure_style.TOLERANCE, linestyle=":", label="tolerance")
        lowest = max(np.nanmin(worst, initial=largest), (tolerance or 1e-2 * largest) / 30)
        ends = min(lowest, tolerance or lowest) / 2, max(largest, tolerance or 0) * 2
        figure_style.logarithmic(ax, *ends)

    def input(self, j: int, ax: Axes) -> None:
        item = self.model.spec.inputs[self.model.inputs[j]]
        values = np.clip(self.paths.inputs[..., j], -1e30, 1e30)
        if not item.levels:
            self._runs(ax, values, band=True, held=True)
            _frame(ax, item.bounds, values)
            return
        # Two lines that switch cannot be told apart, so only the last controller's is drawn.
        colour, line = figure_style.CONTROLLERS[len(values) - 1][0], values[-1, :, 0]
        ax.fill_between(self.time, item.off, line, step="post", color=colour, alpha=0.4, lw=0)
        ax.step(self.time, line, where="post", color=colour, linewidth=0.5)
        ax.set_yticks(item.levels)

    def parameter(self, at: int, ax: Axes) -> None:
        true = self.paths.states[-1, :, self.lines, at]
        ax.step(self.time, true, where="post", color=figure_style.TRUE, label="true value")
        if at in self.model.estimated:
            self._estimate(ax, self.paths.seen[-1, :, self.lines, at])
            # With its whole range in view, round-off does not look like an error.
            drawn = self.model.initial_set.axes[self.model.arguments[at]]
            ax.update_datalim([(0, drawn.low), (0, drawn.high)])
            ax.autoscale_view()

    def _estimate(self, ax: Axes, values: Array) -> None:
        ax.plot(self.time, values, color=figure_style.ESTIMATE, linewidth=0.6, label="estimate")

    def panels(self, units: dict[str, str], tolerances: Mapping[str, float | None]) -> list[Panel]:
        model, label = self.model, partial(figure_style.axis_label, units=units)
        aimed = [i for i, output in enumerate(self.outputs) if output.target is not None]
        tracked = [i for i in aimed if self.has_set_point(i) and self.outputs[i].source == "given"]
        tracked = (tracked or aimed[:1])[:_MOST_ERRORS]
        panels: list[Panel] = []
        for i in dict.fromkeys([*tracked, *range(len(self.outputs))]):
            name = self.outputs[i].name
            panels.append((label(name), partial(self.output, i)))
            if i in tracked:
                words = "largest error\nof " if self.values.shape[2] > 1 else "error of\n"
                panels.append((words + label(name), partial(self.error, i, tolerances.get(name))))
        panels += [(label(name), partial(self.input, j)) for j, name in enumerate(model.inputs)]
        for at in model.parameters.tolist():
            values = self.paths.states[-1, :, self.lines, at]
            moves = np.ptp(values, axis=0).any() and not any(
                np.array_equal(values, self.targets[-1, :, self.lines, i]) for i in aimed
            )
            if moves or at in model.estimated:
                panels.append((label(model.arguments[at]), partial(self.parameter, at)))
        return panels


def _frame(ax: Axes, bounds: tuple[float, float], values: Array) -> None:
    """The view follows the calmer controller. A runaway, or a far bound, would flatten all else."""
    seen = [runs for runs in values if np.isfinite(runs).any()]
    if not seen:
        return
    low, high = min(((np.nanmin(runs), np.nanmax(runs)) for runs in seen), key=np.ptp)
    span = high - low or 1.0
    near = [end for end in bounds if low - span <= end <= high + span]
    ends = [*np.clip([np.nanmin(values), np.nanmax(values)], low - span, high + span), *near]
    for end in near:
        ax.axhline(end, color=figure_style.LIMIT, linestyle=":", label="bounds")
    ax.set_ylim(min(ends) - 0.07 * span, max(ends) + 0.07 * span)


def _figure(cells: list[Panel], columns: int, units: dict[str, str], width: float) -> Figure:
    """The cells fill the columns row by row, and share the axis of time down each."""
    figure, axes = figure_style.panels(len(cells), columns, width)
    for i, (ax, (label, draw)) in enumerate(zip(axes, cells, strict=True)):
        draw(ax)
        ax.set_ylabel(label)
        ax.margins(x=0)
        if i // columns == (len(cells) - 1) // columns:
            ax.set_xlabel(figure_style.axis_label("time", {"time": units[""]}))
        ax.tick_params(labelbottom=i >= len(cells) - columns)
    figure_style.legend(figure, axes, 3)
    return figure


def runs_figure(
    problem: Problem,
    paths: Paths,
    units: dict[str, str],
    width: float,
    tolerances: Mapping[str, float | None],
    lines: int = 1,
) -> Figure:
    """The first `lines` runs of each controller, in a band that holds all its runs.

    Args:
        tolerances: how near to its target each output must come to rest, by name.
    """
    panels = _Drawing(problem, paths, lines).panels(units, tolerances)
    return _figure(panels, 1 if len(panels) <= 4 else 2, units, width)


def scenarios_figure(
    problem: Problem, scenarios: Mapping[str, Paths], units: dict[str, str], width: float
) -> Figure:
    """One column for each of the user's own runs."""
    drawn = [dict(_Drawing(problem, paths, 1).panels(units, {})) for paths in scenarios.values()]
    labels = dict.fromkeys(label for panels in drawn for label in panels)
    cells = [(name, panels.get(name, Axes.set_axis_off)) for name in labels for panels in drawn]
    figure = _figure(cells, len(drawn), units, width * max(1, len(drawn) / 2))
    for ax, name in zip(figure.axes, scenarios, strict=False):
        ax.set_title(figure_text(name))
    return figure


def mpc_figure(reference: Reference, seed: int, units: dict[str, str], width: float) -> Figure:
    """The MPC alone, in closed loop from a few starts. A run ends where a solve fails."""
    stream, samples = Stream(seed).child("design"), range(_MPC_RUNS)
    starts, unknowns = reference.uniform(stream, samples), reference.unknowns(stream, samples)
    if reference.feasible_only and (feasible := reference.feasible(starts)).any():
        starts, unknowns = starts[feasible], unknowns[feasible]
    runs = reference.simulator.run(reference.mpc.start(persist=False), starts, unknowns)
    paths = Paths.of((runs.states, runs.inputs, runs.seen))
    return runs_figure(reference.problem, paths, units, width, {}, _MPC_LINES)
