"""States and inputs over time: envelopes of both controllers, bounds, set-points and estimates."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kernelmpc.base.arrays import Array
from kernelmpc.controller.law import Law
from kernelmpc.mpc.problem import Problem
from kernelmpc.reach.cases import Reference
from kernelmpc.reach.sampling import Stream
from kernelmpc.reach.simulate import Runs
from kernelmpc.report import style
from kernelmpc.report.shown import as_line, near_target, shown_case

_RUNS, _ESTIMATE = 256, "#009E73"


def _shown_parameters(problem: Problem) -> list[int]:
    """Where z holds the parameters that move or are estimated."""
    model = problem.model
    items = zip(model.parameters.tolist(), model.spec.all_parameters.values(), strict=True)
    return [at for at, item in items if item.change or item.rate or at in model.estimated]


def _draw_runs(axes: list[Any], problem: Problem, runs: Runs, time: Array, **pen: Any) -> Array:
    """The first run as a line, and all as an envelope. Returns the range in each panel."""
    nx, inputs = problem.model.nx, np.r_[runs.inputs, runs.inputs[-1:]]
    values = np.clip(np.dstack([near_target(problem, runs.states)[..., :nx], inputs]), -1e30, 1e30)
    first = np.c_[as_line(problem, runs.states[:, 0])[:, :nx], values[:, 0, nx:]]
    low, high = np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)
    for i, ax in enumerate(axes):
        step, stairs = ("post", "steps-post") if i >= nx else (None, "default")
        ax.fill_between(
            time, low[:, i], high[:, i], step=step, color=pen["color"], alpha=0.13, lw=0
        )
        edge = pen | {"label": None, "linewidth": 0.4}
        ax.plot(time, np.c_[low[:, i], high[:, i]], drawstyle=stairs, **edge)
        ax.plot(time, first[:, i], drawstyle=stairs, **pen)
    return np.c_[np.fmin.reduce(low), np.fmax.reduce(high)]


def _draw_knowledge(panels: dict[int, Any], problem: Problem, runs: Runs, time: Array) -> None:
    """What the kernel controller's first run aims for, and what it believes."""
    model, path = problem.model, runs.states[:, 0]
    goal, moves = problem.target(path)[0], np.abs(problem.terminal.origin[1:]).sum(0)
    for at, ax in panels.items():
        if at >= model.nx:
            ax.plot(time, path[:, at], "--", color=style.KERNEL, drawstyle="steps-post")
        elif moves[at]:
            pen: dict[str, Any] = {"color": "black", "linewidth": 0.7, "drawstyle": "steps-post"}
            ax.plot(time, goal[:, at], label="set-point", zorder=1, **pen)
        if model.sensor_names and (at < model.nx or at in model.estimated):
            seen = as_line(problem, runs.seen[:, 0])[:, at]
            ax.plot(time[:-1], seen, color=_ESTIMATE, linewidth=0.6, label="estimate")


def _frame(ax: Any, bounds: tuple[float, float], mpc: Array, kernel: Array) -> None:
    """A run that diverges, or a bound that is never near, would flatten all else."""
    (low, high), span = mpc, float(np.ptp(mpc)) or 1.0
    near = [end for end in bounds if low - span <= end <= high + span]
    ends = [low, high, *np.clip(kernel, low - span, high + span), *near]
    for end in near:
        ax.axhline(end, color=style.LIMIT, linestyle=":", label="bounds")
    ax.set_ylim(np.nanmin(ends) - 0.07 * span, np.nanmax(ends) + 0.07 * span)


def time_figure(
    reference: Reference, law: Law, seed: int, units: dict[str, str], width: float
) -> Figure:
    """The lines are one run, and the envelopes hold runs from all over the initial set."""
    problem, model = reference.problem, reference.problem.model
    stream, samples = (
        Stream(seed).child("design"),
        range(_RUNS // (1 if reference.mpc.lanes else 4)),
    )
    drawn = reference.starts(stream, samples), reference.unknowns(stream, samples)
    starts, unknowns = map(np.concatenate, zip(shown_case(reference), drawn, strict=True))
    time = model.spec.plant.dt * np.arange(reference.steps + 1)

    variables, extra = model.spec.states | model.spec.inputs, _shown_parameters(problem)
    names = [*variables, *(model.arguments[at] for at in extra)]
    columns = 1 if len(names) <= 4 else 2
    rows = -(-len(names) // columns)
    figure = style.new_figure(width, 0.75 + rows * width * (0.29 if columns == 1 else 0.24))
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(names))]

    views, own = [], axes[: len(variables)]
    for policy, line, colour, label in (
        (reference.mpc.start(), "-", style.MPC, "MPC"),
        (law, "--", style.KERNEL, "kernel controller"),
    ):
        runs = reference.simulator.run(policy, starts, unknowns)
        views.append(
            _draw_runs(own, problem, runs, time, linestyle=line, color=colour, label=label)
        )
    panels = zip([*range(model.nx), *extra], axes[: model.nx] + axes[len(own) :], strict=True)
    _draw_knowledge(dict(panels), problem, runs, time)
    for ax, variable, *ranges in zip(own, variables.values(), *views, strict=True):
        _frame(ax, variable.bounds, *ranges)

    for i, (ax, name) in enumerate(zip(axes, names, strict=True)):
        ax.set(xlim=(0, time[-1]), ylabel=style.axis_label(name, units))
        if lowest := i >= len(axes) - columns:
            ax.set_xlabel(style.axis_label("time", {"time": units[""]}))
        ax.tick_params(labelbottom=lowest)
        if columns > 1:
            ax.yaxis.label.set_fontsize(7)
    style.legend(figure, axes, 3)
    return figure
