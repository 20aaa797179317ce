"""The block diagram of the closed loop. `Simulator` steps it, and the design differentiates it."""

from collections.abc import Callable, Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.batch import BatchFunction
from kernelmpc.core.instructions import dense_function
from kernelmpc.model.actuator import actuator
from kernelmpc.model.blocks import Block, wire
from kernelmpc.model.equations import column
from kernelmpc.model.estimator import estimator
from kernelmpc.model.plant import Faults, model_plant, written_plant
from kernelmpc.model.problem import Problem
from kernelmpc.model.sensors import sensors


def as_written(problem: Problem, faults: Faults | None = None, instants: int = 0) -> Block:
    """`written_plant`, where an input that the file leaves open has been at its target."""
    before = problem.model.initial_set.inputs_before(problem.offset)
    return written_plant(problem.model, faults, before=before, instants=instants)


class ClosedLoop:
    """state⁺ = after(state, u, w), where u is what a policy gives: the loop is cut open there.

    The state is that of the blocks, followed by all that was added with `carry`.

    Attributes:
        truth, seen, applied: the signals, in the state, w and u. `seen` is what the
            policy is given.
        w: the model's unknowns, and then the blocks' own.
        elapsed: the steps so far.
        remaining: how many more steps count towards the cost. It goes on below 0.
        cost: the paper's P, equation (7), plus the file's own terminal cost if it has one.
    """

    def __init__(self, problem: Problem, blocks: Sequence[Block], given: str = "argument") -> None:
        self.problem, self.blocks, self._carried = problem, blocks, list[Block]()
        self._wired = wire(blocks)
        self.signals = signals = self._wired.outputs
        self.truth, self.seen, self.applied = signals["truth"], signals[given], signals["applied"]
        self.given, self.w = given, column([problem.model.w, *(b.unknowns for b in blocks)])
        self.elapsed = self.carry(0, lambda elapsed: elapsed + 1)
        self.remaining = self.carry(0, lambda remaining: remaining - 1)
        self.cost = self.carry(0, lambda cost: cost + self._step_cost())

    @classmethod
    def round_law(
        cls, problem: Problem, plant: Block | None = None, *, smooth: bool = False
    ) -> "ClosedLoop":
        """The whole diagram, in which a policy is the law or the MPC.

        Args:
            plant: in place of the plant as it is written.
            smooth: take each block's stand-in, for gradients.
        """
        model = problem.model
        law = Block({}, {"commanded": model.u})
        plant = plant or as_written(problem)
        blocks = [plant, sensors(model), estimator(problem), law, actuator(problem)]
        return cls(problem, [(smooth and block.stand_in) or block for block in blocks])

    @classmethod
    def round_firmware(cls, problem: Problem, plant: Block | None = None) -> "ClosedLoop":
        """The test bench: a policy gets the readings alone, and gives the applied input."""
        model = problem.model
        blocks = [plant or as_written(problem), sensors(model), Block({}, {"applied": model.u})]
        return cls(problem, blocks, given="readings")

    @classmethod
    def on_model(cls, problem: Problem) -> "ClosedLoop":
        """The MPC's own model, whose whole state a policy is given. It carries no claim."""
        model = problem.model
        return cls(problem, [model_plant(model), Block({}, {"applied": model.u})], given="truth")

    def _stage_cost(self) -> ca.SX:
        """No controller can move an output during its dead time, so that error costs nothing."""
        problem, cost = self.problem, self.problem.stage_cost
        if problem.model.stage_cost is not None or self.given == "truth":
            return cost
        rows = problem.model.moving.tolist()
        moving = problem.model.z[rows]
        for output in problem.model.outputs.values():
            if output.lead:
                target = ca.substitute(output.value, moving, problem.origin[rows])
                waiting = output.spec.weight * (output.value - target) ** 2
                cost -= ca.if_else(self.elapsed < output.lead, waiting, 0)
        return cost

    def _step_cost(self) -> ca.SX:
        model = self.problem.model
        cost = ca.if_else(self.remaining > 0, self.at(self._stage_cost()), 0)
        if model.terminal_cost is None:
            return cost
        # An MPC that is tuned by its terminal cost spends stage cost to lower that one.
        return cost + ca.if_else(self.remaining == 1, self.at_next(model.terminal_cost), 0)

    @cached_property
    def next_truth(self) -> ca.SX:
        """`truth` at the next sample."""
        return ca.substitute(self.truth, self._wired.state, self._wired.after)

    def at(self, value: ca.SX, truth: ca.SX | None = None) -> ca.SX:
        """An expression in the model's z and u, taken on the plant and the applied input."""
        model = self.problem.model
        present = ca.vertcat(self.truth if truth is None else truth, self.applied)
        return ca.substitute(ca.SX(value), ca.vertcat(model.z, model.u), present)

    def at_next(self, value: ca.SX) -> ca.SX:
        """An expression in z, taken at the next sample."""
        return self.at(value, self.next_truth)

    def carry(
        self, initial: float | ca.SX, update: Callable[[ca.SX], ca.SX], size: int = 1
    ) -> ca.SX:
        """Add a vector to the state. `update` maps its symbol to its next value.

        Args:
            initial: a number, or an expression like `Block.start`.
        """
        symbol = ca.SX.sym("carried", size)
        self._carried.append(Block({}, {}, symbol, update(symbol), initial * ca.SX.ones(size)))
        return symbol

    @property
    def state(self) -> ca.SX:
        return column(part.state for part in (self._wired, *self._carried))

    @property
    def after(self) -> ca.SX:
        return column(part.after for part in (self._wired, *self._carried))

    @property
    def cost_index(self) -> int:
        """Where the state holds the cost."""
        return int(self._wired.state.numel()) + 2

    @cached_property
    def _start(self) -> BatchFunction:
        model, start = self.problem.model, column(p.start for p in (self._wired, *self._carried))
        truth = ca.substitute(self.truth, self._wired.state, self._wired.start)
        function = dense_function("start", [model.z, self.w], [start, truth])
        return BatchFunction(function, compiled=False)

    def initial(self, starts: Array, unknowns: Array, steps: int | Array) -> tuple[Array, Array]:
        """The state and `truth` at step 0, for a cost over so many steps.

        Args:
            starts, unknowns: (batch, nz) and (batch, any steps, nw).
        """
        state, truth = self._start(starts, np.ascontiguousarray(unknowns[:, 0]))
        state[:, self.cost_index - 1] = steps
        return state, truth
