"""The claim of safety: how often the shipped C breaks a hard limit or diverges.

That needs no run of the MPC. Only a lost run is tested for whether its start counts, so on a
region the bound is P(unsafe and counts) / P(counts), each from a confidence bound of its own.
"""

from dataclasses import dataclass

import numpy as np

from kernelmpc.certify.binomial import upper_bound
from kernelmpc.certify.shipped import Shipped
from kernelmpc.core.arrays import Array
from kernelmpc.core.parallel import blocks, in_order
from kernelmpc.simulation.cases import Cases, Reference
from kernelmpc.simulation.judge import violations
from kernelmpc.simulation.records import Failure, Safety
from kernelmpc.simulation.requirements import DIVERGENCE, LIMITS
from kernelmpc.simulation.sampling import Stream

# Runs in a batch: enough to spread Python's overhead, within this many numbers of memory.
_BATCH, _BATCH_NUMBERS = 2048, 2**22


@dataclass(frozen=True)
class _Lost:
    cases: Cases
    later: Array
    excess: Array


class SafetyTest:
    """Fresh runs of the law alone, from the whole initial set."""

    def __init__(self, reference: Reference, shipped: Shipped, stream: Stream) -> None:
        self._reference, self._shipped, self._stream = reference, shipped, stream.child("safety")
        self._requirements, model = shipped.judge.requirements, reference.problem.model
        numbers = self._requirements.length * (1 + len(model.unknowns))
        self._batch = int(np.clip(_BATCH_NUMBERS // numbers, 64, _BATCH))

    def _cases(self, samples: range) -> tuple[Cases, Array]:
        reference, stream = self._reference, self._stream
        starts, unknowns = reference.uniform(stream, samples), reference.unknowns(stream, samples)
        cases = Cases.searched(reference.problem, starts, unknowns)
        return cases, self._shipped.later_draws(stream, samples)

    def _lost(self, samples: range) -> _Lost:
        cases, later = self._cases(samples)
        judgement, _ = self._shipped.run(cases, later)
        rows = np.flatnonzero(judgement.unsafe)
        rows = rows[self._reference.counts(cases.start[rows])]
        return _Lost(cases[rows], later[rows], judgement.excess[rows])

    def _argument_range(self, samples: int) -> Array:
        """From the first safe runs. With n of them, about 2 nz / n of all runs go beyond it."""
        low, high = [], []
        for block in blocks(min(samples, _BATCH), max(self._batch // 6, 64)):
            judgement, runs = self._shipped.run(*self._cases(block), None)
            seen = runs.seen[:, ~judgement.unsafe]
            low.append(seen.min((0, 1), initial=np.inf))
            high.append(seen.max((0, 1), initial=-np.inf))
        return np.c_[np.min(low, axis=0), np.max(high, axis=0)]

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
            worst=violations(labels, cases.start, excess[:, LIMITS:] * self._requirements.room),
            steps=self._requirements.length,
            argument_range=self._argument_range(samples).tolist(),
        )
        later = np.concatenate([part.later[:1] for part in parts])
        return safety, cases, next(iter(self._shipped.explain(cases[:1], later[:1])), None)
