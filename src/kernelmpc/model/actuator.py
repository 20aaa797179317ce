"""The actuator as a block: from the input that the law has `commanded` to the `applied` one."""

import casadi as ca

from kernelmpc.model.blocks import Block
from kernelmpc.model.model import Model


def actuator(model: Model) -> Block:
    """The last part of the controller's step."""
    commanded = ca.SX.sym("commanded", model.nu)
    return Block({"commanded": commanded}, {"applied": commanded})
