"""The LQR and its Lyapunov function, for x⁺ = A x + B u with the cost xᵀQx + 2 xᵀSu + uᵀRu.

    X = AᵀXA − (AᵀXB + S)(R + BᵀXB)⁻¹(BᵀXA + Sᵀ) + Q
    K = −(R + BᵀXB)⁻¹(BᵀXA + Sᵀ)
    (A + BK)ᵀ P (A + BK) − P = −(Q_K + ΔQ)

H = [[Q, S], [Sᵀ, R]] is the cost's `hessian`, and Q_K is that cost under u = K x.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from kernelmpc.core.arrays import Array


@dataclass
class NoLocalLaw(Exception):
    """There is no stabilising LQR.

    Attributes:
        state: the state that leads an uncontrollable mode, if that is the reason.
        diverges: that mode grows.
    """

    cause: str
    state: int | None = None
    diverges: bool = False


def _check_stabilisable(a: Array, b: Array) -> None:
    """The Popov-Belevitch-Hautus test."""
    b = b / np.maximum(np.linalg.norm(b, axis=0), 1e-300)
    for mode in np.linalg.eigvals(a):
        if abs(mode) >= 1 - 1e-9:
            left, values, _ = np.linalg.svd(np.c_[a - mode * np.eye(len(a)), b])
            if values[-1] < 1e-10 * max(values[0], 1):
                cause = f"is not controllable (its pole has magnitude {abs(mode):.4g})"
                raise NoLocalLaw(cause, int(np.argmax(np.abs(left[:, -1]))), abs(mode) > 1 + 1e-4)


def lqr_gain(a: Array, b: Array, hessian: Array) -> Array:
    """K (inputs, n), such that u = K x minimises the sum of the stage costs (x, u)ᵀ H (x, u).

    Args:
        a, b, hessian: A (n, n), B (n, inputs) and H, in variables that are scaled to about 1.

    Raises:
        NoLocalLaw: with the assumption of the LQR that does not hold.
    """
    n = len(a)
    if not all(np.isfinite(matrix).all() for matrix in (a, b, hessian)):
        raise NoLocalLaw("the plant or the cost has no finite derivative")
    _check_stabilisable(a, b)
    size = np.abs(hessian).max()
    if not size or np.linalg.eigvalsh(hessian)[0] < -1e-9 * size:
        raise NoLocalLaw("the stage cost does not curve upward")
    q, s, r = (part / size for part in (hessian[:n, :n], hessian[:n, n:], hessian[n:, n:]))
    try:
        riccati = solve_discrete_are(a, b, q, r, s=s)
        gain = -np.linalg.solve(r + b.T @ riccati @ b, b.T @ riccati @ a + s.T)
        if np.abs(np.linalg.eigvals(a + b @ gain)).max() < 1 - 1e-7:
            return gain
    except (np.linalg.LinAlgError, ValueError):
        pass
    raise NoLocalLaw("an input or an integrating state has no weight")


def convexified(hessian: Array, states: int) -> Array:
    """The nearest convex cost, with a small weight on each state and input that has none."""
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    hessian, size = vectors * np.maximum(values, 0) @ vectors.T, max(values[-1], 0) or 1
    small = size * np.where(np.arange(len(hessian)) < states, 1e-4, 1e-2)
    return hessian + np.diag(np.where(np.diag(hessian) < 1e-9 * size, small, 1e-3 * small))


def stabilising_gain(a: Array, b: Array, hessian: Array) -> Array:
    """The LQR gain of the convexified cost. States that act on no weighted one get none."""
    n = len(a)
    used = np.abs(hessian[:n]).max(1) > 0
    for _ in range(n):
        used |= (a[used] != 0).any(0)
    unused = np.abs(np.linalg.eigvals(np.nan_to_num(a[np.ix_(~used, ~used)])))
    used |= not used.any() or unused.max(initial=0) > 1 + 1e-9
    both, gain = np.r_[used, np.ones(b.shape[1], bool)], np.zeros(b.T.shape)
    cost = convexified(hessian[np.ix_(both, both)], used.sum())
    gain[:, used] = lqr_gain(a[np.ix_(used, used)], b[used], cost)
    return gain


def lyapunov_matrix(
    closed: Array, gain: Array, hessian: Array, delta_q: Array | None, *, definite: bool
) -> Array:
    """The P that solves A_Kᵀ P A_K − P = −(Q_K + ΔQ), with Q_K the stage cost under u = K x.

    Args:
        closed, gain, hessian: A_K = A + BK, K and H.
        delta_q: the diagonal of ΔQ for the leading states. By default ΔQ = 0.1 Q_K.
        definite: make the default ΔQ positive definite, as a terminal set needs.
    """
    n = len(closed)
    under_law = np.r_[np.eye(n), gain]
    cost = under_law.T @ hessian @ under_law
    extra = 0.1 * cost
    spread = np.linalg.eigvalsh(extra)
    if definite and spread[0] < 1e-9 * spread[-1]:
        # V must fall faster than the cost in every direction, to absorb the nonlinearity.
        extra += 1e-3 * spread[-1] * np.eye(n)
    if delta_q is not None:
        extra = np.diag(np.r_[delta_q, np.diag(extra)[len(delta_q) :]])
    lyapunov = solve_discrete_lyapunov(closed.T, cost + extra)
    return np.asarray(lyapunov + lyapunov.T) / 2
