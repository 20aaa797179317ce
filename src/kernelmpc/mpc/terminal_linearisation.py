"""K and P at each target, from the plant's and the cost's derivatives there."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from kernelmpc.core.arrays import Array
from kernelmpc.core.batch import BatchFunction
from kernelmpc.core.instructions import dense_function
from kernelmpc.model.model import Model
from kernelmpc.model.problem import pull_cost, smooth_cost
from kernelmpc.mpc.lqr import (
    NoLocalLaw,
    convexified,
    lqr_gain,
    lyapunov_matrix,
    stabilising_gain,
)

# A cost with kinks is given the curvature that it shows over this share of the scales.
_SECANT = 0.3
# A limit with a price is given the weight that costs as much at this share of its size.
_PRICED = 0.1


@dataclass(frozen=True)
class LocalLaws:
    """Matrices with a first axis over the targets, on the moving part of z, in the user's units.

    Attributes:
        gains, closed: K and A + BK.
        matrices: P. None if K serves the law alone, and the MPC has no V.
        slopes: the terminal cost's gradient at the target, for an economic cost.
        no_set: why this V should have no terminal set, if so.
    """

    gains: Array
    closed: Array
    matrices: Array | None = None
    slopes: Array | None = None
    no_set: str = ""


class Linearisation:
    """The derivatives at targets z (rows, nz) and u (rows, nu), in units of the two scales.

    `pull` is `Terminal.pull`.
    """

    def __init__(
        self, model: Model, z: Array, u: Array, z_scale: Array, u_scale: Array, pull: Array
    ) -> None:
        self.model, self.z, self.u, moving = model, z, u, model.moving.tolist()
        self.n, self.scale = len(moving), np.r_[z_scale[moving], u_scale]
        self._v = ca.vertcat(model.z[moving], model.u)
        self._target = ca.SX.sym("origin", model.nz), ca.SX.sym("offset", model.nu)
        self._cost = smooth_cost(model, *self._target) + pull_cost(model, self._target[1], pull)
        self._costate = ca.SX.sym("costate", self.n)
        self._next = model.nominal_next[moving] / self.scale[: self.n]
        self.a, self.b = np.split(self._slopes(self._next), [self.n], axis=2)
        for i in np.flatnonzero(~self.b.any(1).all(0)):
            self._bridge_dead_band(int(i))
        self.gradients, self.hessians = self._slopes(self._cost)[:, 0], self._curvatures(self._cost)

    def _bridge_dead_band(self, i: int) -> None:
        """Where input i does nothing near its target, give it the slope that it has further out."""
        unit, column = np.eye(len(self.scale))[self.n + i], self.n + i
        near, far = (
            np.array([self._slopes(self._next, side * unit)[..., column] for side in (-way, way)])
            for way in (1e-3, 0.5)
        )
        dead = ~(self.b[..., i].any(1) | near.any((0, 2)))
        self.b[dead, :, i] = np.nan_to_num(far.mean(0))[dead]

    def _at_targets(
        self, value: ca.SX, shifts: Array | float = 0, costates: Array | float = 0
    ) -> Array:
        """A matrix (rows, ...) at each target, with the state and input moved by scaled shifts."""
        model, target = self.model, np.c_[self.z, self.u]
        point = target.copy()
        point[:, np.r_[model.moving, model.nz : model.nz + model.nu]] += shifts * self.scale
        symbols = [ca.vertcat(model.z, model.u), ca.vertcat(*self._target), self._costate]
        function = BatchFunction(dense_function("at", symbols, [value.T]), compiled=False)
        (result,) = function(point, target, costates + np.zeros((len(point), self.n)))
        return result.reshape(len(point), *value.shape)

    def _slopes(self, value: ca.SX, shifts: Array | float = 0) -> Array:
        return self._at_targets(ca.jacobian(value, self._v), shifts) * self.scale

    def _curvatures(self, value: ca.SX, costates: Array | float = 0) -> Array:
        """Half the Hessian of a scalar, which is the matrix of its quadratic form."""
        hessians = self._at_targets(ca.hessian(value, self._v)[0], 0, costates)
        return hessians * np.outer(self.scale, self.scale) / 2

    def _bends(self, costates: Array) -> Array:
        """The curvature of λ · x⁺, for one λ at each target."""
        return self._curvatures(ca.dot(self._costate, self._next), costates)

    def _located(self, error: NoLocalLaw, row: int) -> NoLocalLaw:
        model, cause = self.model, error.cause
        if error.state is not None:
            cause = f"{model.arguments[model.moving[error.state]]} {cause}"
        # The first row is mid-range, and a fault there is not one of the parameters.
        shown = model.parameters if row else model.parameters[:0]
        values = ", ".join(f"{model.arguments[i]} = {self.z[row, i]:.6g}" for i in shown)
        return replace(error, cause=f"{cause} at the target" + (f" for {values}" if values else ""))

    def _each(self, law: Callable[..., list[Array]], *parts: Array) -> LocalLaws:
        """`law` gives the scaled K and perhaps P, from a target's A, B and further parts."""
        known, results = dict[bytes, list[Array]](), []
        for row, arguments in enumerate(zip(self.a, self.b, *parts, strict=True)):
            # A linear plant has the same matrices at every target.
            key = b"".join(part.astype(np.float32).tobytes() for part in arguments)
            try:
                results.append(known.get(key) or known.setdefault(key, law(*arguments)))
            except NoLocalLaw as error:
                raise self._located(error, row) from None
        gains, *matrices = map(np.array, zip(*results, strict=True))
        x, u = np.split(self.scale, [self.n])
        closed = (self.a + self.b @ gains) * x[:, None] / x
        return LocalLaws(gains * u[:, None] / x, closed, *(m / np.outer(x, x) for m in matrices))

    def lqr(self, *, definite: bool, hessians: Array | None = None) -> LocalLaws:
        """The LQR of the stage cost, or of other costs, and V. See `lyapunov_matrix`."""
        delta_q = self.model.spec.mpc.delta_q
        extra = None if delta_q is None else np.array(delta_q) * self.scale[: len(delta_q)] ** 2

        def law(a: Array, b: Array, hessian: Array) -> list[Array]:
            gain = lqr_gain(a, b, hessian)
            return [gain, lyapunov_matrix(a + b @ gain, gain, hessian, extra, definite=definite)]

        return self._each(law, self.hessians if hessians is None else hessians)

    def output_lqr(self) -> LocalLaws:
        """The LQR for outputs. Spare inputs get a slight weight, or they could rest anywhere."""
        weighted = sum(output.spec.weight > 0 for output in self.model.outputs.values())
        on_inputs = np.diag(np.arange(len(self.scale)) >= self.n) * (weighted < self.model.nu)
        slight = 1e-6 * np.abs(self.hessians[0]).max() * on_inputs
        return self.lqr(definite=False, hessians=self.hessians + slight)

    def secant_gain(self) -> LocalLaws:
        """A stabilising K for a cost that has no LQR of its own."""
        end = self.model.terminal_cost
        cost = self._cost if end is None else self._cost + end / self.model.spec.mpc.horizon
        rises = [
            self._slopes(cost, shift)[0, 0] - self._slopes(cost, -shift)[0, 0]
            for shift in _SECANT * np.eye(len(self.scale))
        ]
        hessian = np.nan_to_num(np.array(rises), posinf=0, neginf=0)
        return self._each(lambda a, b: [stabilising_gain(a, b, hessian + hessian.T)])

    def on_invariants(self) -> LocalLaws:
        """The LQR along the level sets of conserved quantities, such as a quaternion's norm.

        An uncontrollable direction w with a pole at 1 is conserved if some M makes w·x + ξᵀMξ
        constant to second order, where ξ are the other directions. The cost's slope along w then
        adds the curvature −(∇ℓ·w) M. A wheeled vehicle's sideways position has no such M.
        """
        moved = np.dstack([self.a - np.eye(self.n), self.b])
        rank = np.linalg.matrix_rank(moved[0], rtol=1e-10)
        bases, inputs = np.linalg.svd(moved)[0], np.eye(self.model.nu)

        def law(
            a: Array, b: Array, hessian: Array, slope: Array, basis: Array, *bends: Array
        ) -> list[Array]:
            along, normals = np.split(basis, [rank], axis=1)
            both, count = block_diag(along, inputs), along.shape[1]
            step, stay = along.T @ np.c_[a, b] @ both, np.eye(count, both.shape[1])
            system, hessian = np.kron(stay, stay).T - np.kron(step, step).T, both.T @ hessian @ both
            for normal, whole in zip(normals.T, bends, strict=True):
                bend = (both.T @ whole @ both).ravel()
                m = np.linalg.lstsq(system, bend)[0]
                if np.linalg.norm(system @ m - bend) > 1e-3 * np.linalg.norm(bend) + 1e-12:
                    raise NoLocalLaw("no quantity is conserved")
                hessian[:count, :count] -= slope[: self.n] @ normal * m.reshape(count, count)
            a, b, hessian = step[:, :count], step[:, count:], convexified(hessian, count)
            gain = lqr_gain(a, b, hessian)
            matrix = lyapunov_matrix(a + b @ gain, gain, hessian, None, definite=False)
            return [gain @ along.T, along @ matrix @ along.T]

        bends = [self._bends(bases[..., k]) for k in range(rank, self.n)]
        return self._each(law, self.hessians, self.gradients, bases, *bends)

    def economic(self, active: Array) -> LocalLaws:
        """V and its gradient, with which an MPC holds the steady state of least cost.

        With the multipliers λ and μ of that steady state, ∇ℓ + (A − I, B)ᵀλ + ∇gᵀμ = 0. The
        gradient λ makes it a stationary plan of the MPC, and the Lagrangian gives the LQR's cost.

        Args:
            active: (rows, limits), the hard and soft limits g on which each target lies.
        """
        model, n = self.model, self.n
        limits = model.limits + model.soft_limits
        normals = self._slopes(model.tightened(limits)) * active[..., None]
        normals /= np.maximum(np.abs(normals).sum(2, keepdims=True), 1e-300)
        equations = np.concatenate([np.dstack([self.a - np.eye(n), self.b]), normals], axis=1)
        multipliers = -np.einsum("bj,bji->bi", self.gradients, np.linalg.pinv(equations, 1e-10))
        costates, prices = multipliers[:, :n], np.maximum(multipliers[:, n:], 0)
        hessians = self.hessians + np.einsum("bl,bli,blj->bij", prices / _PRICED, normals, normals)
        hessians += self._bends(costates)
        laws = self.lqr(definite=False, hessians=np.array([convexified(h, n) for h in hessians]))
        # A limit on the states holds at the last one too, and bears its own part there.
        on_states = np.array([limit.kind == "state" for limit in limits], bool)
        borne = np.einsum("bl,bli->bi", prices * on_states, normals[..., :n])
        return replace(laws, slopes=(costates - borne) / self.scale[:n])
