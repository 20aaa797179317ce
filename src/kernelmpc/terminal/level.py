"""The level α of the terminal set.

Inside V ≤ α the local law keeps the tightened constraints, and V falls by at least the stage
cost. The constraints' tangents give α in closed form; a search for violations then shrinks it.
"""

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.errors import Key, ProblemError
from kernelmpc.mpc.problem import Problem, show_target
from kernelmpc.native.batch import BatchFunction
from kernelmpc.native.instructions import dense_function

_DIRECTIONS, _KEPT, _GENERATIONS = 1024, 32, 12
_RADII = np.geomspace(1e-4, 1, 40)
_SAFETY = 0.98


class NoTerminalSet(ProblemError):
    """An error only if the file asks for the ellipsoid."""

    def __init__(self, key: Key, reason: str, advice: str = "") -> None:
        way_out = "remove mpc.terminal to keep the terminal cost without the set"
        super().__init__(key, f"{reason}. {advice}{way_out}.")
        self.reason = reason


def terminal_level(problem: Problem, parameters: Array) -> float:
    """The largest α found to hold for every row of `parameters`."""
    model, terminal = problem.model, problem.terminal
    assert terminal.P is not None
    stated = model.limits + model.soft_limits
    limits = model.tightened(stated)
    limits, after, cost = ca.substitute(
        [limits, model.nominal_next, problem.smooth_cost], [model.u], [problem.local_law]
    )
    z = np.zeros((len(parameters), model.nz))
    z[:, model.parameters] = parameters
    targets = problem.target(z)[0]
    moving, scale = model.moving, terminal.z_scale[model.moving]
    matrices = terminal.schedule.at(terminal.P, parameters)[:, moving][:, :, moving]
    # shapes[i] maps the unit sphere onto V = 1.
    shapes = np.zeros((len(z), model.nz, len(moving)))
    try:
        roots = np.linalg.cholesky(matrices * np.outer(scale, scale))
    except np.linalg.LinAlgError:
        advice = "Raise the weights or delta_q, or "
        raise NoTerminalSet(("mpc", "delta_q"), "P is singular", advice) from None
    shapes[:, moving] = scale[:, None] * np.linalg.inv(roots).transpose(0, 2, 1)

    at_target = ca.Function("at", [model.z], [limits, ca.jacobian(limits, model.z), cost])
    # Without constraints any level would do; this one is far beyond the initial set.
    level = 1e4 * float(np.einsum("bii,i->b", matrices, scale**2).max())
    for i in np.flatnonzero(model.periods):
        # V jumps where an error wraps, so the set must end before that.
        level = min(level, (0.49 * model.periods[i]) ** 2 / np.sum(shapes[:, i] ** 2, 1).max())
    resting_costs = np.zeros((len(z), 1))
    for row, (target, shape) in enumerate(zip(targets, shapes, strict=True)):
        values, slopes, resting = (part.full() for part in at_target(target))
        resting_costs[row] = resting[0]
        for limit, value, slope in zip(stated, values.ravel(), slopes, strict=True):
            if not value < 0:
                place = show_target(model, target, problem.target(target[None])[1][0])
                raise NoTerminalSet(
                    limit.key,
                    f"the target ({place}) must keep {limit.label} by more than the margin "
                    f"{limit.margin:g}, or there is no terminal set",
                    "Move the target, or ",
                )
            level = min(level, value**2 / max(np.sum((slope @ shape) ** 2), 1e-300))

    v, rest = problem.lyapunov, ca.SX.sym("rest")
    # A scheduled target is a fit, whose error must not count as growth of V.
    floor = 1e-10 * level / 1e4 if len(z) == 1 else 1e-6 * level
    growth = ca.substitute(v, model.z, after) - v + cost - rest - 1e-9 * v - floor
    sizes = problem.size(limits)
    excess = ca.vertcat(growth, limits - 1e-9 * ca.DM(sizes) if stated else limits)
    violations = BatchFunction(dense_function("excess", [model.z, rest], [excess]), compiled=False)

    def first_violation(rows: Array, directions: Array) -> Array:
        """Along each ray, the share of √level up to which all is well."""
        rays = np.sqrt(level) * np.einsum("bij,bj->bi", shapes[rows], directions)

        def broken(share: Array) -> Array:
            points = targets[rows] + share[..., None] * rays
            costs = np.tile(resting_costs[rows], (len(share), 1))
            worst = violations(points.reshape(-1, model.nz), costs)[0].max(1)
            return ~(worst <= 0).reshape(share.shape)

        ladder = broken(np.repeat(_RADII[:, None], len(rows), 1))
        first = ladder.argmax(0)
        low, high = np.r_[0, _RADII][first], _RADII[first]
        for _ in range(8):
            middle = (low + high) / 2
            bad = broken(middle[None])[0]
            low, high = np.where(bad, low, middle), np.where(bad, middle, high)
        return np.where(ladder.any(0), low, 1)

    rng = np.random.default_rng(0)
    rows = np.arange(_DIRECTIONS * (1 if len(z) == 1 else 4)) % len(z)
    directions = rng.normal(size=(len(rows), len(moving)))
    for generation in range(_GENERATIONS):
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        shares = first_violation(rows, directions)
        if shares.min() == 1:
            return float(level)
        worst = np.repeat(np.argsort(shares, kind="stable")[:_KEPT], 8)
        jitter = 0.3 * 0.8**generation * rng.normal(size=(len(worst), len(moving)))
        jitter[::8] = 0
        rows, directions = rows[worst], directions[worst] + jitter
    if shares.min() == 0:
        raise NoTerminalSet(
            ("mpc", "terminal"),
            "V does not fall by the stage cost in any neighbourhood of the target",
            "The plant must be smooth there, and the cost at its minimum. Raise delta_q, or ",
        )
    return float(_SAFETY * level * shares.min() ** 2)
