"""Cost and failures against each constant that is known only roughly."""

import numpy as np
from matplotlib.figure import Figure

from kernelmpc.certify.drawn_plants import DrawnPlants
from kernelmpc.run import figure_style

# Failed runs are marked in a strip above the others, at these shares of a panel's height.
_STRIP = 0.97, 0.91


def plants_figure(plants: DrawnPlants, units: dict[str, str], width: float) -> Figure:
    """A dot for each run, relative to the MPC's from the same start on the nominal plant."""
    relative = bool((plants.nominal_cost[np.isfinite(plants.nominal_cost)] > 0).all())
    costs = plants.cost / plants.nominal_cost[:, None] if relative else plants.cost
    costs = np.where(plants.failed, np.nan, costs)
    columns = 1 if len(plants.names) <= 3 else 2
    figure, axes = figure_style.panels(len(plants.names), columns, width, tall=1.35)
    for ax, name, values in zip(axes, plants.names, plants.constants.T, strict=True):
        for k, (colour, _, label) in enumerate(figure_style.CONTROLLERS):
            ax.plot(values, costs[:, k], ".", color=colour, markersize=4 - 2 * k, label=label)
            if len(failed := values[plants.failed[:, k]]):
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
