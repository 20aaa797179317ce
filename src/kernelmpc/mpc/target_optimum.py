"""The steady state that minimises an objective within the limits, for many parameter values.

    minimise f(v, p)  subject to  drift(v, p) = 0,  excess(v, p) ≤ 0

IPOPT solves it in mid-range. From there, steps of sequential quadratic programming follow the
parameters. A step is straight-line arithmetic, so that a controller can take some of them too.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import casadi as ca
import numpy as np
from scipy.linalg import null_space, qr

from kernelmpc.core.arrays import Array
from kernelmpc.model.projection import FAR, Slab, nearest_point
from kernelmpc.mpc.steady_states import SteadyStates

_RESTARTS, _CONTINUATION, _ITERATIONS = 4, 5, 40
# IPOPT takes milliseconds, so it gets no more of the rows at which the steps fail.
_MOST_RETRIES, _MOST_FAILURES = 400, 8
# A step with more projections would be too long for a controller.
_MOST_PROJECTIONS = 300


@dataclass(frozen=True)
class Program:
    """The objective f, and a steady state v at the parameters p near which it is minimised.

    Attributes:
        least_squares: f is a sum of squares, for which Gauss-Newton steps will do.
        watched: for each of `steady.limits`, whether a step keeps it.
        binding: the same, whether it holds the minimum back.
    """

    steady: SteadyStates
    objective: ca.SX
    least_squares: bool
    v: Array
    p: Array
    watched: Array
    binding: Array

    @cached_property
    def _scale(self) -> Array:
        return self.steady.reach(np.r_[self.v[None], self.steady.guess(self.p[None])]).max(0)

    @cached_property
    def _derivatives(self) -> list[ca.SX]:
        """The objective's gradient, and the Lagrangian's Hessian, both in scaled variables."""
        steady, lagrangian, scale = self.steady, self.objective, ca.diag(ca.SX(self._scale))
        gradient = scale @ ca.gradient(self.objective, steady.v)
        if not self.least_squares:
            # The least multipliers, since IPOPT's may be huge where equations repeat each other.
            g = ca.vertcat(steady.drift, steady.excess[np.flatnonzero(self.binding).tolist(), 0])
            normals, slope = self._here(ca.jacobian(g, steady.v) @ scale, gradient)
            lagrangian = lagrangian - ca.dot(ca.SX(np.linalg.lstsq(normals.T, slope, 1e-10)[0]), g)
        return [gradient, scale @ ca.hessian(lagrangian, steady.v)[0] @ scale]

    def _here(self, *values: ca.SX) -> list[Array]:
        results = self.steady.function(*values)(self.v[None], self.p[None])
        return [np.nan_to_num(result[0], posinf=0, neginf=0) for result in results]

    @cached_property
    def _jacobian(self) -> Array:
        jacobian = self.steady.scaled_drift(self.v[None], self.p[None], self._scale)[1][0]
        return np.nan_to_num(jacobian * self._scale)

    @cached_property
    def determined(self) -> Array:
        """The entries of v that no other minimum nearby has differently."""
        normals, gradient, hessian = self._here(
            ca.jacobian(self.steady.excess, self.steady.v), *self._derivatives
        )
        normals = normals[self.binding] * self._scale
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        free = null_space(np.r_[self._jacobian, normals], 1e-7)
        values, vectors = np.linalg.eigh(free.T @ hessian @ free)
        flat = np.abs(values) <= 1e-10 * max(np.abs(hessian).max(), np.abs(gradient).max())
        return np.linalg.norm(free @ vectors[:, flat], axis=1) < 1e-4

    def _tangent(self) -> tuple[ca.SX, ca.SX]:
        """d and N, such that the scaled steps d + N θ solve the linearised drift = 0."""
        steady, scale = self.steady, self._scale
        rank = np.linalg.matrix_rank(self._jacobian, 1e-7)
        # Pivoting picks independent equations, and the entries of v that they give best.
        rows = qr(self._jacobian.T, pivoting=True)[2][:rank].tolist()
        order = qr(self._jacobian[rows], pivoting=True)[2].tolist()
        slopes = ca.jacobian(steady.drift, steady.v) @ ca.diag(ca.SX(ca.DM(scale)))
        sizes = np.linalg.norm(self._here(slopes)[0][rows], axis=1)
        system = ca.diag(ca.SX(ca.DM(1 / sizes))) @ ca.horzcat(steady.drift, slopes)[rows, :]
        basic = system[:, [1 + i for i in order[:rank]]]
        right = -system[:, [0, *(1 + i for i in order[rank:])]]
        if basic.is_constant():
            inverse = np.linalg.inv(ca.evalf(basic).full())
            solved = ca.SX(ca.sparsify(ca.DM(inverse), 1e-13)) @ right
        else:
            solved = ca.solve(basic, right)
        free = steady.size - rank
        both = ca.vertcat(solved, ca.horzcat(ca.SX(free, 1), ca.SX.eye(free)))
        both = both[np.argsort(order).tolist(), :]
        return both[:, 0], both[:, 1:]

    def _slabs(self, shift: ca.SX, tangent: ca.SX) -> list[Slab]:
        """The watched limits on θ. The two sides of a bound make one, and the inputs come last."""
        steady, slabs = self.steady, []
        rows = sorted(np.flatnonzero(self.watched), key=lambda i: steady.limits[i].kind == "input")
        for _, sides in groupby(map(int, rows), lambda i: steady.limits[i].key):
            *lower, g = (steady.excess[i] for i in sides)
            normal = ca.jacobian(g, steady.v).T * self._scale
            # The two sides add up to minus the width.
            low = float(self._here(lower[0] + g)[0][0, 0]) if lower else -FAR
            slabs.append(Slab(g + ca.dot(normal, shift), tangent.T @ normal, low, 0))
        return slabs

    @cached_property
    def step(self) -> tuple[ca.SX, ca.SX] | None:
        """v after one step, and the Hessian that it used. None if there are too many limits."""
        (shift, tangent), (gradient, hessian) = self._tangent(), self._derivatives
        slabs, free = self._slabs(shift, tangent), tangent.shape[1]
        if sum(math.comb(len(slabs), k + 1) for k in range(free)) > _MOST_PROJECTIONS:
            return None
        reduced, slope = tangent.T @ hessian @ tangent, tangent.T @ (gradient + hessian @ shift)
        # Where the objective does not curve upward, the step is kept short instead.
        curved, sloped = self._here(reduced, slope)
        values, vectors = np.linalg.eigh(curved)
        size = max(np.abs(values).max(initial=0), np.abs(sloped).max(initial=0)) or 1
        added = np.where(values < 1e-9 * size, 2 * np.abs(values) + 1e-4 * size, 0)
        reduced = (reduced + ca.sparsify(ca.DM(vectors * added @ vectors.T))) / size
        inverse = ca.inv(reduced)
        best = nearest_point(-inverse @ (slope / size), inverse / ca.trace(inverse), slabs, free)
        return self.steady.v + (shift + tangent @ best) * self._scale, reduced

    def solutions(self, p: Array) -> Array:
        """The minimum for each row of p, by continuation. NaN where the steps do not converge."""
        v, rows = np.tile(self.v, (len(p), 1)), np.arange(len(p))
        found = np.full(v.shape, np.nan)
        if self.step is None:
            return found
        step = self.steady.function(*self.step)
        for k in range(1, _CONTINUATION + _ITERATIONS):
            after, hessian = step(v[rows], self.p + min(k / _CONTINUATION, 1) * (p[rows] - self.p))
            size = np.abs((after[..., 0] - v[rows]) / self._scale).max(1)
            v[rows], done = after[..., 0], (size < 1e-9) & (k >= _CONTINUATION)
            minima = rows[done][np.all(np.linalg.eigvalsh(hessian[done]) > 0, axis=1)]
            found[minima], rows = v[minima], rows[np.isfinite(size) & ~done]
        drift = self.steady.scaled_drift(found, p, self._scale)[0]
        return np.where(np.all(np.abs(drift) < 1e-7, axis=1, keepdims=True), found, np.nan)


class Optimiser:
    """Minimises one objective, an expression in `steady.v` and `steady.p`.

    Args:
        steady: the equations and limits.
        objective: f.
        least_squares: f is a sum of squares, for which Gauss-Newton steps will do.
    """

    def __init__(self, steady: SteadyStates, objective: ca.SX, *, least_squares: bool) -> None:
        self.steady, self._objective, self._least_squares = steady, objective, least_squares
        self._rows = [i for i, limit in enumerate(steady.limits) if limit.kind != "rate"]
        g = ca.densify(ca.vertcat(steady.drift, steady.excess[self._rows, 0]))
        ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-10, "max_iter": 300, "max_cpu_time": 20}
        options = {"ipopt": ipopt, "print_time": False, "show_eval_warnings": False}
        program = {"x": steady.v, "p": steady.p, "f": ca.densify(objective), "g": g}
        self._ipopt = ca.nlpsol("steady", "ipopt", program, options | {"inputs_check": False})

    def _solve(self, start: Array, p: Array) -> tuple[float, Program | None]:
        """The least objective from one start, and the program around that minimum."""
        steady, first = self.steady, self.steady.drift.numel()
        lower = np.r_[np.zeros(first), np.full(len(self._rows), -np.inf)]
        found = self._ipopt(x0=start, p=p, lbg=lower, ubg=0)
        v, g, multipliers = (found[name].full().ravel() for name in ("x", "g", "lam_g"))
        bounded = np.all(np.abs(v) < 1e8 * steady.reach(0 * start))
        if not (self._ipopt.stats()["success"] and bounded):
            return np.inf, None
        # IPOPT leaves multiplier times slack at its tolerance, so the larger of the two counts.
        binding = np.zeros(len(steady.limits), bool)
        binding[self._rows] = multipliers[first:] > np.maximum(-1e3 * g[first:], 1e-9)
        v = np.where(np.abs(v) < 1e-9 * steady.reach(0 * v), 0, v)
        program = Program(steady, self._objective, self._least_squares, v, p, binding, binding)
        return float(found["f"]), program

    def at(self, p: Array) -> Program | None:
        """The program around the best minimum at p (parameters,). None if there is no minimum."""
        guess, best, least = self.steady.guess(p[None])[0], None, np.inf
        # An obstacle between the starts and the goal makes a local minimum at its edge.
        shifts = np.random.default_rng(0).uniform(-1, 1, (_RESTARTS, len(guess)))
        for start in [guess, *(guess + shifts * self.steady.reach(0 * guess))]:
            cost, program = self._solve(start, p)
            if cost + 1e-4 * abs(cost) + 1e-9 < least:
                best, least = program, cost
            if self._least_squares and least < 1e-9:
                break
        return best

    def over(self, program: Program, p: Array) -> tuple[Program, Array]:
        """The program with the limits that it must watch, and each row's minimum or NaN."""
        if len(p) == 1:
            return program, program.v[None].copy()
        v = program.solutions(p)
        broken = self.steady.function(self.steady.excess)(v, p)[0][..., 0] > 1e-7
        watched, failures = program.watched | broken.any(0), 0
        for row in np.flatnonzero(np.isnan(v[:, 0]))[:_MOST_RETRIES]:
            if program.step and not np.array_equal(watched, program.watched):
                break
            if found := self._solve(program.v, p[row])[1]:
                v[row], watched = found.v, watched | found.binding
            elif (failures := failures + 1) > _MOST_FAILURES:
                break
        if program.step and not np.array_equal(watched, program.watched):
            return self.over(replace(program, watched=watched), p)
        return program, v
