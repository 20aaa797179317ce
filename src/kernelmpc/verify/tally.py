"""What a batch of fresh samples showed. Tallies merge to the same bits however a batch was cut."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.progress import CHUNK
from kernelmpc.reach.boxes import Boxes
from kernelmpc.reach.cases import Cases
from kernelmpc.verify.judge import Failure

_KEPT_FAILURES, _KEPT_NEAR_MISSES = 64, 2000


def exact_sum(values: Array) -> Fraction:
    """A sum without rounding, which so does not depend on the order."""
    mantissas, exponents = np.frexp(values)
    pairs = zip(np.ldexp(mantissas, 53).astype(np.int64).tolist(), exponents.tolist(), strict=True)
    return Fraction(sum(m << (e + 1074) for m, e in pairs), 1 << (1074 + 53))


@dataclass(frozen=True)
class Statistics:
    """Of a number of samples. Gaps, ranges and errors are of those that passed.

    Attributes:
        worst_start: where the gap is `gap_max`.
        final_error: the largest distance of each last state from its target.
        settled_error: the same over the hold, at the end of the longer run.
        soft_excess, soft_steps: how far and for how many steps a run left each soft bound.
        redrawn: states that were replaced because the MPC is infeasible there.
    """

    samples: int
    unsafe: int
    gap_max: float
    gap_sum: Fraction
    relative_max: float
    relative_sum: Fraction
    worst_start: list[float]
    input_range: Array
    final_error: Array
    settled_error: Array
    soft_excess: Array
    soft_steps: Array
    boxes: Boxes
    redrawn: int
    counts: Counter[str]

    def __add__(self, later: "Statistics") -> "Statistics":
        ranges = np.array([self.input_range, later.input_range])
        return Statistics(
            self.samples + later.samples,
            self.unsafe + later.unsafe,
            max(self.gap_max, later.gap_max),
            self.gap_sum + later.gap_sum,
            max(self.relative_max, later.relative_max),
            self.relative_sum + later.relative_sum,
            (later if later.gap_max > self.gap_max else self).worst_start,
            np.c_[ranges[..., 0].min(0), ranges[..., 1].max(0)],
            np.maximum(self.final_error, later.final_error),
            np.maximum(self.settled_error, later.settled_error),
            np.maximum(self.soft_excess, later.soft_excess),
            np.maximum(self.soft_steps, later.soft_steps),
            Boxes.merged([self.boxes, later.boxes]),
            self.redrawn + later.redrawn,
            self.counts + later.counts,
        )


@dataclass(frozen=True)
class Kept:
    """Samples that failed or nearly did, in order. A near miss has no reason."""

    samples: Array
    cases: Cases
    reasons: list[Failure | None]

    @property
    def failures(self) -> list[Failure]:
        return [reason for reason in self.reasons if reason]

    @property
    def rate(self) -> float:
        """Roughly the share of samples that fail, from those up to the end of the last block."""
        return len(self.failures) / (CHUNK * (int(self.samples[-1:].sum()) // CHUNK + 1))


@dataclass(frozen=True)
class Tally:
    """An attempt stops with the block of samples in which more have failed than are allowed.

    Blocks are cut by the samples' indices, so the samples that are kept do not depend on the
    shards. How far the other shards got does, so a tally that has stopped has no statistics.
    """

    statistics: Statistics | None
    kept: Kept

    @classmethod
    def merged(cls, parts: Iterable["Tally"], allowed: int) -> "Tally":
        """Merge tallies that come in the order of their samples."""
        parts = list(parts)
        samples = np.concatenate([part.kept.samples for part in parts])
        reasons = [reason for part in parts for reason in part.kept.reasons]
        failed = np.array([reason is not None for reason in reasons], bool)
        keep = np.where(
            failed,
            np.cumsum(failed) <= allowed + _KEPT_FAILURES,
            np.cumsum(~failed) <= _KEPT_NEAR_MISSES,
        )
        if stopped := failed.sum() > allowed:
            keep &= samples // CHUNK <= samples[failed][allowed] // CHUNK

        rows, cases = np.flatnonzero(keep), Cases.join(part.kept.cases for part in parts)
        kept = Kept(samples[rows], cases[rows], [reasons[i] for i in rows])
        counted = [part.statistics for part in parts if part.statistics]
        return cls(reduce(Statistics.__add__, counted) if counted and not stopped else None, kept)
