"""Algebraic equations r(a, v) = 0 of index 1, solved for a as straight-line code in v.

Linear ones are solved exactly. Others take a fixed number of damped Newton steps, and give NaN
wherever these have not converged, so that no run goes on with a wrong value.
"""

from collections.abc import Mapping

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import ProblemError
from kernelmpc.model.probes import Ranges

KEY = ("plant", "algebraic")
_MOST_STEPS, _SPARE_STEPS = 40, 3
# In order. So of two roots ±a, the positive one is taken.
_GUESSES = (1.0, 0.0, -1.0, 1e2, 1e-2, 1e4, -1e2)
# Shares of an unknown's size: the error before the last two steps, and the last step.
_NEAR, _CONVERGED = 2.0**-24, 1e-9


class _System:
    """The equations, and points v that spread over the ranges. The first is their middle."""

    def __init__(
        self, residual: ca.SX, a: ca.SX, ranges: Mapping[str, tuple[float, float]]
    ) -> None:
        self.names = [symbol.name() for symbol in ca.vertsplit(a)]
        others = [s for s in ca.symvar(residual) if not ca.depends_on(s, a)]
        self.a, self.v = a, ca.vertcat(ca.SX(0, 1), *others)
        self.residual, self.jacobian = residual, ca.jacobian(residual, a)
        self.points = Ranges(ranges).points(others).T
        self.count = self.points.shape[1]

    def at(self, value: ca.SX, a: Array) -> Array:
        """A value at each point, side by side."""
        function = ca.Function("at", [self.a, self.v], [value]).map(self.count)
        return np.asarray(function(a, self.points).full())

    def refuse(self, cause: str, point: int, unknown: int = 0) -> ProblemError:
        pairs = zip(ca.vertsplit(self.v), self.points[:, point], strict=True)
        place = ", ".join(f"{symbol.name()} = {value:.6g}" for symbol, value in pairs)
        return ProblemError((*KEY, self.names[unknown]), f"{cause} at {place}" if place else cause)

    def check_regular(self, a: Array) -> None:
        """Refuse a Jacobian that is singular at a point, or between two of them."""
        matrices = np.array(np.hsplit(self.at(self.jacobian, a), self.count))
        matrices = np.where(np.isfinite(matrices), matrices, matrices[0])
        for axis in (2, 1):
            matrices = np.nan_to_num(
                matrices / (np.abs(matrices).max(axis, keepdims=True) + 1e-300)
            )
        _, values, right = np.linalg.svd(matrices)
        signs = np.linalg.slogdet(matrices)[0]
        for bad, where in ((values[:, -1] < 1e-12, ""), (signs != signs[0], " on the way to")):
            if bad.any():
                point = int(bad.argmax())
                unknown = int(np.abs(right[point, -1]).argmax())
                cause = f"the equations are singular, and do not fix {self.names[unknown]},{where}"
                raise self.refuse(cause + " the point" * bool(where), point, unknown)


def _damped_step(system: _System) -> ca.Function:
    """(a, Newton's step there, the share to try, the residual's norm, v) to the first four."""
    n = system.a.numel()
    a, step, share, norm = (ca.SX.sym("s", size) for size in (n, n, 1, 1))
    newton = -ca.solve(system.jacobian, system.residual)
    tried = a + share * step
    residual, onward = ca.substitute([system.residual, newton], [system.a], [tried])
    better = ca.logic_and(ca.sumsqr(residual) <= norm, ca.sumsqr(onward) < np.inf)
    taken = ca.vertcat(tried, onward, ca.fmin(4 * share, 1), ca.sumsqr(residual))
    state = ca.vertcat(a, step, share, norm)
    kept = ca.vertcat(a, step, share / 4, norm)
    return ca.Function("damped", [state, system.v], [ca.if_else(better, taken, kept)])


def _first_state(guess: Array) -> ca.SX:
    return ca.DM(np.r_[guess, np.zeros(len(guess)), 1, np.inf])


def _root_in_the_middle(system: _System, step: ca.Function) -> Array:
    n, middle = len(system.names), system.points[:, 0]
    for guess in _GUESSES:
        state = step.fold(300)(_first_state(np.full(n, guess)), middle).full().ravel()
        if np.isfinite(state).all() and np.all(
            np.abs(state[n : 2 * n]) <= 1e-11 * np.abs(state[:n]) + 1e-14
        ):
            return np.asarray(state[:n])
    raise system.refuse("Newton's method finds no solution", 0)


def _iterated(system: _System) -> ca.SX:
    step, n = _damped_step(system), len(system.names)
    first = _first_state(_root_in_the_middle(system, step))
    states, everywhere = [first], step.map(system.count)
    for _ in range(_MOST_STEPS):
        states.append(everywhere(states[-1], system.points))
    path = np.array([state.full() for state in states[1:]])
    roots = path[-1, :n]
    size = np.where(roots.any(1), np.abs(roots).max(1), 1)
    near = (np.abs(path[:, n : 2 * n]) <= _NEAR * size[:, None]).all(1) & (path[:, -1] < np.inf)
    if not near[-1].all():
        cause = f"Newton's method finds no solution in {_MOST_STEPS} steps"
        raise system.refuse(cause, int(near[-1].argmin()))
    system.check_regular(roots)

    state = ca.SX(first)
    for _ in range(int(near.all(1).argmax()) + 1 + _SPARE_STEPS):
        state = step(state, system.v)
    # Rounding hides the search from derivatives. Two plain steps then make the first two exact.
    grain = ca.DM(_NEAR * size)
    a = grain * ca.floor(state[:n] / grain + 0.5)
    for _ in range(2):
        last = ca.substitute(ca.solve(system.jacobian, system.residual), system.a, a)
        a -= last
    converged = ca.logic_all(ca.fabs(last) <= _CONVERGED * (ca.DM(size) + ca.fabs(a)))
    return a + ca.if_else(converged, 0, np.nan)


def solve_algebraic(residual: ca.SX, a: ca.SX, ranges: Mapping[str, tuple[float, float]]) -> ca.SX:
    """The unknowns `a` as expressions. `ranges` tells where each other symbol lies, by name."""
    system = _System(residual, a, ranges)
    if ca.sprank(system.jacobian.sparsity()) < a.numel():
        absent = [i for i in range(a.numel()) if not ca.depends_on(residual, a[i])]
        idle = [i for i in range(a.numel()) if not ca.depends_on(residual[i], a)]
        name = system.names[(absent or idle or [0])[0]]
        raise ProblemError(
            (*KEY, name),
            f"the equations are singular, and do not fix {name}. Each must hold an unknown "
            "(index 1), so differentiate one that only ties states together",
        )
    if not _is_linear(system):
        return _iterated(system)
    system.check_regular(np.zeros(a.numel()))
    return -ca.solve(system.jacobian, ca.substitute(residual, a, ca.SX.zeros(a.numel())))


def _is_linear(system: _System) -> bool:
    """A constant Jacobian is not enough, since `sign` and `where` have no slope."""
    if ca.depends_on(system.jacobian, system.a):
        return False
    rest = system.residual - system.jacobian @ system.a
    a = np.random.default_rng(0).standard_cauchy((len(system.names), system.count))
    size = system.at(ca.fabs(system.jacobian) @ ca.fabs(system.a) + ca.fabs(rest), a)
    return not np.any(np.abs(system.at(rest, a) - system.at(rest, 0 * a)) > 1e-9 * size)
