"""The estimator's gains.

The candidates are Kalman filters for a range of process noises. The one that is taken moves the
law's input least by its errors, in the sum of squares over a run. A fast gain passes on sensor
noise. A slow one is late after the start, after a knock to the states, and after a step in an
estimated constant. An offset-free file expects model errors, so there a gain that they could
destabilise is penalised too. A file that states its errors has the candidates tried on them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import ProblemError
from kernelmpc.model.estimator_exact import ExactReadings
from kernelmpc.model.estimator_kalman import NoKalmanFilter, first_gains, steady_filter
from kernelmpc.model.estimator_linear import Linearised, detectable_part, slope_at_target
from kernelmpc.model.estimator_robustness import small_gain
from kernelmpc.model.problem import Problem

# The counts of readings at which the gain changes, until it is the steady one.
_SHORT_START, _LONG_START = (1, 2, 3), (1, 2, 3, 4, 6, 9, 14, 21, 32)
FIRST_READINGS = _SHORT_START[-1]
# A long start makes the C larger, so its cost is multiplied by this.
_LONG_PRICE = 2
# The process noises that are tried: their standard deviation on the constants, in scales, and that
# on the states as a multiple of it.
_DRIFTS, _RATIOS = np.geomspace(1e-6, 1, 13), (1, 0.1, 0.01, 0.001)
# Where the states are read exactly, the candidates are rates of convergence. The slowest removes
# 95 % of an error within the MPC's horizon and several dead times, but is no faster than this.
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


# From candidates in the user's units to which of them do well enough on the drawn plants.
Trial = Callable[[list[Gains]], Array]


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


def _summed(step: Array, covariance: Array) -> Array:
    """Σ stepᵏ covariance stepᵏᵀ over the first 1024 steps, by doubling."""
    for _ in range(10):
        covariance, step = covariance + step @ covariance @ step.T, step @ step
    return covariance


class _Choice:
    """The candidates and their costs, in scales.

    The filter is that of the detectable part of ξ, whose orthonormal basis is `_basis`.
    """

    def __init__(self, problem: Problem, system: Linearised) -> None:
        self._problem, self._system = problem, system
        self._basis = basis = detectable_part(system)
        self._a, self._c, g = basis.T @ system.a @ basis, system.c @ basis, basis.T @ system.g
        self._q, self._start = g @ g.T, basis.T @ _initial_covariance(problem, system) @ basis
        noise = np.maximum(problem.model.sensor_noise / system.sizes, _LEAST_NOISE)
        self._r, self._to_input = np.diag(noise**2 / 3), _input_errors(problem, system)
        self._estimated = _estimated(problem, system)

    def in_units(self, gain: Array) -> Array:
        system = self._system
        return np.where(abs(gain) < 1e-9, 0, gain) * system.scale[:, None] / system.sizes

    def kalman_filters(self, *, calmer: bool) -> list[Gains]:
        """Each with a gain for every one of the first readings.

        Args:
            calmer: also those that do not take the uncertain constants for process noise.
        """
        model, basis, size = self._problem.model, self._basis, len(self._basis)
        constants = np.arange(size) >= size - self._system.constants
        # Behind a dead time, the first readings are of the plant at rest, and hold only noise.
        leads = np.array([model.leads.get(name, 0) for name in model.sensor_names])
        cs = [self._c * (leads <= reading)[:, None] for reading in range(_LONG_START[-1])]
        pushes = basis.T @ self._system.g[:, ~model.held]
        stated = [self._q, pushes @ pushes.T][: 1 + calmer]
        filters, failures = [], []
        for known, drift, ratio in product(stated, _DRIFTS, _RATIOS if constants.any() else [1]):
            g = basis.T * drift * np.where(constants, np.where(self._estimated, 1, _KNOCK), ratio)
            q = known + g @ g.T
            try:
                steady = steady_filter(self._a, self._c, q, self._r).gain
            except NoKalmanFilter as error:
                # At the ends of the range of noises, the equation may be too ill-conditioned.
                failures.append(error)
                continue
            first = first_gains(self._a, cs, q, self._r, self._start + q)
            filters.append(Gains(dict(enumerate(first, 1)), steady).mapped(basis.__matmul__))
        if not filters:
            cause = f"there is no Kalman filter for these sensors: {failures[-1]}. Add a sensor."
            raise ProblemError(("sensors",), cause)
        return filters

    def _cost(self, candidate: Gains) -> float:
        """The sum of the squared errors of the input."""
        a, c, r, basis = self._a, self._c, self._r, self._basis
        gains, weights = candidate.mapped(basis.T.__matmul__), self._to_input @ basis
        # If the first reading gives the states, the constants' errors count as their steps.
        covariance = self._start * (not self._problem.model.reads_states)
        early, left = np.zeros_like(a), np.eye(len(a)) - gains.steady @ c
        if np.abs(np.linalg.eigvals(left @ a)).max(initial=0) >= 1:
            return np.inf
        for reading in range(max(gains.first, default=0)):
            gain = next(gain for end, gain in gains.first.items() if reading < end)
            stays = np.eye(len(a)) - gain @ c
            corrected = stays @ covariance @ stays.T + gain @ r @ gain.T
            covariance = a @ corrected @ a.T
            if reading >= FIRST_READINGS:
                early += corrected
        events = basis.T * np.where(self._estimated, 1 / 3, _KNOCK**2) @ basis + _STEPS * self._q
        entering = (
            left @ (covariance + events) @ left.T + _STEPS * gains.steady @ r @ gains.steady.T
        )
        errors = np.trace(weights @ (early + _summed(left @ a, entering)) @ weights.T)
        return float(errors) * (_LONG_PRICE if len(gains.first) > FIRST_READINGS else 1)

    def best(self, candidates: list[Gains], trial: Trial | None = None) -> int:
        """Which candidate costs least, of those that pass the trial."""
        problem, costs = self._problem, np.array([self._cost(gains) for gains in candidates])
        if not (stable := np.flatnonzero(np.isfinite(costs))).size:
            raise ProblemError(("sensors",), "no stable estimator was found. Add a sensor.")
        if problem.model.spec.offset_free and problem.terminal.K is not None:
            peak = small_gain(problem, self._system, self._to_input)
            costs *= [max(1, peak(each.steady) / _SAFE_PEAK) ** _PEAK_POWER for each in candidates]
        if trial:
            stable = stable[trial([candidates[i].mapped(self.in_units) for i in stable])]
        return int(stable[np.nanargmin(costs[stable])])


def estimator_gains(problem: Problem, system: Linearised, trial: Trial | None = None) -> Gains:
    """The best candidate, in the user's units.

    Raises:
        ProblemError: no candidate is stable.
    """
    model, choice = problem.model, _Choice(problem, system)
    if not model.reads_states:
        filters = choice.kalman_filters(calmer=bool(trial))
        chosen = filters[choice.best([each.held(_SHORT_START) for each in filters], trial)]
        # The first gains are too high to be robust, so a file that expects model errors has few.
        ends = [_SHORT_START] if model.spec.offset_free or trial else [_SHORT_START, _LONG_START]
        starts = [chosen.held(each) for each in ends]
        return starts[choice.best(starts)].mapped(choice.in_units)
    exact, steps = ExactReadings(problem, system), model.spec.mpc.horizon + 30 * model.delay_spread
    rates = np.geomspace(min(_SLOWEST_RATE, 3 / steps), 1, 12).tolist()
    rate = rates[choice.best([Gains({}, exact.gain(rate)) for rate in rates], trial)]
    varying = None if exact.gain_suffices(rate) else partial(exact.correction, rate)
    return Gains({}, choice.in_units(exact.gain(rate)), varying)
