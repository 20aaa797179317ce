"""A step of the steady-state solver as straight-line arithmetic, which a controller can hold.

The pivots, the multipliers and the convexification are fixed at one minimum that is known.
"""

import math
from functools import cached_property
from itertools import groupby

import casadi as ca
import numpy as np
from scipy.linalg import null_space, qr

from kernelmpc.core.arrays import Array
from kernelmpc.model.projection import FAR, Slab, nearest_point
from kernelmpc.mpc.target_search import Program
from kernelmpc.mpc.target_solver import Minima

# A step with more projections would be too long for a controller.
_MOST_PROJECTIONS = 300
# The rows among which the minimum is chosen.
_TRIED = 8


class Optimum:
    """A program around one of its minima.

    Args:
        program: what was minimised.
        found, p: its minima for rows of parameters. Not all may be NaN.

    Attributes:
        v, p: the first minimum at which the equations have their full rank.
        watched: for each of `steady.limits`, whether a step keeps it.
    """

    def __init__(self, program: Program, found: Minima, p: Array) -> None:
        self.program, self.steady = program, program.steady
        steady, rows = self.steady, np.flatnonzero(np.isfinite(found.cost))[:_TRIED]
        slopes = steady.scaled_drift(found.v[rows], p[rows], steady.scale)[1] * steady.scale
        row = rows[np.linalg.matrix_rank(np.nan_to_num(slopes * ~program.held), 1e-7).argmax()]
        self.v, self.p, self._binding = found.v[row], p[row], np.zeros(len(steady.limits), bool)
        self._scale = steady.reach(np.r_[self.v[None], steady.guess(self.p[None])]).max(0)
        self.watched = self._binding.copy()
        if program.limited:
            # A load can take any input to its bound.
            inputs = np.array([limit.kind == "input" for limit in steady.limits], bool)
            self.watched = found.binding.any(0) | (inputs & bool(len(steady.model.loads)))
            self._binding = found.binding[row]

    @cached_property
    def _derivatives(self) -> list[ca.SX]:
        """The objective's gradient, and the Lagrangian's Hessian, both in scaled variables."""
        steady, lagrangian = self.steady, self.program.objective
        scale = ca.diag(ca.SX(self._scale * ~self.program.held))
        gradient = scale @ ca.gradient(lagrangian, steady.v)
        if not self.program.least_squares:
            # The least multipliers, since IPOPT's may be huge where equations repeat each other.
            g = ca.vertcat(steady.drift, steady.excess[np.flatnonzero(self._binding).tolist(), 0])
            normals, slope = self._here(ca.jacobian(g, steady.v) @ scale, gradient)
            lagrangian = lagrangian - ca.dot(ca.SX(np.linalg.lstsq(normals.T, slope, 1e-10)[0]), g)
        return [gradient, scale @ ca.hessian(lagrangian, steady.v)[0] @ scale]

    def _here(self, *values: ca.SX) -> list[Array]:
        results = self.steady.function(*values)(self.v[None], self.p[None])
        return [np.nan_to_num(result[0], posinf=0, neginf=0) for result in results]

    @cached_property
    def _jacobian(self) -> Array:
        jacobian = self.steady.scaled_drift(self.v[None], self.p[None], self._scale)[1][0]
        held = np.eye(self.steady.size)[self.program.held]
        return np.r_[np.nan_to_num(jacobian * self._scale * ~self.program.held), held]

    @cached_property
    def determined(self) -> Array:
        """The entries of v that no other minimum nearby has differently."""
        normals, gradient, hessian = self._here(
            ca.jacobian(self.steady.excess, self.steady.v), *self._derivatives
        )
        normals = normals[self._binding] * self._scale
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        free = null_space(np.r_[self._jacobian, normals], 1e-7)
        values, vectors = np.linalg.eigh(free.T @ hessian @ free)
        flat = np.abs(values) <= 1e-10 * max(np.abs(hessian).max(), np.abs(gradient).max())
        return np.linalg.norm(free @ vectors[:, flat], axis=1) < 1e-4

    def leaves_inputs_free(self, held: Array) -> bool:
        """Whether inputs can be traded for each other while the entries `held` of v stay."""
        free = null_space(np.r_[self._jacobian, np.eye(self.steady.size)[held]], 1e-7)
        return bool(np.sum(np.linalg.norm(free[self.steady.inputs], axis=1) > 1e-4) > 1)

    def _tangent(self) -> tuple[ca.SX, ca.SX]:
        """d and N, such that the scaled steps d + N θ solve the linearised drift = 0."""
        steady, scale = self.steady, self._scale
        rank = np.linalg.matrix_rank(self._jacobian, 1e-7)
        # Pivoting picks independent equations, and the entries of v that they give best.
        rows = qr(self._jacobian.T, pivoting=True)[2][:rank].tolist()
        order = qr(self._jacobian[rows], pivoting=True)[2].tolist()
        held = ca.sparsify(ca.DM(np.eye(steady.size)[self.program.held]))
        moving = ca.sparsify(ca.DM(np.diag(scale * ~self.program.held)))
        slopes = ca.vertcat(ca.jacobian(steady.drift, steady.v) @ moving, held)
        gaps = ca.vertcat(steady.drift, ca.SX(held.shape[0], 1))
        sizes = np.linalg.norm(self._here(slopes)[0][rows], axis=1)
        system = ca.diag(ca.SX(ca.DM(1 / sizes))) @ ca.horzcat(gaps, slopes)[rows, :]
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
    def step(self) -> ca.SX | None:
        """v after one step. None if there are too many limits."""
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
        return self.steady.v + (shift + tangent @ best) * self._scale
