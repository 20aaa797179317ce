"""Quasi-infinite-horizon ingredients: the target, K, P and α, over the parameters' ranges."""

from dataclasses import replace
from itertools import product

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.errors import ProblemError
from kernelmpc.controller.schedule import Schedule
from kernelmpc.mpc.level import terminal_level
from kernelmpc.mpc.lqr import NoLocalLaw, local_law
from kernelmpc.mpc.problem import Problem, Terminal, stage_cost
from kernelmpc.mpc.target import TargetFinder
from kernelmpc.plant.model import Model

_MAX_DEGREE, _MAX_TERMS = 12, 100
# Errors of the fit, relative to the scales: what is aimed for, and what is still accepted.
_AIM, _ACCEPTED = 1e-6, 1e-3


def _nodes(ranges: Array) -> Array:
    """Parameter values to work at: the middle, the corners, and points that crowd to the ends."""
    count = len(ranges)
    if count == 0:
        return np.zeros((1, 0))
    if count == 1:
        inner = np.cos(np.linspace(0, np.pi, 33))[1:-1, None]
    else:
        inner = np.cos(np.pi * np.random.default_rng(0).random((3 * _MAX_TERMS, count)))
    unit = np.r_[np.zeros((1, count)), list(product((-1, 1), repeat=count)), inner]
    return ranges.mean(1) + unit * np.ptp(ranges, axis=1) / 2


def _fit(
    model: Model, nodes: Array, values: list[Array], sizes: list[Array]
) -> tuple[Schedule, list[Array], float]:
    """The schedule of lowest degree that follows all `values`, its coefficients and its error."""
    scaled = np.hstack(
        [(v / s).reshape(len(nodes), -1) for v, s in zip(values, sizes, strict=True)]
    )
    schedule = Schedule.of_degree(model.parameter_ranges, 0)
    coefficients: Array = scaled[:1]
    error = float(np.abs(scaled - coefficients).max())
    for degree in range(1, _MAX_DEGREE + 1):
        if error <= _AIM:
            break
        finer = Schedule.of_degree(model.parameter_ranges, degree)
        if len(finer.powers) > _MAX_TERMS:
            break
        schedule, basis = finer, finer.basis(nodes)
        coefficients = np.linalg.lstsq(basis, scaled)[0]
        coefficients[np.abs(coefficients) < 1e-11] = 0
        error = float(np.abs(basis @ coefficients - scaled).max())
    parts = np.split(coefficients, np.cumsum([v[0].size for v in values])[:-1], axis=1)
    shaped = zip(parts, values, sizes, strict=True)
    return schedule, [part.reshape(-1, *v.shape[1:]) * s for part, v, s in shaped], error


def _local_laws(
    model: Model, z: Array, u: Array, z_scale: Array, u_scale: Array
) -> tuple[Array, Array, Array]:
    """K, P and A + BK at each target (z, u), on the moving part of z and in the user's units."""
    origin, offset = ca.SX.sym("origin", model.nz), ca.SX.sym("offset", model.nu)
    moving = model.moving.tolist()
    v = ca.vertcat(model.z[moving], model.u)
    derivatives = ca.Function(
        "linearise",
        [model.z, model.u, origin, offset],
        [
            ca.jacobian(model.nominal_next[moving], v),
            ca.hessian(stage_cost(model, origin, offset), v)[0] / 2,
        ],
    )
    sx, n = z_scale[moving], len(moving)
    scale, delta_q = np.r_[sx, u_scale], model.spec.mpc.delta_q
    extra = None if delta_q is None else np.array(delta_q) * sx[: model.nx] ** 2
    results = []
    for state, action in zip(z, u, strict=True):
        jacobian, hessian = (part.full() for part in derivatives(state, action, state, action))
        ab = jacobian * scale / sx[:, None]
        try:
            gain, matrix = local_law(ab[:, :n], ab[:, n:], hessian * np.outer(scale, scale), extra)
        except NoLocalLaw as error:
            raise NoLocalLaw(f"{error} at the target {model.show(state)}", error.state) from None
        gain = gain * u_scale[:, None] / sx
        results.append((gain, matrix / np.outer(sx, sx), jacobian @ np.r_[np.eye(n), gain]))
    gains, matrices, closed = map(np.array, zip(*results, strict=True))
    return gains, matrices, closed


def _active_limit(model: Model, z: Array, u: Array) -> str | None:
    """A tightened constraint that leaves the target no room, if there is one."""
    for limit in model.limits:
        g = ca.Function("g", [model.z, model.u], [limit.g])(z.T, u.T).full()
        if g.max() + limit.margin * (1 + 1e-4) > -1e-7:
            return limit.label
    return None


def _no_terminal_set(model: Model, error: NoLocalLaw) -> ProblemError:
    way_out = "For a plant without a local LQR, set mpc.terminal: none."
    if error.state is None:
        return ProblemError(("mpc",), f"there is no LQR: {error}. {way_out}")
    state = min(error.state, model.nx - 1)
    cause = f"the plant is not stabilisable: {error}, mainly in {model.arguments[state]}"
    return ProblemError(model.equation_key(state), f"{cause}. {way_out}")


def _swings(model: Model, reach: Array, gain: Array, closed: Array) -> tuple[Array, Array]:
    """The largest states and inputs of the linear closed loop, from starts of size `reach`."""
    response = np.diag(reach)
    states, inputs = np.zeros(len(reach)), np.zeros(model.nu)
    for _ in range(model.spec.mpc.horizon + 1):
        states = np.maximum(states, np.linalg.norm(response, axis=1))
        inputs = np.maximum(inputs, np.linalg.norm(gain @ response, axis=1))
        response = closed @ response
    return states, inputs


def compute_terminal(model: Model, notices: list[str]) -> Terminal:
    """Linearise at the target for K and P, then find α. Adds remarks to `notices`."""
    nodes, find, nx = _nodes(model.parameter_ranges), TargetFinder(model), model.nx
    targets = [find(p) for p in nodes]
    notices += [target.notice for target in targets if target.notice][:1]
    at_rest = all(target.at_rest for target in targets)
    v = np.array([target.v for target in targets])
    u = v[:, nx:]
    z = np.c_[v[:, :nx], nodes, u[:, model.remembered]]
    reach = np.max([find.reach(row) for row in v], axis=0)
    u_scale, half_ranges = reach[nx:], np.ptp(model.parameter_ranges, axis=1) / 2
    z_scale = np.r_[reach[:nx], half_ranges, u_scale[model.remembered]]
    wants_set, moving = model.spec.mpc.terminal != "none", model.moving

    values, no_lqr = [z.copy(), u], "" if at_rest else "the target is no equilibrium"
    values[0][:, model.parameters] = nodes[0]
    if not (no_lqr or wants_set) and (label := _active_limit(model, z, u)):
        no_lqr = f"the target lies on the constraint {label}"
    try:
        if not no_lqr:
            gains, matrices, closed = _local_laws(model, z, u, z_scale, u_scale)
    except NoLocalLaw as error:
        if wants_set:
            raise _no_terminal_set(model, error) from None
        no_lqr = str(error)
    widths = np.diff([state.bounds for state in model.spec.states.values()])[:, 0]
    if no_lqr:
        # Nothing tells how far a state that starts at its target will go, but for its bounds.
        z_scale[:nx] = np.maximum(reach[:nx], np.where(widths < 1e3 * reach[:nx], widths / 10, 0))
    else:
        excited = np.r_[reach[:nx], np.zeros(len(model.remembered))]
        states, inputs = _swings(model, excited, gains[0], closed[0])
        z_scale[:nx] = np.minimum(states[:nx], np.maximum(widths, reach[:nx]))
        inputs = np.where(inputs > 0, inputs, u_scale)
        bounded = np.isfinite(model.input_bounds).all(1)
        u_scale = np.where(bounded, np.minimum(u_scale, 10 * inputs), inputs)
        z_scale[model.previous] = u_scale[model.remembered]
        values += [np.zeros((len(z), model.nu, model.nz)), np.zeros((len(z), model.nz, model.nz))]
        values[2][:, :, moving] = gains
        values[3][:, moving[:, None], moving] = matrices

    sizes = [z_scale, u_scale]
    if not no_lqr:
        # K and P need not be followed as closely as the target, since α is found with the fit.
        root = np.sqrt(np.maximum(np.diag(values[3][0]), 1e-300))
        sizes += [1e3 * u_scale[:, None] / z_scale, 1e2 * np.outer(root, root)]
    schedule, fitted, misfit = _fit(model, nodes, values, sizes)
    if misfit > _ACCEPTED:
        raise ProblemError(
            ("parameters",),
            "the target or its LQR changes too sharply over these ranges to be followed by a "
            f"polynomial (error {misfit:.1%}). Narrow the ranges.",
        )
    gain, matrix = fitted[2:] or (None, None)
    terminal = Terminal(
        schedule, fitted[0], fitted[1], gain, matrix, None, at_rest, z_scale, u_scale, no_lqr
    )
    if not wants_set:
        return terminal
    return replace(terminal, alpha=terminal_level(Problem(model, terminal), nodes))
