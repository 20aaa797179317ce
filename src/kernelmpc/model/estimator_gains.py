"""The estimator's gains.

The steady gain is the candidate with which estimation errors move the law's input least, in the
sum of squares over a run. A fast gain passes on sensor noise. A slow one is late after the start,
after a knock to the states, and after a step in an estimated constant. An offset-free file expects
model errors, so there a gain that they could destabilise is penalised too.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product

import casadi as ca
import numpy as np
from scipy.linalg import solve_discrete_are

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import ProblemError
from kernelmpc.model.estimator_exact import ExactReadings
from kernelmpc.model.estimator_linear import Linearised, detectable_part, slope_at_target
from kernelmpc.model.estimator_robustness import small_gain
from kernelmpc.model.problem import Problem

# The counts of readings at which the gain changes, until it is the steady one.
_SHORT_START, _LONG_START = (1, 2, 3), (1, 2, 3, 4, 6, 9, 14, 21, 32)
FIRST_READINGS = _SHORT_START[-1]
# A long start makes the C larger, so its cost is multiplied by this.
_LONG_PRICE = 2
# The candidates: Kalman gains for this process noise on the constants, in scales, and this share
# of it on the states.
_DRIFTS, _SHARES = np.geomspace(1e-6, 1, 13), (1, 0.1, 0.01, 0.001)
# Where the states are read exactly, the candidates are rates of convergence. The slowest removes
# 95 % of an error within the MPC's horizon, but is no faster than this.
_SLOWEST_RATE = 0.1
# The run: its steps, and the standard deviation of the knock, in scales.
_STEPS, _KNOCK = 3000, 0.01
# The least noise that a reading is taken to have, in scales.
_LEAST_NOISE = 1e-3
# A small-gain peak above the first number multiplies the cost by their ratio to this power.
_SAFE_PEAK, _PEAK_POWER = 0.9, 8


@dataclass(frozen=True)
class Gains:
    """From the innovation to the correction of ξ, in the user's units: each (ξ, readings).

    Attributes:
        first: those that make use of the initial set, by the count of readings at which each ends.
        varying: `ExactReadings.correction`, if the plant is too nonlinear for `steady`.
    """

    first: dict[int, Array]
    steady: Array
    varying: Callable[[ca.SX, ca.SX, ca.SX], ca.SX] | None = None

    def held(self, ends: tuple[int, ...]) -> "Gains":
        """From a gain for each reading, one for each stretch of them: that of its middle."""
        first = {end: self.first[(begin + end + 1) // 2] for begin, end in pairwise((0, *ends))}
        return Gains(first, self.steady)

    def mapped(self, convert: Callable[[Array], Array]) -> "Gains":
        return Gains({end: convert(gain) for end, gain in self.first.items()}, convert(self.steady))


def _kalman_gain(covariance: Array, c: Array, noise: Array) -> Array:
    return np.linalg.solve(c @ covariance @ c.T + noise, c @ covariance).T


def _initial_covariance(problem: Problem, system: Linearised) -> Array:
    """That of ξ over the initial set, given the parameters and the past inputs."""
    initial, hidden = problem.model.initial_set, system.hidden
    slopes = ca.jacobian(initial.z[hidden], initial.unit[hidden])
    function = ca.Function("spread", [initial.unit, initial.target_input], [slopes])
    spread = np.zeros((len(system.a), len(hidden)))
    spread[: len(hidden)] = np.nan_to_num(function(0.5, 0).full(), posinf=0, neginf=0)
    spread /= system.scale[:, None]
    return spread @ spread.T / 12


def prediction(problem: Problem, system: Linearised) -> Array:
    """From a correction of ξ in real time to that of the entries of z, which may run ahead."""
    model, matrix = problem.model, np.eye(len(system.a))
    leads = np.array([model.leads.get(model.arguments[i], 0) for i in system.hidden])
    for lead in set(leads.tolist()) - {0}:
        rows = np.flatnonzero(leads == lead)
        matrix[rows] = np.linalg.matrix_power(system.a, lead)[rows]
    return matrix


def _input_errors(problem: Problem, system: Linearised) -> Array:
    """From an error in ξ to that in the LQR's input, or without an LQR to that in z."""
    hidden, terminal = system.hidden, problem.terminal
    ahead = prediction(problem, system)[: len(hidden)]
    if terminal.K is None:
        return ahead
    gain = slope_at_target(problem, problem.local_law, problem.model.z[hidden])
    return gain * system.scale[: len(hidden)] / terminal.u_scale[:, None] @ ahead


def _estimated(problem: Problem, system: Linearised) -> Array:
    """Which entries of ξ are estimated parameters."""
    places = np.r_[system.hidden, np.full(system.biases.shape[1], -1)]
    return np.isin(places, problem.model.estimated)


def _kalman_candidates(
    problem: Problem, system: Linearised, kept: Array, noise: Array
) -> Iterator[Gains]:
    """For each made-up process noise, the Kalman filter's gains, reading by reading."""
    a, c, g = kept.T @ system.a @ kept, system.c @ kept, kept.T @ system.g
    initial = _initial_covariance(problem, system)
    sizes = np.where(_estimated(problem, system), 1, _KNOCK)
    constants = np.arange(len(sizes)) >= len(sizes) - system.constants
    # Behind a dead time, the first readings are of the plant at rest, and hold nothing but noise.
    model = problem.model
    leads = np.array([model.leads.get(name, 0) for name in model.sensor_names])
    for drift, share in product(_DRIFTS, _SHARES if constants.any() else [1]):
        made_up = kept.T * drift * np.where(constants, sizes, share)
        process, gains = g @ g.T + made_up @ made_up.T, []
        covariance = kept.T @ initial @ kept + process
        for reading in range(_LONG_START[-1]):
            gains.append(_kalman_gain(covariance, c * (leads <= reading)[:, None], noise))
            covariance = a @ (covariance - gains[-1] @ c @ covariance) @ a.T + process
        with suppress(np.linalg.LinAlgError, ValueError):
            steady = _kalman_gain(solve_discrete_are(a.T, c.T, process, noise), c, noise)
            yield Gains(dict(enumerate(gains, 1)), steady).mapped(kept.__matmul__)


def _summed(step: Array, covariance: Array) -> Array:
    """Σ stepᵏ covariance stepᵏᵀ over the first 1024 steps, by doubling."""
    for _ in range(10):
        covariance, step = covariance + step @ covariance @ step.T, step @ step
    return covariance


def _best(
    problem: Problem, system: Linearised, kept: Array, noise: Array, candidates: list[Gains]
) -> int:
    """Which candidate costs least."""
    model, to_input = problem.model, _input_errors(problem, system)
    a, c, g = kept.T @ system.a @ kept, system.c @ kept, kept.T @ system.g
    initial = kept.T @ _initial_covariance(problem, system) @ kept
    if model.reads_states:
        # The first reading gives the states, and the constants' errors count as their steps.
        initial = np.zeros_like(initial)
    steps = np.where(_estimated(problem, system), 1 / 3, _KNOCK**2)
    events, weights = kept.T * steps @ kept + _STEPS * g @ g.T, to_input @ kept

    def cost(candidate: Gains) -> float:
        gains = candidate.mapped(kept.T.__matmul__)
        steady, covariance, early = gains.steady, initial, np.zeros_like(initial)
        left = np.eye(len(a)) - steady @ c
        if np.abs(np.linalg.eigvals(left @ a)).max(initial=0) >= 1:
            return np.inf
        for reading in range(max(gains.first, default=0)):
            gain = next(gain for end, gain in gains.first.items() if reading < end)
            stays = np.eye(len(a)) - gain @ c
            corrected = stays @ covariance @ stays.T + gain @ noise @ gain.T
            covariance = a @ corrected @ a.T
            if reading >= FIRST_READINGS:
                early += corrected
        entering = left @ (covariance + events) @ left.T + _STEPS * steady @ noise @ steady.T
        errors = np.trace(weights @ (early + _summed(left @ a, entering)) @ weights.T)
        return float(errors) * (_LONG_PRICE if len(gains.first) > FIRST_READINGS else 1)

    costs = np.array([cost(gains) for gains in candidates])
    if not np.isfinite(costs).any():
        raise ProblemError(("sensors",), "no stable estimator was found. Add a sensor.")
    if model.spec.offset_free and problem.terminal.K is not None:
        peak = small_gain(problem, system, to_input)
        costs *= [max(1, peak(gains.steady) / _SAFE_PEAK) ** _PEAK_POWER for gains in candidates]
    return int(np.nanargmin(costs))


def estimator_gains(problem: Problem, system: Linearised) -> Gains:
    """Raises `ProblemError` if no candidate is stable."""
    model, kept = problem.model, detectable_part(system)
    noise = np.diag(np.maximum(model.sensor_noise / system.sizes, _LEAST_NOISE) ** 2 / 3)

    def in_units(gain: Array) -> Array:
        return np.where(abs(gain) < 1e-9, 0, gain) * system.scale[:, None] / system.sizes

    if not model.reads_states:
        candidates = list(_kalman_candidates(problem, system, kept, noise))
        short = [candidate.held(_SHORT_START) for candidate in candidates]
        chosen = _best(problem, system, kept, noise, short)
        # The first gains are too high to be robust, so a file that expects model errors has few.
        ends = [_SHORT_START] if model.spec.offset_free else [_SHORT_START, _LONG_START]
        starts = [candidates[chosen].held(each) for each in ends]
        return starts[_best(problem, system, kept, noise, starts)].mapped(in_units)
    exact = ExactReadings(problem, system)
    rates = np.geomspace(min(_SLOWEST_RATE, 3 / model.spec.mpc.horizon), 1, 12).tolist()
    candidates = [Gains({}, exact.gain(rate)) for rate in rates]
    rate = rates[_best(problem, system, kept, noise, candidates)]
    varying = None if exact.gain_suffices(rate) else partial(exact.correction, rate)
    return Gains({}, in_units(exact.gain(rate)), varying)
