"""Cases: starts, the draws that their runs meet, and what the MPC achieves from them."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.mpc.problem import Problem
from kernelmpc.reach.boxes import Boxes
from kernelmpc.reach.refusal import refusal
from kernelmpc.reach.sampling import Stream, draw_unknowns
from kernelmpc.reach.simulate import Runs, Simulator
from kernelmpc.solver.mpc import Mpc

# Where a case comes from: the initial set, the union of some boxes, or close to the target.
START, BOX, LOCAL = 0, 1, 2
_REDRAWS, _START_REDRAWS = 200, 5000


@dataclass(frozen=True)
class Cases:
    """One row for each case.

    Attributes:
        start, unknowns: (n, nz) and (n, steps, nw).
        kind: START, BOX or LOCAL.
        mpc_input: κ(start).
        mpc_cost: NaN where a solve failed.
        mpc_end: the MPC's last state.
    """

    start: Array
    unknowns: Array
    kind: Array
    mpc_input: Array
    mpc_cost: Array
    mpc_end: Array

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def join(cls, parts: Iterable[Self]) -> Self:
        parts = list(parts)
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


class Reference:
    """The MPC in closed loop with the true plant.

    Args:
        compiled: use the batch solver. For a handful of solves, compiling it is not worth the wait.
        feasible_only: starts count only if the MPC is feasible there. Otherwise it must be.
    """

    def __init__(
        self, problem: Problem, steps: int, *, compiled: bool = True, feasible_only: bool = False
    ) -> None:
        self.problem, self.steps, self._compiled = problem, steps, compiled
        self.feasible_only = feasible_only

    @cached_property
    def mpc(self) -> Mpc:
        return Mpc(self.problem, compiled=self._compiled)

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self.problem)

    def unknowns(self, stream: Stream, samples: range) -> Array:
        return draw_unknowns(self.problem.model, self.steps, stream, samples)

    def uniform(self, stream: Stream, samples: range) -> Array:
        """Starts uniform in the whole initial set."""
        return self.problem.starts(stream.uniform(samples, self.problem.model.nz))

    def feasible(self, starts: Array) -> Array:
        """False where the MPC's best plan needs slack. A solve that fails proves no such thing."""
        return self.mpc.feasible(starts)

    def draw(self, stream: Stream, samples: range) -> tuple[Array, int]:
        """Starts uniform among those that count, and the number that were drawn again."""
        starts, redrawn = self.uniform(stream, samples), 0
        pending = np.arange(len(samples) * self.feasible_only)
        for draw in range(_START_REDRAWS):
            if not len(pending) or not len(pending := pending[~self.feasible(starts[pending])]):
                break
            numbers = stream.child(draw).uniform(samples, self.problem.model.nz)
            starts[pending] = self.problem.starts(numbers[pending])
            redrawn += len(pending)
        return starts, redrawn

    def starts(self, stream: Stream, samples: range) -> Array:
        return self.draw(stream, samples)[0]

    def no_cases(self) -> Cases:
        model, none = self.problem.model, np.zeros(0)
        z, unknowns = np.zeros((0, model.nz)), self.unknowns(Stream(0), range(0))
        return Cases(z, unknowns, none.astype(int), np.zeros((0, model.nu)), none, z)

    def run(self, starts: Array, unknowns: Array, kind: int) -> tuple[Cases, Runs, Array]:
        """The cases, their runs, and whether the MPC is infeasible at each start.

        Raises:
            ProblemError: a start of the initial set is infeasible, and all of them count.
        """
        strict = kind == START and not self.feasible_only
        first = policy = self.mpc.start("insist" if strict else "give_up")
        if self.problem.model.sensor_names:
            # The MPC acts on estimates, but labels and feasibility are about the true state.
            policy, labels = self.mpc.start(), first(starts)
        runs = self.simulator.run(policy, starts, unknowns)
        if strict and first.infeasible.any():
            raise refusal(self.mpc, starts, first)
        labels = runs.inputs[0] if policy is first else labels
        cost = np.where(first.infeasible, np.nan, runs.cost)
        cases = Cases(starts, unknowns, np.full(len(starts), kind), labels, cost, runs.states[-1])
        return cases, runs, first.infeasible

    def in_boxes(self, boxes: Boxes, stream: Stream, samples: range) -> tuple[Cases, int]:
        """Cases uniform in the union of boxes, and the number of states that were drawn again.

        A state at which the MPC is infeasible has no reference cost, so another takes its place.
        """
        unknowns, pending = self.unknowns(stream, samples), np.arange(len(samples))
        parts, order, redrawn = [], [], 0
        for draw in range(_REDRAWS):
            starts = boxes.sample(stream.child(draw), samples, pending)
            cases, _, infeasible = self.run(starts, unknowns[pending], BOX)
            # A sample that finds no feasible state stays, without a cost, and so fails.
            infeasible &= draw < _REDRAWS - 1
            parts.append(cases[~infeasible])
            order.append(pending[~infeasible])
            pending = pending[infeasible]
            redrawn += len(pending)
            if not len(pending):
                break
        return Cases.join(parts)[np.argsort(np.concatenate(order))], redrawn
