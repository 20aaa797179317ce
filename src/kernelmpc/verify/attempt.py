"""One attempt at a certificate: a fixed controller on fresh samples, with no failure allowed."""

import math
import time
from collections import Counter
from functools import cached_property

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.files import sha256
from kernelmpc.base.progress import chunks
from kernelmpc.controller.file import law_hash
from kernelmpc.controller.law import Law
from kernelmpc.export.compiled import CompiledLaw
from kernelmpc.mpc.problem import Problem
from kernelmpc.native import compiler
from kernelmpc.reach.boxes import Boxes
from kernelmpc.reach.cases import START, Cases, Reference
from kernelmpc.reach.sampling import Stream, theorem_samples
from kernelmpc.reach.simulate import Policy, Runs
from kernelmpc.spec.schema import DesignSpec, Verify
from kernelmpc.verify.judge import Judge
from kernelmpc.verify.tally import KEPT_FAILURES, Failures, Statistics, Tally, exact_sum


def claims(verify: Verify) -> list[str]:
    """The claims of a certificate, in the order in which they are tested."""
    return ["trajectories", "boxes"] if verify.scope == "hull" else ["trajectories"]


def attempt_samples(verify: Verify, dimensions: int, number: int) -> int:
    """Samples for each claim of attempt `number`, counted from 1.

    Attempt j may wrongly pass with probability 6ω / (π² j²), which sums to ω over all attempts.
    A controller that fails more often than `risk` passes n samples with less than (1 − risk)ⁿ.
    """
    spent = 6 * (1 - verify.confidence) / (math.pi * number) ** 2 / len(claims(verify))
    needed = math.ceil(math.log(spent) / math.log1p(-verify.risk))
    return max(theorem_samples(verify.risk, verify.confidence, dimensions), needed)


class Attempt:
    """The runs are those of the compiled export, or of numpy where there is no compiler."""

    def __init__(self, problem: Problem, spec: DesignSpec, law: Law, number: int) -> None:
        self.problem, self.spec, self.law, self.number = problem, spec, law, number
        self.samples = attempt_samples(spec.verify, problem.model.nz, number)
        self.reference = Reference(problem, spec.verify.steps)
        self.judge = Judge(problem, spec.verify)
        # With the law in its name, the stream is fresh also when a changed setting starts a design
        # over from attempt 1.
        self.stream = Stream(spec.seed).child("attempt").child(number).child(int(law_hash(law), 16))

    @cached_property
    def policy(self) -> Policy:
        return CompiledLaw(self.problem, self.spec, self.law) if compiler.available() else self.law

    @property
    def source_hash(self) -> str | None:
        """Of the C source that the runs use."""
        return self.policy.source_hash if isinstance(self.policy, CompiledLaw) else None

    @cached_property
    def identity(self) -> str:
        """The same on every machine that runs the same code on the same samples."""
        return sha256(repr((self.stream, self.samples, self.spec.verify, self.source_hash)))

    def run(self, samples: range, earlier: Tally | None = None) -> Tally:
        """Test starts from the initial set or, given their whole tally, states in their boxes."""
        if earlier and not earlier.statistics:
            return self._block(self.stream, samples[:0], None)
        boxes = earlier.statistics.boxes if earlier and earlier.statistics else None
        stream = self.stream.child("boxes" if boxes else "starts")
        tally = self._block(stream, samples[:0], None)
        for chunk in chunks(samples, f"Attempt {self.number}, {'boxes' if boxes else 'starts'}"):
            tally = Tally.merged([tally, self._block(stream, chunk, boxes)])
            if tally.failures.reasons:
                break
        return tally

    def seconds(self) -> float:
        """An estimate of the whole attempt on one core, from a few samples that do not count."""
        stream, count = self.stream.child("estimate"), 512 if compiler.available() else 8
        self._block(stream, range(1), None)
        began = time.perf_counter()
        self._block(stream, range(count), None)
        return (time.perf_counter() - began) / count * self.samples * len(claims(self.spec.verify))

    def _block(self, stream: Stream, samples: range, boxes: Boxes | None) -> Tally:
        reference = self.reference
        if not samples:
            return Tally(None, Failures(np.zeros(0, int), reference.no_cases(), []))
        before = reference.mpc.counts.copy()
        if boxes:
            cases, redrawn = reference.in_boxes(boxes, stream, samples)
        else:
            draws = reference.starts(stream, samples), reference.unknowns(stream, samples)
            cases, redrawn = reference.run(*draws, START)[0], 0
        runs = reference.plant.run(self.policy, cases.start, cases.unknowns)
        verdict = self.judge(runs, cases)
        rows = np.flatnonzero(verdict.failed)[:KEPT_FAILURES]
        reasons = [self.judge.explain(runs, cases, int(row)) for row in rows]
        counts = reference.mpc.counts - before
        statistics = (
            None if reasons else self._statistics(runs, cases, verdict.gap, redrawn, counts)
        )
        return Tally(statistics, Failures(samples.start + rows, cases[rows], reasons))

    def _statistics(
        self, runs: Runs, cases: Cases, gap: Array, redrawn: int, counts: Counter[str]
    ) -> Statistics:
        relative = gap / np.maximum(np.abs(cases.mpc_cost), 1e-100)
        inputs = np.ascontiguousarray(runs.inputs.reshape(-1, runs.inputs.shape[2]).T)
        return Statistics(
            samples=len(cases),
            gap_max=float(gap.max()),
            gap_sum=exact_sum(gap),
            relative_max=float(relative.max()),
            relative_sum=exact_sum(relative),
            worst_start=cases.start[gap.argmax()].tolist(),
            input_range=np.c_[inputs.min(1), inputs.max(1)],
            final_error=np.abs(runs.states[-1] - self.problem.target(cases.start)[0]).max(0),
            boxes=Boxes.around(runs.states),
            redrawn=redrawn,
            counts=counts,
        )
