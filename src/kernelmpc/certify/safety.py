"""The claim of safety: how often the shipped C breaks a hard limit or diverges.

That needs no run of the MPC. Only a lost run is tested for whether its start counts, so on a
region the bound is P(unsafe and counts) / P(counts), each from a confidence bound of its own.
"""

from dataclasses import dataclass

import numpy as np

from kernelmpc.certify.bench import Bench
from kernelmpc.certify.binomial import upper_bound
from kernelmpc.core.arrays import Array
from kernelmpc.core.parallel import blocks, in_order
from kernelmpc.simulation.cases import Cases
from kernelmpc.simulation.judge import violations
from kernelmpc.simulation.records import Failure, Safety
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.requirements import DIVERGENCE, LIMITS
from kernelmpc.simulation.sampling import Stream

# Runs in a batch: enough to spread Python's overhead, within this many numbers of memory.
_BATCH, _BATCH_NUMBERS = 2048, 2**22


@dataclass(frozen=True)
class _Lost:
    cases: Cases
    first_unknowns: Array
    excess: Array


class SafetyTest:
    """Fresh runs of the law alone, of so many steps, from the whole initial set."""

    def __init__(self, reference: Reference, bench: Bench, stream: Stream, steps: int) -> None:
        self._reference, self._bench, self._stream, self.steps = reference, bench, stream, steps
        numbers = steps * (1 + len(reference.problem.model.unknowns))
        self._batch = int(np.clip(_BATCH_NUMBERS // numbers, 64, _BATCH))

    def draw(self, samples: range) -> tuple[Cases, Array]:
        """The cases, and the unknowns of their whole runs."""
        reference, stream = self._reference, self._stream
        starts, unknowns = (
            reference.uniform(stream, samples),
            reference.unknowns(stream, samples, self.steps),
        )
        first = unknowns[:, : reference.steps]
        return Cases.searched(reference.problem, starts, first, self.steps), unknowns

    def _lost(self, samples: range) -> _Lost:
        cases, unknowns = self.draw(samples)
        judgement, _ = self._bench.run(cases, unknowns)
        rows = np.flatnonzero(judgement.unsafe)
        rows = rows[self._reference.counts(cases.start[rows])]
        return _Lost(cases[rows], unknowns[rows[:1]], judgement.excess[rows])

    def run(
        self, samples: int, allowed: int, share: float, alpha: float, threads: int
    ) -> tuple[Safety, Cases, Failure | None]:
        """The bound that so many samples earn, the unsafe cases, and why the first one is.

        Args:
            allowed: stop once more runs than this are unsafe. The bound is then 1.
            share: a lower bound on the share of the starts that count.
            alpha: the significance of the bound on the unsafe runs.
        """
        parts, done, failures = [], 0, 0
        batches = blocks(samples, self._batch)
        for batch, lost in zip(batches, in_order(self._lost, batches, threads), strict=False):
            parts.append(lost)
            done, failures = batch.stop, failures + len(lost.cases)
            if failures > allowed:
                break
        cases = Cases.join(part.cases for part in parts)
        excess = np.concatenate([part.excess for part in parts])
        labels = [limit.label for limit in self._reference.problem.model.limits]
        bound = upper_bound(failures, samples, alpha) / share if done == samples else 1
        safety = Safety(
            risk=min(bound, 1),
            samples=done,
            failures=failures,
            feasible_share=share,
            diverged=(excess[:, DIVERGENCE] > 0).sum(),
            worst=violations(
                labels, cases.start, excess[:, LIMITS:] * self._bench.requirements.room
            ),
            steps=self.steps,
        )
        unknowns = np.concatenate([part.first_unknowns for part in parts])
        return safety, cases, next(iter(self._bench.explain(cases[:1], unknowns[:1])), None)
