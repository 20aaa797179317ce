"""Cases: starts, the draws that their runs meet, and what the MPC achieves from them."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.parallel import blocks
from kernelmpc.model.equations import column
from kernelmpc.model.problem import Problem
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.mpc.ocp import SLACK_TOLERANCE
from kernelmpc.mpc.refusal import refusal
from kernelmpc.simulation.boxes import Boxes
from kernelmpc.simulation.sampling import Stream, draw_unknowns, nominal_unknowns
from kernelmpc.simulation.settling import output_errors
from kernelmpc.simulation.simulate import Runs, Simulator, along

# Where a case comes from: the initial set, the union of some boxes, close to the target, or the
# search for unsafe runs. The MPC is not run from the last kind, which answers for safety alone.
START, BOX, LOCAL, SEARCHED = 0, 1, 2, 3
# The law's error is compared with the MPC's largest over this last share of `verify.steps`.
MPC_WINDOW = 0.25
_REDRAWS, _START_REDRAWS = 200, 5000
_BATCH_NUMBERS = 2**21


@dataclass(frozen=True)
class Cases:
    """One row for each case.

    Attributes:
        start, unknowns: (n, nz) and (n, steps, nw).
        kind: START, BOX, LOCAL or SEARCHED.
        mpc_input: κ(start).
        mpc_cost: NaN where a solve failed.
        mpc_end: the MPC's last state.
        mpc_error: (n, outputs), each output's largest error in the `MPC_WINDOW`.
    """

    start: Array
    unknowns: Array
    kind: Array
    mpc_input: Array
    mpc_cost: Array
    mpc_end: Array
    mpc_error: Array

    @classmethod
    def searched(cls, problem: Problem, starts: Array, unknowns: Array) -> Self:
        """Cases without a run of the MPC."""
        widths = problem.model.nu, problem.model.nz, len(problem.outputs)
        label, end, error = (np.full((len(starts), width), np.nan) for width in widths)
        kind = np.full(len(starts), SEARCHED)
        return cls(starts, unknowns, kind, label, np.zeros(len(starts)), end, error)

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

    Attributes:
        kept_steps: for so many steps the MPC must then keep its limits, if more than `steps`.
    """

    def __init__(
        self, problem: Problem, steps: int, *, compiled: bool = True, feasible_only: bool = False
    ) -> None:
        self.problem, self.steps, self._compiled = problem, steps, compiled
        self.feasible_only, self.kept_steps = feasible_only, 0

    @cached_property
    def mpc(self) -> Mpc:
        return Mpc(self.problem, compiled=self._compiled)

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self.problem)

    def blocks(self, count: int) -> list[range]:
        """Samples in batches that spread Python's overhead, and keep the runs' memory small."""
        model = self.problem.model
        size = _BATCH_NUMBERS // (self.steps * (model.nz + model.nu + len(model.unknowns)))
        return blocks(count, int(np.clip(size, 32, 512)))

    def unknowns(self, stream: Stream, samples: range) -> Array:
        return draw_unknowns(self.problem.model, self.steps, stream, samples)

    def uniform(self, stream: Stream, samples: range) -> Array:
        """Starts uniform in the whole initial set."""
        return self.problem.starts(stream.uniform(samples, self.problem.model.nz))

    def feasible(self, starts: Array) -> Array:
        """False beyond a limit, and where the MPC's best plan needs slack.

        A solve that fails proves no such thing.
        """
        g = column(limit.g for limit in self.problem.limits("state"))
        feasible = (along(self.problem, g, starts) > 0).sum(1) == 0
        feasible[feasible] = self.mpc.feasible(starts[feasible])
        return feasible

    def breaks_limit(self, runs: Runs) -> Array:
        """(steps + 1, runs, limits): where the MPC is beyond a limit and its own tolerance."""
        return runs.limits > self._tolerance

    @cached_property
    def _tolerance(self) -> Array:
        g = column(limit.g for limit in self.problem.model.limits)
        return 10 * SLACK_TOLERANCE * self.problem.size(g)

    def _keeps_limits(self, starts: Array) -> Array:
        steps = max(self.steps, self.kept_steps)
        nominal = nominal_unknowns(self.problem.model, steps, len(starts))
        runs = self.simulator.run(self.mpc.start(persist=False), starts, nominal, exact=True)
        return ~self.breaks_limit(runs).max((0, 2), initial=False)

    def counts(self, starts: Array) -> Array:
        """Which starts (n, nz) a claim is about.

        Under `verify.starts: feasible`, those are the ones from which the MPC has a plan, and then
        keeps its limits on the nominal plant.
        """
        if not self.feasible_only or not len(starts):
            return np.ones(len(starts), bool)
        counts = self.feasible(starts)
        if counts.any():
            counts[counts] = self._keeps_limits(starts[counts])
        return counts

    def run_counted(
        self, starts: Array, unknowns: Array, *, persist: bool = True
    ) -> tuple[Array, Cases, Runs]:
        """`counts`, with the cases and the MPC's runs from the starts that do."""
        # Where nothing is unknown, the run itself shows whether the MPC keeps its limits.
        nominal = not self.problem.model.unknowns and self.kept_steps <= self.steps
        shortcut = self.feasible_only and nominal
        counts = self.feasible(starts) if shortcut else self.counts(starts)
        cases, runs, _ = self.run(starts[counts], unknowns[counts], START, persist=persist)
        if not shortcut:
            return counts, cases, runs
        kept = ~self.breaks_limit(runs).max((0, 2), initial=False)
        counts[counts] = kept
        return counts, cases[kept], runs[kept]

    def starts(self, stream: Stream, samples: range) -> Array:
        """Starts uniform among those that count, for comparisons and timings."""
        starts, pending = self.uniform(stream, samples), np.arange(len(samples))
        for draw in range(_START_REDRAWS if self.feasible_only else 0):
            if not len(pending := pending[~self.counts(starts[pending])]):
                break
            starts[pending] = self.uniform(stream.child(draw), samples)[pending]
        return starts

    def no_cases(self) -> Cases:
        starts = np.zeros((0, self.problem.model.nz))
        return Cases.searched(self.problem, starts, self.unknowns(Stream(0), range(0)))

    def run(
        self, starts: Array, unknowns: Array, kind: int, *, persist: bool = True
    ) -> tuple[Cases, Runs, Array]:
        """The cases, their runs, and whether the MPC is infeasible at each start.

        Args:
            persist: hand failed solves to IPOPT. Design data can do without such a run.

        Raises:
            ProblemError: a start of the initial set is infeasible, and all of them count.
        """
        problem, strict = self.problem, kind == START and not self.feasible_only
        first = policy = self.mpc.start("insist" if strict else "give_up", persist=persist)
        if problem.model.sensor_names:
            # The MPC acts on estimates, but labels and feasibility are about the true state.
            policy, labels = self.mpc.start(persist=persist), first(starts)
        runs = self.simulator.run(policy, starts, unknowns)
        if strict and first.infeasible.any():
            raise refusal(self.mpc, starts, first)
        window = runs.states[int((1 - MPC_WINDOW) * self.steps) :]
        cases = Cases(
            start=starts,
            unknowns=unknowns,
            kind=np.full(len(starts), kind),
            mpc_input=runs.inputs[0] if policy is first else labels,
            mpc_cost=np.where(first.infeasible, np.nan, runs.cost),
            mpc_end=runs.states[-1],
            mpc_error=np.abs(along(problem, output_errors(problem.outputs), window)).max(0),
        )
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
