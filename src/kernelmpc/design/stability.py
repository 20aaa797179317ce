"""Whether a law is stable at its target, on the MPC's model and on plants at the ranges' ends.

At a target, the loop without its law is δs⁺ = A δs + B δu and δz = C δs. The law is δu = G(θ) δz.
The loop is stable if each pole λ, an eigenvalue of A + B G C, has |λ| < 1. With x and yᴴ the right
and left eigenvectors, and yᴴx = 1,

    dλ = yᴴ B dG C x.

Runs alone cannot mend a fault here: the input's bounds turn it into a cycle, and the gradients
along a cycle are noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.core.scan import steered
from kernelmpc.model.functions import clip
from kernelmpc.model.problem import Problem, corners
from kernelmpc.simulation.closed_loop import ClosedLoop
from kernelmpc.simulation.explore import Labels

# Targets lie in mid-range, at so many corners of the parameters' ranges, and between them.
_CORNERS, _BETWEEN = 8, 8
# Drawn plants lie at so many corners. A loop with more states is left to its runs, as too dear.
_PLANTS, _MOST_STATES = 16, 64
# Shares of the scales: the step of a difference quotient, and a target's distance from a bound.
_STEP, _INSIDE = 1e-4, 1e-3
# A pole this close to the unit circle belongs to a family of equilibria.
_NEUTRAL = 1e-6
# A step that saw the slowest pole alone would push the next one out.
_SLOWEST = 4


def _targets(problem: Problem) -> Array:
    """Targets (n, nz) that have an LQR, and at which no input is on a bound."""
    model, terminal, count = problem.model, problem.terminal, len(problem.model.parameters)
    between = np.random.default_rng(0).random((_BETWEEN, count))
    unit = np.unique(np.r_[np.full((1, count), 0.5), corners(count, _CORNERS), between], axis=0)
    z, (low, high) = np.zeros((len(unit), model.nz)), model.parameter_ranges.T
    z[:, model.parameters] = low + unit * (high - low)
    z, u = problem.target(z)
    room = np.minimum(u - model.tight_inputs[:, 0], model.tight_inputs[:, 1] - u)
    free = (room > _INSIDE * terminal.u_scale).all(1)
    return np.asarray(z[free & (terminal.K is not None and terminal.at_rest)])


def _radii(matrices: Array) -> Array:
    return np.abs(np.linalg.eigvals(np.nan_to_num(matrices))).max(-1, initial=0)


@dataclass(frozen=True)
class Stability:
    """Loops that are linearised at targets where the LQR is stable on the nominal plant.

    Attributes:
        z, a, b, c: the target, A, B and C of each loop. C gives the entries `read` of z.
        room: 1 − the largest |λ| of the LQR's nominal loop there.
    """

    problem: Problem
    z: Array
    read: Array
    a: Array
    b: Array
    c: Array
    room: Array

    @classmethod
    def on_model(cls, problem: Problem) -> Self:
        """An estimator that is built on the model adds its own poles, and moves none of these."""
        z = _targets(problem)
        w = np.tile(problem.model.nominal_w, (len(z), 1))
        return cls._linearised(ClosedLoop.on_model(problem), z, w, 0)

    @classmethod
    def on_drawn_plants(cls, problem: Problem, steps: int) -> Self:
        """The whole loop, as it is after so many steps under the LQR on the nominal plant."""
        model, z = problem.model, _targets(problem)
        loop = ClosedLoop.round_law(problem, smooth=True)
        small = len(steered(loop.after, loop.state, model.u)) <= _MOST_STATES
        if not (model.held.any() and small and len(z)):
            return cls._linearised(ClosedLoop.on_model(problem), z[:0], z[:0], 0)
        unit = corners(int(model.held.sum()), _PLANTS)
        w, (low, high) = (
            np.tile(model.nominal_w, (len(unit), 1)),
            model.unknown_ranges[model.held].T,
        )
        w[:, model.held] = low + unit * (high - low)
        return cls._linearised(loop, np.resize(z, (len(w), model.nz)), w, steps)

    @classmethod
    def _linearised(cls, loop: ClosedLoop, z: Array, w: Array, steps: int) -> Self:
        problem, model, nominal = loop.problem, loop.problem.model, loop.problem.model.nominal_w
        # The cost only counts, and has a pole at 1.
        own = [i for i in steered(loop.after, loop.state, model.u) if i != loop.cost_index]
        after, state = loop.after[own], loop.state[own]
        read = np.flatnonzero(ca.which_depends(loop.seen, state, 1, True))
        lqr = ca.substitute(problem.local_law, model.z, loop.seen)
        parts = [ca.jacobian(after, state), ca.jacobian(after, model.u)]
        parts += [ca.jacobian(loop.seen[read.tolist()], state), ca.jacobian(lqr, state)]
        slopes = ca.Function("slopes", [loop.state, model.u, model.w], parts)
        clipped = clip(lqr, *(ca.DM(ends) for ends in model.tight_inputs.T))
        step = model.nominal(ca.substitute(loop.after, model.u, clipped))
        rest = ca.Function("step", [loop.state], [step])
        found = []
        for target, u, plant in zip(z, problem.target(z)[1], w, strict=True):
            s = loop.initial(target[None], nominal[None, None], 0)[0][0]
            s = rest.fold(steps)(s) if steps else s
            a, b, _, k = (part.full() for part in slopes(s, u, nominal))
            if (room := 1 - _radii(a + b @ k)) > _NEUTRAL:
                found.append((target, *(part.full() for part in slopes(s, u, plant)[:3]), room))
        shapes = [(model.nz,), *(part.shape for part in parts[:3]), ()]
        z, a, b, c, room = (
            np.reshape([each[i] for each in found], (len(found), *shape))
            for i, shape in enumerate(shapes)
        )
        return cls(problem, z, read, a, b, c, room)

    @property
    def _steps(self) -> Array:
        return np.asarray(_STEP * self.problem.terminal.z_scale[self.read])

    def _probes(self) -> Array:
        """(loops, 2, read, nz), for central differences."""
        shifts = np.eye(self.z.shape[1])[self.read] * self._steps[:, None]
        return np.asarray(self.z[:, None, None] + np.array([shifts, -shifts]))

    def _closed(self, law: Law) -> Array:
        """A + B G C of each loop."""
        if not len(self.z):
            return self.a
        probes = self._probes()
        u = law.unclipped(probes.reshape(-1, probes.shape[-1])).reshape(*probes.shape[:3], -1)
        gain = (u[:, 0] - u[:, 1]).swapaxes(1, 2) / (2 * self._steps)
        return np.nan_to_num(self.a + self.b @ gain @ self.c)

    def radii(self, law: Law) -> Array:
        """The largest |λ| of each loop."""
        return _radii(self._closed(law))

    def excess(self, law: Law) -> Array:
        """(loops, n) for the slowest poles: 0 on the unit circle, and −1 as far in as the LQR's.

        It grows like a logarithm, so that a slow plant's small room does not rule a fit.
        """
        sizes = -np.sort(-np.abs(np.linalg.eigvals(self._closed(law))))[:, :_SLOWEST]
        return np.arcsinh((sizes - 1) / self.room[:, None]) / np.arcsinh(1)

    def gradients(
        self, law: Law, slopes_of: Callable[[Labels, Array], Array], wanted: Array
    ) -> list[Array]:
        """The gradients in θ of the `wanted` entries of `excess`, as a matrix for each loop.

        Args:
            slopes_of: `Losses.input_gradients` at the law's θ.
        """
        closed, probes, u_scale, found = (
            self._closed(law),
            self._probes(),
            self.problem.terminal.u_scale,
            [],
        )
        inputs = self.problem.target(self.z)[1]
        for i in np.flatnonzero(wanted.any(1)):
            poles, right = np.linalg.eig(closed[i])
            own = np.argsort(-np.abs(poles))[np.flatnonzero(wanted[i])]
            left, sizes = np.linalg.pinv(right, 1e-14)[own], np.abs(poles[own])
            by_gain = np.einsum(
                "p,zp,pu->pzu", sizes / poles[own], self.c[i] @ right[:, own], left @ self.b[i]
            )
            by_probe = (by_gain.real * u_scale / (2 * self._steps[:, None])).reshape(len(own), -1)
            z = np.repeat(probes[i].reshape(-1, probes.shape[-1]), len(u_scale), axis=0)
            slopes = slopes_of(
                Labels(z, np.tile(inputs[i], (len(z), 1))), np.arange(len(z)) % len(u_scale)
            )
            by_size = 1 / (np.hypot(self.room[i], sizes - 1) * np.arcsinh(1))
            found.append(by_size[:, None] * np.c_[by_probe, -by_probe] @ slopes)
        return found
