"""The targets and local laws of many parameter values, put together as one `Terminal`."""

from dataclasses import replace

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import ProblemError
from kernelmpc.core.instructions import record
from kernelmpc.core.tape import Tape
from kernelmpc.model.model import Model
from kernelmpc.model.problem import Source, Terminal
from kernelmpc.mpc.target_following import follow
from kernelmpc.mpc.target_resting import Resting
from kernelmpc.mpc.terminal_linearisation import LocalLaws
from kernelmpc.mpc.terminal_scheduling import Quantity, fit

# K and P need not be followed as closely as the target, since α is found with the fit.
_GAIN_AIMS, _LYAPUNOV_AIMS, _SLOPE_AIMS = (1e-3, 3e-2), (1e-4, 1e-2), (1e-4, 1e-2)
_WORST_GAIN, _WORST_LYAPUNOV = 1, 0.1


def _swings(model: Model, reach: Array, laws: LocalLaws) -> tuple[Array, Array]:
    """The largest states and inputs of the linear closed loop, from starts of size `reach`."""
    response = np.eye(len(model.moving), model.nx) * reach
    states, inputs = np.zeros(model.nx), np.zeros(model.nu)
    for _ in range(model.spec.mpc.horizon + 1):
        states = np.maximum(states, np.linalg.norm(response[: model.nx], axis=1))
        inputs = np.maximum(inputs, np.linalg.norm(laws.gains[0] @ response, axis=1))
        response = laws.closed[0] @ response
    return states, inputs


def _scales(resting: Resting, laws: LocalLaws | None) -> Array:
    """How far each entry of v goes from its target."""
    steady, model, scale = resting.steady, resting.steady.model, resting.reach.copy()
    x, u = scale[: model.nx], scale[steady.inputs]
    widths = np.diff([state.bounds for state in model.states.values()])[:, 0]
    if laws is None or laws.matrices is None:
        # Nothing tells how far a state that starts at its target will go, but for its bounds.
        x[:] = np.maximum(x, np.where(widths < 1e3 * x, widths / 10, 0))
    else:
        states, inputs = _swings(model, x, laws)
        x[:], inputs = np.minimum(states, np.maximum(widths, x)), np.where(inputs > 0, inputs, u)
        u[:] = np.where(np.isfinite(model.input_bounds).all(1), np.minimum(u, 10 * inputs), inputs)
    periods = model.periods[: model.nx]
    x[:] = np.where(periods > 0, np.minimum(x, periods / 2), x)
    return scale


def _law_quantities(resting: Resting, laws: LocalLaws, scale: Array) -> dict[str, Quantity]:
    """K, P and the slope, as far as there are any, on the whole of z."""
    model, nodes = resting.steady.model, resting.p[resting.lqr_nodes]
    (z_scale, u_scale), spread = resting.steady.scales(scale), np.eye(model.nz)[model.moving]

    def quantity(values: Array, size: Array, aims: tuple[float, float], worst: float) -> Quantity:
        found = Quantity(model.parameter_ranges, nodes, values, size, aims)
        if found.terms[1] <= worst:
            return found
        if resting.nearest or model.outputs or laws.matrices is None or laws.slopes is not None:
            # No terminal set rests on it, so the value in mid-range will do.
            return replace(found, values=np.broadcast_to(values[0], values.shape))
        cause = "the LQR changes too sharply over these ranges for a polynomial to follow it"
        raise ProblemError(
            ("parameters",), f"{cause} (error {found.terms[1]:.1%}). Narrow the ranges."
        )

    found = {
        "K": quantity(laws.gains @ spread, u_scale[:, None] / z_scale, _GAIN_AIMS, _WORST_GAIN)
    }
    if laws.matrices is not None:
        matrices = spread.T @ laws.matrices @ spread
        root = np.sqrt(np.maximum(np.diag(matrices[0]), 1e-300))
        size = np.outer(root, root)
        # The error of P must stay well below its least eigenvalue, or the fit may be indefinite.
        least = np.linalg.eigvalsh(spread @ (matrices / size) @ spread.T).min()
        fine, coarse = np.minimum(_LYAPUNOV_AIMS, max(least, 1e-6) / 10)
        found["P"] = quantity(matrices, size, (fine, coarse), _WORST_LYAPUNOV)
    if laws.slopes is not None:
        slopes = laws.slopes @ spread
        size = (np.abs(slopes * z_scale).max() or 1) / z_scale
        found["slope"] = quantity(slopes, size, _SLOPE_AIMS, np.inf)
    return found


def _sources(resting: Resting) -> dict[str, Source]:
    asked, exact, determined = resting.steady.set_points, resting.exact, resting.determined
    return {
        asked.names[i]: "given" if exact[i] else "derived" if determined[i] else "absent"
        for i in np.flatnonzero(asked.cared)
    }


def assemble(resting: Resting, laws: LocalLaws | None, no_lqr: str) -> Terminal:
    """All but α and the multistart. `laws` are those at `resting.lqr_nodes`."""
    steady, model = resting.steady, resting.steady.model
    scale, nodes, middle = _scales(resting, laws), resting.p[resting.nodes], resting.p[0]
    (z_scale, u_scale), followed = steady.scales(scale), follow(resting, scale)
    # Previews and past values of a parameter rest at its present value.
    copies = model.resting(
        np.zeros((len(nodes), model.nx)), nodes, np.zeros((len(nodes), model.nu))
    )
    copies[:, model.parameters] = middle
    quantities = {
        "v": followed.polynomial,
        "copies": Quantity(model.parameter_ranges, nodes, copies, z_scale, (1e-9, 1e-9)),
    } | (_law_quantities(resting, laws, scale) if laws else {})
    schedule, coefficients = fit(list(quantities.values()))
    fitted = dict(zip(quantities, coefficients, strict=True))

    # From v to (z, u), with the parameters left out.
    layout = np.hstack(steady.split(np.eye(steady.size), np.zeros((steady.size, len(middle)))))
    middle_loads = steady.function(steady.loads)(resting.v[:1], middle[None])[0][0, :, 0]
    fitted["v"][0] -= middle_loads
    origin, offset = np.split(fitted["v"] @ layout, [model.nz], axis=1)
    added = ca.sparsify(ca.DM(layout.T)) @ (followed.added - (steady.loads - middle_loads))
    deviation: Tape | None = None if added.is_zero() else record([model.p], added)
    return Terminal(
        schedule=schedule,
        origin=origin + fitted["copies"],
        offset=offset,
        K=fitted.get("K"),
        P=fitted.get("P"),
        slope=fitted.get("slope"),
        deviation=deviation,
        error=followed.error,
        alpha=None,
        at_rest=resting.optimum is not None,
        z_scale=z_scale,
        u_scale=u_scale,
        no_lqr=no_lqr,
        determined=resting.determined[: model.nx + model.nu],
        nearest=resting.nearest,
        pull=resting.pull,
        touched=resting.touched,
        sources=_sources(resting),
    )
