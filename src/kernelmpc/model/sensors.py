"""The sensors as a block: from what is `measured` to the `readings` that the controller gets."""

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model.blocks import Block
from kernelmpc.model.model import Model
from kernelmpc.model.plant import model_plant


def sensors(model: Model) -> Block:
    """Each sensor adds its error. What the controller is told has none."""
    measured = ca.SX.sym("measured", len(model.readings))
    errors = ca.vertcat(model.sensor_errors, ca.SX(len(model.told), 1))
    return Block({"measured": measured}, {"readings": measured + errors})


def readings_along(model: Model, path: Array) -> Array:
    """The noise-free readings (steps, readings) along the `truth` (steps, nz) of a run."""
    sense = ca.Function("sense", [model.z], [model_plant(model).outputs["measured"]])
    return np.asarray(sense.map(len(path))(path.T).full().T)
