"""Relays and stages: sum-up rounding of the commanded inputs to their levels.

Each input owes the deficit d, the sum of what was commanded less what was applied. With c commanded
and n the longest least time in steps, a switch from the level a to b gains

    (b − a) (d + foresight · n · (c − (a + b) / 2)),

which is positive where holding b would leave a smaller deficit than holding a. The block takes the
greatest gain that the least times and the constraints allow. Inputs that share a constraint are
chosen together.
"""

import math
from collections.abc import Iterator
from itertools import product

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import connected_components

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import ProblemError
from kernelmpc.model.blocks import Block
from kernelmpc.model.delays import in_steps
from kernelmpc.model.equations import column
from kernelmpc.model.functions import clip
from kernelmpc.model.model import Limit, Model
from kernelmpc.model.problem import Problem, smooth_cost
from kernelmpc.model.projection import FAR, Slab, nearest_point
from kernelmpc.model.schema import Input
from kernelmpc.model.tuning import clipped_lqr, once, run_costs

# The C tries every combination of the levels of inputs that share a constraint.
_MOST_COMBINATIONS = 256
# What a continuous input leaves for rounding, as a share of a limit's size.
_ROOM = 1e-4
# The foresights that are tried, on so many runs of so many horizons.
_FORESIGHTS, _RUNS, _HORIZONS, _MOST_STEPS = (2, 1, 3, 5, 8), 32, 8, 600
# The MPC weighs an input with levels as this many times what holding it for its least time costs.
_CALM = 5


def _least_steps(item: Input, dt: float) -> list[int]:
    times = (item.min_off if level == item.off else item.min_on for level in item.levels or [])
    return [max(math.ceil(in_steps(time / dt)), 1) for time in times]


def switching_weights(model: Model, z: Array, u: Array) -> Array:
    """(nu,), weights on the inputs with levels that keep the MPC from outrunning their switching.

    A law that is faster than the least times saturates on its own ripple. Its command then says
    nothing of the error's size, and the ripple is off centre.

    Args:
        z, u: a target.
    """
    weights, cost = np.zeros(model.nu), smooth_cost(model, ca.SX(z), ca.SX(u))
    for i, item in enumerate(model.spec.inputs.values()):
        if item.levels:
            slopes = [ca.jacobian(model.nominal_next, v) for v in (model.z, model.u[i])]
            slopes.append(ca.hessian(cost, model.x)[0])
            a, b, q = (m.full() for m in ca.Function("at", [model.z, model.u], slopes)(z, u))
            late = max(map(len, model.history), default=1) - 1
            steps = max(_least_steps(item, model.spec.plant.dt)) + late
            powers = np.array([np.linalg.matrix_power(a, k) for k in range(steps)])
            moved = powers.sum(0)[: model.nx] @ b[:, 0]
            weights[i] = _CALM * max(0, moved @ q @ moved / 2)
    return weights


class _Relay:
    """One input with levels. Its state is its level, the steps that it must stay, and d."""

    def __init__(self, item: Input, dt: float, foresight: float | ca.SX) -> None:
        self.levels, self.least = item.levels or [], _least_steps(item, dt)
        self._ahead = foresight * max(self.least)
        self._span = self.levels[-1] - self.levels[0]
        self._most = self._span * (max(self.least) + self._ahead / 2)
        self.state, self.start = ca.SX.sym("relay", 3), [(item.initial or [item.off])[0], 0, 0]
        self._level, self._wait, self._deficit = ca.vertsplit(self.state)

    def gain(self, commanded: ca.SX, level: float) -> ca.SX:
        """Scaled to lie within ±1."""
        beyond = clip(commanded, self.levels[0], self.levels[-1]) - (self._level + level) / 2
        unit = 1 / (self._span * (self._most + self._span * self._ahead))
        return (level - self._level) * (self._deficit + self._ahead * beyond) * unit

    def too_soon(self, level: float) -> ca.SX:
        return ca.logic_and(self._wait > 0, self._level != level)

    def after(self, commanded: ca.SX, applied: ca.SX) -> ca.SX:
        """An applied input that is no level counts as the nearest one."""
        level, least = ca.SX(self.levels[0]), ca.SX(self.least[0])
        for below, above, steps in zip(self.levels, self.levels[1:], self.least[1:], strict=False):
            higher = applied > (below + above) / 2
            level, least = ca.if_else(higher, above, level), ca.if_else(higher, steps, least)
        wait = ca.fmax(ca.if_else(level == self._level, self._wait, least) - 1, 0)
        deficit = clip(self._deficit + (commanded - applied), -self._most, self._most)
        return ca.vertcat(level, wait, deficit)


class _Group:
    """Relays, the continuous inputs that constraints tie to them, and those constraints."""

    def __init__(
        self, problem: Problem, relays: dict[int, _Relay], free: list[int], limits: list[Limit]
    ) -> None:
        self._problem, self._relays, self._free = problem, relays, free
        model = problem.model
        # Those on the inputs alone come last, since the later ones win.
        self._limits = sorted(limits, key=lambda limit: not ca.depends_on(limit.g, model.z))
        for limit in self._limits:
            if not (ca.depends_on(limit.g, model.z) or self._is_affine(limit)):
                cause = "beside an input with levels, it must be linear in the other inputs"
                raise ProblemError(limit.key, cause)
        count = math.prod(len(relay.levels) for relay in relays.values())
        if count > _MOST_COMBINATIONS:
            cause = f"it ties {count} combinations of levels together; the limit is "
            key = limits[0].key if limits else ("inputs", model.inputs[min(relays)], "levels")
            raise ProblemError(key, f"{cause}{_MOST_COMBINATIONS}")

    def _is_affine(self, limit: Limit) -> bool:
        free = self._problem.model.u[self._free, 0]
        return not ca.depends_on(ca.jacobian(limit.g, free), free) if self._free else True

    def _completed(self, u: ca.SX) -> ca.SX:
        """u with the nearest continuous inputs that suit its levels, bounds and rates."""
        model, free = self._problem.model, self._free
        low, high = (ca.SX(ca.DM(ends)) for ends in model.tight_inputs.clip(-FAR, FAR).T)
        rates = (1 - _ROOM) * model.rates.clip(-FAR, FAR)
        for i, at, ends in zip(model.remembered, model.previous, rates, strict=True):
            low[i], high[i] = (clip(model.z[at] + rate, low[i], high[i]) for rate in ends)
        origin, slabs = ca.SX(u), []
        origin[free] = 0
        for limit in filter(self._is_affine, self._limits):
            g = limit.g / self._problem.size(limit.g)[0] + _ROOM
            parts = g, ca.gradient(g, model.u[free])
            base, normal = (ca.substitute(part, model.u, origin) for part in parts)
            slabs.append(Slab(base, normal, -FAR, 0))
        slabs += [Slab(0, ca.SX.eye(len(free))[:, k], low[i], high[i]) for k, i in enumerate(free)]
        squares = self._problem.terminal.u_scale[free] ** 2
        nearest = nearest_point(u[free], ca.SX(ca.diag(squares / squares.sum())), slabs, len(free))
        origin[free] = clip(nearest, low[free], high[free])
        return origin

    def _options(self, commanded: ca.SX) -> Iterator[tuple[ca.SX, ca.SX]]:
        """Each input that may be applied, and its merit.

        A constraint on the inputs alone comes first, then the least times, then other constraints.
        """
        model, relays = self._problem.model, self._relays
        # Each penalty outweighs all lesser ones together, and the gains.
        least = 2 * len(relays) + 1
        early = least * (len(self._limits) + 1)
        most = early * (len(relays) + 1)
        for levels in product(*(relay.levels for relay in relays.values())):
            u, merit = ca.SX(commanded), ca.SX(0)
            for (i, relay), level in zip(relays.items(), levels, strict=True):
                u[i] = level
                merit += relay.gain(commanded[i], level) - early * relay.too_soon(level)
            u = self._completed(u) if self._free else u
            for limit in self._limits:
                kept = ca.substitute(limit.g, model.u, u) <= 1e-12
                if kept.is_zero():
                    break
                merit -= (least if ca.depends_on(limit.g, model.z) else most) * ca.logic_not(kept)
            else:
                yield u, merit

    def applied(self, commanded: ca.SX) -> ca.SX:
        """The commanded inputs, with those of this group replaced."""
        options = list(self._options(commanded))
        if not options:
            cause = "no combination of the levels keeps the constraints"
            raise ProblemError(self._limits[-1].key, cause)
        own, (u, best) = [*self._relays, *self._free], options[0]
        for other, merit in options[1:]:
            u[own], best = ca.if_else(merit > best, other[own], u[own]), ca.fmax(best, merit)
        return u


def _groups(problem: Problem, relays: dict[int, _Relay]) -> Iterator[_Group]:
    model, limits = problem.model, problem.limits("mixed")
    rows = [ca.which_depends(limit.g, model.u, 1, False) for limit in limits]
    holds = np.array(rows, int).reshape(-1, model.nu)
    labels = connected_components(holds.T @ holds, directed=False)[1]
    for label in sorted({labels[i] for i in relays}):
        members = np.flatnonzero(labels == label).tolist()
        yield _Group(
            problem,
            {i: relays[i] for i in members if i in relays},
            [i for i in members if i not in relays],
            [limit for limit, row in zip(limits, holds, strict=True) if row[members].any()],
        )


def relays(problem: Problem, foresight: float | ca.SX) -> Block:
    """The actuator for inputs with levels. Its stand-in applies what is commanded.

    Raises:
        ProblemError: the constraints on the inputs cannot be kept by construction.
    """
    model = problem.model
    commanded, applied = ca.SX.sym("commanded", model.nu), ca.SX.sym("applied", model.nu)
    argument, items = ca.SX.sym("argument", model.nz), enumerate(model.spec.inputs.values())
    own = {i: _Relay(item, model.spec.plant.dt, foresight) for i, item in items if item.levels}
    u = commanded
    for group in _groups(problem, own):
        u = group.applied(u)
    state = column(relay.state for relay in own.values())
    start = ca.SX(ca.DM([value for relay in own.values() for value in relay.start]))
    return Block(
        {"commanded": commanded, "argument": argument, "applied": applied},
        {"applied": ca.substitute(u, model.z, argument)},
        state,
        column(relay.after(commanded[i], applied[i]) for i, relay in own.items()),
        start,
        stand_in=Block({"commanded": commanded}, {"applied": commanded}, state, state, start),
    )


@once
def tuned_relays(problem: Problem) -> Block:
    """`relays` with the foresight that costs least in closed loop, on the nominal model."""
    if problem.terminal.K is None:
        return relays(problem, _FORESIGHTS[0])
    model, tuning = problem.model, ca.SX.sym("foresight")
    signals = {"truth": model.z, "argument": model.z}
    plant = Block({"applied": model.u}, signals, model.z, model.next, model.z)
    blocks = [plant, clipped_lqr(problem), relays(problem, tuning)]
    starts = problem.starts(np.random.default_rng(0).random((_RUNS, model.nz)))
    steps = min(_HORIZONS * model.spec.mpc.horizon, _MOST_STEPS)
    unknowns = np.tile(model.nominal_w, (_RUNS, steps, 1))
    candidates = np.array(_FORESIGHTS, float)[:, None]
    costs = run_costs(problem, blocks, tuning, candidates, starts, unknowns)
    return relays(problem, _FORESIGHTS[costs.sum((1, 2)).argmin()])
