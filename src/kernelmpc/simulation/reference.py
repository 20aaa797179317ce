"""The MPC as the reference: its runs on the plant as written, and which starts count."""

from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, Literal, Protocol

import numpy as np
from typing_extensions import TypeVar

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import ProblemError
from kernelmpc.core.parallel import blocks
from kernelmpc.model.equations import column
from kernelmpc.model.problem import Problem
from kernelmpc.model.scenarios import scripted
from kernelmpc.simulation.boxes import Boxes
from kernelmpc.simulation.cases import BOX, MPC_WINDOW, SCENARIO, START, Cases
from kernelmpc.simulation.sampling import Stream, draw_unknowns, extended
from kernelmpc.simulation.settling import output_errors
from kernelmpc.simulation.simulate import Runs, Simulator, along

_REDRAWS, _START_REDRAWS = 200, 5000
_BATCH_NUMBERS = 2**21


class Solving(Protocol):
    """An MPC along a batch of runs. After its first call, it knows which starts are infeasible."""

    infeasible: Array

    def __call__(self, z: Array) -> Array: ...


class Solver(Protocol):
    """What a simulation needs of `mpc.mpc.Mpc`, which describes each member."""

    problem: Problem
    slack_tolerance: float
    counts: Counter[str]

    @property
    def lanes(self) -> object: ...

    def feasible(self, z: Array) -> Array: ...

    def start(
        self, on_slack: Literal["go_on", "give_up", "insist"] = ..., *, persist: bool = ...
    ) -> Solving: ...

    def refusal(self, starts: Array, run: Any) -> ProblemError: ...


AnyMpc = TypeVar("AnyMpc", bound=Solver, default=Solver, covariant=True)


class Reference(Generic[AnyMpc]):
    """The MPC in closed loop with the true plant.

    Args:
        steps: `verify.steps`.
        feasible_only: starts count only if the MPC is feasible there. Otherwise it must be.

    Attributes:
        steps: of its runs, which count `verify.steps` from the end of the dead time.
        kept_steps: for so many steps the MPC must then keep its limits, if more than `steps`.
        hard_plants: values of w with which it must keep them too, besides the nominal one.
    """

    def __init__(self, mpc: AnyMpc, steps: int, *, feasible_only: bool = False) -> None:
        self.mpc, self.problem, self.steps = mpc, mpc.problem, steps + mpc.problem.model.lead
        self.feasible_only, self.kept_steps = feasible_only, 0
        self.hard_plants: list[list[float]] = []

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

    def _cost_within_limits(self, starts: Array, plant: list[float] | None = None) -> Array:
        """Of the MPC's run on its own model, or on the plant with this w. inf beyond a limit."""
        steps, policy = max(self.steps, self.kept_steps), self.mpc.start(persist=False)
        unknowns = np.tile(plant or self.problem.model.nominal_w, (len(starts), steps, 1))
        runs = self.simulator.run(policy, starts, unknowns, exact=plant is None)
        return np.where(self.breaks_limit(runs).max((0, 2), initial=False), np.inf, runs.cost)

    def copes(self, starts: Array, plants: list[list[float]]) -> Array:
        """Whether the MPC keeps the limits on its model, and on these plants at a like cost.

        A far higher cost means that the MPC loses the plant, and only catches it again by luck.
        """
        nominal = self._cost_within_limits(starts)
        copes = ~np.isposinf(nominal)
        most = nominal + np.abs(nominal) / 2 + self.problem.size(self.problem.smooth_cost)[0]
        for plant in plants:
            if copes.any():
                copes[copes] = self._cost_within_limits(starts[copes], plant) <= most[copes]
        return copes

    def counts(self, starts: Array) -> Array:
        """Which starts (n, nz) a claim is about.

        Under `verify.starts: feasible`, those are the ones from which the MPC has a plan, and then
        `copes` with the nominal plant and the `hard_plants`.
        """
        if not self.feasible_only or not len(starts):
            return np.ones(len(starts), bool)
        counts = self.feasible(starts)
        if counts.any():
            counts[counts] = self.copes(starts[counts], self.hard_plants)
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
