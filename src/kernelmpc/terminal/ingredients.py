"""Quasi-infinite-horizon ingredients: the target, K, P and α, over the parameters' ranges."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.errors import ProblemError
from kernelmpc.mpc.problem import Problem, Terminal, smooth_cost
from kernelmpc.mpc.shape import has_kinks
from kernelmpc.native import compiler
from kernelmpc.plant.model import Model
from kernelmpc.solver.mpc import Mpc
from kernelmpc.solver.multistart import multistart_guesses
from kernelmpc.terminal.cache import remembered
from kernelmpc.terminal.level import NoTerminalSet, terminal_level
from kernelmpc.terminal.lqr import NoLocalLaw, local_law
from kernelmpc.terminal.reachable import doubtful_starts, start_beyond_reach
from kernelmpc.terminal.scheduling import Quantity, fit, parameter_nodes
from kernelmpc.terminal.steady_states import Resting, find_resting

# K and P need not be followed as closely as the target, since α is found with the fit.
_TARGET_AIMS, _GAIN_AIMS, _LYAPUNOV_AIMS = (1e-6, 1e-4, 1e-3), (1e-3, 3e-2, 1), (1e-4, 1e-2, 0.1)


@dataclass(frozen=True)
class _Laws:
    """K, P and A + BK at each target, on the moving part of z and in the user's units."""

    gains: Array
    matrices: Array
    closed: Array


def _local_laws(model: Model, resting: Resting) -> _Laws:
    origin, offset = ca.SX.sym("origin", model.nz), ca.SX.sym("offset", model.nu)
    moving = model.moving.tolist()
    v = ca.vertcat(model.z[moving], model.u)
    derivatives = ca.Function(
        "linearise",
        [model.z, model.u, origin, offset],
        [
            ca.jacobian(model.nominal_next[moving], v),
            ca.hessian(smooth_cost(model, origin, offset), v)[0] / 2,
        ],
    )
    sx, n, u_scale = resting.z_scale[moving], len(moving), resting.u_scale
    scale, delta_q = np.r_[sx, u_scale], model.spec.mpc.delta_q
    extra = None if delta_q is None else np.array(delta_q) * sx[: model.nx] ** 2
    results = []
    for state, action in zip(resting.z[resting.kept], resting.u[resting.kept], strict=True):
        jacobian, hessian = (part.full() for part in derivatives(state, action, state, action))
        ab = jacobian * scale / sx[:, None]
        try:
            gain, matrix = local_law(ab[:, :n], ab[:, n:], hessian * np.outer(scale, scale), extra)
        except NoLocalLaw as error:
            raise replace(error, cause=f"{error.cause} at the target {model.show(state)}") from None
        gain = gain * u_scale[:, None] / sx
        results.append((gain, matrix / np.outer(sx, sx), jacobian @ np.r_[np.eye(n), gain]))
    return _Laws(*map(np.array, zip(*results, strict=True)))


def _no_terminal_set(model: Model, error: NoLocalLaw) -> ProblemError:
    way_out = "For a plant without a local LQR, set mpc.terminal: none."
    if error.state is None:
        return ProblemError(("mpc",), f"there is no LQR: {error.cause}. {way_out}")
    state = min(error.state, model.nx - 1)
    cause = f"the plant is not stabilisable: {error.cause}, mainly in {model.arguments[state]}"
    return ProblemError(model.equation_key(state), f"{cause}. {way_out}")


def _laws_or_reason(model: Model, resting: Resting) -> _Laws | str:
    choice = model.spec.mpc.terminal
    if resting.no_lqr:
        return resting.no_lqr
    try:
        return _local_laws(model, resting)
    except NoLocalLaw as error:
        if choice == "ellipsoid" or (choice is None and error.diverges):
            raise _no_terminal_set(model, error) from None
        return error.cause


def _swings(model: Model, reach: Array, gain: Array, closed: Array) -> tuple[Array, Array]:
    """The largest states and inputs of the linear closed loop, from starts of size `reach`."""
    response = np.diag(reach)
    states, inputs = np.zeros(len(reach)), np.zeros(model.nu)
    for _ in range(model.spec.mpc.horizon + 1):
        states = np.maximum(states, np.linalg.norm(response, axis=1))
        inputs = np.maximum(inputs, np.linalg.norm(gain @ response, axis=1))
        response = closed @ response
    return states, inputs


def _scales(model: Model, resting: Resting, laws: _Laws | str) -> tuple[Array, Array]:
    """How far the states and inputs go from their targets."""
    nx, z_scale, u_scale = model.nx, resting.z_scale.copy(), resting.u_scale
    reach, widths = z_scale[:nx], np.diff([s.bounds for s in model.spec.states.values()])[:, 0]
    if isinstance(laws, str):
        # Nothing tells how far a state that starts at its target will go, but for its bounds.
        z_scale[:nx] = np.maximum(reach, np.where(widths < 1e3 * reach, widths / 10, 0))
    else:
        excited = np.r_[reach, np.zeros(len(model.moving) - nx)]
        states, inputs = _swings(model, excited, laws.gains[0], laws.closed[0])
        z_scale[:nx] = np.minimum(states[:nx], np.maximum(widths, reach))
        inputs = np.where(inputs > 0, inputs, u_scale)
        bounded = np.isfinite(model.input_bounds).all(1)
        u_scale = np.where(bounded, np.minimum(u_scale, 10 * inputs), inputs)
        for at, index in zip(model.history, model.remembered, strict=True):
            z_scale[at] = u_scale[index]
    return np.where(model.periods > 0, np.minimum(z_scale, model.periods / 2), z_scale), u_scale


def _ingredients(model: Model, nodes: Array, resting: Resting) -> Terminal:
    """All but α."""
    laws, moving, kept = _laws_or_reason(model, resting), model.moving, resting.kept
    if isinstance(laws, str) and resting.economic:
        resting = resting.given_up(model)
    z_scale, u_scale = _scales(model, resting, laws)
    origin = resting.z.copy()
    origin[:, model.parameters] = nodes[0]
    quantities = [
        Quantity("the target", origin, z_scale, _TARGET_AIMS, resting.near),
        Quantity("the target", resting.u, u_scale, _TARGET_AIMS, resting.near),
    ]
    if not isinstance(laws, str):
        gains = np.zeros((len(nodes), model.nu, model.nz))
        matrices = np.zeros((len(nodes), model.nz, model.nz))
        gains[np.ix_(kept, np.arange(model.nu), moving)] = laws.gains
        matrices[np.ix_(kept, moving, moving)] = laws.matrices
        root = np.sqrt(np.maximum(np.diag(matrices[kept][0]), 1e-300))
        quantities += [
            Quantity("the LQR", gains, u_scale[:, None] / z_scale, _GAIN_AIMS, kept),
            Quantity("the LQR", matrices, np.outer(root, root), _aims_of(laws.matrices), kept),
        ]
    schedule, fitted = fit(model.parameter_ranges, nodes, quantities)
    gain, matrix = fitted[2:] or (None, None)
    no_lqr = laws if isinstance(laws, str) else ""
    return Terminal(
        schedule,
        fitted[0],
        fitted[1],
        gain,
        matrix,
        None,
        resting.at_rest,
        z_scale,
        u_scale,
        no_lqr,
        determined=np.full(model.nx + model.nu, resting.at_rest),
    )


def _aims_of(matrices: Array) -> tuple[float, float, float]:
    """The error of P must stay well below its least eigenvalue, or the fit may be indefinite."""
    root = np.sqrt(np.maximum(np.diag(matrices[0]), 1e-300))
    least = max(float(np.linalg.eigvalsh(matrices / np.outer(root, root)).min()), 1e-6) / 10
    fine, coarse, accepted = _LYAPUNOV_AIMS
    return min(fine, least), min(coarse, least), accepted


def _with_multistart(problem: Problem, mpc: Mpc | None = None) -> Terminal:
    """The search needs the batch solver's speed."""
    if not compiler.available():
        return problem.terminal
    return replace(problem.terminal, multistart=multistart_guesses(mpc or Mpc(problem)))


def _with_set_in_reach(problem: Problem, nodes: Array, resting: Resting) -> Terminal:
    model = problem.model
    if resting.touched:
        where = " for some values of the parameters" * bool(len(model.parameters))
        raise NoTerminalSet((), f"the target leaves {resting.touched} no room{where}")
    problem = Problem(model, replace(problem.terminal, alpha=terminal_level(problem, nodes)))
    doubtful, tried = doubtful_starts(problem)
    if not len(doubtful):
        return problem.terminal
    mpc = Mpc(problem)
    if (start := start_beyond_reach(mpc, doubtful, tried)) is not None:
        steps = f"{model.spec.mpc.horizon} steps"
        raise NoTerminalSet((), f"the MPC cannot reach it in {steps} from {model.show(start)}")
    # The set holds the end of a plan, which leaves a smooth problem few other minima.
    rough = model.periods.any() or model.spec.constraints or has_kinks(model.equations)
    return _with_multistart(problem, mpc) if rough else problem.terminal


def _compute(model: Model, notices: list[str]) -> Terminal:
    nodes, choice = parameter_nodes(model.parameter_ranges), model.spec.mpc.terminal
    resting = find_resting(model, nodes, notices)
    if not resting.near.all():
        # Too few nodes may be left to fit to.
        nodes = parameter_nodes(model.parameter_ranges, 4)
        resting = find_resting(model, nodes, [])
    terminal = _ingredients(model, nodes, resting)
    problem = Problem(model, terminal)
    if resting.at_rest and not terminal.at_rest:
        notices.append("The stage cost has no steady state worth holding, so none is pinned.")
    if choice == "ellipsoid":
        terminal = replace(terminal, alpha=terminal_level(problem, nodes))
        return _with_multistart(Problem(model, terminal)) if model.periods.any() else terminal
    if choice is None and terminal.P is None:
        notices.append("The MPC has no terminal set, since there is no LQR.")
    elif choice is None:
        try:
            return _with_set_in_reach(problem, nodes, resting)
        except NoTerminalSet as error:
            notices.append(
                f"The MPC keeps its terminal cost, but has no terminal set: {error.reason}."
            )
    return _with_multistart(problem)


def compute_terminal(model: Model, notices: list[str], *, starts: str = "all") -> Terminal:
    """Linearise at the target for K and P, then find α. Adds remarks to `notices`."""
    terminal, remarks = remembered(_compute, model)
    notices += remarks
    return terminal
