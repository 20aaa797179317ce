"""A block of the closed loop, and the wiring that joins blocks by the names of their signals.

    plant ─measured→ sensors ─readings→ estimator ─argument→ law ─commanded→ actuator
      ↑                                     ↑                                   │
      └─────────────────────────────────────┴───────────── applied ─────────────┘

The plant also gives `truth`: its present values, laid out like the model's z. No controller sees
that. Limits, costs and figures are taken on it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import casadi as ca

from kernelmpc.model.equations import column


def _nothing() -> ca.SX:
    return ca.SX(0, 1)


@dataclass(frozen=True)
class Block:
    """outputs = g(state, inputs, w) and state⁺ = after(state, inputs, w).

    w holds the model's unknowns: disturbances, uncertain constants and noise.

    Attributes:
        inputs: the block's own symbols for the signals that it reads, by their names.
        outputs: the signals that it gives. They may use the signals of earlier blocks only.
        state, after: a column of symbols, and its next value, which may use any signal.
        start: the state at step 0, in the model's z for the start and in the w of step 0.
        unknowns: further symbols of its own, such as a fault's size. They follow the model's in w.
        stand_in: a smooth block that the design differentiates in place of this one.
    """

    inputs: Mapping[str, ca.SX]
    outputs: Mapping[str, ca.SX]
    state: ca.SX = field(default_factory=_nothing)
    after: ca.SX = field(default_factory=_nothing)
    start: ca.SX = field(default_factory=_nothing)
    unknowns: ca.SX = field(default_factory=_nothing)
    stand_in: "Block | None" = None

    def connected(self, value: ca.SX, signals: Mapping[str, ca.SX]) -> ca.SX:
        """One of the block's expressions, with these signals at its inputs."""
        names = [name for name in self.inputs if name in signals]
        own, given = column(self.inputs[n] for n in names), column(signals[n] for n in names)
        return ca.substitute(ca.SX(value), own, given)


def wire(blocks: Sequence[Block]) -> Block:
    """The blocks as one, with all their signals as its outputs, and their states in this order."""
    signals: dict[str, ca.SX] = {}
    for block in blocks:
        signals |= {name: block.connected(value, signals) for name, value in block.outputs.items()}
    return Block(
        inputs={},
        outputs=signals,
        state=column(block.state for block in blocks),
        after=column(block.connected(block.after, signals) for block in blocks),
        start=column(block.start for block in blocks),
    )
