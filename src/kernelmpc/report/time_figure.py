"""States and inputs over time: both controllers' envelopes, and the bounds."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kernelmpc.controller.law import Law
from kernelmpc.reach.cases import Reference
from kernelmpc.reach.sampling import Stream, nominal_unknowns
from kernelmpc.report import style

_RUNS = 256


def time_figure(
    reference: Reference, law: Law, seed: int, units: dict[str, str], width: float
) -> Figure:
    """The lines start from `shown_start`, and the envelopes from all over the initial set."""
    problem, model, steps = reference.problem, reference.problem.model, reference.steps
    stream, samples = (
        Stream(seed).child("design"),
        range(_RUNS if reference.mpc.lanes else _RUNS // 4),
    )
    starts = np.r_[problem.shown_start(), reference.starts(stream, samples)]
    unknowns = np.r_[nominal_unknowns(model, steps, 1), reference.unknowns(stream, samples)]
    variables = model.spec.states | model.spec.inputs
    columns = 1 if len(variables) <= 4 else 2
    rows = -(-len(variables) // columns)
    figure = style.new_figure(width, 0.75 + rows * width * (0.29 if columns == 1 else 0.24))
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(variables))]
    time = model.spec.plant.dt * np.arange(steps + 1)
    views = []
    for policy, line, colour, label in (
        (reference.mpc.start(), "-", style.MPC, "MPC"),
        (law, "--", style.KERNEL, "kernel controller"),
    ):
        runs = reference.plant.run(policy, starts, unknowns)
        values = np.dstack([runs.states[..., : model.nx], np.r_[runs.inputs, runs.inputs[-1:]]])
        values = np.clip(values, -1e30, 1e30)
        low, high = np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)
        views.append(np.c_[np.fmin.reduce(low), np.fmax.reduce(high)])
        for i, ax in enumerate(axes):
            held = i >= model.nx
            ax.fill_between(
                time,
                low[:, i],
                high[:, i],
                step="post" if held else None,
                color=colour,
                alpha=0.13,
                linewidth=0,
            )
            pen: dict[str, Any] = {
                "color": colour,
                "drawstyle": "steps-post" if held else "default",
            }
            ax.plot(time, np.c_[low[:, i], high[:, i]], line, linewidth=0.4, **pen)
            ax.plot(time, values[:, 0, i], line, label=label, **pen)
    for i, (ax, (name, variable)) in enumerate(zip(axes, variables.items(), strict=True)):
        (low, high), span = views[0][i], float(np.ptp(views[0][i])) or 1.0
        # A run that diverges, or a bound that is never near, would flatten all else.
        near = [end for end in variable.bounds if low - span <= end <= high + span]
        ends = [low, high, *np.clip(views[1][i], low - span, high + span), *near]
        for end in near:
            ax.axhline(end, color=style.LIMIT, linestyle=":", label="bounds")
        ax.set_ylim(np.nanmin(ends) - 0.07 * span, np.nanmax(ends) + 0.07 * span)
        ax.set(xlim=(0, time[-1]), ylabel=style.axis_label(name, units))
        if i >= (rows - 1) * columns:
            ax.set_xlabel(style.axis_label("time", {"time": units[""]}))
        ax.tick_params(labelbottom=i >= len(axes) - columns)
        if columns > 1:
            ax.yaxis.label.set_fontsize(7)
    style.legend(figure, axes, 3)
    return figure
