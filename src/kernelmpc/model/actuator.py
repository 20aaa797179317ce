"""The actuator as a block: from the input that the law has `commanded` to the `applied` one."""

import casadi as ca

from kernelmpc.model.actuator_relays import tuned_relays
from kernelmpc.model.blocks import Block
from kernelmpc.model.problem import Problem


def actuator(problem: Problem) -> Block:
    """The last part of the controller's step.

    It may read the law's `argument` too. Its next state should follow the `applied` input, which
    is not its own output while an operator or an override has the actuator.
    """
    if any(item.levels for item in problem.model.spec.inputs.values()):
        return tuned_relays(problem)
    commanded = ca.SX.sym("commanded", problem.model.nu)
    return Block({"commanded": commanded}, {"applied": commanded})
