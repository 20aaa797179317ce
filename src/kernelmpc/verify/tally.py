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

KEPT_FAILURES = 64


def exact_sum(values: Array) -> Fraction:
    """A sum without rounding, which so does not depend on the order."""
    mantissas, exponents = np.frexp(values)
    pairs = zip(np.ldexp(mantissas, 53).astype(np.int64).tolist(), exponents.tolist(), strict=True)
    return Fraction(sum(m << (e + 1074) for m, e in pairs), 1 << (1074 + 53))


@dataclass(frozen=True)
class Statistics:
    """Of samples that all passed.

    Attributes:
        worst_start: where the gap is `gap_max`.
        final_error: the largest distance of each last state from its target.
        redrawn: states that were replaced because the MPC is infeasible there.
    """

    samples: int
    gap_max: float
    gap_sum: Fraction
    relative_max: float
    relative_sum: Fraction
    worst_start: list[float]
    input_range: Array
    final_error: Array
    boxes: Boxes
    redrawn: int
    counts: Counter[str]

    def __add__(self, later: "Statistics") -> "Statistics":
        ranges = np.array([self.input_range, later.input_range])
        return Statistics(
            self.samples + later.samples,
            max(self.gap_max, later.gap_max),
            self.gap_sum + later.gap_sum,
            max(self.relative_max, later.relative_max),
            self.relative_sum + later.relative_sum,
            (later if later.gap_max > self.gap_max else self).worst_start,
            np.c_[ranges[..., 0].min(0), ranges[..., 1].max(0)],
            np.maximum(self.final_error, later.final_error),
            Boxes.merged([self.boxes, later.boxes]),
            self.redrawn + later.redrawn,
            self.counts + later.counts,
        )


@dataclass(frozen=True)
class Failures:
    """Failed samples in order: their indices, their cases and why they failed."""

    samples: Array
    cases: Cases
    reasons: list[Failure]

    @property
    def rate(self) -> float:
        """Roughly the share of samples that fail, from those up to the end of the last block."""
        return len(self.samples) / (CHUNK * (int(self.samples[:1].sum()) // CHUNK + 1))


@dataclass(frozen=True)
class Tally:
    """An attempt stops with the first block of samples that holds a failure.

    Blocks are cut by the samples' indices, so the failures that are kept do not depend on the
    shards. How far the other shards got does, so a tally with failures has no statistics.
    """

    statistics: Statistics | None
    failures: Failures

    @classmethod
    def merged(cls, parts: Iterable["Tally"]) -> "Tally":
        """Merge tallies that come in the order of their samples."""
        parts = list(parts)
        samples = np.concatenate([part.failures.samples for part in parts])
        kept = np.flatnonzero(samples // CHUNK == samples[:1].sum() // CHUNK)[:KEPT_FAILURES]
        reasons = [reason for part in parts for reason in part.failures.reasons]
        cases = Cases.join(part.failures.cases for part in parts)
        failures = Failures(samples[kept], cases[kept], [reasons[i] for i in kept])
        counted = [part.statistics for part in parts if part.statistics]
        return cls(
            reduce(Statistics.__add__, counted) if counted and not reasons else None, failures
        )
