"""The level α of the terminal set.

Inside V ≤ α the local law keeps the tightened constraints, and V falls by at least the stage
cost. The constraints' tangents give α in closed form; a search for violations then shrinks it.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.batch import BatchFunction
from kernelmpc.core.errors import Key
from kernelmpc.core.instructions import dense_function
from kernelmpc.core.wrapping import wrapped_expression
from kernelmpc.model.edits import DEFAULT_TERMINAL, Mendable
from kernelmpc.model.problem import Problem, show_target, smooth_cost

_DIRECTIONS, _KEPT, _GENERATIONS = 1024, 32, 12
_RADII = np.geomspace(1e-4, 1, 14)
_SAFETY = 0.98


class NoTerminalSet(Mendable):
    """An error only if the file asks for the ellipsoid. Without that key, V stays."""

    def __init__(self, key: Key, cause: str, hint: str = "") -> None:
        super().__init__(key, cause, hint, [DEFAULT_TERMINAL])


class _Ellipsoids:
    """The sets V ≤ α around the targets of some rows of parameters."""

    def __init__(self, problem: Problem, parameters: Array) -> None:
        model, terminal = problem.model, problem.terminal
        assert terminal.K is not None and terminal.P is not None
        self.model, self.limits = model, model.limits + model.soft_limits
        z = np.zeros((len(parameters), model.nz))
        z[:, model.parameters] = parameters
        self.z, self.u = problem.target(z)
        moving, scale = model.moving, terminal.z_scale[model.moving]
        matrices = terminal.schedule.at(terminal.P, parameters)[:, moving][:, :, moving]
        try:
            roots = np.linalg.cholesky(matrices * np.outer(scale, scale))
        except np.linalg.LinAlgError:
            advice = "You can also raise the weights or delta_q."
            raise NoTerminalSet(("mpc", "delta_q"), "P is singular", advice) from None
        # V(z) = |roots (z − target)|², and `shapes` maps the unit sphere onto V = 1.
        self.roots = roots.transpose(0, 2, 1) / scale
        self.shapes = np.zeros((len(z), model.nz, len(moving)))
        self.shapes[:, moving] = np.linalg.inv(self.roots)
        self.input_shapes = terminal.schedule.at(terminal.K, parameters) @ self.shapes
        # Without limits any level would do. This one is far beyond the initial set.
        self.widest = 1e4 * float(np.einsum("bii,i->b", matrices, scale**2).max())

        origin, offset = ca.SX.sym("origin", model.nz), ca.SX.sym("offset", model.nu)
        g = model.tightened(self.limits)
        error = wrapped_expression(model.nominal_next - origin, model.periods)[moving.tolist()]
        outputs = [error, smooth_cost(model, origin, offset), g - 1e-9 * problem.size(g)]
        step = dense_function("step", [model.z, model.u, origin, offset], outputs)
        self._step = BatchFunction(step, compiled=False)
        self._costs = self._step(self.z, self.u, self.z, self.u)[1][:, 0]

    def tangent_level(self) -> float:
        """The largest α at which the local law keeps the limits' tangents."""
        model, level = self.model, self.widest
        for i in np.flatnonzero(model.periods):
            # V jumps where an error wraps, so the set must end before that.
            level = min(
                level, (0.49 * model.periods[i]) ** 2 / np.sum(self.shapes[:, i] ** 2, 1).max()
            )
        g = model.tightened(self.limits)
        slopes = ca.jacobian(g, ca.vertcat(model.z, model.u)).T
        tangents = BatchFunction(
            dense_function("g", [model.z, model.u], [g, slopes]), compiled=False
        )
        values, normals = tangents(self.z, self.u)
        for row, i in np.argwhere(~(values < 0))[:1]:
            limit, place = self.limits[i], show_target(model, self.z[row], self.u[row])
            raise NoTerminalSet(
                limit.key,
                f"the target ({place}) must keep {limit.label} by more than the margin "
                f"{limit.margin:g}, or there is no terminal set",
                "You can also move the target.",
            )
        normals = normals.reshape(*values.shape, model.nz + model.nu)
        spans = np.sum((normals @ np.hstack([self.shapes, self.input_shapes])) ** 2, axis=2)
        return float(np.min(values**2 / np.maximum(spans, 1e-100), initial=level))

    def violated(self, rows: Array, points: Array, floor: float) -> Array:
        """Whether a limit breaks or V fails to fall, at points (len(rows), n) with V = |point|²."""
        origin, offset, v = self.z[rows], self.u[rows], np.sum(points**2, axis=1)
        z = origin + np.einsum("bij,bj->bi", self.shapes[rows], points)
        u = offset + np.einsum("bij,bj->bi", self.input_shapes[rows], points)
        error, cost, excess = self._step(z, u, origin, offset)
        with np.errstate(all="ignore"):
            after = np.sum(np.einsum("bij,bj->bi", self.roots[rows], error) ** 2, axis=1)
            growth = after - v + cost[:, 0] - self._costs[rows] - 1e-9 * v - floor
        return ~((growth <= 0) & np.all(excess <= 0, axis=1))


def _first_violation(violated: Callable[[Array, Array], Array], rays: int, ladder: Array) -> Array:
    """Along each ray, the radius up to which all is well. It is exact for the worst rays only."""
    low, high, live = np.zeros(rays), np.full(rays, np.inf), np.arange(rays)
    for radius in ladder:
        bad = violated(live, np.full(len(live), radius))
        high[live[bad]], low[live[~bad]], live = radius, radius, live[~bad]
        if rays - len(live) >= _KEPT:
            break
    broken = np.flatnonzero(np.isfinite(high))
    for _ in range(8):
        middle = (low + high)[broken] / 2
        bad = violated(broken, middle)
        high[broken[bad]], low[broken[~bad]] = middle[bad], middle[~bad]
    return low


def terminal_level(problem: Problem, parameters: Array) -> float:
    """The largest α found to hold for every row of `parameters` (rows, parameters)."""
    sets, count = _Ellipsoids(problem, parameters), len(parameters)
    level, rng = sets.tangent_level(), np.random.default_rng(0)
    # The error of a fitted target must not count as growth of V.
    floor = level * (1e-14 if count == 1 else 1e-6)
    rows, ladder = np.arange(_DIRECTIONS * (1 if count == 1 else 4)) % count, _RADII
    directions = rng.normal(size=(len(rows), len(problem.model.moving)))

    def violated(rays: Array, radii: Array) -> Array:
        return sets.violated(rows[rays], np.sqrt(level) * radii[:, None] * directions[rays], floor)

    for generation in range(_GENERATIONS):
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        radii = _first_violation(violated, len(rows), ladder)
        if (least := radii.min()) == 1:
            return level
        if least == 0:
            raise NoTerminalSet(
                ("mpc", "terminal"),
                "V does not fall by the stage cost in any neighbourhood of the target",
                "The plant must be smooth there, and the cost least. You can also raise delta_q.",
            )
        # The worst rays breed, and the first of each brood is the parent itself.
        worst = np.repeat(np.argsort(radii, kind="stable")[:_KEPT], 8)
        jitter = 0.3 * 0.8**generation * rng.normal(size=(len(worst), directions.shape[1]))
        jitter[::8] = 0
        rows, directions = rows[worst], directions[worst] + jitter
        ladder = np.minimum(least * np.array([0.25, 0.7, 1.01, 1.2, 2]), 1)
    return float(_SAFETY * level * least**2)
