"""Simulations of the compiled C and of CasADi's model, which share no code with the enclosures."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from kernelmpc.certify.proof_control import control
from kernelmpc.certify.proof_loop import Loop
from kernelmpc.certify.proof_machine import RUNAWAY, End, Task, enclose
from kernelmpc.certify.proof_program import Graph, NotApplicable
from kernelmpc.certify.proof_translate import Rounded
from kernelmpc.core.arrays import Array
from kernelmpc.core.batch import BatchFunction
from kernelmpc.core.instructions import dense_function
from kernelmpc.simulation.simulate import Policy


@dataclass(frozen=True)
class Counterexample:
    """A run that breaks a constraint, or diverges.

    Attributes:
        start, unknowns: z at step 0, and w, which is held throughout.
        constraint, excess: which one is broken first, and by how much. None if the run diverges.
    """

    start: list[float]
    unknowns: list[float]
    step: int
    constraint: str | None
    excess: float | None
    text: str


def origin_in_words(loop: Loop, row: Array) -> str:
    """`row` holds a state of the loop and its disturbances."""
    z, w = (row[places] for places in loop.places)
    held = ", ".join(f"{name} = {v:.6g}" for name, v in zip(loop.model.unknowns, w, strict=True))
    return f"from the start {loop.model.show(z)}" + f", with {held} throughout" * bool(held)


def _counterexample(loop: Loop, row: Array, step: int, g: Array) -> Counterexample:
    z, w = (row[places].tolist() for places in loop.places)
    origin = origin_in_words(loop, row)
    if not (g > 0).any():
        text = f"the run diverges or goes non-finite by step {step + 1}, {origin}"
        return Counterexample(z, w, step + 1, None, None, text)
    index = int(np.argmax(g > 0))
    label, excess = loop.model.limits[index].label, float(g[index])
    text = f"{label} is broken at step {step}, by {excess:.3g}, {origin}"
    return Counterexample(z, w, step, label, excess, text)


def confirm(loop: Loop, policy: Policy, task: Task, suspects: Array) -> list[Counterexample]:
    """The suspects whose runs do fail, in their order."""
    ends, steps, _ = task.simulate(suspects)
    failing = (ends == End.BROKE) | (ends == End.LOST)
    suspects, model = suspects[failing], loop.model
    outputs = [model.next, ca.vertcat(ca.SX(0, 1), *(limit.g for limit in model.limits))]
    function = dense_function("step", [model.z, model.u, model.w], outputs)
    advance = BatchFunction(function, compiled=False)

    z, w = (suspects[:, places] for places in loop.places)
    rows, found = np.arange(len(z)), {}
    for step in range(int(steps[failing].max(initial=0)) + 2):
        if not len(rows):
            break
        z, g = advance(z, policy(z), w[rows])
        tame = np.abs(z) < RUNAWAY * task.spans[loop.places[0]]
        failed = ~((g <= 0).all(1) & tame.all(1))
        for row, values in zip(rows[failed], g[failed], strict=True):
            found[row] = _counterexample(loop, suspects[row], step, values)
        rows, z = rows[~failed], z[~failed]
    return [found[row] for row in sorted(found)]


def check_against_c(loop: Loop, policy: Policy, z: Array) -> None:
    """Refuse a controller whose compiled C is seen to leave the bounds that the proof gives it."""
    graph, z = Graph(loop.model.nz), z[np.isfinite(z).all(1)]
    program = graph.program(control(Rounded(graph, loop.precision), loop.law, graph.inputs))
    remainder, low, high = enclose(program, z[..., None])[..., -3:].transpose(2, 0, 1)
    u = policy(z)
    if (~((low <= u) & (u <= high)) & np.isfinite(remainder)).any():
        raise NotApplicable("the compiled C computes inputs outside the bounds on its rounding")
