"""Cost and failures against each constant that is known only roughly."""

import numpy as np
from matplotlib.figure import Figure

from kernelmpc.core.arrays import Array
from kernelmpc.model.model import Model
from kernelmpc.run import figure_style

# Failed runs are marked in a strip above the others, at these shares of a panel's height.
_STRIP = 0.97, 0.91


def plants_figure(
    model: Model, table: dict[str, Array], units: dict[str, str], width: float
) -> Figure:
    """A dot for each run in plants.parquet, relative to the MPC's on the nominal plant."""
    nominal, failures = table["nominal_mpc_cost"], table["failed"] > 0
    relative = not (nominal <= 0).any()
    costs = np.where(failures, np.nan, table["cost"] / (nominal[:, None] if relative else 1))
    names = np.array(model.unknowns)[model.held].tolist()
    columns = 1 if len(names) <= 3 else 2
    figure, axes = figure_style.panels(len(names), columns, width, tall=1.35)
    for ax, name, values in zip(axes, names, table["constants"].T, strict=True):
        for k, (colour, _, label) in enumerate(figure_style.CONTROLLERS):
            ax.plot(values, costs[:, k], ".", color=colour, markersize=4 - 2 * k, label=label)
            if len(failed := values[failures[:, k]]):
                heights, strip = np.full(len(failed), _STRIP[k]), ax.get_xaxis_transform()
                ax.plot(failed, heights, "x", color=colour, transform=strip, label=f"{label} fails")
        if relative and np.isfinite(costs).any():
            low, high = np.nanmin(costs), np.nanmax(costs)
            figure_style.logarithmic(ax, low / 1.1, 1.1 * high * (high / low) ** 0.2)
        else:
            ax.margins(y=0.2)
        ax.set_xlabel(figure_style.axis_label(name, units))
    for ax in axes[::columns]:
        ax.set_ylabel("relative cost" if relative else "cost")
    figure_style.legend(figure, axes, 2)
    return figure
