"""The estimator as a block: from the `readings` and the `applied` input to the law's `argument`.

It remembers past values and, where there are sensors, runs an `Observer` behind a `Gate`.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import casadi as ca
import numpy as np

from kernelmpc.core.step import GOOD, OUTSIDE, UNREAD
from kernelmpc.model.blocks import Block
from kernelmpc.model.estimator_gains import FIRST_READINGS, Gains, estimator_gains
from kernelmpc.model.estimator_linear import Linearised, check_detectable, linearise
from kernelmpc.model.estimator_observer import Observer
from kernelmpc.model.estimator_outliers import (
    Gate,
    every,
    next_doubts,
    possible_values,
    screened_parameters,
)
from kernelmpc.model.estimator_prediction import assumed_start
from kernelmpc.model.estimator_trial import is_rough, passing
from kernelmpc.model.model import Model
from kernelmpc.model.problem import Problem
from kernelmpc.model.tuning import once


@dataclass(frozen=True)
class Memory:
    """The estimator as it is shipped.

    Attributes:
        block: its state begins with the z that is expected, and its start needs no more of z than
            the past inputs. It gives an `estimate`, which is laid out like the state and is
            followed by a status. The next state comes from that and the `applied` input.
        coast: what stands in for an estimate that is not finite, in the state.
        notices: what the user should know about the estimator.
    """

    block: Block
    coast: ca.SX
    notices: list[str] = field(default_factory=list)


def _with_past_inputs(problem: Problem, z: ca.SX) -> ca.SX:
    """The assumed start, but for the past inputs, which are those of z."""
    centre = ca.SX(ca.DM(assumed_start(problem)))
    for at in problem.model.history:
        centre[at.tolist()] = z[at.tolist()]
    return centre


def _block(model: Model, symbols: list[ca.SX], found: ca.SX, after: ca.SX, start: ca.SX) -> Block:
    memory, y, estimate = symbols
    inputs = {"readings": y, "estimate": estimate, "applied": model.u}
    return Block(inputs, {"estimate": found, "argument": found[: model.nz]}, memory, after, start)


def _symbols(model: Model, size: int) -> list[ca.SX]:
    sizes = {"memory": size, "y": len(model.readings), "estimate": size + 1}
    return [ca.SX.sym(name, count) for name, count in sizes.items()]


def _remembering(problem: Problem) -> Memory:
    """For a controller that is told the states. Its state is z, and whether it has read yet."""
    model, nz = problem.model, problem.model.nz
    memory, y, estimate = symbols = _symbols(model, nz + 1)
    z = memory[:nz]
    z[model.told] = y
    for present, at in model.lags.items():
        z[at.tolist()] = ca.if_else(memory[nz], z[at.tolist()], z[present])
    found = ca.vertcat(z, 1, ca.if_else(every(possible_values(problem, y)), GOOD, np.nan))
    after = ca.SX(model.nominal_next)
    after[: model.nx] = model.x
    after = ca.vertcat(ca.substitute(after, model.z, estimate[:nz]), estimate[nz])
    start = ca.vertcat(_with_past_inputs(problem, model.z), 0)

    # With no reading to go by, the input is brought to its target.
    coast = ca.vertcat(memory, UNREAD)
    coast[: model.nx] = ca.substitute(problem.origin[: model.nx], model.z, memory[:nz])
    return Memory(_block(model, symbols, found, after, start), coast)


def _observing(problem: Problem, system: Linearised, gains: Gains) -> Memory:
    """The state is the observer's, a count of readings, the gate's width, and the doubts."""
    model, observer, gate = problem.model, Observer(problem, system, gains), Gate(problem)
    nz, size, sensors = model.nz, observer.size, len(model.sensor_names)
    memory, y, estimate = symbols = _symbols(model, size + 3)
    expected, (count, width, doubts) = memory[:size], ca.vertsplit(memory[size:])
    measured, told, held = y[:sensors], y[sensors:, 0][model.told_from, 0], expected[model.told, 0]

    def priors(parameters: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The estimate before the correction: as predicted, and as at a fresh start."""
        known = ca.SX(expected)
        known[model.told, 0] = parameters
        return observer.caught_up(known, expected), observer.first_guess(known[:nz], measured)

    def corrected(both: tuple[ca.SX, ca.SX], afresh: ca.SX, used: ca.SX) -> ca.SX:
        """The estimate, and the count of readings."""
        late, fresh = (observer.innovation(each, measured) for each in both)
        innovation = ca.if_else(used, ca.if_else(afresh, fresh, late), 0)
        # The very first gains are made for readings in a row, so a gap among them starts them over.
        gap = ca.if_else(count < FIRST_READINGS, 0, count)
        onward = ca.if_else(count < observer.counted_readings, count + 1, count)
        prior = ca.if_else(afresh, both[1], both[0])
        after = observer.corrected(prior, innovation, lambda n: ca.logic_or(afresh, count < n))
        return ca.vertcat(after, ca.if_else(afresh, 1, ca.if_else(used, onward, gap)))

    parameters = screened_parameters(problem, told, held, doubts)
    both = priors(ca.if_else(parameters.used, told, held) if model.told else told)
    surprise, afresh = (gate.surprise(observer.innovation(each, measured)) for each in both)
    readings = gate.screened(measured, surprise, width, doubts)
    first, lost = count < 1, gate.lost(surprise, afresh, count < FIRST_READINGS)
    astray = ca.logic_or(width < surprise, ca.logic_and(lost, ca.logic_not(first)))
    opening = ca.logic_and(ca.logic_and(first, readings.used), doubts < 1)
    found = ca.vertcat(
        corrected(both, ca.logic_and(readings.used, ca.logic_or(first, lost)), readings.used),
        ca.if_else(opening, gate.second_width, gate.next_width(width, surprise, readings.used)),
        next_doubts(doubts, readings, parameters),
        ca.if_else(
            every(ca.vertcat(readings.used, parameters.used)),
            ca.if_else(astray, OUTSIDE, GOOD),
            UNREAD,
        ),
    )
    after = ca.vertcat(observer.predicted(estimate[:size]), estimate[size : size + 3])

    def started(z: ca.SX) -> ca.SX:
        z = _with_past_inputs(problem, z)
        return ca.vertcat(observer.first_guess(z, z[: model.nx]), 0, gate.first_width, 0)

    # The design's runs have no wild reading, and are quicker without the gate.
    ungated = ca.vertcat(corrected(priors(told), first, ca.SX(1)), 1, 0, GOOD)
    block, smooth = (
        _block(model, symbols, each, after, started(model.z)) for each in (found, ungated)
    )
    coast = ca.vertcat(started(expected[:nz]), UNREAD)
    coast[model.told, 0] = held
    return Memory(replace(block, stand_in=smooth), coast)


@once
def memory_of(problem: Problem) -> Memory:
    """The controller's memory and estimator.

    Raises:
        ProblemError: the sensors cannot tell a state or a load that matters.
    """
    if not problem.model.has_estimator:
        return _remembering(problem)
    system = linearise(problem)
    notices = check_detectable(problem, system)

    def ungated(gains: Gains) -> Block:
        block = _observing(problem, system, gains).block
        return block.stand_in or block

    trial = partial(passing, problem, ungated) if is_rough(problem) else None
    gains = estimator_gains(problem, system, trial)
    return replace(_observing(problem, system, gains), notices=notices)


def estimator(problem: Problem) -> Block:
    """The block for a simulation, in which the controller knows the inputs before step 0."""
    model = problem.model
    if model.has_estimator:
        return memory_of(problem).block
    # Without sensors the memory only holds past values, which the plant's block has too.
    truth, y = ca.SX.sym("truth", model.nz), ca.SX.sym("y", len(model.told))
    argument = ca.SX(truth)
    argument[model.told, 0] = y
    return Block({"truth": truth, "readings": y}, {"argument": argument})
