"""Where the plant should rest, for each value of the parameters.

The target is the first of these that applies:

1. the steady state of least cost, if a free-form cost is all that the file gives;
2. the equilibrium at the file's targets;
3. the steady state within the limits that is nearest to them.

Where that leaves a choice, it takes the cheapest inputs that keep the limits.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import ProblemError
from kernelmpc.model.edits import DEFAULT_TERMINAL, Edit, Mendable, narrower_ranges
from kernelmpc.model.model import Model
from kernelmpc.model.problem import broken_target
from kernelmpc.model.set_points import FREE, SetPoints
from kernelmpc.model.shape import has_kinks
from kernelmpc.mpc.target_equations import SteadyStates
from kernelmpc.mpc.target_resting import Resting, against_limits, has_slope, reference_point
from kernelmpc.mpc.target_search import EXACT, Program
from kernelmpc.mpc.target_solver import Minima
from kernelmpc.mpc.target_step import Optimum
from kernelmpc.mpc.terminal_scheduling import trial_parameters

# By this factor one set-point can take priority over the others.
_PRIORITY = 100
# A target counts as rounded if it moves by less than these shares of its reach or of its value.
_ROUNDING_OF_REACH, _ROUNDING_OF_VALUE = 0.05, 0.002

NO_TARGET = (
    "No target could be derived from the cost, so the law holds none. If the plant should come to "
    "rest, give the states or outputs that matter a target, and the other states 'target: free'."
)


def _distance(steady: SteadyStates, weights: Array) -> ca.SX:
    """The weighted squared distance from the file's targets."""
    asked = steady.set_points
    return ca.sumsqr((steady.v - asked.wanted) * np.sqrt(weights * asked.given))


def _minimised(program: Program, p: Array) -> Resting | None:
    """The targets that a program gives. None if it has no minimum in mid-range."""
    steady, enough = program.steady, EXACT if program.least_squares else -np.inf
    found = program.over(steady.guess(p[:1])[0], p, enough)
    if np.isinf(found.cost[0]):
        return None
    # What is 0 but for the solver's error should be printed, and compiled, as 0.
    found.v[:, np.all(np.abs(found.v) < 1e-7 * steady.scale, axis=0)] = 0
    return against_limits(steady, p, found.v, Optimum(program, found, p))


def _with_cheapest_inputs(resting: Resting, held: Array) -> Resting:
    """Of the steady states that agree in the entries `held`, the cheapest within the limits."""
    steady, p, optimum = resting.steady, resting.p, resting.optimum
    spare = optimum and optimum.leaves_inputs_free(held)
    if not (rows := ~np.isnan(resting.v[:, 0]) & (spare or ~resting.kept)).any():
        return resting
    program = Program(steady, steady.effort, True, held)
    found = program.search(np.where(rows[:, None], resting.v, np.nan), p)
    if not (solved := np.isfinite(found.cost)).any():
        return resting
    resting = against_limits(steady, p, np.where(solved[:, None], found.v, resting.v), optimum)
    if not spare:
        return resting
    # Beyond the limits there is no cheapest steady state to follow.
    return replace(resting, cheapest=Optimum(program, found, p), near=resting.kept)


def _least_cost(steady: SteadyStates, p: Array) -> Resting | None:
    """What the stage cost leaves open, the terminal cost decides."""
    model, cost, none = steady.model, steady.stage_cost, np.zeros(steady.size, bool)
    resting = _minimised(Program(steady, cost, False, none), p)
    if model.terminal_cost is not None and not (resting and resting.determined.all()):
        cost = model.spec.mpc.horizon * cost + steady.at_rest(model.terminal_cost)
        resting = _minimised(Program(steady, cost, False, none), p)
    if resting is None or np.isnan(resting.v[: len(steady.nodes)]).any():
        return None
    resting = _with_cheapest_inputs(resting, _used(steady, cost))
    # A cost that has a slope only where a limit stops it is one of set-points, and not economic.
    sloped = resting.sloped[resting.kept]
    return replace(resting, nearest=bool(resting.touched and sloped.any() and not sloped.all()))


def _used(steady: SteadyStates, objective: ca.SX) -> Array:
    return np.array(ca.which_depends(objective, steady.v, 1, False), bool)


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
        objectives += [_distance(steady, weights * factors) for factors in first if len(first) > 1]
    elif not (cost.is_constant() or has_slope(steady, given.v, p).any()):
        objectives = [cost]

    best, least = None, np.inf
    for objective in objectives:
        found = _minimised(Program(steady, objective, True, np.zeros(steady.size, bool)), p)
        if found and (mean := float(np.nanmean(steady.function(cost)(found.v, p)[0]))) < least:
            best, least = found, mean
    return best and replace(_with_cheapest_inputs(best, _used(steady, objectives[0])), nearest=True)


def _rounding(steady: SteadyStates, wanted: Array) -> Array:
    """How far each entry of an equilibrium may lie from a target that was merely rounded."""
    room = np.maximum(_ROUNDING_OF_REACH * steady.reach(wanted), _ROUNDING_OF_VALUE * abs(wanted))
    return np.where(steady.set_points.given, room, np.inf)


def _closest(steady: SteadyStates, p: Array) -> tuple[Program, Minima]:
    """The equilibria that are closest to the file's targets, whatever the limits say."""
    asked, wanted = steady.set_points, steady.guess(p[:1], least_inputs=True)[0]
    distance = _distance(steady, _rounding(steady, wanted) ** -2)
    program = Program(steady, distance, True, np.zeros(steady.size, bool), limited=False)
    # A state that nobody speaks of rests at 0, if it may rest anywhere.
    unnamed = ~(asked.given | asked.stated) & (np.arange(steady.size) < steady.model.nx)
    return program, program.over(np.where(unnamed, 0, wanted), p, EXACT, EXACT)


def _at_given_targets(steady: SteadyStates, p: Array) -> Resting:
    (program, found), wanted = _closest(steady, p), steady.guess(p, least_inputs=True)
    miss = np.abs(found.v - wanted)
    far = ~np.all(miss <= _rounding(steady, wanted), axis=1)
    found.v[:] = np.where(miss < 1e-9 * steady.reach(wanted), wanted, found.v)
    found.v[far], found.cost[far] = np.nan, np.inf
    resting = against_limits(steady, p, found.v, None if far.all() else Optimum(program, found, p))
    return _with_cheapest_inputs(resting, steady.set_points.given)


def _none_found(steady: SteadyStates, p: Array, missing: Array) -> ProblemError:
    """The refusal of the targets, for which the rows `missing` of p have no equilibrium."""
    asked, first = steady.set_points, p[missing][:1]
    wanted, found = steady.guess(first, least_inputs=True), _closest(steady, first)[1].v[0]
    if np.isfinite(found).all():
        worst = int(np.argmax(np.abs(found - wanted) / _rounding(steady, wanted)))
        hint = f"The nearest that was found is {steady.show(found, np.ones(steady.size))}"
    else:
        drift = steady.linearise(wanted, first)[0][0, : steady.model.nx, 0]
        worst = int(np.nan_to_num(np.abs(drift) / steady.scale[: len(drift)], nan=np.inf).argmax())
        hint = f"There {asked.names[worst]} changes by {drift[worst]:.3g} in a step"
    cause = f"no equilibrium was found at the target{steady.where(first[0])}, from many starts"
    # A target that the file did not write is the likeliest to be wrong.
    unwritten = [asked.keys[i] for i in np.flatnonzero(asked.given & ~asked.stated)]
    edits = [Edit(dict.fromkeys(unwritten, FREE))] if 0 < len(unwritten) < asked.given.sum() else []
    return Mendable(
        asked.keys[worst],
        f"{cause}. {hint}",
        f"Check the targets: a weighted state's default is 0, and '{FREE}' solves for one.",
        edits + narrower_ranges(steady.model, p, missing),
    )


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
        notices.append("No equilibrium was found at the target, so the law need not hold it.")
        return reference_point(steady, p, least_inputs=True)
    # A target that no parameter value can reach is more likely a slip than a wish.
    gives_way = model.outputs or (given.kept.any() and (starts == "all" or len(model.loads)))
    nearest = _nearest(given) if gives_way and not given.kept.all() else None
    # Equilibria may end at a limit, but if they end before one, the states' targets are at fault.
    if nearest and (model.outputs or nearest.active[missing & nearest.kept].any(1).all()):
        notices += _nearest_notices(given, nearest)
        return nearest
    if missing.any() and (choice or nearest or not broken.any()):
        raise _none_found(steady, p, missing)
    if given.kept.any():
        notices += _moved_notices(given)
        return given
    if choice != "none":
        raise _broken(given)
    notices.append(f"Warning: {_broken(given).cause}")
    return replace(given, kept=~missing, near=~missing, beyond=given.touched[0])


def find_resting(
    model: Model, starts: str, notices: list[str], reserve: Array | None = None
) -> Resting:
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
    if resting := _least_cost(steady, p):
        return resting
    if steady.model.spec.mpc.terminal == "ellipsoid":
        cause = "no steady state was found that minimises this cost. A terminal set needs one"
        raise Mendable(("mpc", "stage_cost"), cause, "", [DEFAULT_TERMINAL])
    notices.append(NO_TARGET)
    return reference_point(steady, p)
