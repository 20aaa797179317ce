"""The observer's equations. With ξ the states, the estimated constants and the sensors' biases b:

    ξ̂ = ξ⁻ + L (y − h(ξ⁻) − N b⁻)       correct
    ξ⁻ = f(ξ̂, u)                        predict, with the input that was applied

Estimated constants are kept in their ranges. Where the model runs ahead of the plant, a reading is
compared with the prediction of that many steps ago, and the correction is carried forward.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.wrapping import wrapped_expression
from kernelmpc.model.delay_lines import DelayLines
from kernelmpc.model.estimator_gains import FIRST_READINGS, Gains, prediction
from kernelmpc.model.estimator_linear import Linearised, slope_at_target, tracked_values
from kernelmpc.model.estimator_prediction import assumed_start, predicted_argument
from kernelmpc.model.functions import clip
from kernelmpc.model.problem import Problem

Count = Callable[[int], ca.SX]


def _times(matrix: Array, vector: ca.SX) -> ca.SX:
    return ca.densify(ca.sparsify(ca.DM(matrix)) @ vector)


class Observer:
    """The steps from one estimate to the next.

    An estimate is z, the biases, the predicted readings and, for a varying gain, the last z and u.

    Attributes:
        size: that of an estimate.
        counted_readings: from this count of readings on, the gain is the steady one.
    """

    def __init__(self, problem: Problem, system: Linearised, gains: Gains) -> None:
        self._problem, self._system, self._gains = problem, system, gains
        self._model = model = problem.model
        self._leads = [model.leads.get(name, 0) for name in model.sensor_names]
        self._lines, last = DelayLines(self._leads), model.nz + model.nu if gains.varying else 0
        self._cuts = np.cumsum([0, model.nz, system.biases.shape[1], len(self._lines), last])
        self.size = int(self._cuts[-1])
        self.counted_readings = max(self._gains.first, default=FIRST_READINGS)

    def _parts(self, estimate: ca.SX) -> list[ca.SX]:
        return [ca.SX(part) for part in ca.vertsplit(estimate, self._cuts.tolist())]

    def _sensed(self, z: ca.SX) -> ca.SX:
        return ca.substitute(self._model.sensors, self._model.z, z)

    def first_guess(self, known: ca.SX, measured: ca.SX) -> ca.SX:
        """The estimate before any correction: the start that fits what is known.

        Args:
            known: z, of which the told parameters and the past inputs are taken.
            measured: the readings, which are taken if they are the states themselves.
        """
        model, z = self._model, ca.SX(known)
        z[self._system.hidden] = assumed_start(self._problem)[self._system.hidden]
        z[: model.nx] = ca.substitute(model.initial_set.states, model.z, z)
        if model.reads_states:
            z[: model.nx] = measured
        for present, at in model.lags.items():
            z[at.tolist()] = z[present]
        _, biases, _, last = self._parts(ca.SX.zeros(self.size))
        last = ca.vertcat(z, self._problem.terminal.offset[0])[: last.numel(), 0]

        def earlier(age: int) -> ca.SX:
            """An integrator that is not at rest has been moving along the dead time."""
            x = ca.substitute(model.initial_set.earlier(age), model.z, z)
            return self._sensed(ca.vertcat(x, z[model.nx :, 0]))

        return ca.vertcat(z, biases, self._lines.filled(earlier), last)

    def caught_up(self, estimate: ca.SX, expected: ca.SX) -> ca.SX:
        """Add what a parameter that is read late has done since it changed."""
        model, slope = self._model, self._system.slope
        z, biases, lines, last = self._parts(estimate)
        for index in model.parameters.tolist():
            if late := model.leads.get(model.arguments[index], 0):
                step, change = np.eye(model.nz)[:, [index]], estimate[index] - expected[index]
                z += _times(np.linalg.matrix_power(slope, late) @ step - step, change)
                c = slope_at_target(self._problem, model.sensors, model.z)
                lines += _times(self._lines.response(slope, c, step, [late] * len(c)), change)
        return ca.vertcat(z, biases, lines, last)

    def innovation(self, estimate: ca.SX, measured: ca.SX) -> ca.SX:
        """The readings less what an estimate expects of them."""
        z, biases, lines, _ = self._parts(estimate)
        expected = self._lines.oldest(lines, self._sensed(z)) + self._biased(z, biases)
        return wrapped_expression(measured - expected, self._periods())

    def corrected(self, estimate: ca.SX, innovation: ca.SX, among_first: Count) -> ca.SX:
        """The estimate after a reading. `among_first(n)` tests whether it is one of the first n."""
        model, system = self._model, self._system
        z, biases, lines, last = self._parts(estimate)
        change = self._correction(innovation, among_first, last)
        limits = dict(zip(model.parameters.tolist(), model.parameter_limits.tolist(), strict=True))
        for index in model.estimated.tolist():
            row, (low, high) = system.hidden.index(index), limits[index]
            change[row] = clip(z[index] + change[row], low, high) - z[index]

        ahead = _times(
            system.scale[:, None] * prediction(self._problem, system) / system.scale, change
        )
        z[system.hidden] += ahead[: len(system.hidden)]
        # A prediction holds no bias, which is added when the reading comes.
        c = system.sizes[:, None] * system.c * (np.arange(len(system.a)) < len(system.hidden))
        moved = self._lines.response(system.a, c, np.diag(1 / system.scale), self._leads)
        biases += ahead[len(system.hidden) :, 0]
        return ca.vertcat(z, biases, lines + _times(moved, change), last)

    def _correction(self, innovation: ca.SX, among_first: Count, last: ca.SX) -> ca.SX:
        gains, system, nz = self._gains, self._system, self._model.nz
        if gains.varying:
            return system.scale * gains.varying(innovation / system.sizes, last[:nz], last[nz:])
        gain = ca.SX(gains.steady)
        for end, early in reversed(gains.first.items()):
            gain = ca.if_else(among_first(end), ca.SX(early), gain)
        return ca.sparsify(gain) @ innovation + ca.SX.zeros(gain.size1())

    def _biased(self, z: ca.SX, biases: ca.SX) -> ca.SX:
        """What the biases add to the readings."""
        model, system = self._model, self._system
        shift = _times(system.sizes[:, None] * system.biases, biases)
        outputs = tracked_values(self._problem)[: min(model.nu, len(self._problem.outputs)), 0]
        if not (model.reads_states and biases.numel()) or ca.is_linear(outputs, model.x):
            return shift
        # The biases leave a curved output alone at the mid-range target only. Two Newton steps
        # along the other directions make that so elsewhere too.
        across = ca.DM(system.sizes[:, None] * system.unbiased.T)
        outputs = outputs / self._problem.size(outputs)
        at = ca.Function("at", [model.z], [outputs, ca.jacobian(outputs, model.x) @ across])
        for _ in range(2):
            value, slope = at(ca.vertcat(z[: model.nx] + shift, z[model.nx :]))
            normal = slope.T @ slope + 1e-6 * ca.SX.eye(across.size2())
            shift -= across @ ca.solve(normal, slope.T @ (value - at(z)[0]))
        return shift

    def _periods(self) -> Array:
        """A sensor that follows a periodic state turn for turn is periodic too."""
        model, z = self._model, self._problem.terminal.origin[0][:, None]
        read = ca.Function("read", [model.z], [model.sensors])
        turns = np.abs(read(z + np.diag(model.periods)).full() - read(z).full()).max(1)
        return np.where(turns > 1e-6 * self._system.sizes, turns, 0)

    def predicted(self, estimate: ca.SX) -> ca.SX:
        """The next estimate before its reading, in the model's u."""
        model, (z, biases, lines, last) = self._model, self._parts(estimate)
        after = ca.substitute(predicted_argument(self._problem), model.z, z)
        last = ca.vertcat(z, model.u)[: last.numel(), 0]
        return ca.vertcat(after, biases, self._lines.shifted(lines, self._sensed(z)), last)
