"""Where the MPC law jumps, which a smooth kernel law can follow only at great cost."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from kernelmpc.base.arrays import Array
from kernelmpc.mpc.solver import Mpc

_PAIRS, _HALVINGS = 16, 12
# A change of this share of an input's scale, across no distance, is a jump.
_JUMP = 0.1


def find_jump(mpc: Mpc, states: Array, inputs: Array) -> dict[str, Any] | None:
    """Two neighbouring states with far-apart inputs, or None.

    Labelled neighbours are drawn together by bisection, so that a law that is only steep passes.
    """
    model, terminal = mpc.problem.model, mpc.problem.terminal
    known = np.isfinite(inputs).all(1)
    states, inputs = states[known], inputs[known]
    if len(states) < 2:
        return None

    def apart(a: Array, b: Array) -> Array:
        return np.nan_to_num(np.abs((a - b) / terminal.u_scale).max(1))

    spread = states / np.maximum(np.ptp(states, axis=0), 1e-300)
    nearest = KDTree(spread).query(spread, 2)[1][:, 1]
    rows = np.argsort(-apart(inputs, inputs[nearest]), kind="stable")[:_PAIRS]
    z, u = (np.array([values[rows], values[nearest[rows]]]) for values in (states, inputs))
    for _ in range(_HALVINGS):
        middle = z.mean(0)
        action = mpc(middle)
        end = (apart(action, u[0]) > apart(action, u[1])).astype(int), np.arange(len(rows))
        z[end], u[end] = middle, action
    pair = int(apart(*u).argmax())
    if apart(*u)[pair] < _JUMP:
        return None
    i = int(np.abs((u[0, pair] - u[1, pair]) / terminal.u_scale).argmax())
    text = (
        f"The MPC law jumps near {model.show(z[0, pair])}: neighbouring states there have "
        f"{model.inputs[i]} = {u[0, pair, i]:.4g} and {model.inputs[i]} = {u[1, pair, i]:.4g}. "
        "Keep the initial set to one side of the jump, and design a controller for each side."
    )
    return {"states": z[:, pair], "inputs": u[:, pair], "text": text}
