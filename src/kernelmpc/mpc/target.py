"""Where the plant should rest, for each value of the parameters.

The target is the first of these that applies:

1. the steady state of least cost, if a free-form cost is all that the file gives;
2. the equilibrium at the file's targets;
3. the steady state within the limits that is nearest to them.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import ProblemError
from kernelmpc.model.model import Model
from kernelmpc.model.problem import broken_target
from kernelmpc.model.set_points import SetPoints
from kernelmpc.model.shape import has_kinks
from kernelmpc.mpc.steady_states import SteadyStates
from kernelmpc.mpc.target_equilibria import equilibria, no_equilibrium
from kernelmpc.mpc.target_optimum import Optimiser, Program
from kernelmpc.mpc.target_resting import Resting, against_limits, has_slope, reference_point
from kernelmpc.mpc.terminal_scheduling import trial_parameters

# By this factor one set-point can take priority over the others.
_PRIORITY = 100

NO_TARGET = (
    "No target could be derived from the cost, so the law holds none. If the plant should come to "
    "rest, give the states or outputs that matter a target, and the other states 'target: free'."
)


def _distance(steady: SteadyStates, weights: Array) -> ca.SX:
    """The weighted squared distance from the file's targets."""
    asked = steady.set_points
    return ca.sumsqr((steady.v - asked.wanted) * np.sqrt(weights * asked.given))


def _cheapest(steady: SteadyStates, p: Array) -> Resting | None:
    """What the stage cost leaves open, the terminal cost decides."""
    model = steady.model
    objective = steady.stage_cost
    optimiser = Optimiser(steady, objective, least_squares=False)
    program = optimiser.at(p[0])
    if model.terminal_cost is not None and not (program and program.determined.all()):
        objective = model.spec.mpc.horizon * objective + steady.at_rest(model.terminal_cost)
        optimiser = Optimiser(steady, objective, least_squares=False)
        program = optimiser.at(p[0])
    if program is None:
        return None
    program, v = optimiser.over(program, p)
    if np.isnan(v[: len(steady.nodes)]).any():
        return None
    resting = against_limits(steady, p, v, program)
    # A cost that has a slope only where a limit stops it is one of set-points, and not economic.
    sloped = resting.sloped[resting.kept]
    return replace(resting, nearest=bool(resting.touched and sloped.any() and not sloped.all()))


def _nearest(given: Resting) -> Resting | None:
    """The nearest steady states within the limits, in the sense of the stage cost."""
    steady, p = given.steady, given.p
    asked, cost = steady.set_points, steady.stage_cost
    reach = steady.reach(steady.guess(p)).max(0)
    weights = asked.weights * reach**2 * asked.given
    weights = np.maximum(weights / (weights.max() or 1), 1e-3) / reach**2
    objectives = [_distance(steady, weights)]
    if has_kinks(cost):
        # An absolute error gives up one set-point whole, where a square would share the loss.
        first = np.eye(steady.size)[asked.given & asked.cared] * (_PRIORITY - 1) + 1
        objectives += [_distance(steady, weights * factors) for factors in first]
    elif not (cost.is_constant() or has_slope(steady, given.v, p).any()):
        objectives = [cost]

    best, least = None, np.inf
    for objective in objectives:
        optimiser = Optimiser(steady, objective, least_squares=True)
        # Of many equilibria at the same set-points, the one with the least inputs is known.
        known = given.program and given.kept[0] and replace(given.program, objective=objective)
        if program := known or optimiser.at(p[0]):
            # A load can take any input to its bound.
            inputs = np.array([limit.kind == "input" for limit in steady.limits], bool)
            watched = program.watched | (inputs & bool(len(steady.model.loads)))
            program, v = optimiser.over(replace(program, watched=watched), p)
            if (mean := float(np.nanmean(steady.function(cost)(v, p)[0]))) < least:
                best, least = against_limits(steady, p, v, program), mean
    return best and replace(best, nearest=True)


def _at_given_targets(steady: SteadyStates, p: Array) -> Resting:
    v = equilibria(steady, p)
    resting = against_limits(steady, p, v, None)
    if not np.isfinite(v).any():
        return resting
    row = np.argmax(resting.kept if resting.kept.any() else np.isfinite(v[:, 0]))
    unwatched = np.zeros(len(steady.limits), bool)
    distance = _distance(steady, steady.reach(v[row]) ** -2)
    program = Program(steady, distance, True, v[row], p[row], unwatched, unwatched)
    return replace(resting, program=program)


def _broken(resting: Resting) -> ProblemError:
    """The refusal of the first target that breaks a limit."""
    steady, row = resting.steady, np.flatnonzero(resting.active.any(1) & ~resting.kept)[:1]
    v, p = resting.v[row], resting.p[row]
    excess = steady.function(steady.excess)(v, p)[0][0, :, 0]
    z, u = steady.split(v, p)
    limit = steady.limits[int(np.argmax(excess > 0))]
    key, cause, remedy = broken_target(steady.model, limit, z[0], u[0])
    return ProblemError(key, f"{cause}. {remedy.capitalize()}.")


def _nearest_notices(given: Resting, nearest: Resting) -> list[str]:
    steady, asked = given.steady, given.steady.set_points
    miss = np.abs(nearest.v - steady.guess(given.p)) / nearest.reach * asked.given
    row = int(np.nan_to_num(miss).max(1).argmax())
    if miss[row].max() < 1e-6:
        return []
    limits = " and ".join(steady.limits[i].label for i in np.flatnonzero(nearest.active[row]))
    which = "Some set-points" if given.kept.any() else "The set-points"
    example = steady.show(nearest.v[row], asked.given & asked.cared)
    example += f", on the limit {limits}" if limits else ""
    return [
        f"{which} cannot be reached, so the MPC goes to the nearest steady state that can. "
        f"That is {example}{steady.where(given.p[row])}."
    ]


def _moved_notices(resting: Resting) -> list[str]:
    steady = resting.steady
    v, wanted = resting.v[resting.kept], steady.guess(resting.p[resting.kept])
    moved = steady.set_points.given & (np.abs(v - wanted) > 1e-7 * steady.reach(wanted))
    row = moved.any(1).argmax()
    moves = [
        f"{steady.set_points.names[i]} from {wanted[row, i]:.9g} to {v[row, i]:.9g}"
        for i in np.flatnonzero(moved[row])
    ]
    return [f"The target was moved to the nearby equilibrium: {', '.join(moves)}."] if moves else []


def _from_targets(steady: SteadyStates, p: Array, starts: str, notices: list[str]) -> Resting:
    model, choice = steady.model, steady.model.spec.mpc.terminal
    given = _at_given_targets(steady, p)
    missing = np.isnan(given.v[:, 0])
    broken = ~given.kept & ~missing
    if missing.any() and choice == "none" and not model.outputs:
        notices.append("The target is no equilibrium, so the law does not hold it exactly.")
        return reference_point(steady, p, least_inputs=True)
    # A target that no parameter value can reach is more likely a slip than a wish.
    gives_way = model.outputs or (given.kept.any() and (starts == "all" or len(model.loads)))
    nearest = _nearest(given) if gives_way and not given.kept.all() else None
    # Equilibria may end at a limit, but if they end before one, the states' targets are at fault.
    if nearest and (model.outputs or nearest.active[missing & nearest.kept].any(1).all()):
        notices += _nearest_notices(given, nearest)
        return nearest
    if missing.any() and (choice or nearest or not broken.any()):
        raise no_equilibrium(steady, p[missing][:1])
    if given.kept.any():
        notices += _moved_notices(given)
        return given
    if choice != "none":
        raise _broken(given)
    notices.append(f"Warning: {_broken(given).cause}")
    return replace(given, kept=~missing, near=~missing, beyond=given.touched[0])


def find_resting(model: Model, starts: str, notices: list[str], reserve: float = 0) -> Resting:
    """The target at the nodes, and at many more parameter values.

    Args:
        model: the plant, its targets and its costs.
        starts: the file's `verify.starts`.
        notices: remarks for the user are appended here.
        reserve: as `SteadyStates` takes it.
    """
    steady = SteadyStates(model, SetPoints(model), reserve)
    p = np.r_[steady.nodes, trial_parameters(steady.model.parameter_ranges)]
    wanted = steady.guess(p)
    for row, i in np.argwhere(~np.isfinite(wanted))[:1]:
        cause = f"the target is {wanted[row, i]}{steady.where(p[row])}"
        raise ProblemError(steady.set_points.keys[i], cause)
    if not steady.set_points.from_cost:
        try:
            return _from_targets(steady, p, starts, notices)
        except ProblemError:
            if model.stage_cost is None:
                raise
        # The default target of a state that is not in the cost was nobody's wish.
        steady = SteadyStates(model, SetPoints(model, cared_only=True), reserve)
        return _from_targets(steady, p, starts, notices)
    if resting := _cheapest(steady, p):
        return resting
    if steady.model.spec.mpc.terminal == "ellipsoid":
        cause = "no steady state minimises this cost. A terminal set needs one"
        raise ProblemError(("mpc", "stage_cost"), f"{cause}, so remove mpc.terminal.")
    notices.append(NO_TARGET)
    return reference_point(steady, p)
