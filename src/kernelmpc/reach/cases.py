"""Cases: starts, the draws that their runs meet, and what the MPC achieves from them."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.errors import ProblemError
from kernelmpc.mpc.ocp import SLACK_TOLERANCE
from kernelmpc.mpc.problem import Problem
from kernelmpc.mpc.solver import Mpc
from kernelmpc.reach.boxes import Boxes
from kernelmpc.reach.sampling import Stream, draw_unknowns
from kernelmpc.reach.simulate import Plant, Runs

# Where a case comes from: the initial set, the union of some boxes, or close to the target.
START, BOX, LOCAL = 0, 1, 2
_REDRAWS = 200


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
    """

    def __init__(self, problem: Problem, steps: int, *, compiled: bool = True) -> None:
        self.problem, self.steps, self._compiled = problem, steps, compiled

    @cached_property
    def mpc(self) -> Mpc:
        return Mpc(self.problem, compiled=self._compiled)

    @cached_property
    def plant(self) -> Plant:
        return Plant(self.problem)

    def unknowns(self, stream: Stream, samples: range) -> Array:
        return draw_unknowns(self.problem.model, self.steps, stream, samples)

    def starts(self, stream: Stream, samples: range) -> Array:
        return self.problem.starts(stream.uniform(samples, self.problem.model.nz))

    def no_cases(self) -> Cases:
        model, none = self.problem.model, np.zeros(0)
        z, unknowns = np.zeros((0, model.nz)), self.unknowns(Stream(0), range(0))
        return Cases(z, unknowns, none.astype(int), np.zeros((0, model.nu)), none, z)

    def run(self, starts: Array, unknowns: Array, kind: int) -> tuple[Cases, Runs, Array]:
        """The cases, their runs, and whether the MPC is infeasible at each start.

        Raises:
            ProblemError: a start of the initial set is infeasible.
        """
        policy = self.mpc.start("insist" if kind == START else "give_up")
        runs = self.plant.run(policy, starts, unknowns)
        infeasible = policy.infeasible
        if kind == START and infeasible.any():
            if policy.broken_target.any():
                raise self.problem.target_refusal(starts[policy.broken_target][0])
            self._refuse(starts[infeasible], policy.slack[infeasible])
        kinds = np.full(len(starts), kind)
        return (
            Cases(starts, unknowns, kinds, runs.inputs[0], runs.cost, runs.states[-1]),
            runs,
            infeasible,
        )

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

    def _refuse(self, starts: Array, slack: Array) -> None:
        problem, labels = self.problem, self.mpc.ocp.labels
        worst = int(slack.max((1, 2)).argmax())
        # The terminal set comes last, and is to blame only if it is broken by more.
        step, index = np.unravel_index(slack[worst].argmax(), slack[worst].shape)
        start = f"the MPC is infeasible from the start {problem.model.show(starts[worst])}"
        if index == len(labels):
            others = [
                a for a, b in zip(labels, slack[worst].max(0), strict=False) if b > SLACK_TOLERANCE
            ]
            also = f", and breaks {' and '.join(others)}" if others else ""
            raise ProblemError(
                ("mpc", "horizon"),
                f"{start}: it cannot reach the terminal set in {self.mpc.ocp.horizon} steps{also}. "
                "Lengthen the horizon, widen the bounds, or shrink the initial set.",
            )
        raise ProblemError(
            (problem.limits("state") + problem.limits("mixed"))[index].key,
            f"{start}: at step {step} of its plan it cannot keep {labels[index]}. Widen that "
            "constraint, lessen its margin, lengthen the horizon, or shrink the initial set.",
        )
