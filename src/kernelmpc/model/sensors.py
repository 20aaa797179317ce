"""The sensors as a block: from what is `measured` to the `readings` that the controller gets."""

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model.blocks import Block, wire
from kernelmpc.model.delay_lines import DelayLines
from kernelmpc.model.model import Model
from kernelmpc.model.plant import model_plant


def sensors(model: Model) -> Block:
    """Each sensor adds its error. What the controller is told has none."""
    lines = DelayLines([model.leads.get(name, 0) for name in model.readings])
    state, measured = ca.SX.sym("line", len(lines)), ca.SX.sym("measured", len(model.readings))
    errors = ca.vertcat(model.sensor_errors, ca.SX(len(model.told), 1))
    return Block(
        {"measured": measured},
        {"readings": lines.oldest(state, measured) + errors},
        state,
        lines.shifted(state, measured),
        lines.filled(model_plant(model).outputs["measured"]),
    )


def readings_along(model: Model, path: Array) -> Array:
    """The noise-free readings (steps, readings) along the true states (steps, nz) of a run."""
    plant, readings = model_plant(model), []
    block = wire([Block({}, plant.outputs), sensors(model)])
    outputs = [model.nominal(block.outputs["readings"]), block.after]
    sense = ca.Function("sense", [block.state, model.z], outputs)
    state = ca.Function("start", [model.z], [block.start])(path[0])
    for z in path:
        y, state = sense(state, z)
        readings.append(y.full().ravel())
    return np.array(readings)
