"""The equilibria at the targets that the file gives, or next to them if they are rounded."""

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import ProblemError
from kernelmpc.model.set_points import FREE
from kernelmpc.mpc.steady_states import SteadyStates

# A target counts as rounded if it moves by less than these shares of its reach or of its value.
_ROUNDING_OF_REACH, _ROUNDING_OF_VALUE = 0.05, 0.002


def _closest(steady: SteadyStates, start: Array, room: Array, p: Array) -> Array:
    """Each row's equilibrium closest to `start` in units of `room`, by Gauss-Newton, or NaN."""
    v, reach, found = start.copy(), steady.reach(start), np.full(start.shape, np.nan)
    last, live = np.full(start.shape, np.nan), np.ones(len(p), bool)
    for _ in range(200 if len(p) == 1 else 40):
        if not len(rows := np.flatnonzero(live & ~np.isnan(v[:, 0]))):
            break
        drift, jacobian = steady.scaled_drift(v[rows], p[rows], reach[rows])
        finite = np.isfinite(drift).all(1) & np.isfinite(jacobian).all((1, 2))
        # A step that left the plant's domain is halved.
        v[rows[~finite]] = (v + last)[rows[~finite]] / 2
        rows, drift, jacobian = rows[finite], drift[finite], jacobian[finite]
        right = np.einsum("bij,bj->bi", jacobian, (v - start)[rows]) - drift
        inverse = np.linalg.pinv(jacobian * room[rows, None], 1e-13)
        step = (start - v)[rows] + room[rows] * np.einsum("bij,bj->bi", inverse, right)
        size = np.abs(step / np.maximum(reach, np.abs(v))[rows]).max(1)
        last[rows], live[rows] = v[rows], size >= 1e-10
        v[rows] += step / np.maximum(size, 1)[:, None]
        done = rows[(size < 1e-10) & (np.abs(drift).max(1) < 1e-8)]
        found[done] = v[done]
    return found


def _room(steady: SteadyStates, wanted: Array) -> Array:
    """How far each entry of an equilibrium may lie from what is wanted."""
    reach = steady.reach(wanted)
    rounding = np.maximum(_ROUNDING_OF_REACH * reach, _ROUNDING_OF_VALUE * np.abs(wanted))
    return np.where(steady.set_points.given, rounding, 1e4 * reach)


def _within_input_bounds(steady: SteadyStates, v: Array) -> Array:
    """A terminal set or a margin asks for some room too."""
    model, u = steady.model, v[:, steady.inputs]
    strict = (model.input_margins > 0) | (model.spec.mpc.terminal == "ellipsoid")
    room = np.minimum(u - model.tight_inputs[:, 0], model.tight_inputs[:, 1] - u)
    return np.all(room > np.where(strict, 0, -1e-9 * steady.reach(v)[:, steady.inputs]), axis=1)


def equilibria(steady: SteadyStates, p: Array) -> Array:
    """For each row of p the equilibrium at the targets, with the least inputs. NaN if none."""
    asked, wanted = steady.set_points, steady.guess(p, least_inputs=True)
    room, best, merit = _room(steady, wanted), np.full(wanted.shape, np.nan), np.zeros(len(p))
    unweighted = ~(asked.given | asked.stated) & (np.arange(steady.size) < steady.model.nx)
    starts = [np.where(unweighted, 0, wanted)] if unweighted.any() else []

    def offer(rows: Array, v: Array) -> None:
        near = np.all(np.abs(v - wanted[rows]) <= room[rows], axis=1)
        own = np.where(near, 1 + _within_input_bounds(steady, v), 0)
        better = own > merit[rows]
        best[rows[better]], merit[rows[better]] = v[better], own[better]

    for start in [*starts, wanted, steady.guess(p)]:
        if not len(rows := np.flatnonzero(merit < 2)):
            break
        offer(rows, v := _closest(steady, start[rows], room[rows], p[rows]))
        # Of a heater and a cooler, one is off. Under parameters that choice would be a kink.
        if not p.size and merit[0] < 2 and np.isfinite(v).all():
            clipped = v.copy()
            clipped[:, steady.inputs] = np.clip(v[:, steady.inputs], *steady.model.tight_inputs.T)
            off = clipped != v
            offer(rows, _closest(steady, np.where(off, clipped, start), np.where(off, 0, room), p))
    return np.where(np.abs(best - wanted) < 1e-9 * steady.reach(wanted), wanted, best)


def no_equilibrium(steady: SteadyStates, p: Array) -> ProblemError:
    """The refusal of the targets at the parameters p (1, parameters)."""
    asked, wanted = steady.set_points, steady.guess(p, least_inputs=True)
    room = _room(steady, wanted)
    found = _closest(steady, wanted, room, p)[0]
    if np.isfinite(found).all():
        worst = int(np.argmax(np.abs(found - wanted) / room))
        hint = f"The nearest one is {steady.show(found, np.ones(steady.size))}"
    else:
        drift = steady.linearise(wanted, p)[0][0, : steady.model.nx, 0]
        worst = int(np.argmax(np.nan_to_num(np.abs(drift) / room[0, : len(drift)], nan=np.inf)))
        hint = f"There {asked.names[worst]} changes by {drift[worst]:.3g} in a step"
    return ProblemError(
        asked.keys[worst],
        f"the target is no equilibrium of the plant{steady.where(p[0])}. {hint}. Correct the "
        f"targets (a weighted state's default is 0), or write 'target: {FREE}' to solve for one.",
    )
