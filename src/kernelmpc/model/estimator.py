"""What turns readings into the law's argument: remembered values and, if needed, an estimator.

The estimator predicts with the nonlinear model and the input that was applied, so nothing winds
up. It corrects with the gains of `estimator.gains`, and keeps estimated constants in their ranges.
Where the model runs ahead of the plant, it compares each reading with the prediction that it made
that many steps ago, and carries the correction forward to the present.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.instructions import record
from kernelmpc.core.step import StepFunction
from kernelmpc.core.wrapping import wrapped_expression
from kernelmpc.model.blocks import Block
from kernelmpc.model.delay_lines import DelayLines
from kernelmpc.model.estimator_gains import FIRST_READINGS, estimator_gains, prediction
from kernelmpc.model.estimator_linear import (
    check_detectable,
    linearise,
    slope_at_target,
    tracked_values,
)
from kernelmpc.model.functions import clip
from kernelmpc.model.model import Model
from kernelmpc.model.problem import Problem, Terminal


@dataclass(frozen=True)
class Memory:
    """A `StepFunction` as CasADi expressions.

    The memory holds the z that is expected next, a count of the first ticks, and then the rest of
    the estimate, such as the biases and the predictions of readings that have not come yet.

    Attributes:
        readings: the names of the entries of y.
        initial: the memory before the first tick.
        previous: where the memory holds the last value of each input in `model.remembered`.
        memory, y, read, estimate: symbols. `estimate` starts with the model's z.
        observe: the estimate, in `memory` and `y`.
        coast: the estimate without a reading, in `memory`.
        remember: the next memory, in `memory`, `estimate`, the model's u, and `read`, which is 1
            after `observe` and 0 after `coast`.
        notices: what the user should know about the estimator.
    """

    readings: list[str]
    initial: Array
    previous: Array
    memory: ca.SX
    y: ca.SX
    read: ca.SX
    estimate: ca.SX
    observe: ca.SX
    coast: ca.SX
    remember: ca.SX
    notices: list[str]


def _times(matrix: Array, vector: ca.SX) -> ca.SX:
    return ca.densify(ca.sparsify(ca.DM(matrix)) @ vector)


class _Estimator:
    """The steps from one estimate to the next.

    An estimate is z, the biases, the predicted readings and, for a varying gain, the last z and u.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._model = problem, problem.model
        self._system = linearise(problem)
        self.notices = check_detectable(problem, self._system)
        self._gains = estimator_gains(problem, self._system)
        self._leads = [self._model.leads.get(name, 0) for name in self._model.sensor_names]
        self._lines = DelayLines(self._leads)
        model = self._model
        last = model.nz + model.nu if self._gains.varying else 0
        self._cuts = np.cumsum([0, model.nz, self._system.biases.shape[1], len(self._lines), last])
        self.size = int(self._cuts[-1])
        self.counted_readings = max(self._gains.first, default=FIRST_READINGS)

    def _parts(self, estimate: ca.SX) -> list[ca.SX]:
        return [ca.SX(part) for part in ca.vertsplit(estimate, self._cuts.tolist())]

    def _sensed(self, z: ca.SX) -> ca.SX:
        return ca.substitute(self._model.sensors, self._model.z, z)

    def at_first(self, estimate: ca.SX, measured: ca.SX) -> ca.SX:
        """The best guess before the first reading is used: the start that fits the parameters."""
        model, (z, biases, _, last) = self._model, self._parts(estimate)
        z[: model.nx] = ca.substitute(model.initial_set.states, model.z, z)
        if model.reads_states:
            z[: model.nx] = measured
        for present, at in model.lags.items():
            z[at.tolist()] = z[present]
        last = ca.vertcat(z, self._problem.terminal.offset[0])[: last.numel(), 0]
        return ca.vertcat(z, biases, self._lines.filled(self._sensed(z)), last)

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

    def corrected(self, estimate: ca.SX, measured: ca.SX, tick: ca.SX) -> ca.SX:
        model, system = self._model, self._system
        z, biases, lines, last = self._parts(estimate)
        predicted = self._lines.oldest(lines, self._sensed(z)) + self._biased(z, biases)
        innovation = wrapped_expression(measured - predicted, self._periods())
        change = self._correction(innovation, tick, last)
        limits = dict(zip(model.parameters.tolist(), model.parameter_limits.tolist(), strict=True))
        for index in model.estimated.tolist():
            row, (low, high) = system.hidden.index(index), limits[index]
            change[row] = clip(change[row], low - z[index], high - z[index])

        ahead = _times(
            system.scale[:, None] * prediction(self._problem, system) / system.scale, change
        )
        z[system.hidden] += ahead[: len(system.hidden)]
        # A prediction holds no bias, which is added when the reading comes.
        c = system.sizes[:, None] * system.c * (np.arange(len(system.a)) < len(system.hidden))
        moved = self._lines.response(system.a, c, np.diag(1 / system.scale), self._leads)
        biases += ahead[len(system.hidden) :, 0]
        return ca.vertcat(z, biases, lines + _times(moved, change), last)

    def _correction(self, innovation: ca.SX, tick: ca.SX, last: ca.SX) -> ca.SX:
        gains, system, nz = self._gains, self._system, self._model.nz
        if gains.varying:
            return system.scale * gains.varying(innovation / system.sizes, last[:nz], last[nz:])
        change = _times(gains.steady, innovation)
        for end, gain in reversed(gains.first.items()):
            change = ca.if_else(tick < end, _times(gain, innovation), change)
        return change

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

    def rest_after(self, estimate: ca.SX) -> ca.SX:
        """All of the next estimate but z."""
        z, biases, lines, last = self._parts(estimate)
        last = ca.vertcat(z, self._model.u)[: last.numel(), 0]
        return ca.vertcat(biases, self._lines.shifted(lines, self._sensed(z)), last)


def _steady_before(problem: Problem, estimate: ca.SX, tick: ca.SX) -> ca.SX:
    """Fill in the past before the first tick, as the initial set has it."""
    model, estimate = problem.model, ca.SX(estimate)
    target = ca.substitute(problem.offset, model.z, estimate[: model.nz])
    for i, at in zip(model.remembered.tolist(), model.history, strict=True):
        if model.arguments[at[0]] not in model.initial_set.axes:
            rest = clip(target[i], *model.tight_inputs[i])
            estimate[at.tolist()] = ca.if_else(tick == 0, rest, estimate[at.tolist()])
    for present, at in model.lags.items():
        estimate[at.tolist()] = ca.if_else(tick < 1, estimate[present], estimate[at.tolist()])
    return estimate


def _build(problem: Problem) -> Memory:
    model, nz = problem.model, problem.model.nz
    sensors, told = len(model.sensor_names), model.told
    estimator = _Estimator(problem) if sensors else None
    estimate = ca.vertcat(model.z, ca.SX.sym("rest", estimator.size - nz if estimator else 0))
    memory, y = ca.SX.sym("memory", estimate.numel() + 1), ca.SX.sym("y", sensors + len(told))
    expected, tick = ca.vertcat(memory[:nz], memory[nz + 1 :, 0]), memory[nz]

    observe, after = ca.SX(expected), ca.SX(model.nominal_next)
    observe[told, 0] = y[sensors:, 0]
    if estimator:
        first = estimator.at_first(observe, y[:sensors])
        observe = ca.if_else(tick < 1, first, estimator.caught_up(observe, expected))
        observe = estimator.corrected(_steady_before(problem, observe, tick), y[:sensors], tick)
        coast, rest = _steady_before(problem, expected, tick), estimator.rest_after(estimate)
    else:
        observe, coast = (_steady_before(problem, each, tick) for each in (observe, expected))
        # With no reading to go by, the input is brought to its target.
        after[: model.nx], rest = model.x, ca.SX(0, 1)
        coast[: model.nx] = ca.substitute(model.z - problem.error, model.z, coast)[: model.nx]

    # The very first gains are made for readings in a row, so a gap among them starts them over.
    read = ca.SX.sym("read")
    most = estimator.counted_readings if estimator else FIRST_READINGS
    counted = ca.fmin(ca.floor(tick) + 1, most)
    later = ca.if_else(read, counted, ca.if_else(tick < FIRST_READINGS, 0.5, tick))
    centre = problem.starts(np.full((1, nz), 0.5))[0]
    return Memory(
        readings=model.readings,
        initial=np.r_[centre, np.zeros(memory.numel() - nz)],
        previous=model.previous,
        memory=memory,
        y=y,
        read=read,
        estimate=estimate,
        observe=observe,
        coast=coast,
        remember=ca.vertcat(after, later, rest),
        notices=estimator.notices if estimator else [],
    )


_BUILT: WeakKeyDictionary[Model, tuple[Terminal, Memory]] = WeakKeyDictionary()


def memory_of(problem: Problem) -> Memory:
    """The controller's memory and estimator. It is built once for a problem.

    Raises:
        ProblemError: the sensors cannot tell a state or a load that matters.
    """
    if _BUILT.get(problem.model, (None,))[0] is not problem.terminal:
        _BUILT[problem.model] = problem.terminal, _build(problem)
    return _BUILT[problem.model][1]


def estimator(problem: Problem) -> Block:
    """The block from the `readings` to the law's `argument`. It also reads the `applied` input.

    The controller knows what the actuators held before step 0.
    """
    model = problem.model
    if not model.sensor_names:
        # Without sensors the memory only holds past values, which the plant's block has too.
        truth, y = ca.SX.sym("truth", model.nz), ca.SX.sym("y", len(model.told))
        argument = ca.SX(truth)
        argument[model.told, 0] = y
        return Block({"truth": truth, "readings": y}, {"argument": argument})
    memory = memory_of(problem)
    known = ca.vertcat(memory.estimate, memory.read)
    after = ca.substitute(memory.remember, known, ca.vertcat(memory.observe, 1))
    start = ca.SX(ca.DM(memory.initial))
    for at in model.history:
        start[at.tolist()] = model.z[at.tolist()]
    inputs = {"readings": memory.y, "applied": model.u}
    return Block(inputs, {"argument": memory.observe[: model.nz]}, memory.memory, after, start)


def loop_of(problem: Problem) -> StepFunction:
    """The memory as a controller stores it."""
    model, memory = problem.model, memory_of(problem)
    return StepFunction(
        tuple(memory.readings),
        memory.initial,
        record([memory.memory, memory.y], memory.observe),
        record([memory.memory], memory.coast),
        record([memory.memory, memory.estimate, model.u, memory.read], memory.remember),
        extra=memory.estimate.numel() - model.nz,
    )
