"""One stage of the interior-point method, as CasADi functions that driver.c loops over.

A stage's iterate is (x, u, slacks, multipliers). A hard constraint has g + s = 0 with multiplier
z. A soft one has g + s − t = 0 with multipliers z and ν = ρ − z for s and t, ρ being the penalty.
Slacks and multipliers are eliminated stage by stage, which adds JᵀΣJ to the Hessian, and a
Riccati sweep solves for the rest.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca

from kernelmpc.base.arrays import Array
from kernelmpc.mpc.ocp import Ocp
from kernelmpc.mpc.shape import is_convex_quadratic
from kernelmpc.native.instructions import dense_function
from kernelmpc.plant.equations import column
from kernelmpc.solver.descent import descent_functions

# A soft constraint's slack stays above this, or Σ would swamp the Riccati sweep in rounding.
_LEAST_SLACK = 1e-10


def _symbols(*sizes: int) -> list[Any]:
    return [ca.SX.sym("v", size) for size in sizes]


def _largest(*vectors: Any) -> Any:
    return ca.mmax(ca.vertcat(*vectors))


class _Stage:
    """The iterate of one stage, with its constraints eliminated."""

    def __init__(self, x: Any, u: Any, hard: Any, soft: Any, prices: Array, mu: Any) -> None:
        self.v = ca.vertcat(x, u)
        self.hard, self.soft, self.prices = hard, soft, ca.DM(prices)
        sizes = hard.numel(), soft.numel(), soft.numel()
        self.s_hard, self.s, self.t = _symbols(*sizes)
        self.z_hard, self.z, self.nu = _symbols(*sizes)
        self.slacks = ca.vertcat(self.s_hard, self.s, self.t)
        self.duals = ca.vertcat(self.z_hard, self.z, self.nu)
        self.iterate = ca.vertcat(self.v, self.slacks, self.duals)
        self.g = ca.vertcat(hard, soft)
        self.jacobian = ca.jacobian(self.g, self.v)
        self.multipliers = ca.vertcat(self.z_hard, self.z)

        # After a step Δ the multipliers are predicted + Σ J Δ.
        self.over_s, self.over_z, self.over_nu = 1 / self.s_hard, 1 / self.z, 1 / self.nu
        self.s_aim, self.t_aim = ca.fmax(mu * self.over_z, _LEAST_SLACK), mu * self.over_nu
        sigma = 1 / (self.s * self.over_z + self.t * self.over_nu)
        self.sigma = ca.vertcat(self.z_hard * self.over_s, sigma)
        self.change = ca.vertcat(
            (mu + self.z_hard * hard) * self.over_s, sigma * (soft + self.s_aim - self.t_aim)
        )

    def barrier(self) -> tuple[Any, Any]:
        """What the constraints add to the Hessian and to the gradient."""
        j = self.jacobian
        return j.T @ ca.diag(self.sigma) @ j, j.T @ (self.multipliers + self.change)

    def step(self, dv: Any, worst: Any) -> tuple[Any, Any]:
        """The whole step from Δ(x, u), and the running maxima that limit its length."""
        n, moved = self.hard.numel(), self.jacobian @ dv
        dz = self.change + self.sigma * moved
        dz_hard, dz_soft = dz[:n, 0], dz[n:, 0]
        ds_hard = -(self.hard + self.s_hard + moved[:n, 0])
        ds = self.s_aim - self.s - self.s * self.over_z * dz_soft
        dt = self.t_aim - self.t + self.t * self.over_nu * dz_soft
        return ca.vertcat(dv, ds_hard, ds, dt, dz, -dz_soft), ca.vertcat(
            _largest(-ds_hard * self.over_s, -ds / self.s, -dt / self.t, worst[0]),
            _largest(
                -dz_hard / self.z_hard, -dz_soft * self.over_z, dz_soft * self.over_nu, worst[1]
            ),
            _largest(ca.fabs(dv), worst[2]),
        )

    def centred(self, delta: Any, keep: Any, share: Any) -> Any:
        """The iterate with slacks that fit g, and every product s·z at least δ².

        `keep` is 0 for each soft constraint whose multiplier is to be forgotten. The slacks
        cost `share` of their price from here on.
        """
        s_hard = ca.fmax(-self.hard, delta)
        z_hard = ca.fmax(self.z_hard, delta**2 / s_hard)
        s = ca.fmax(-self.soft, delta)
        z = ca.fmax(keep * self.z, delta**2 / s)
        price = share * self.prices
        z = ca.fmin(
            z, (1 - 1e-10) * price - ca.fmin(delta**2 / ca.fmax(self.soft, delta), price / 2)
        )
        t = ca.fmax(delta**2 / (price - z), ca.fmax(self.soft, 0))
        return ca.vertcat(self.v, s_hard, s, t, z_hard, z, price - z)


def _eliminate(hessian: Any, gradient: Any, nx: int) -> tuple[Any, Any, Any, Any, Any]:
    """Minimise a quadratic in (x, u) over u: P, p, the law u = K x + k, and the least pivot."""
    n = hessian.size1()
    h = [[hessian[i, j] for j in range(i + 1)] for i in range(n)]
    g = [gradient[i] for i in range(n)]
    rows, pivots = {}, []
    for i in reversed(range(nx, n)):
        pivots.append(h[i][i])
        inverse = -1 / h[i][i]
        rows[i] = [entry * inverse for entry in h[i][:i]], g[i] * inverse
        for j, factor in enumerate(rows[i][0]):
            g[j] += factor * g[i]
            for k in range(j + 1):
                h[j][k] += factor * h[i][k]
    law: list[Any] = []
    for i in range(nx, n):
        factors, constant = rows[i]
        law.append(ca.horzcat(*factors[:nx], constant))
        for factor, earlier in zip(factors[nx:], law[:-1], strict=True):
            law[-1] += factor * earlier
    matrix = ca.vertcat(*(entry for row in h[:nx] for entry in row))
    gains = ca.vertcat(*law)
    return matrix, ca.vertcat(*g[:nx]), gains[:, :nx], gains[:, nx], ca.mmin(ca.vertcat(*pivots))


class _Cache:
    """Values that the backward sweep stores for the forward one, each only once."""

    def __init__(self) -> None:
        self.stored: dict[int, tuple[Any, Any]] = {}

    def keep(self, value: Any) -> Any:
        """`value` with its computed entries replaced by the cache's symbols."""
        entries = [
            entry
            if entry.is_constant()
            else self.stored.setdefault(entry.element_hash(), (entry, ca.SX.sym("c")))[1]
            for entry in ca.cse(value).nonzeros()
        ]
        return ca.SX(value.sparsity(), ca.vertcat(ca.SX(0, 1), *entries))

    def values_and_symbols(self) -> list[Any]:
        return [ca.vertcat(ca.SX(0, 1), *(p[i] for p in self.stored.values())) for i in (0, 1)]


def stage_functions(
    ocp: Ocp,
) -> tuple[list[ca.Function], Callable[[], list[ca.Function]], dict[str, int]]:
    """The functions that driver.c calls, a maker of those for descent.c, and their sizes."""
    nx, x, u, p = ocp.nx, ocp.x, ocp.u, ocp.p
    settings = ca.SX.sym("settings", 6)
    # `on` is 0 at stage 0, whose state is given. `exact` is 0 for a Gauss-Newton Hessian.
    mu, on, exact, damping, delta, price = ca.vertsplit(settings)
    soft = ca.vertcat(on * ocp.state + (on - 1), ocp.mixed)
    states = ocp.state.numel()
    prices = [ocp.prices_of(states, g.numel() - states) for g in (soft, ocp.final)]
    stage = _Stage(x, u, ca.vertcat(ocp.box, ocp.rate), soft, prices[0], mu)
    last = _Stage(x, ca.SX(0, 1), ca.SX(0, 1), ocp.final, prices[1], mu)
    triangle = [(i, j) for i in range(nx) for j in range(i + 1)]

    # The backward sweep carries P, p, the costate λ and the least pivot so far.
    carried = packed, slope, costate, least = _symbols(len(triangle), nx, nx, 1)
    cost_to_go = ca.SX(nx, nx)
    for k, (i, j) in enumerate(triangle):
        cost_to_go[i, j] = cost_to_go[j, i] = packed[k]

    def curvature(part: _Stage, cost: Any, weighted: Any, weights: Any) -> Any:
        free = ca.SX.sym("free", weights.numel())
        hessian = ca.hessian(cost + ca.dot(free, weighted), part.v)[0]
        # A convex constraint's curvature can only help, so it is never left out.
        rows = ca.vertsplit(ocp.in_mid_range(ca.substitute(part.g, on, ca.SX(1))))
        counts = [1 if is_convex_quadratic(g, part.v) else exact for g in rows]
        counts = [exact] * (weights.numel() - len(counts)) + counts
        hessian = ca.substitute(hessian, free, column(counts) * weights)
        return hessian + damping * ca.SX.eye(part.v.numel()) + part.barrier()[0]

    gradient = ca.gradient(ocp.terminal_cost, x)
    hessian = curvature(last, ocp.terminal_cost, last.g, last.multipliers)
    first_carry = ca.vertcat(
        *(hessian[i, j] for i, j in triangle),
        gradient + last.barrier()[1],
        gradient + last.jacobian.T @ last.multipliers,
        1,
    )

    x_next, dx, worst = _symbols(nx, nx, 3)
    ab, defect = ca.jacobian(ocp.next, stage.v), ocp.next - x_next
    gradient = ca.gradient(ocp.stage_cost, stage.v)
    weights = ca.vertcat(costate, stage.multipliers)
    hessian = curvature(stage, ocp.stage_cost, ca.vertcat(ocp.next, stage.g), weights)
    matrix, vector, gain, feedforward, pivot = _eliminate(
        hessian + ab.T @ (cost_to_go @ ab),
        gradient + stage.barrier()[1] + ab.T @ (slope + cost_to_go @ defect),
        nx,
    )
    # λ follows from the iterate by the closed-loop adjoint, which is stable on an unstable plant.
    # So the costates need neither memory nor a warm start.
    lagrangian = gradient + ab.T @ costate + stage.jacobian.T @ stage.multipliers
    adjoint = lagrangian[:nx] + gain.T @ lagrangian[nx:]
    carry = ca.vertcat(matrix, vector, adjoint, ca.fmin(pivot, least))

    cache = _Cache()
    sweep = gain, feedforward = cache.keep(gain), cache.keep(feedforward)
    dv = ca.vertcat(dx, gain @ dx + feedforward)
    dx_next = cache.keep(ab) @ dv + cache.keep(defect)
    stored, cached = cache.values_and_symbols()

    keep = ca.vertcat(on * ca.SX.ones(ocp.state.numel()), ca.SX.ones(ocp.mixed.numel()))
    tail = ocp.local_law if ocp.ends_in_local_law else u
    common = [settings, p]
    functions = [
        dense_function("centre", [stage.iterate, *common], [stage.centred(delta, keep, price)]),
        dense_function("centre_last", [last.iterate, *common], [last.centred(delta, 1, price)]),
        dense_function("extend", [x, u, p], [tail, ca.substitute(ocp.next, u, tail)]),
        dense_function("backward_last", [last.iterate, *common], [first_carry]),
        dense_function(
            "backward", [stage.iterate, x_next, ca.vertcat(*carried), *common], [carry, stored]
        ),
        dense_function(
            "forward",
            [stage.iterate, cached, dx, worst, *common],
            [*stage.step(dv, worst), dx_next],
        ),
        dense_function("forward_last", [last.iterate, dx, worst, *common], [*last.step(dx, worst)]),
    ]
    sizes = {
        "HORIZON": ocp.horizon,
        "NX": nx,
        "NU": ocp.nu,
        "NP": p.numel(),
        "DEPTH": ocp.depth,
        "PAIRS": stage.slacks.numel(),
        "LAST_PAIRS": last.slacks.numel(),
        "CARRY": carry.numel(),
        "CACHE": stored.numel(),
    }
    return functions, lambda: descent_functions(ocp, (stage, last), settings, cached, sweep), sizes
