"""The controller as it ships, on fresh samples."""

from kernelmpc.core import compiler
from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.export.compiled import CompiledLaw
from kernelmpc.model.schema import DesignSpec
from kernelmpc.simulation.cases import Cases
from kernelmpc.simulation.judge import Judge
from kernelmpc.simulation.records import Failure
from kernelmpc.simulation.requirements import Judgement
from kernelmpc.simulation.sampling import Stream, draw_unknowns
from kernelmpc.simulation.simulate import Policy, Runs, Sensing


class Shipped:
    """The compiled C export of a law or, where there is no compiler, the law in numpy."""

    def __init__(self, judge: Judge, spec: DesignSpec, law: Law) -> None:
        self.judge, self.law = judge, law
        self.compiled = CompiledLaw(judge.problem, spec, law) if compiler.available() else None

    @property
    def source_hash(self) -> str | None:
        return self.compiled.source_hash if self.compiled else None

    def _policy(self, starts: Array) -> Policy | Sensing:
        """With sensors, the compiled step function is what runs."""
        if self.compiled and self.judge.problem.model.sensor_names:
            return Sensing(self.compiled.start(len(starts), starts).step)
        return self.compiled or self.law

    def later_draws(self, stream: Stream, samples: range) -> Array:
        """Fresh unknowns for the steps after `verify.steps`."""
        requirements = self.judge.requirements
        steps = requirements.length - requirements.verify.steps
        return draw_unknowns(self.judge.problem.model, steps, stream.child("later"), samples)

    def run(self, cases: Cases, later: Array, record: int | None = 0) -> tuple[Judgement, Runs]:
        """See `Judge`."""
        return self.judge(self._policy(cases.start), cases, later, record)

    def explain(self, cases: Cases, later: Array) -> list[Failure]:
        """Why each of these runs fails. They are run again, to record their steps."""
        if not len(cases):
            return []
        judgement, runs = self.run(cases, later, None)
        return [self.judge.explain(judgement, runs, cases, row) for row in range(len(cases))]
