"""What turns readings into the law's argument: remembered inputs and, with sensors, an estimator.

The estimator predicts with the nonlinear model, and corrects with Kalman gains of its
linearisation at the target. The first few readings have gains of their own, which make use of the
initial set. The later ones share the steady gain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from kernelmpc.base.arrays import Array
from kernelmpc.base.errors import ProblemError
from kernelmpc.controller.step import StepFunction
from kernelmpc.controller.wrapping import wrapped_expression
from kernelmpc.mpc.problem import Problem
from kernelmpc.native.instructions import record

_FIRST_GAINS = 3
# In scales: the noise of a perfect sensor, and the made-up process noises to choose from.
_LEAST_NOISE, _DRIFTS = 1e-5, np.geomspace(1e-7, 1, 36)
# The states' made-up noise, as a share of that of the estimated constants.
_SHARES = (1, 0.1, 0.01, 0.001)
# The estimate's error must fall by this factor in a third of the MPC's horizon.
_DECAY = 0.1


@dataclass(frozen=True)
class Memory:
    """A `StepFunction` as CasADi expressions, in `memory`, `y`, `read` and the model's z and u."""

    readings: list[str]
    initial: Array
    memory: Any
    y: Any
    read: Any
    observe: Any
    coast: Any
    remember: Any

    @property
    def remember_reading(self) -> Any:
        """`remember` after a reading that was used."""
        return ca.substitute(self.remember, self.read, ca.SX(1))


def _check_observable(problem: Problem, hidden: list[int], a: Array, c: Array) -> None:
    """Grow the space that the readings span, one orthogonal block at a time."""
    seen, block = np.zeros((0, len(a))), c
    while len(block):
        block = block - block @ seen.T @ seen
        _, values, rows = np.linalg.svd(block, full_matrices=False)
        seen, block = np.r_[seen, rows[values > 1e-9]], rows[values > 1e-9] @ a
    if len(seen) < len(a):
        unseen = 1 - (seen**2).sum(0)
        names = [
            problem.model.arguments[hidden[i]] for i in np.flatnonzero(unseen > unseen.max() / 2)
        ]
        cause = (
            f"near the target, these sensors cannot tell {' or '.join(names)}. Add one that can."
        )
        raise ProblemError(("sensors",), cause)


def _gain(covariance: Array, c: Array, noise: Array) -> Array:
    return np.linalg.solve(c @ covariance @ c.T + noise, c @ covariance).T


def _wander(
    problem: Problem, hidden: list[int], a: Array, c: Array, noise: Array
) -> Callable[[Array], float]:
    """From a gain to the cost of the states' wandering that sensor noise causes under the LQR.

    Without an LQR, the variance of the estimate's error stands in.
    """
    model, terminal, moving = problem.model, problem.terminal, problem.model.moving.tolist()
    x, n = model.z[moving], len(moving) * (terminal.K is not None)
    after, law = model.nominal_next[moving], problem.local_law
    pairs = (after, x), (after, model.u), (law, x), (law, model.z[hidden])
    parts = [*(ca.jacobian(*pair) for pair in pairs), ca.hessian(problem.smooth_cost, x)[0]]
    at_target = ca.Function("parts", [model.z, model.u], parts)(
        terminal.origin[0], terminal.offset[0]
    )
    plant, b, k, k_hidden, weights = (part.full() for part in at_target)
    closed, pushed = (plant + b @ k)[:n, :n], (b @ k_hidden * terminal.z_scale[hidden])[:n]

    def wander(gain: Array) -> float:
        into, kept = np.r_[pushed, a], np.eye(len(a)) - gain @ c
        loop = np.c_[np.r_[closed, np.zeros((len(a), n))], into @ kept]
        variance = solve_discrete_lyapunov(loop, into @ gain @ noise @ gain.T @ into.T)
        return float(np.sum(weights * variance[:n, :n]) if n else np.trace(variance))

    return wander


def _best_process(
    problem: Problem, hidden: list[int], a: Array, c: Array, known: Array, noise: Array
) -> Array:
    """The process noise whose gain is fast enough, and holds the states stillest."""
    model, tried = problem.model, []
    for drift, share in product(_DRIFTS, _SHARES if len(model.estimated) else [1]):
        process = known + np.diag(np.where(np.arange(len(a)) < model.nx, share, 1) * drift) ** 2
        try:
            gain = _gain(solve_discrete_are(a.T, c.T, process, noise), c, noise)
        except (np.linalg.LinAlgError, ValueError):
            continue
        tried.append((np.abs(np.linalg.eigvals(a - a @ gain @ c)).max(), process, gain))
    if not tried or (fastest := min(entry[0] for entry in tried)) >= 1:
        raise ProblemError(("sensors",), "no stable estimator was found. Add a sensor.")

    wanted = max(_DECAY ** (3 / model.spec.mpc.horizon), fastest**0.6)
    wander = _wander(problem, hidden, a, c, noise)
    return min((entry for entry in tried if entry[0] <= wanted), key=lambda e: wander(e[2]))[1]


def _gains(problem: Problem, hidden: list[int]) -> list[Array]:
    """The gain of each of the first readings, and then the steady one."""
    model, terminal = problem.model, problem.terminal
    x, scale = model.z[hidden], terminal.z_scale[hidden]
    pairs = (model.next[hidden], x), (model.next[hidden], model.w), (model.sensors, x)
    slopes = ca.Function("slopes", [model.z, model.u, model.w], [ca.jacobian(*p) for p in pairs])
    a, g, c = (
        part.full() for part in slopes(terminal.origin[0], terminal.offset[0], model.nominal_w)
    )
    sizes = problem.size(model.sensors)
    a, c = a * scale / scale[:, None], c * scale / sizes[:, None]
    g = g * np.ptp(model.unknown_ranges, axis=1) * ~model.shifting / scale[:, None]
    _check_observable(problem, hidden, a, c)
    noise = np.diag(np.maximum(model.sensor_noise / sizes, _LEAST_NOISE) ** 2 / 3)

    process = _best_process(problem, hidden, a, c, g @ g.T / 12, noise)
    steady = _gain(solve_discrete_are(a.T, c.T, process, noise), c, noise)

    ends = problem.starts(np.array([np.zeros(model.nz), np.ones(model.nz)]))[:, hidden]
    covariance, gains = np.diag((np.ptp(ends, axis=0) / scale) ** 2 / 12) + process, []
    for _ in range(_FIRST_GAINS):
        gains.append(_gain(covariance, c, noise))
        covariance = a @ (covariance - gains[-1] @ c @ covariance) @ a.T + process
    return [np.where(abs(k) < 1e-9, 0, k) * scale[:, None] / sizes for k in [*gains, steady]]


def _sensor_periods(problem: Problem) -> Array:
    """A sensor that follows a periodic state turn for turn is periodic too."""
    model = problem.model
    read = ca.Function("read", [model.z], [model.sensors])
    z = problem.terminal.origin[0][:, None]
    turns = np.abs(read(z + np.diag(model.periods)).full() - read(z).full()).max(1)
    return np.where(turns > 1e-6 * problem.size(model.sensors), turns, 0)


def _corrected(problem: Problem, z: Any, tick: Any, measured: Any) -> Any:
    model = problem.model
    hidden = [*range(model.nx), *model.estimated.tolist()]
    innovation = measured - ca.substitute(model.sensors, model.z, z)
    innovation = wrapped_expression(innovation, _sensor_periods(problem))
    *first, correction = (ca.sparsify(ca.DM(gain)) @ innovation for gain in _gains(problem, hidden))
    for k, early in enumerate(first):
        correction = ca.if_else(ca.floor(tick) == k, early, correction)
    corrected = ca.SX(z)
    corrected[hidden] = z[hidden] + correction
    return corrected


def _with_first_inputs(problem: Problem, z: Any, tick: Any) -> Any:
    """Before the first tick, an input with no stated `initial` has been at its target."""
    model, z = problem.model, ca.SX(z)
    rest = problem.terminal.schedule.expression(
        problem.terminal.offset, z[model.parameters.tolist(), 0]
    )
    for i, places in zip(model.remembered.tolist(), model.history, strict=True):
        if model.spec.inputs[model.inputs[i]].initial is None:
            for at in places.tolist():
                z[at] = ca.if_else(tick == 0, rest[i], z[at])
    return z


def memory_of(problem: Problem) -> Memory:
    """The memory holds the argument that is expected next, and counts the first ticks.

    Raises:
        ProblemError: the sensors cannot tell a state.
    """
    model, sensors = problem.model, len(problem.model.sensor_names)
    told = [int(i) for at in model.previews for i in at if i not in model.estimated]
    told = told if sensors else [*range(model.nx), *told]
    memory, y = ca.SX.sym("memory", model.nz + 1), ca.SX.sym("y", sensors + len(told))
    expected, tick = memory[: model.nz], memory[model.nz]

    z = ca.SX(expected)
    z[told, 0] = y[sensors:, 0]
    z, coast = (_with_first_inputs(problem, each, tick) for each in (z, expected))
    after = ca.SX(model.nominal_next)
    if sensors:
        z = _corrected(problem, z, tick, y[:sensors])
    else:
        # With no reading to go by, the input is brought to its target.
        after[: model.nx] = model.x
        coast[: model.nx] = ca.substitute(model.z - problem.error, model.z, coast)[: model.nx]
    # The first gains are made for readings in a row, so a gap among them starts them over.
    read = ca.SX.sym("read")
    later = ca.if_else(
        ca.logic_or(read, tick == _FIRST_GAINS), ca.fmin(ca.floor(tick) + 1, _FIRST_GAINS), 0.5
    )
    return Memory(
        [*model.sensor_names, *(model.arguments[i] for i in told)],
        np.r_[problem.starts(np.full((1, model.nz), 0.5))[0], 0],
        memory,
        y,
        read,
        z,
        coast,
        ca.vertcat(after, later),
    )


def readings(problem: Problem, memory: Memory) -> Any:
    """y, in the true z and the unknowns w."""
    model = problem.model
    told = memory.readings[len(model.sensor_names) :]
    return ca.vertcat(model.readings, *(model.z[model.arguments.index(name)] for name in told))


def loop_of(problem: Problem) -> StepFunction:
    """The memory as a controller stores it."""
    model, memory = problem.model, memory_of(problem)
    return StepFunction(
        tuple(memory.readings),
        memory.initial,
        record([memory.memory, memory.y], memory.observe),
        record([memory.memory], memory.coast),
        record([memory.memory, model.z, model.u, memory.read], memory.remember),
    )
