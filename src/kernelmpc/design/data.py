"""The design data. None of this carries a claim."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.tape import Tape
from kernelmpc.design.heuristics import Heuristics
from kernelmpc.design.jumps import Jump
from kernelmpc.design.safety_filter import safety_filter
from kernelmpc.design.stability import Stability
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec
from kernelmpc.simulation.cases import START, Cases
from kernelmpc.simulation.explore import Labels
from kernelmpc.simulation.judge import Judge
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.requirements import Requirements
from kernelmpc.simulation.survey import Survey


def is_sample(cases: Cases) -> Array:
    """Which cases were drawn as the claim's are. Those of a search have their own length."""
    return np.asarray((cases.kind == START) & (cases.steps == 0))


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
    def stability(self) -> Stability:
        return Stability.on_model(self.problem)

    @cached_property
    def robustness(self) -> Stability:
        return Stability.on_drawn_plants(self.problem, self.requirements.length)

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
        if not self.spec.design.refine or self.spec.verify.scope == "hull":
            return 0
        return self.heuristics.tolerance * self.spec.verify.risk * samples
