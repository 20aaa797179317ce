"""The plant as a block: from the `applied` input to `truth` and to what is `measured`."""

import casadi as ca

from kernelmpc.model.blocks import Block
from kernelmpc.model.model import Model


def model_plant(model: Model) -> Block:
    """The MPC's own model, which may run ahead of the plant. It carries no claim."""
    measured = ca.vertcat(model.sensors, model.z[model.told, 0])
    outputs = {"truth": model.z, "measured": measured}
    return Block({"applied": model.u}, outputs, model.z, model.next, model.z)


def written_plant(model: Model) -> Block:
    """The plant as the file writes it."""
    return model_plant(model)
