"""Cases: starts, the draws that their runs meet, and what the MPC achieves from them."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.parallel import blocks
from kernelmpc.model.equations import column
from kernelmpc.model.problem import Problem
from kernelmpc.model.scenarios import scripted
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.simulation.boxes import Boxes
from kernelmpc.simulation.sampling import Stream, draw_unknowns, extended
from kernelmpc.simulation.settling import output_errors
from kernelmpc.simulation.simulate import Runs, Simulator, along

# Where a case comes from: the initial set, the union of some boxes, close to the target, the search
# for unsafe runs, or the file's `scenarios`. `Requirements` says what each kind must do.
START, BOX, LOCAL, SEARCHED, SCENARIO = range(5)
# The law's error is compared with the MPC's largest over this last share of its run.
MPC_WINDOW = 0.25
_REDRAWS, _START_REDRAWS = 200, 5000
_BATCH_NUMBERS = 2**21


@dataclass(frozen=True)
class Cases:
    """One row for each case.

    Attributes:
        start, unknowns: (n, nz) and (n, steps, nw).
        kind: START, BOX, LOCAL, SEARCHED or SCENARIO.
        mpc_input: κ(start).
        mpc_cost: NaN where the start is of no use, since the MPC is infeasible there.
        mpc_end: the MPC's last state.
        mpc_error: (n, outputs), each output's largest error in the `MPC_WINDOW`.
        mpc_travel: (n, nu), the sum of each input's moves.
        compared: whether there is a good run of the MPC, which was solved and kept the limits.
        steps: the length of the run, where the case has one of its own, and else 0.
        scenario: its place in the file's `scenarios`, which gives its unknowns, or else −1.
    """

    start: Array
    unknowns: Array
    kind: Array
    mpc_input: Array
    mpc_cost: Array
    mpc_end: Array
    mpc_error: Array
    mpc_travel: Array
    compared: Array
    steps: Array
    scenario: Array

    @classmethod
    def searched(
        cls, problem: Problem, starts: Array, unknowns: Array, steps: int = 0, kind: int = SEARCHED
    ) -> Self:
        """Cases without a run of the MPC. Those of the kind START must settle too."""
        count, model = len(starts), problem.model
        return cls(
            start=starts,
            unknowns=unknowns,
            kind=np.full(count, kind),
            mpc_input=np.full((count, model.nu), np.nan),
            mpc_cost=np.zeros(count),
            mpc_end=np.full((count, model.nz), np.nan),
            mpc_error=np.full((count, len(problem.outputs)), np.nan),
            mpc_travel=np.full((count, model.nu), np.nan),
            compared=np.zeros(count, bool),
            steps=np.full(count, steps),
            scenario=np.full(count, -1),
        )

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
        steps: `verify.steps`.
        compiled: use the batch solver. For a handful of solves, compiling it is not worth the wait.
        feasible_only: starts count only if the MPC is feasible there. Otherwise it must be.

    Attributes:
        steps: of its runs, which count `verify.steps` from the end of the dead time.
        kept_steps: for so many steps the MPC must then keep its limits, if more than `steps`.
        hard_plants: values of w with which it must keep them too, besides the nominal one.
    """

    def __init__(
        self, problem: Problem, steps: int, *, compiled: bool = True, feasible_only: bool = False
    ) -> None:
        self.problem, self.steps, self._compiled = problem, steps + problem.model.lead, compiled
        self.feasible_only, self.kept_steps = feasible_only, 0
        self.hard_plants: list[list[float]] = []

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

    def unknowns(self, stream: Stream, samples: range, length: int | None = None) -> Array:
        """w for each sample. A longer run begins with the draws of a shorter one."""
        first = draw_unknowns(self.problem.model, self.steps, stream, samples)
        return extended(self.problem.model, first, length or self.steps, (stream, samples))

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
        return 10 * self.mpc.slack_tolerance * self.problem.size(g)

    def keeps_limits(self, starts: Array, plant: list[float] | None = None) -> Array:
        """Whether the MPC's run does: on its own model, or on the plant with this constant w."""
        steps, policy = max(self.steps, self.kept_steps), self.mpc.start(persist=False)
        unknowns = np.tile(plant or self.problem.model.nominal_w, (len(starts), steps, 1))
        runs = self.simulator.run(policy, starts, unknowns, exact=plant is None)
        return ~self.breaks_limit(runs).max((0, 2), initial=False)

    def counts(self, starts: Array) -> Array:
        """Which starts (n, nz) a claim is about.

        Under `verify.starts: feasible`, those are the ones from which the MPC has a plan, and then
        keeps its limits on the nominal plant and on the `hard_plants`.
        """
        if not self.feasible_only or not len(starts):
            return np.ones(len(starts), bool)
        counts = self.feasible(starts)
        for plant in (None, *self.hard_plants):
            if counts.any():
                counts[counts] = self.keeps_limits(starts[counts], plant)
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
        strict = kind == START and not self.feasible_only
        first = policy = self.mpc.start("insist" if strict else "give_up", persist=persist)
        if not self.simulator.is_direct:
            # Labels and feasibility are about the true state, and the input that is commanded.
            policy, labels = self.mpc.start(persist=persist), first(starts)
        runs = self.simulator.run(policy, starts, unknowns)
        if strict and first.infeasible.any():
            raise self.mpc.refusal(starts, first)
        cases = self._cases(runs, starts, unknowns, kind)
        # The paper's claim about the boxes has nothing but the cost to go by.
        useless = first.infeasible | (np.isnan(runs.cost) & (kind != START))
        cases = replace(
            cases,
            mpc_input=runs.inputs[0] if policy is first else labels,
            mpc_cost=np.where(useless, np.nan, cases.mpc_cost),
        )
        return cases, runs, first.infeasible

    def _cases(self, runs: Runs, starts: Array, unknowns: Array, kind: int) -> Cases:
        problem, solved = self.problem, np.isfinite(runs.cost)
        window = runs.states[int((1 - MPC_WINDOW) * len(runs.inputs)) :]
        broken = self.breaks_limit(runs).max((0, 2), initial=False)
        return replace(
            Cases.searched(problem, starts, unknowns, kind=kind),
            mpc_cost=np.where(solved, runs.cost, 0),
            mpc_end=runs.states[-1],
            mpc_error=np.abs(along(problem, output_errors(problem.outputs), window)).max(0),
            mpc_travel=runs.travel,
            compared=solved & ~broken if kind in (START, SCENARIO) else np.ones(len(starts), bool),
        )

    def scenario(self, index: int) -> tuple[Cases, Runs]:
        """One of the file's `scenarios` as a case, and the MPC's run in it."""
        model = self.problem.model
        name = list(model.spec.scenarios)[index]
        start, script = (part[None] for part in scripted(self.problem, name))
        runs = self.simulator.run(self.mpc.start(), start, script)
        case = self._cases(runs, start, extended(model, script, self.steps), SCENARIO)
        return replace(case, steps=np.array([script.shape[1]]), scenario=np.array([index])), runs

    @cached_property
    def scenarios(self) -> Cases:
        indices = range(len(self.problem.model.spec.scenarios))
        return Cases.join([self.no_cases(), *(self.scenario(i)[0] for i in indices)])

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
