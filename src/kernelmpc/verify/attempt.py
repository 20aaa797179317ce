"""One attempt at a certificate: a fixed controller on fresh samples."""

import time
from collections import Counter
from functools import cached_property

import numpy as np

from kernelmpc.base.files import sha256
from kernelmpc.base.progress import chunks
from kernelmpc.controller.file import law_hash
from kernelmpc.controller.law import Law
from kernelmpc.export.compiled import CompiledLaw
from kernelmpc.mpc.problem import Problem
from kernelmpc.native import compiler
from kernelmpc.reach.boxes import Boxes
from kernelmpc.reach.cases import START, Cases, Reference
from kernelmpc.reach.sampling import Stream, draw_unknowns
from kernelmpc.reach.settling import Settling
from kernelmpc.reach.simulate import Policy, Runs, Sensing
from kernelmpc.spec.schema import DesignSpec
from kernelmpc.verify.binomial import allowed_failures, attempt_samples, claims
from kernelmpc.verify.judge import Judge, Judgement
from kernelmpc.verify.tally import Kept, Statistics, Tally, exact_sum

# A run that uses more of its room than this is worth learning from.
_NEAR_MISS = 0.7


class Attempt:
    """The runs are those of the compiled export, or of numpy where there is no compiler.

    Args:
        rate: how often the law is expected to fail, going by the design data.
    """

    def __init__(
        self,
        problem: Problem,
        spec: DesignSpec,
        settling: Settling | None,
        law: Law,
        number: int,
        rate: float = 0,
    ) -> None:
        self.problem, self.spec, self.law, self.number = problem, spec, law, number
        verify = spec.verify
        self.samples = attempt_samples(verify, problem.model.nz, number, rate)
        self.allowed = allowed_failures(verify, number, self.samples)
        self.reference = Reference(problem, verify.steps, feasible_only=verify.starts == "feasible")
        settling = settling and settling.for_law(pinned=law.pinned)
        self.judge = Judge(problem, verify, settling, spec.export.precision)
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
            tally = Tally.merged([tally, self._block(stream, chunk, boxes)], self.allowed)
            if len(tally.kept.failures) > self.allowed:
                break
        return tally

    def seconds(self) -> float:
        """An estimate of the whole attempt on one core, from a few samples that do not count."""
        stream, count = self.stream.child("estimate"), 256 if compiler.available() else 8
        self._block(stream, range(1), None)
        began = time.perf_counter()
        self._block(stream, range(count), None)
        return (time.perf_counter() - began) / count * self.samples * len(claims(self.spec.verify))

    def _fresh_policy(self, rows: int) -> Policy | Sensing:
        """With sensors, the compiled step function is what runs."""
        if self.problem.model.sensor_names and isinstance(self.policy, CompiledLaw):
            return self.policy.start(rows)
        return self.policy

    def _block(self, stream: Stream, samples: range, boxes: Boxes | None) -> Tally:
        reference, judge = self.reference, self.judge
        if not samples:
            return Tally(None, Kept(np.zeros(0, int), reference.no_cases(), []))
        before = reference.mpc.counts.copy()
        if boxes:
            cases, redrawn = reference.in_boxes(boxes, stream, samples)
        else:
            starts, redrawn = reference.draw(stream, samples)
            cases = reference.run(starts, reference.unknowns(stream, samples), START)[0]
        later = draw_unknowns(self.problem.model, judge.later_steps, stream.child("later"), samples)
        runs = judge.run(reference.simulator, self._fresh_policy(len(cases)), cases, later)
        verdict = judge(runs, cases)

        near = (verdict.severity > _NEAR_MISS) & self.spec.design.refine
        rows = np.flatnonzero(verdict.failed | near).tolist()
        reasons = [judge.explain(runs, cases, i) if verdict.failed[i] else None for i in rows]
        statistics = self._statistics(runs, cases, verdict, redrawn, reference.mpc.counts - before)
        return Tally(statistics, Kept(samples.start + np.array(rows, int), cases[rows], reasons))

    def _statistics(
        self, runs: Runs, cases: Cases, verdict: Judgement, redrawn: int, counts: Counter[str]
    ) -> Statistics:
        good, model = ~verdict.failed, self.problem.model
        gap, last = verdict.gap[good], runs.states[-1, good]
        relative = gap / np.maximum(np.abs(cases.mpc_cost[good]), 1e-100)
        inputs = np.ascontiguousarray(runs.inputs[:, good].reshape(-1, model.nu).T)
        settled = (
            np.maximum(-runs.tail.low, runs.tail.high)[good] if runs.tail else last[:0, : model.nx]
        )
        return Statistics(
            samples=len(cases),
            unsafe=int(verdict.unsafe.sum()),
            gap_max=float(gap.max(initial=-np.inf)),
            gap_sum=exact_sum(gap),
            relative_max=float(relative.max(initial=-np.inf)),
            relative_sum=exact_sum(relative),
            worst_start=cases.start[np.where(good, verdict.gap, -np.inf).argmax()].tolist(),
            input_range=np.c_[inputs.min(1, initial=np.inf), inputs.max(1, initial=-np.inf)],
            final_error=np.abs(model.wrap(last - self.problem.target(last)[0])).max(0, initial=0),
            settled_error=settled.max(0, initial=0),
            soft_excess=runs.soft.max((0, 1), initial=0, where=good[:, None]),
            soft_steps=(runs.soft > 0).sum(0)[good].max(0, initial=0),
            boxes=Boxes.around(runs.states[:, good]),
            redrawn=redrawn,
            counts=counts,
        )
