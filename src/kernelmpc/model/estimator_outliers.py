"""Which readings the estimator believes.

A reading is not used if it is outside its sensor's range, or if its innovation is outside a gate.
The gate follows the recent innovations, and widens with each tick that has no reading. So a single
wild reading changes nothing, and a true jump is followed a few ticks late at most.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model.equations import column
from kernelmpc.model.estimator_linear import slope_at_target
from kernelmpc.model.functions import clip
from kernelmpc.model.problem import Problem, corners

# After so many implausible readings in a row, the next is believed.
PATIENCE = 3
# The narrowest gate is the sum of these shares of a reading's scale, of the most that it moves in
# a step, and of its noise and one step's disturbances.
_OF_SCALE, _OF_MOVE, _OF_NOISE = 0.1, 0.5, 4
# The gate is this many times the last innovation or, with no reading, the last gate. It narrows
# by at most the second factor in a tick.
_WIDENING, _NARROWING = 4, 2
# A prediction is given up if a fresh start is nearer to the readings by so many narrowest gates.
_LOST = 10
# No reading beyond so many scales is true. Its square must fit single precision.
_ABSURD = 1e9


@dataclass(frozen=True)
class Screened:
    """For each of some readings, whether it is `used`, and whether it is possible but `doubted`."""

    used: ca.SX
    doubted: ca.SX


def every(tests: ca.SX) -> ca.SX:
    """Whether all hold. A chip takes these connectives far faster than a sum."""
    result = ca.SX(1) if tests.is_empty() else tests[0]
    for i in range(1, tests.numel()):
        result = ca.logic_and(result, tests[i])
    return result


def _screened(possible: ca.SX, plausible: ca.SX, doubts: ca.SX) -> Screened:
    doubted = ca.logic_and(ca.logic_not(plausible), doubts < PATIENCE)
    return Screened(ca.logic_and(possible, ca.logic_not(doubted)), ca.logic_and(possible, doubted))


def next_doubts(doubts: ca.SX, sensors: Screened, parameters: Screened) -> ca.SX:
    """The count of ticks with an implausible reading. A missing one does not end their row."""
    none = every(ca.logic_not(ca.vertcat(sensors.doubted, parameters.doubted)))
    return ca.if_else(none, ca.if_else(sensors.used, 0, doubts), doubts + 1)


def _largest(problem: Problem, value: ca.SX) -> Array:
    """The size beyond which a reading of an expression in z is absurd."""
    usual = ca.Function("usual", [problem.model.z], [value])(problem.terminal.origin[0])
    return _ABSURD * (problem.size(value) + np.abs(usual.full().ravel()))


def possible_values(problem: Problem, told: ca.SX) -> ca.SX:
    """For each value that the controller is told, whether it can be true. A NaN cannot."""
    model = problem.model
    return ca.fabs(told) <= _largest(problem, model.z[model.told, 0]) if model.told else told


def screened_parameters(problem: Problem, told: ca.SX, expected: ca.SX, doubts: ca.SX) -> Screened:
    """A parameter may jump, but hardly by twice its range."""
    model, jumps = problem.model, np.zeros(problem.model.nz)
    for at, width in zip(model.previews, np.ptp(model.parameter_ranges, axis=1), strict=True):
        jumps[at] = 2 * np.maximum(width, problem.terminal.z_scale[at])
    plausible = column(
        ca.fabs(told[i] - expected[i]) <= jumps[at] for i, at in enumerate(model.told)
    )
    return _screened(possible_values(problem, told), plausible, doubts)


class Gate:
    """The test of the sensors' innovations e: is their surprise Σ |e| / narrowest within a width?

    Surprises and widths are kept in the first sensor's unit, which saves a chip some products.

    Attributes:
        first_width, second_width: those that admit the first two readings of every start. The
            first gains take a difference of these for a speed, so the second gate is narrow.
    """

    def __init__(self, problem: Problem) -> None:
        model, self._problem = problem.model, problem
        following = ca.substitute(model.sensors, model.z, model.next)
        reach = np.ptp(model.unknown_ranges, axis=1) / 2 * ~model.shifting
        pushes = np.abs(slope_at_target(problem, following, model.w)) @ reach
        move = model.nominal(following) - model.sensors
        moves = [bool(ca.symvar(entry)) for entry in ca.vertsplit(move)]
        self._narrowest = (
            _OF_SCALE * problem.size(model.sensors)
            + _OF_MOVE * problem.size(move) * moves
            + _OF_NOISE * (model.sensor_noise + pushes)
        )
        self._unit, starts = float(self._narrowest[0]), problem.starts(corners(model.nz, 64))
        # A controller may also be restarted while its plant is at a target.
        starts = np.r_[starts, problem.target(starts)[0]]

        def admitting(value: ca.SX) -> float:
            read = ca.Function("read", [model.z, model.u], [value])
            values = read(starts.T, problem.terminal.offset[0]).full()
            spread = np.nanmax(values, axis=1) - np.nanmin(values, axis=1)
            return self._unit * (1 + float(np.sum(spread / self._narrowest)))

        self.first_width = admitting(model.sensors)
        # Behind a dead time, the first readings correct nothing.
        self.second_width = self.first_width if model.lead else admitting(move)

    def surprise(self, innovation: ca.SX) -> ca.SX:
        return ca.sum1(ca.fabs(innovation) * (self._unit / self._narrowest))

    def screened(self, readings: ca.SX, surprise: ca.SX, width: ca.SX, doubts: ca.SX) -> Screened:
        """The gain is made for all sensors together, so all are used or none."""
        model = self._problem.model
        largest = _largest(self._problem, model.sensors)
        low, high = np.clip(model.sensor_ranges.T, -largest, largest)
        possible = every(
            column(
                ca.fabs(y) <= b if a == -b else ca.logic_and(a <= y, y <= b)
                for y, a, b in zip(ca.vertsplit(readings), low, high, strict=True)
            )
        )
        # A prediction that is not finite cannot speak against a reading.
        return _screened(possible, ca.logic_not(width < surprise), doubts)

    def lost(self, surprise: ca.SX, afresh: ca.SX, early: ca.SX) -> ca.SX:
        """Whether a prediction is not finite, or much further off than a fresh start would be.

        Args:
            early: whether this is one of the first readings. Behind a dead time those correct
                nothing, so a start from a wrong parameter is given up at once.
        """
        gates = ca.if_else(early, 1, _LOST) if self._problem.model.lead else _LOST
        return ca.logic_not(surprise <= afresh + gates * self._unit)

    def next_width(self, width: ca.SX, surprise: ca.SX, used: ca.SX) -> ca.SX:
        wider, narrower = _WIDENING * ca.if_else(used, surprise, width), width / _NARROWING
        return clip(ca.if_else(wider > narrower, wider, narrower), self._unit, _ABSURD * self._unit)
