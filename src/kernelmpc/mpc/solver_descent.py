"""One stage of the descent method, as CasADi functions that descent.c loops over.

It takes the same Newton direction as newton.c, but rolls it out through the plant, with
the Riccati sweep's feedback, and keeps the slacks at their best values. So the barrier function
of the inputs alone is the merit of a step.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import casadi as ca

from kernelmpc.core.instructions import dense_function
from kernelmpc.mpc.ocp import Ocp

if TYPE_CHECKING:
    from kernelmpc.mpc.solver_stages import Stage

# A step leaves an input at least this share of its distance to a bound.
_KEPT = 0.02
# A product of this many slacks cannot underflow, and one logarithm serves them all.
_FACTORS = 12


def _inside(ocp: Ocp, x: ca.SX, u: ca.SX, shares: Callable[..., ca.SX]) -> ca.SX:
    """u moved off the ends of its interval at x. `shares` maps (end, width) to that distance."""
    rows = ca.vertsplit(u)
    for i, ends in enumerate(ocp.input_ends):
        low, high = (ca.substitute(ca.SX(end), ocp.x, x) for end in ends)
        width = ca.fmin(high - low, 1)
        rows[i] = ca.fmax(rows[i], low + shares(ocp.u[i] - ends[0], width))
        rows[i] = ca.fmin(rows[i], high - shares(ends[1] - ocp.u[i], width))
    return ca.vertcat(*rows)


def _weighed(name: str, stage: "Stage", cost: ca.SX, settings: ca.SX, p: ca.SX) -> ca.Function:
    """The iterate at a new (x, u), and the running sums of merit and of the slacks' price."""
    mu, trial, sums = settings[0], ca.SX.sym("trial", 3), ca.SX.sym("sums", 2)
    length, moved, spread = ca.vertsplit(trial)
    v, n = ca.SX.sym("v", stage.v.numel()), stage.soft.numel()
    hard, soft, cost = ca.substitute([stage.hard, stage.soft, cost], [stage.v], [v])

    # s and t minimise ρ t − μ log s − μ log t under g + s − t = 0.
    least, half = mu / stage.prices, ca.fabs(soft) / 2
    least = least + least**2 / (ca.sqrt(half**2 + least**2) + half)
    t = least + ca.fmax(soft, 0)
    slacks = ca.vertcat(-hard, least + ca.fmax(-soft, 0), t)

    # The multipliers follow s z = μ to first order, but stay within a factor of μ / s.
    old, z = stage.slacks, stage.duals
    z = z + (length * (mu - z * old) - moved * z * (slacks - old)) / old
    z = ca.fmin(ca.fmax(z, mu / slacks / spread), mu / slacks * spread)
    z_hard, z_soft, nu = ca.vertsplit(z, [0, hard.numel(), hard.numel() + n, z.numel()])
    share = stage.prices / (z_soft + nu)

    barrier = ca.SX(0)
    for first in range(0, slacks.numel(), _FACTORS):
        product = ca.SX(1)
        for slack in ca.vertsplit(slacks)[first : first + _FACTORS]:
            product *= ca.fmax(slack, 0)
        barrier -= mu * ca.log(product)
    # fmax would hide a constraint that is NaN, but `least` does not.
    merit = cost + ca.dot(stage.prices, t) + barrier
    return dense_function(
        name,
        [stage.iterate, v, sums, trial, settings, p],
        [
            ca.vertcat(v, slacks, z_hard, share * z_soft, share * nu),
            sums + ca.vertcat(merit, ca.dot(stage.prices, ca.fmax(soft, 0))),
        ],
    )


def descent_functions(
    ocp: Ocp,
    stages: tuple["Stage", "Stage"],
    settings: ca.SX,
    cached: ca.SX,
    sweep: tuple[ca.SX, ca.SX],
) -> list[ca.Function]:
    """`sweep` is the gain and the feedforward, in the symbols of `cached`."""
    (stage, last), (gain, feedforward) = stages, sweep
    x, length = ca.SX.sym("x", ocp.nx), ca.SX.sym("length")
    u = ocp.u + length * feedforward + gain @ (x - ocp.x)
    v = ca.vertcat(x, _inside(ocp, x, u, lambda room, width: _KEPT * ca.fmin(room, width)))
    after = ca.substitute(ocp.next, stage.v, v)

    share = ca.SX.sym("share")
    entered = _inside(ocp, ocp.x, ocp.u, lambda _, width: share * width)
    return [
        dense_function("enter", [ocp.x, ocp.u, share, ocp.p], [entered]),
        dense_function("advance", [stage.v, cached, x, length, ocp.p], [v, after]),
        _weighed("weigh", stage, ocp.stage_cost, settings, ocp.p),
        _weighed("weigh_last", last, ocp.terminal_cost, settings, ocp.p),
    ]
