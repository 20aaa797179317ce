"""Outputs and inputs over time, with their bounds, set-points and estimates."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kernelmpc.core.arrays import Array
from kernelmpc.core.wrapping import wrapped
from kernelmpc.model.problem import Problem
from kernelmpc.run import figure_style
from kernelmpc.run.figure_runs import furthest_first, with_gaps
from kernelmpc.simulation.cases import Reference
from kernelmpc.simulation.paths import Paths, output_values
from kernelmpc.simulation.sampling import Stream

_MPC_RUNS, _MPC_LINES, _ESTIMATE = 32, 4, "#009E73"


def _shown_parameters(problem: Problem) -> list[int]:
    """Where z holds the parameters that move or are estimated."""
    model = problem.model
    items = zip(model.parameters.tolist(), model.parameter_specs.values(), strict=True)
    return [at for at, item in items if item.change or item.rate or at in model.estimated]


def _outputs(problem: Problem, z: Array) -> tuple[Array, Array]:
    """The outputs and their targets along runs (..., steps, runs, nz)."""
    values, targets = output_values(problem, z)
    centre, periods = np.nan_to_num(targets), np.array([o.period for o in problem.outputs])
    return np.clip(centre + wrapped(values - centre, periods), -1e30, 1e30), targets


def _draw_runs(
    ax: Axes, time: Array, values: Array, lines: Array, *, held: bool, controller: int
) -> None:
    """A band around all of `values` (steps, runs), and `lines` (steps, count) within it."""
    colour, dashes, label = figure_style.CONTROLLERS[controller]
    low, high = np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)
    ax.fill_between(time, low, high, step="post" if held else None, color=colour, alpha=0.13, lw=0)
    stairs = "steps-post" if held else "default"
    ax.plot(time, np.c_[low, high], dashes, drawstyle=stairs, color=colour, linewidth=0.4)
    ax.plot(time, lines, dashes, drawstyle=stairs, color=colour, label=label)


def _frame(ax: Axes, bounds: tuple[float, float], values: Array) -> None:
    """The view follows the MPC. A run that diverges, or a far bound, would flatten all else."""
    if not np.isfinite(values[0]).any():
        return
    low, high = np.nanmin(values[0]), np.nanmax(values[0])
    span = high - low or 1.0
    near = [end for end in bounds if low - span <= end <= high + span]
    ends = [*np.clip([np.nanmin(values), np.nanmax(values)], low - span, high + span), *near]
    for end in near:
        ax.axhline(end, color=figure_style.LIMIT, linestyle=":", label="bounds")
    ax.set_ylim(min(ends) - 0.07 * span, max(ends) + 0.07 * span)


def _panels(names: list[str], end: float, units: dict[str, str], width: float) -> Figure:
    columns = 1 if len(names) <= 4 else 2
    rows = -(-len(names) // columns)
    figure = figure_style.new_figure(width, 0.75 + rows * width * (0.29 if columns == 1 else 0.24))
    for i, name in enumerate(names):
        ax = figure.add_subplot(rows, columns, i + 1, xlim=(0, end))
        ax.set_ylabel(figure_style.axis_label(name, units), fontsize=8 if columns == 1 else 7)
        if lowest := i >= len(names) - columns:
            ax.set_xlabel(figure_style.axis_label("time", {"time": units[""]}))
        ax.tick_params(labelbottom=lowest)
    return figure


def runs_figure(
    problem: Problem, paths: Paths, units: dict[str, str], width: float, lines: int = 1
) -> Figure:
    """A band holds all runs of a controller. The `lines` that start furthest out are drawn too."""
    model, outputs, extra = problem.model, problem.outputs, _shown_parameters(problem)
    shown = furthest_first(problem, paths.states[0, 0])[:lines]
    time = model.spec.plant.dt * np.arange(paths.states.shape[1])
    names = [*(output.name for output in outputs), *model.inputs]
    figure = _panels(names + [model.arguments[at] for at in extra], time[-1], units, width)

    values, targets = _outputs(problem, paths.states)
    values = np.concatenate([values, np.clip(paths.inputs, -1e30, 1e30)], axis=-1)
    periods = np.r_[[output.period for output in outputs], np.zeros(model.nu)]
    drawn = with_gaps(values[:, :, shown].swapaxes(0, 1), periods).swapaxes(0, 1)
    variables = model.states | model.spec.outputs | model.spec.inputs
    for i, (ax, name) in enumerate(zip(figure.axes, names, strict=False)):
        for k, (band, line) in enumerate(zip(values[..., i], drawn[..., i], strict=True)):
            _draw_runs(ax, time, band, line, held=i >= len(outputs), controller=k)
        _frame(ax, variables[name].bounds, values[..., i])

    # What the last controller aims for and believes, in the runs that are drawn.
    seen = paths.seen[-1][:, shown]
    estimates = with_gaps(_outputs(problem, seen)[0], periods[: len(outputs)])
    for i, ax in enumerate(figure.axes[: len(outputs)]):
        if np.ptp(targets[0, ..., i]) > 0:
            goal = targets[-1][:, shown, i]
            ax.step(time, goal, "k", where="post", linewidth=0.7, label="set-point", zorder=1)
        if model.sensor_names:
            ax.plot(time, estimates[..., i], color=_ESTIMATE, linewidth=0.6, label="estimate")
    for ax, at in zip(figure.axes[len(names) :], extra, strict=True):
        ax.step(time, paths.states[-1][:, shown, at], "k", where="post", linewidth=0.7)
        if at in model.estimated:
            ax.plot(time, seen[..., at], color=_ESTIMATE, linewidth=0.6, label="estimate")
    figure_style.legend(figure, figure.axes, 3)
    return figure


def mpc_figure(reference: Reference, seed: int, units: dict[str, str], width: float) -> Figure:
    """The MPC alone, in closed loop from a few starts. A run ends where a solve fails."""
    stream, samples = Stream(seed).child("design"), range(_MPC_RUNS)
    starts, unknowns = reference.uniform(stream, samples), reference.unknowns(stream, samples)
    if reference.feasible_only and (feasible := reference.feasible(starts)).any():
        starts, unknowns = starts[feasible], unknowns[feasible]
    runs = reference.simulator.run(reference.mpc.start(persist=False), starts, unknowns)
    paths = Paths.of((runs.states, runs.inputs, runs.seen))
    return runs_figure(reference.problem, paths, units, width, _MPC_LINES)
