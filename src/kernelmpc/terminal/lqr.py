"""The local law and its Lyapunov function, from the linearisation at the target."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from kernelmpc.base.arrays import Array


@dataclass
class NoLocalLaw(Exception):
    """There is no stabilising LQR.

    Attributes:
        state: the state that leads a mode which no input can move, if that is the reason.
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
                cause = f"no input moves a mode of size {abs(mode):.4g}"
                raise NoLocalLaw(cause, int(np.argmax(np.abs(left[:, -1]))), abs(mode) > 1 + 1e-4)


def local_law(a: Array, b: Array, hessian: Array, delta_q: Array | None) -> tuple[Array, Array]:
    """K and P for x⁺ = A x + B u and the stage cost (x, u)ᵀ H (x, u), in scaled variables.

    u = K x is the LQR law, and A_Kᵀ P A_K − P = −(Q_K + ΔQ), with Q_K = Q + KᵀRK the stage cost
    under it. `delta_q` is the diagonal of ΔQ for the leading states; the default is 0.1 Q_K.
    """
    n = len(a)
    if not all(np.isfinite(matrix).all() for matrix in (a, b, hessian)):
        raise NoLocalLaw("the plant or the cost has no finite derivative at the target")
    _check_stabilisable(a, b)
    size = np.abs(hessian).max()
    if not size or np.linalg.eigvalsh(hessian)[0] < -1e-9 * size:
        raise NoLocalLaw("the stage cost does not curve upward at the target")
    q, s, r = (part / size for part in (hessian[:n, :n], hessian[:n, n:], hessian[n:, n:]))
    try:
        riccati = solve_discrete_are(a, b, q, r, s=s)
        gain = -np.linalg.solve(r + b.T @ riccati @ b, b.T @ riccati @ a + s.T)
        stable = np.abs(np.linalg.eigvals(a + b @ gain)).max() < 1 - 1e-7
    except (np.linalg.LinAlgError, ValueError):
        stable = False
    if not stable:
        raise NoLocalLaw("the weights give no stabilising LQR; an input or a mode has no weight")
    closed = np.r_[np.eye(n), gain]
    cost = closed.T @ hessian @ closed
    extra = 0.1 * cost
    spread = np.linalg.eigvalsh(extra)
    if spread[0] < 1e-9 * spread[-1]:
        # V must fall faster than the cost in every direction, to absorb the nonlinearity.
        extra += 1e-3 * spread[-1] * np.eye(n)
    if delta_q is not None:
        extra = np.diag(np.r_[delta_q, np.diag(extra)[len(delta_q) :]])
    lyapunov = solve_discrete_lyapunov((a + b @ gain).T, cost + extra)
    return gain, (lyapunov + lyapunov.T) / 2
