"""The design data, and how a law fares on it. None of this carries a claim."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.parallel import blocks
from kernelmpc.core.tape import Tape
from kernelmpc.design.heuristics import Heuristics
from kernelmpc.design.jumps import Jump
from kernelmpc.design.safety_filter import safety_filter
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec
from kernelmpc.simulation.boxes import Boxes
from kernelmpc.simulation.cases import BOX, START, Cases, Reference
from kernelmpc.simulation.explore import Labels
from kernelmpc.simulation.judge import Judge
from kernelmpc.simulation.records import Screening
from kernelmpc.simulation.requirements import COST, Judgement, Requirements
from kernelmpc.simulation.simulate import Policy
from kernelmpc.simulation.survey import Survey

# The most runs whose steps are held in memory at once.
_RECORDED = 1200


@dataclass(frozen=True, eq=False)
class DesignData:
    """All that is known before the first round.

    Attributes:
        cases: starts with the MPC's runs from them, which laws are tried on.
        candidates: the states that the scores choose from.
        labels: the MPC's inputs along its runs.
        jump: where the MPC law jumps, if it does.
        audit_failure: why the MPC's solves cannot be trusted, if so.
    """

    reference: Reference
    spec: DesignSpec
    survey: Survey
    cases: Cases
    candidates: Cases
    labels: Labels
    jump: Jump | None = None
    audit_failure: str | None = None
    heuristics: Heuristics = field(default_factory=Heuristics)

    @property
    def problem(self) -> Problem:
        return self.reference.problem

    @property
    def plane(self) -> list[float] | None:
        return self.jump.plane if self.jump else None

    @cached_property
    def requirements(self) -> Requirements:
        return Requirements(self.problem, self.spec, self.survey)

    @cached_property
    def judge(self) -> Judge:
        return Judge(self.requirements)

    @cached_property
    def safety_filter(self) -> Tape | None:
        return safety_filter(self.problem)

    @property
    def pinned(self) -> bool:
        """Whether the law gives exactly the target input at the target."""
        terminal, model = self.problem.terminal, self.problem.model
        # A free-form cost can have many resting points, so only a gain vouches for this one.
        known = terminal.K is not None or (terminal.at_rest and model.stage_cost is None)
        # At a target on a hard limit, rounding alone would break it. The law must rest inside.
        on_limit = any(
            limit.label in terminal.touched and limit.kind == "state" and not limit.margin
            for limit in model.limits
        )
        return self.spec.design.pin and known and not on_limit

    @cached_property
    def reach(self) -> Array:
        """How far each entry of z gets from the target, or from the middle of its range."""
        model, terminal = self.problem.model, self.problem.terminal
        z = np.r_[self.labels.states, self.candidates.start]
        distance = np.abs(model.wrap(z - terminal.at(z[:, model.parameters])[0]))
        return np.maximum(distance.max(0), 0.01 * terminal.z_scale)

    def tolerated(self, samples: int) -> float:
        """How many of so many design runs a law may fail, and still be worth an attempt."""
        return self.heuristics.tolerance * self.spec.verify.risk * samples

    def _run(self, policy: Policy, cases: Cases) -> tuple[Judgement, Boxes, Array]:
        """The judgement, the boxes of the runs from starts, and each run's extreme inputs."""
        judgement, runs = self.judge(policy, cases, record=self.spec.verify.steps)
        ends = np.array([np.fmin.reduce(runs.inputs), np.fmax.reduce(runs.inputs)])
        return judgement, Boxes.around(runs.states[:, cases.kind == START]), ends

    def screen(self, policy: Policy, cases: Cases, samples: int = 0) -> Screening:
        """Put a law to the certificate's test, on design cases that stand for so many samples."""
        cases = cases[np.isin(cases.kind, (START, BOX)) & np.isfinite(cases.mpc_cost)]
        parts = [self._run(policy, cases[rows]) for rows in blocks(len(cases), _RECORDED)]
        judgements, boxes, inputs = zip(*parts, strict=True)
        counted = cases.kind == START
        if not counted.all():
            # The claim speaks of the controller's own boxes, which are smaller than the MPC's.
            counted |= Boxes.merged(boxes).holding(cases.start) > 0
        cases, judgement = cases[counted], Judgement.join(judgements)[counted]
        low, high = np.concatenate(inputs, axis=1)[:, counted]
        severity, gap = judgement.severity, np.nan_to_num(judgement.gap, nan=np.inf)
        widest, worst = int(judgement.excess[:, COST].argmax()), cases[[severity.argmax()]]
        failure = None
        if judgement.failed.any():
            failure = self.judge.explain(*self.judge(policy, worst, record=None), worst, 0)
        ends = np.c_[np.fmin.reduce(low), np.fmax.reduce(high)]
        return Screening(
            cases=len(cases),
            samples=max(samples, len(cases)),
            failures=judgement.failed.sum(),
            unsafe=judgement.unsafe.sum(),
            severity=severity.max(),
            loss=np.mean(np.log1p(np.clip(severity, 0, 1e12) ** 4) ** 2),
            gap=gap[widest],
            allowance=self.requirements.allowance(cases.mpc_cost)[widest],
            gap_max=gap.max(),
            gap_mean=np.clip(gap, -1e300, 1e300).mean(),
            input_range=ends.tolist(),
            failure=failure,
        )
