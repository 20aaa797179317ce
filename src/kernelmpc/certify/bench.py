"""The test bench: the shipped C, driven as firmware drives it, on the plant as it is written.

The C gets the readings alone, through NAME_reset, NAME_applied and NAME_step. Nothing of the MPC's
model, the design's estimator or its stand-ins takes part.
"""

from functools import cached_property

import numpy as np

from kernelmpc.core import compiler
from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.export.compiled import CompiledLaw
from kernelmpc.model.blocks import Block
from kernelmpc.simulation.cases import BOX, Cases
from kernelmpc.simulation.closed_loop import ClosedLoop
from kernelmpc.simulation.judge import Judge
from kernelmpc.simulation.records import Failure
from kernelmpc.simulation.requirements import Judgement, Requirements
from kernelmpc.simulation.simulate import Policy, Runs


class Bench:
    """One law on the bench. Without a compiler, the Python controller stands in for its C.

    Args:
        requirements: what a run must do. Their own loop is not run.
        plant: in place of the plant as it is written, for a fault.

    Attributes:
        requirements, judge: of the loop that the bench runs.
        of_design: the requirements as they were given. Their loop also shows the estimator's work.
    """

    def __init__(self, requirements: Requirements, law: Law, plant: Block | None = None) -> None:
        self.problem, self.law, self._plant = requirements.problem, law, plant
        self.compiled = None
        if compiler.available():
            self.compiled = CompiledLaw(self.problem, requirements.spec, law)
        self.of_design, self.requirements = requirements, requirements.on(self.loop())
        self.judge = Judge(self.requirements)

    def loop(self, plant: Block | None = None) -> ClosedLoop:
        """A new loop that `policy` closes, round the bench's plant or this one."""
        around = ClosedLoop.round_firmware if self.compiled else ClosedLoop.round_law
        return around(self.problem, plant or self._plant)

    def policy(self, starts: Array) -> Policy:
        """The controller, just reset, for a batch of runs from these starts (batch, nz)."""
        return self.compiled.start(len(starts), starts) if self.compiled else self.law

    @cached_property
    def _of_law(self) -> Judge:
        return Judge(self.requirements.on(ClosedLoop.round_law(self.problem, self._plant)))

    def _closed(self, cases: Cases) -> tuple[Judge, Policy]:
        # A state in the paper's boxes has a past that no reset can set: it goes to NAME_control.
        model = self.problem.model
        if np.any(cases.kind == BOX) and len(model.moving) > model.nx and not model.has_estimator:
            return self._of_law, self.compiled or self.law
        return self.judge, self.policy(cases.start)

    def run(
        self, cases: Cases, unknowns: Array | None = None, record: int | None = 0
    ) -> tuple[Judgement, Runs]:
        """Run the controller from the cases. The arguments are those of `Judge`."""
        judge, policy = self._closed(cases)
        return judge(policy, cases, unknowns, record)

    def explain(self, cases: Cases, unknowns: Array | None = None) -> list[Failure]:
        """Why each of these runs fails. They are run again, to record their steps."""
        if not len(cases):
            return []
        judgement, runs = self.run(cases, unknowns, None)
        return [self.judge.explain(judgement, runs, cases, row) for row in range(len(cases))]
