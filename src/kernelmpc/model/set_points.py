"""What a problem file asks of its states, inputs and outputs: their targets and weights."""

from collections.abc import Mapping

import casadi as ca
import numpy as np

from kernelmpc.core.errors import Key, ProblemError
from kernelmpc.model.equations import column
from kernelmpc.model.expressions import expression
from kernelmpc.model.model import Model
from kernelmpc.model.schema import Limited

FREE = "free"


class SetPoints:
    """Each attribute has an entry for every quantity in v = (states, inputs, outputs).

    Args:
        model: the plant and the file's keys.
        cared_only: give no default target to a state that the user does not care about.

    Attributes:
        names, keys: the quantities, and where the file gives or would give their targets.
        weights: in the quadratic stage cost.
        stated: the file has a `target` key for it, be it `free`.
        given, wanted: it has a target, which is 0 by default for a weighted state; and that
            target in the parameters, or 0 where there is none.
        cared: it is a state or output with a target, a weight, a tolerance or a part in a cost.
        from_cost: no state or output has a target, and a free-form cost says where to go.
    """

    def __init__(self, model: Model, *, cared_only: bool = False) -> None:
        mpc, nx, nu = model.spec.mpc, model.nx, model.nu
        outputs = {name: output.spec for name, output in model.outputs.items()}
        groups: dict[str, Mapping[str, Limited]] = {
            "states": model.states,
            "inputs": model.spec.inputs,
            "outputs": outputs,
        }
        items = [item for group in groups.values() for item in group.values()]
        self.names = [name for group in groups.values() for name in group]
        self.keys: list[Key] = [(kind, n, "target") for kind in groups for n in groups[kind]]
        self.weights = np.array([item.weight for item in items], float)
        for rows, matrix in ((slice(nx), mpc.Q), (slice(nx, nx + nu), mpc.R)):
            self.weights[rows] = np.diag(matrix) if matrix else self.weights[rows]

        is_state, is_input, is_output = (
            np.array([key[0] == kind for key in self.keys]) for kind in groups
        )
        weighted = ~is_input & (self.weights > 0)
        self.stated = np.array([item.target is not None for item in items])
        costs = column(c for c in (model.stage_cost, model.terminal_cost) if c is not None)
        free_form = model.stage_cost is not None or (costs.numel() > 0 and not weighted.any())
        self.from_cost = free_form and not (self.stated & ~is_input).any()
        targeted = np.array([item.target not in (None, FREE) for item in items])
        self.given = targeted | (is_state & weighted & ~self.stated & (not self.from_cost))
        self.wanted = column(
            _parse(model, str(item.target), key) if has else ca.SX(0)
            for item, key, has in zip(items, self.keys, targeted, strict=True)
        )

        self.cared = (targeted & ~is_input) | (weighted & (is_output | (model.stage_cost is None)))
        # Outputs speak for the states that they are made of.
        if not self.cared[is_output].any():
            self.cared[:nx] |= [ca.depends_on(costs, x) for x in ca.vertsplit(model.x)]
        self.cared |= [getattr(item, "tolerance", None) is not None for item in items]
        if cared_only:
            self.given &= targeted | self.cared


def _parse(model: Model, text: str, key: Key) -> ca.SX:
    value = expression(text, model.symbols, key)
    if ca.depends_on(value, ca.vertcat(model.z[model.moving.tolist()], model.u, model.w)):
        raise ProblemError(key, "a target may depend on constants and parameters only")
    return value
