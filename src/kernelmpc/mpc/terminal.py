"""The choice of the MPC's terminal ingredients: the target, K, P and α.

The first choice is a quasi-infinite-horizon MPC, with an LQR, its V and a terminal set. Where one
of these does not exist or would do harm, the MPC goes without it, and a notice says why.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from kernelmpc.core import compiler
from kernelmpc.core.arrays import Array
from kernelmpc.core.cache import remembered
from kernelmpc.model.model import Model
from kernelmpc.model.problem import Problem, Terminal
from kernelmpc.model.shape import has_kinks
from kernelmpc.mpc.lqr import NoLocalLaw
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.mpc.solver_multistart import with_multistart
from kernelmpc.mpc.target import NO_TARGET, find_resting
from kernelmpc.mpc.target_following import TooSharp
from kernelmpc.mpc.target_resting import Resting, reference_point
from kernelmpc.mpc.terminal_assembly import assemble
from kernelmpc.mpc.terminal_cache import cache_key
from kernelmpc.mpc.terminal_level import NoTerminalSet, terminal_level
from kernelmpc.mpc.terminal_linearisation import Linearisation
from kernelmpc.mpc.terminal_local_laws import local_laws
from kernelmpc.mpc.terminal_reachable import doubtful_starts, holds_target, start_beyond_reach

# Where the steady state is singular at an input's bound, targets keep this share of its range away.
_RESERVE = 0.05


def _held(
    resting: Resting, linear: Linearisation, terminal: Terminal, notices: list[str]
) -> Terminal:
    """For a cost that has a slope at the target: ingredients with which the MPC rests there."""
    steady, model, mpc = resting.steady, linear.model, linear.model.spec.mpc
    p = resting.p[resting.sloped][:1]
    free = mpc.terminal is None and mpc.terminal_cost is None
    correctable = steady.set_points.from_cost and free
    if (terminal.P is not None and not correctable) or holds_target(Problem(model, terminal), p):
        return terminal
    if correctable:
        with suppress(NoLocalLaw):
            laws = linear.economic(resting.active[resting.lqr_nodes])
            if holds_target(Problem(model, corrected := assemble(resting, laws, "")), p):
                return corrected
    if terminal.P is not None:
        return terminal
    if not steady.set_points.from_cost:
        return replace(terminal, K=None)
    remedy = " Without mpc.terminal and mpc.terminal_cost, it would get a terminal cost for that."
    notices.append(
        "The MPC does not stay at the steady state of least cost "
        f"({steady.show(resting.v[resting.sloped][0], steady.set_points.cared)}), "
        f"so no run is asked to settle there.{'' if free else remedy}"
    )
    return assemble(reference_point(steady, resting.p), None, "the MPC holds no steady state")


def _with_multistart(problem: Problem, mpc: Mpc | None = None) -> Terminal:
    """The search needs the batch solver's speed."""
    return with_multistart(mpc or Mpc(problem)) if compiler.available() else problem.terminal


def _with_level(problem: Problem, resting: Resting) -> Problem:
    # The nodes hold each load in mid-range, and the rows after them at its ends.
    rows = resting.nodes | (np.cumsum(~resting.nodes) <= 64) & bool(len(problem.model.loads))
    level = terminal_level(problem, resting.p[rows])
    return Problem(problem.model, replace(problem.terminal, alpha=level))


def _with_set_in_reach(problem: Problem, resting: Resting) -> Terminal:
    model = problem.model
    if resting.touched:
        where = " for some values of the parameters" if len(model.parameters) else ""
        raise NoTerminalSet((), f"the target leaves {resting.touched[0]} no room{where}")
    problem = _with_level(problem, resting)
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


def _without_set(resting: Resting, notices: list[str]) -> tuple[Terminal, str]:
    """The target, K and P; and why the MPC should have no terminal set, if it should not."""
    steady, rows = resting.steady, resting.lqr_nodes
    if resting.optimum is None:
        return assemble(resting, None, "there is no equilibrium to hold"), ""
    if resting.beyond:
        return assemble(resting, None, f"the target lies beyond the limit {resting.beyond}"), ""
    targets = steady.split(resting.v[rows], resting.p[rows])
    linear = Linearisation(steady.model, *targets, *steady.scales(resting.reach), resting.pull)
    laws, no_lqr = local_laws(resting, linear)
    terminal = assemble(resting, laws, no_lqr)
    # Where the file gives both the target and an LQR's cost, there is nothing to choose.
    in_doubt = steady.set_points.from_cost or (terminal.K is not None and terminal.P is None)
    economic = resting.sloped.any() and not resting.nearest
    if in_doubt and economic and steady.model.spec.mpc.terminal != "ellipsoid":
        terminal = _held(resting, linear, terminal, notices)
    if terminal.slope is not None:
        return terminal, "the cost is economic, and a linear term in V holds its best steady state"
    return terminal, laws.no_set if laws else ""


def _reserve(resting: Resting, row: int, notices: list[str]) -> Array:
    """For each limit a further margin, which only the input bound nearest to a target gets."""
    steady, reserve = resting.steady, np.zeros(len(resting.steady.limits))
    widths = dict(zip(steady.model.inputs, 2 * steady.scale[steady.inputs], strict=True))
    bounds = {i: widths[str(a.key[1])] for i, a in enumerate(steady.limits) if a.kind == "input"}
    if bounds:
        excess = steady.function(steady.excess)(resting.v[[row]], resting.p[[row]])[0].ravel()
        i = max(bounds, key=lambda i: excess[i] / bounds[i])
        reserve[i] = _RESERVE * bounds[i]
        notices.append(
            f"The steady state changes too sharply at the limit {steady.limits[i].label}, so "
            f"targets keep {_RESERVE:.0%} of that input's range away from it."
        )
    return reserve


def _followed(model: Model, starts: str, notices: list[str]) -> tuple[Resting, Terminal, str]:
    """The first target that a controller can follow, with what `_without_set` makes of it."""
    resting = find_resting(model, starts, remarks := list[str]())
    try:
        found = _without_set(resting, remarks)
    except TooSharp as error:
        if resting.steady.set_points.from_cost and model.spec.mpc.terminal != "ellipsoid":
            resting, remarks = reference_point(resting.steady, resting.p), [NO_TARGET]
        elif resting.nearest and (reserve := _reserve(resting, error.row, remarks := [])).any():
            resting = find_resting(model, starts, remarks, reserve)
        else:
            raise
        found = _without_set(resting, remarks)
    notices += remarks
    return resting, *found


def _compute(model: Model, starts: str, notices: list[str]) -> Terminal:
    (resting, terminal, no_set), choice = _followed(model, starts, notices), model.spec.mpc.terminal
    problem = Problem(model, terminal)
    if choice == "ellipsoid":
        problem = _with_level(problem, resting)
        return _with_multistart(problem) if model.periods.any() else problem.terminal
    if choice is None and terminal.P is None:
        notices.append(f"The MPC has no terminal set, since there is no LQR: {terminal.no_lqr}.")
    elif choice is None and not model.outputs:
        try:
            if not no_set:
                return _with_set_in_reach(problem, resting)
        except NoTerminalSet as error:
            no_set = error.fault
        notices.append(f"The MPC keeps its terminal cost, but has no terminal set: {no_set}.")
    return _with_multistart(problem)


def compute_terminal(model: Model, notices: list[str], *, starts: str = "all") -> Terminal:
    """Find the target, linearise there for K and P, and search for α.

    Args:
        model: the plant and its MPC's settings.
        notices: remarks for the user are appended here.
        starts: the file's `verify.starts`.
    """
    found = list[str]()
    terminal, remarks = remembered(
        cache_key(model, starts), lambda: (_compute(model, starts, found), found)
    )
    notices += remarks
    return terminal
