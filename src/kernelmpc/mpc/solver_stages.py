"""One stage of the interior-point method, as CasADi functions that newton.c loops over.

A stage's iterate is (x, u, slacks, multipliers). A hard constraint has g + s = 0 with multiplier
z. A soft one has g + s − t = 0 with multipliers z and ν = ρ − z for s and t, ρ being the penalty.
Slacks and multipliers are eliminated stage by stage, which adds JᵀΣJ to the Hessian, and a
Riccati sweep solves for the rest.
"""

from dataclasses import dataclass, replace
from itertools import chain, islice

import casadi as ca

from kernelmpc.core.instructions import Stored, dense_function, hoisted
from kernelmpc.model.equations import column
from kernelmpc.model.shape import is_convex_quadratic
from kernelmpc.mpc.ocp import PENALTY, Ocp, SlackRows
from kernelmpc.mpc.solver_descent import descent_functions

# A soft constraint's slack stays above this, or Σ would swamp the Riccati sweep in rounding.
_LEAST_SLACK = 1e-10
# A multiplier this small does not shorten the step. newton.c keeps it above 0.
_SLIGHT = 1e-8


def _symbols(*sizes: int) -> list[ca.SX]:
    return [ca.SX.sym("v", size) for size in sizes]


def _largest(*vectors: ca.SX) -> ca.SX:
    return ca.mmax(ca.vertcat(*vectors))


class Stage:
    """The iterate of one stage, with its constraints eliminated."""

    def __init__(self, v: ca.SX, hard: ca.SX, rows: SlackRows, mu: ca.SX) -> None:
        self.v, self.hard, self.soft = v, hard, (soft := rows.g)
        self.prices, self.firm = ca.DM(rows.prices), ca.DM(rows.firm * 1.0)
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

    def barrier(self) -> tuple[ca.SX, ca.SX]:
        """What the constraints add to the Hessian and to the gradient."""
        j = self.jacobian
        return j.T @ ca.diag(self.sigma) @ j, j.T @ (self.multipliers + self.change)

    def step(self, dv: ca.SX, worst: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The whole step from Δ(x, u), and shared.h's running measures of it."""
        n, moved = self.hard.numel(), self.jacobian @ dv
        dz = self.change + self.sigma * moved
        dz_hard, dz_soft = dz[:n, 0], dz[n:, 0]
        ds_hard = -(self.hard + self.s_hard + moved[:n, 0])
        ds = self.s_aim - self.s - self.s * self.over_z * dz_soft
        dt = self.t_aim - self.t + self.t * self.over_nu * dz_soft
        return ca.vertcat(dv, ds_hard, ds, dt, dz, -dz_soft), ca.vertcat(
            _largest(-ds_hard * self.over_s, -ds / self.s, -dt / self.t, worst[0]),
            _largest(
                -dz_hard / (self.z_hard + _SLIGHT),
                -dz_soft / (self.z + _SLIGHT),
                dz_soft / (self.nu + _SLIGHT),
                worst[1],
            ),
            _largest(ca.fabs(dv), worst[2]),
            worst[3] + PENALTY * ca.dot(self.firm, self.t + dt),
        )

    def centred(self, delta: ca.SX, product: ca.SX, keep: ca.SX, weight: ca.SX) -> ca.SX:
        """The iterate with slacks that fit g but are at least δ, and each s·z at least `product`.

        `keep` is 0 for each soft constraint whose multiplier is to be forgotten. `weight` scales
        the cost, and so the price of the rows that are not firm.
        """

        def least(slack: ca.SX) -> ca.SX:
            """A constraint that is far away needs less, which spares a warm start an iteration."""
            return product / slack * ca.fmin(100 * delta / slack, 1) ** 2

        s_hard = ca.fmax(-self.hard, delta)
        z_hard = ca.fmax(self.z_hard, least(s_hard))
        s, price = ca.fmax(-self.soft, delta), self.prices * (self.firm + weight * (1 - self.firm))
        most = (1 - 1e-10) * price - ca.fmin(product / ca.fmax(self.soft, delta), price / 2)
        z = ca.fmin(ca.fmax(keep * self.z, least(s)), most)
        # A firm row that is broken will most likely be kept again, unless its multiplier is high.
        t = ca.fmax(product / (price - z), ca.if_else(z > 1e-2 * PENALTY * self.firm, self.soft, 0))
        return ca.vertcat(self.v, s_hard, ca.fmax(s, product / most), t, z_hard, z, price - z)


def _eliminate(
    hessian: ca.SX, gradient: ca.SX, nx: int
) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX, ca.SX]:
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
    law: list[ca.SX] = []
    for i in range(nx, n):
        factors, constant = rows[i]
        law.append(ca.horzcat(*factors[:nx], constant))
        for factor, earlier in zip(factors[nx:], law[:-1], strict=True):
            law[-1] += factor * earlier
    matrix = ca.vertcat(*(entry for row in h[:nx] for entry in row))
    gains = ca.vertcat(*law)
    return matrix, ca.vertcat(*g[:nx]), gains[:, :nx], gains[:, nx], ca.mmin(ca.vertcat(*pivots))


def _hoisted(functions: list[ca.Function], p: ca.SX) -> tuple[list[ca.Function], ca.Function]:
    """Take what depends on p alone, as the target does, out of the functions that have p last.

    Returns them as functions of those values, and `hoist`, which computes the values from p.
    """
    inputs = [f.sx_in() for f in functions]
    outputs = [f.call(symbols) for f, symbols in zip(functions, inputs, strict=True)]
    whole, q, values = hoisted(ca.vertcat(*chain(*outputs)), p)
    entries, results = iter(ca.vertsplit(whole)), []
    for f, arguments, parts in zip(functions, inputs, outputs, strict=True):
        parts = [column(islice(entries, part.numel())) for part in parts]
        results.append(dense_function(f.name(), [*arguments[:-1], q], parts))
    return results, dense_function("hoist", [p], [values])


@dataclass(frozen=True)
class StageCode:
    """The functions that newton.c and descent.c call, and the constants of both."""

    newton: list[ca.Function]
    descent: list[ca.Function]
    constants: dict[str, int]


def stage_code(ocp: Ocp) -> StageCode:
    nx, x, u, p = ocp.nx, ocp.x, ocp.u, ocp.p
    settings = ca.SX.sym("settings", 7)
    # `on` is 0 at stage 0, whose state is given. `exact` is 0 for a Gauss-Newton Hessian.
    mu, on, exact, damping, delta, product, weight = ca.vertsplit(settings)
    running, final = weight * ocp.stage_cost, weight * ocp.terminal_cost
    rows = replace(ocp.state, g=on * ocp.state.g + (on - 1)) + ocp.mixed
    stage = Stage(ca.vertcat(x, u), ca.vertcat(ocp.box, ocp.rate), rows, mu)
    last = Stage(x, ca.SX(0, 1), ocp.state + ocp.end, mu)
    triangle = [(i, j) for i in range(nx) for j in range(i + 1)]

    # The backward sweep carries P, p, the costate λ and the least pivot so far.
    carried = packed, slope, costate, least = _symbols(len(triangle), nx, nx, 1)
    cost_to_go = ca.SX(nx, nx)
    for k, (i, j) in enumerate(triangle):
        cost_to_go[i, j] = cost_to_go[j, i] = packed[k]

    def curvature(part: Stage, cost: ca.SX, weighted: ca.SX, weights: ca.SX) -> ca.SX:
        free = ca.SX.sym("free", weights.numel())
        hessian = ca.hessian(cost + ca.dot(free, weighted), part.v)[0]
        # A convex constraint's curvature can only help, so it is never left out.
        rows = ca.vertsplit(ocp.in_mid_range(ca.substitute(part.g, on, ca.SX(1))))
        counts = [1 if is_convex_quadratic(g, part.v) else exact for g in rows]
        counts = [exact] * (weights.numel() - len(counts)) + counts
        hessian = ca.substitute(hessian, free, column(counts) * weights)
        return hessian + damping * ca.SX.eye(part.v.numel()) + part.barrier()[0]

    gradient = ca.gradient(final, x)
    hessian = curvature(last, final, last.g, last.multipliers)
    first_carry = ca.vertcat(
        *(hessian[i, j] for i, j in triangle),
        gradient + last.barrier()[1],
        gradient + last.jacobian.T @ last.multipliers,
        1,
    )

    x_next, dx, worst = _symbols(nx, nx, 4)
    ab, defect = ca.jacobian(ocp.next, stage.v), ocp.next - x_next
    gradient = ca.gradient(running, stage.v)
    weights = ca.vertcat(costate, stage.multipliers)
    hessian = curvature(stage, running, ca.vertcat(ocp.next, stage.g), weights)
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

    cache = Stored()
    sweep = gain, feedforward = cache.keep(gain), cache.keep(feedforward)
    dv = ca.vertcat(dx, gain @ dx + feedforward)
    dx_next = cache.keep(ab) @ dv + cache.keep(defect)
    stored, cached = cache.values_and_symbols()

    keep = ca.vertcat(on * ca.SX.ones(len(ocp.state.firm)), ca.SX.ones(len(ocp.mixed.firm)))
    tail = ocp.local_law if ocp.ends_in_local_law else u
    common = [settings, p]
    functions = [
        dense_function(
            "centre", [stage.iterate, *common], [stage.centred(delta, product, keep, weight)]
        ),
        dense_function(
            "centre_last", [last.iterate, *common], [last.centred(delta, product, 1, weight)]
        ),
        dense_function("feedback", [cached, p], [gain]),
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
    descent = descent_functions(ocp, (stage, last), settings, cached, sweep)
    both, hoist = _hoisted(functions + descent, p)
    constants = {
        "HORIZON": ocp.horizon,
        "NX": nx,
        "NU": ocp.nu,
        "PARAMETERS": p.numel(),
        "NP": hoist.nnz_out(0),
        "DEPTH": ocp.depth,
        "HARD": stage.hard.numel(),
        "SOFT": stage.soft.numel(),
        "LAST_SOFT": last.soft.numel(),
        "CARRY": carry.numel(),
        "CACHE": stored.numel(),
    }
    return StageCode([hoist, *both[: len(functions)]], both[len(functions) :], constants)
