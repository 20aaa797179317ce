"""Where the MPC law jumps, and the plane at which a kernel law can switch to follow it."""

import numpy as np
from scipy.spatial import KDTree

from kernelmpc.core.arrays import Array
from kernelmpc.core.records import Record
from kernelmpc.mpc.mpc import Mpc

_PAIRS, _HALVINGS, _TRIES = 48, 12, 200
# A jump lies on a plane if it is within this share of the states' spread.
_NEAR = 0.03
# A change of this share of an input's scale, across no distance, is a jump.
_JUMP = 0.1


class Jump(Record):
    """The largest jump that was found: jump.json.

    Attributes:
        states, inputs: two neighbouring states, and the MPC's input at each.
        plane: most jumps lie on plane · (1, z − origin) = 0.
    """

    states: list[list[float]]
    inputs: list[list[float]]
    text: str
    plane: list[float] | None


def _jumps(mpc: Mpc, states: Array, inputs: Array) -> tuple[Array, Array]:
    """Pairs of neighbouring states (2, jumps, nz) with far-apart inputs, the largest jump first.

    Labelled neighbours are drawn together by bisection, so that a law that is only steep passes.
    """
    known = np.isfinite(inputs).all(1)
    states, inputs = states[known], inputs[known]
    if len(states) < 2:
        return np.array([states[:0]] * 2), np.array([inputs[:0]] * 2)

    def apart(a: Array, b: Array) -> Array:
        return np.nan_to_num(np.abs((a - b) / mpc.problem.terminal.u_scale).max(1))

    spread = states / np.maximum(np.ptp(states, axis=0), 1e-300)
    nearest = KDTree(spread).query(spread, 2)[1][:, 1]
    rows = np.argsort(-apart(inputs, inputs[nearest]), kind="stable")[:_PAIRS]
    z, u = (np.array([values[rows], values[nearest[rows]]]) for values in (states, inputs))
    for _ in range(_HALVINGS):
        if not (open_ := apart(*u) >= _JUMP).any():
            break
        z, u = z[:, open_], u[:, open_]
        middle, run = z.mean(0), mpc.start(persist=False)
        action = np.where(
            np.isfinite(found := run(middle)) & ~run.infeasible[:, None], found, np.nan
        )
        end = (apart(action, u[0]) > apart(action, u[1])).astype(int), np.arange(len(middle))
        z[end], u[end] = middle, action
    order = np.argsort(-apart(*u), kind="stable")[: np.count_nonzero(apart(*u) >= _JUMP)]
    return z[:, order], u[:, order]


def _plane(errors: Array, spread: Array) -> list[float] | None:
    """The plane · (1, e) = 0 that most of the points e lie on, by trying some of them at a time."""
    varied, rng = spread > 0, np.random.default_rng(0)
    points, size = errors[:, varied] / spread[varied], int(varied.sum())
    if len(points) < 2 * size:
        return None

    def through(some: Array) -> Array:
        normal = np.linalg.svd(some - some.mean(0))[2][-1]
        return np.r_[-normal @ some.mean(0), normal]

    def near(plane: Array) -> Array:
        return np.abs(plane[0] + points @ plane[1:]) < _NEAR

    tried = (through(rng.permutation(points)[:size]) for _ in range(_TRIES))
    fitted, plane = through(points[max(map(near, tried), key=np.sum)]), np.zeros(len(spread) + 1)
    plane[np.r_[True, varied]] = fitted / np.r_[1, spread[varied]]
    return plane.tolist()


def find_jump(mpc: Mpc, states: Array, inputs: Array) -> Jump | None:
    """The largest jump between some labelled states, and the `plane` on which most jumps lie."""
    model, terminal = mpc.problem.model, mpc.problem.terminal
    z, u = _jumps(mpc, states, inputs)
    origin = terminal.at(z[0][:, model.parameters])[0]
    errors = model.wrap(z[0] - origin)
    # Where an error wraps, the kernel law jumps by itself.
    own = ~((model.periods > 0) & (np.abs(errors) > 0.49 * model.periods)).any(1)
    if not own.any():
        return None
    z, u = z[:, own][:, 0], u[:, own][:, 0]
    i = int(np.abs((u[0] - u[1]) / terminal.u_scale).argmax())
    text = (
        f"The MPC law jumps near {model.show(z[0])}: neighbouring states there have "
        f"{model.inputs[i]} = {u[0, i]:.4g} and {model.inputs[i]} = {u[1, i]:.4g}."
    )
    plane = _plane(errors[own], np.ptp(states, axis=0))
    return Jump(states=z.tolist(), inputs=u.tolist(), text=text, plane=plane)
