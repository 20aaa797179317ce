"""The exported step, from the same blocks as the simulator: estimator → law → actuator."""

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.instructions import record
from kernelmpc.core.step import StepFunction
from kernelmpc.core.tape import Tape
from kernelmpc.core.tracing import simplified
from kernelmpc.model.actuator import actuator
from kernelmpc.model.equations import column
from kernelmpc.model.estimator import memory_of
from kernelmpc.model.estimator_outliers import possible_values
from kernelmpc.model.functions import clip
from kernelmpc.model.problem import Problem


def _tape(inputs: list[ca.SX], *outputs: ca.SX) -> Tape:
    return simplified(record(inputs, column(outputs)))


def _assumed_inputs(problem: Problem, centre: Array, y: ca.SX) -> ca.SX:
    """The inputs before step 0: the middle of `initial`, or the target at the first readings."""
    model, told = problem.model, y[len(problem.model.sensor_names) :, 0]
    z = ca.SX(centre)
    if model.told:
        z[model.told] = ca.if_else(possible_values(problem, told), told, centre[model.told])
    for at, ends in zip(model.parameters.tolist(), model.parameter_ranges, strict=True):
        z[at] = clip(z[at], *ends)
    assumed = model.initial_set.inputs_before(problem.offset)
    for i, at in zip(model.remembered.tolist(), model.previous.tolist(), strict=True):
        if model.arguments[at] not in model.initial_set.axes:
            assumed[i] = clip(problem.offset[i], *model.tight_inputs[i])
    return ca.substitute(assumed, model.z, z)


def loop_of(problem: Problem) -> StepFunction:
    """The blocks round the law, cut at their signals and recorded as tapes."""
    model, memory, last = problem.model, memory_of(problem), actuator(problem)
    first = memory.block
    y, estimate = first.inputs["readings"], first.inputs["estimate"]
    commanded, applied = ca.SX.sym("commanded", model.nu), ca.SX.sym("applied", model.nu)
    state, centre = (
        ca.vertcat(first.state, last.state),
        problem.starts(np.full((1, model.nz), 0.5))[0],
    )

    def signals(estimate: ca.SX, commanded: ca.SX) -> dict[str, ca.SX]:
        z = estimate[: model.nz]
        return {"estimate": estimate, "argument": z, "commanded": commanded, "applied": applied}

    def start(held: ca.SX) -> list[ca.SX]:
        """Each block's state, once the actuator has been holding this input."""
        z = ca.SX(centre)
        for i, at in zip(model.remembered.tolist(), model.history, strict=True):
            z[at.tolist()] = held[i]
        return [ca.substitute(model.nominal(block.start), model.z, z) for block in (first, last)]

    wired, assumed = signals(estimate, commanded), _assumed_inputs(problem, centre, y)
    # An actuator that is told an input takes it as one tick in which that was asked for, and done.
    known, resting = start(applied)
    told = ca.substitute(last.connected(last.after, signals(known, applied)), last.state, resting)
    return StepFunction(
        tuple(model.readings),
        held=ca.Function("held", [y], [assumed])(np.nan).full().ravel(),
        begin=_tape([y], *start(assumed)),
        hold=_tape([applied], known, told),
        remember=_tape(
            [state, estimate, commanded, applied],
            *(block.connected(block.after, wired) for block in (first, last)),
        ),
        observe=_tape([state, y], first.outputs["estimate"]),
        coast=_tape([state], memory.coast),
        act=_tape([state, estimate, commanded], last.connected(last.outputs["applied"], wired)),
    )
