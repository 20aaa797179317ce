"""The sensors and the estimator as parts of a simulated closed loop."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.estimator.dead_time import DelayLines
from kernelmpc.estimator.kalman import memory_of, told_entries
from kernelmpc.mpc.problem import Problem


@dataclass(frozen=True)
class Recurrence:
    """A part with a state of its own, which may be empty. z and w are the true plant's.

    Attributes:
        state: symbols.
        start: the state at step 0, in the z of step 0.
        readings: the y that the controller's step takes, in `state`, z and w.
        output: what the part passes on, in the same.
        after: the next state, in `state`, z, w and the input u that is applied.
    """

    state: ca.SX
    start: ca.SX
    readings: ca.SX
    output: ca.SX
    after: ca.SX


def sensors_of(problem: Problem) -> Recurrence:
    """The simulated sensors. Their output is the readings."""
    model, told = problem.model, told_entries(problem.model)
    names = [*model.sensor_names, *(model.arguments[i] for i in told)]
    lines = DelayLines([model.leads.get(name, 0) for name in names])
    state, exact = ca.SX.sym("line", len(lines)), ca.vertcat(model.sensors, model.z[told, 0])
    y = lines.oldest(state, exact) + ca.vertcat(model.sensor_errors, ca.SX(len(told), 1))
    return Recurrence(state, lines.filled(exact), y, y, lines.shifted(state, exact))


def readings_along(problem: Problem, path: Array) -> Array:
    """The noise-free readings (steps, readings) along the true states (steps, nz) of a run."""
    model, sensors, readings = problem.model, sensors_of(problem), []
    outputs = [model.nominal(sensors.readings), sensors.after]
    sense = ca.Function("sense", [sensors.state, model.z], outputs)
    state = ca.Function("start", [model.z], [sensors.start])(path[0])
    for z in path:
        y, state = sense(state, z)
        readings.append(y.full().ravel())
    return np.array(readings)


def observer_of(problem: Problem) -> Recurrence:
    """The sensors and the controller's memory. Their output is the z that the law is given.

    The controller knows what the actuators held before step 0.
    """
    model, sensors, memory = problem.model, sensors_of(problem), memory_of(problem)
    estimate = ca.substitute(memory.observe, memory.y, sensors.output)
    after = ca.substitute(
        memory.remember, ca.vertcat(memory.estimate, memory.read), ca.vertcat(estimate, 1)
    )
    start = ca.SX(ca.DM(memory.initial))
    for at in model.history:
        start[at.tolist()] = model.z[at.tolist()]
    return Recurrence(
        ca.vertcat(sensors.state, memory.memory),
        ca.vertcat(sensors.start, start),
        sensors.readings,
        estimate[: model.nz],
        ca.vertcat(sensors.after, after),
    )
