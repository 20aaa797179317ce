"""What the estimator must find, as a linear system at the target, and whether the sensors tell it.

Zero offset under any model error takes as many integrating disturbances as there are readings
(Pannocchia and Rawlings, 2003). The loads and the estimated constants supply some. The rest are
biases on the readings, in directions that leave the tracked quantities alone. At a steady state
the innovation is then 0, so a tracked quantity reads what the model says of it. The law never
sees a bias, and the target does not depend on one.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.linalg import block_diag, null_space, orth

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import ProblemError
from kernelmpc.model.equations import column
from kernelmpc.model.problem import Problem

# In scales: what counts as 0 in a rank test, and as a share of a direction.
_RANK, _SHARE = 1e-9, 1e-6


@dataclass(frozen=True)
class Linearised:
    """ξ⁺ = a ξ + g w and y = c ξ, with ξ = (hidden entries of z, biases), all in their scales.

    Attributes:
        hidden: the indices in z of the states, their past values and the estimated parameters.
        constants: how many entries at the end of ξ never move: the parameters and the biases.
        scale, sizes: the scale of each entry of ξ, and of each reading.
        g: for a w of variance 1.
        biases: (readings, biases), the directions in which these move the readings.
        unbiased: rows that span the combinations of readings that no bias moves.
        slope: (nz, nz), ∂z⁺/∂z in the user's units.
    """

    hidden: list[int]
    constants: int
    scale: Array
    sizes: Array
    a: Array
    g: Array
    c: Array
    biases: Array
    unbiased: Array
    slope: Array


def slope_at_target(problem: Problem, value: ca.SX, v: ca.SX) -> Array:
    """∂value/∂v at the target in mid-range, in the user's units."""
    model, terminal = problem.model, problem.terminal
    function = ca.Function("slope", [model.z, model.u, model.w], [ca.jacobian(value, v)])
    return np.asarray(function(terminal.origin[0], terminal.offset[0], model.nominal_w).full())


def tracked_values(problem: Problem) -> ca.SX:
    """The states and outputs that the user cares about, those with a stated target first."""
    stated = problem.model.spec.states | problem.model.spec.outputs
    ranks = {name: item.target in (None, "free") for name, item in stated.items()}
    outputs = sorted(problem.outputs, key=lambda output: ranks.get(output.name, True))
    return column(output.value for output in outputs)


def _unit_rows(matrix: Array) -> Array:
    return matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300)


def _unbiased(a: Array, c: Array, tracked: Array) -> Array:
    """Combinations of readings that together tell the steady states of the model apart.

    The tracked quantities that the sensors measure come first, and then single sensors.
    """
    steady = c @ null_space(_unit_rows(a - np.eye(len(a))), _RANK)
    tracked = _unit_rows(tracked)
    rows = tracked @ np.linalg.pinv(c, _RANK)
    rows = _unit_rows(rows[np.linalg.norm(rows @ c - tracked, axis=1) < _SHARE])
    by_reach = np.eye(len(c))[np.argsort(-np.linalg.norm(steady, axis=1), kind="stable")]
    chosen = np.zeros((0, len(c)))
    for row in (*rows, *by_reach):
        if np.linalg.matrix_rank(np.r_[chosen, [row]] @ steady, _SHARE) > len(chosen):
            chosen = np.r_[chosen, [row]]
    return chosen


def linearise(problem: Problem) -> Linearised:
    model = problem.model
    past_states = [i for state, at in model.lags.items() if state < model.nx for i in at.tolist()]
    hidden = [*range(model.nx), *past_states, *model.estimated.tolist()]
    scale, sizes = problem.terminal.z_scale[hidden], problem.size(model.sensors)
    slope = slope_at_target(problem, model.next, model.z)
    a = slope[np.ix_(hidden, hidden)] * scale / scale[:, None]
    c = slope_at_target(problem, model.sensors, model.z[hidden]) * scale / sizes[:, None]
    spread = np.ptp(model.unknown_ranges, axis=1) / np.sqrt(12) * ~model.shifting
    g = slope_at_target(problem, model.next[hidden], model.w) * spread / scale[:, None]
    if not all(np.isfinite(matrix).all() for matrix in (a, g, c)):
        cause = "the estimator needs a finite slope of the plant and the sensors at the target"
        raise ProblemError(("sensors",), cause)

    unbiased = np.eye(len(c))
    if model.spec.offset_free:
        tracked = slope_at_target(problem, tracked_values(problem), model.z[hidden]) * scale
        unbiased = _unbiased(a, c, tracked)
    biases = null_space(np.r_[unbiased, np.zeros((1, len(c)))])
    count = biases.shape[1]
    return Linearised(
        hidden=hidden,
        constants=len(model.estimated) + count,
        scale=np.r_[scale, np.ones(count)],
        sizes=sizes,
        a=block_diag(a, np.eye(count)),
        g=np.r_[g, np.zeros((count, g.shape[1]))],
        c=np.c_[c, biases],
        biases=biases,
        unbiased=unbiased,
        slope=slope,
    )


def _unseen_modes(a: Array, c: Array) -> Array:
    """Columns that span some modes which neither die out nor show in a reading (the PBH test)."""
    for pole in (1, *(pole for pole in np.linalg.eigvals(a) if abs(pole) >= 1 - _RANK)):
        _, values, rows = np.linalg.svd(np.r_[a - pole * np.eye(len(a)), c])
        if len(modes := rows[values < _RANK]):
            return orth(np.r_[modes.real, modes.imag].T, _SHARE)
    return np.zeros((len(a), 0))


def detectable_part(system: Linearised) -> Array:
    """Orthonormal columns that span all of ξ but the unseen modes that do not die out."""
    kept = np.eye(len(system.a))
    while kept.size and (unseen := _unseen_modes(kept.T @ system.a @ kept, system.c @ kept)).size:
        kept = kept @ null_space(unseen.T)
    return kept


def check_detectable(problem: Problem, system: Linearised) -> list[str]:
    """Notices about what the sensors cannot tell, if that does no harm.

    Raises:
        ProblemError: something that the sensors cannot tell grows, or moves a tracked quantity
            or a limit.
    """
    model, hidden, kept = problem.model, system.hidden, detectable_part(system)
    if kept.shape[1] == len(kept):
        return []
    unseen = null_space(np.r_[kept.T, np.zeros((1, len(kept)))])
    shares = np.linalg.norm(unseen[: len(hidden)], axis=1)
    moved = [hidden[i] for i in np.flatnonzero(shares > 1e-4 * shares.max())]
    constants = [model.arguments[i] for i in moved if i in model.estimated]
    states = [model.arguments[i] for i in moved if i < model.nx]

    watched = {output.name: output.value for output in problem.outputs}
    watched |= {limit.label: limit.g for limit in problem.limits("state")}
    slopes = slope_at_target(problem, column(watched.values()), model.z[hidden])
    effects = _unit_rows(slopes * system.scale[: len(hidden)]) @ unseen[: len(hidden)]
    harmed = [name for name, row in zip(watched, effects, strict=True) if abs(row).max() > _SHARE]
    if np.abs(np.linalg.eigvals(unseen.T @ system.a @ unseen)).max() > 1 + 1e-4:
        harmed = harmed or states

    if not constants:
        if harmed:
            cause = f"near the target, these sensors cannot tell {' or '.join(states)}"
            raise ProblemError(("sensors",), f"{cause}. Add one that can.")
        return []
    cause = f"the sensors cannot tell {constants[0]}, since it moves no reading at a steady state"
    if len(constants) > 1:
        cause = (
            f"the sensors cannot tell {' and '.join(constants)} apart, since changes in them can "
            "cancel in every reading"
        )
    if not harmed:
        return [f"The estimator finds only what matters to the outputs: {cause}."]
    way_out = f"Add a sensor for {(states or constants)[0]}"
    if set(moved) & set(model.loads.tolist()):
        way_out += ", or set mpc.offset_free: false"
    raise ProblemError(("sensors",), f"{cause}. That moves {', '.join(harmed)} unseen. {way_out}.")
