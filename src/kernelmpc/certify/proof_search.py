"""Splitting the unit cube until each piece is proved. The largest hopeful pieces go first."""

import math
from dataclasses import dataclass, replace
from threading import Event

import numpy as np

from kernelmpc.certify.proof_machine import End, Task, evaluate
from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import KernelMpcError

_MOST_AT_ONCE, _MOST_SUSPECTS = 512, 64
# Ends of pieces stay exact, and rounding swamps anything narrower.
_NARROWEST = 2.0**-40
# What Python spends on a batch, in the machine's units of work.
_BATCH_WORK = 300_000
_NEXT_TO_NOTHING = 1e-5


def volumes(pieces: Array) -> Array:
    return np.prod(pieces[..., 1] - pieces[..., 0], axis=1)


def whole(axes: int) -> Array:
    """The unit cube, as a list of one piece."""
    return np.tile([0.0, 1.0], (1, axes, 1))


def halves(pieces: Array, axes: Array | int) -> Array:
    """The lower half of each piece along its axis, then the upper halves."""
    rows, lower, upper = np.arange(len(pieces)), pieces.copy(), pieces.copy()
    lower[rows, axes, 1] = upper[rows, axes, 0] = pieces[rows, axes].mean(1)
    return np.r_[lower, upper]


def _hull(ranges: Array) -> Array:
    return np.stack([ranges[..., 0].min(0), ranges[..., 1].max(0)], -1)


@dataclass(frozen=True)
class Cover:
    """Pieces (count, axes, 2) that together make up what was to be proved.

    Attributes:
        hope: for each open piece, a guess at the share of its runs that are good.
        suspects: states with disturbances, from which a simulated run did not arrive.
        suspicion: how good their neighbours were, or −1 if their run was only late.
        seen: the range of the watched numbers on the runs from the proved pieces.
    """

    proved: Array
    open: Array
    hope: Array
    suspects: Array
    suspicion: Array
    seen: Array
    work: int = 0

    @classmethod
    def of(cls, task: Task, pieces: Array) -> "Cover":
        seen = np.tile([np.inf, -np.inf], (len(task.watch.results), 1))
        suspects = np.zeros((0, task.step.inputs))
        return cls(pieces[:0], pieces, np.ones(len(pieces)), suspects, np.zeros(0), seen)

    @classmethod
    def join(cls, covers: "list[Cover]") -> "Cover":
        proved, open_, hope, suspects, suspicion = (
            np.concatenate([getattr(cover, name) for cover in covers])
            for name in ("proved", "open", "hope", "suspects", "suspicion")
        )
        first = np.argsort(-suspicion, stable=True)[:_MOST_SUSPECTS]
        seen = _hull(np.array([cover.seen for cover in covers]))
        work = sum(cover.work for cover in covers)
        return cls(proved, open_, hope, suspects[first], suspicion[first], seen, work)

    @property
    def share(self) -> float:
        """The volume that is proved. It is 1 only if all is."""
        return min(math.fsum(volumes(self.proved)), 1 - 2.0**-53 * bool(len(self.open)))

    @property
    def priority(self) -> Array:
        return volumes(self.open) * self.hope**2

    def continued(self, parts: "list[Cover]") -> "Cover":
        """With the open pieces replaced by what became of them, if anything did."""
        if not parts:
            return self
        after = Cover.join(parts)
        # Volumes are powers of 2, so this sum is exact: a part that is lost or doubled shows.
        if math.fsum(np.r_[volumes(after.proved), volumes(after.open), -volumes(self.open)]):
            raise KernelMpcError("the parts of the proof do not fit. Delete proof/, and run again.")
        return Cover.join([_settled(self), after])

    def only(self, rows: Array) -> "Cover":
        """Some of the open pieces, as a search that has yet to begin."""
        none = self.suspects[:0], self.suspicion[:0]
        return Cover(self.proved[:0], self.open[rows], self.hope[rows], *none, self.seen)


def probes(task: Task, pieces: Array, towards: Array, rng: np.random.Generator) -> Array:
    """Two starts in each piece: the corner that is likeliest to fail, and a random point."""
    corner = np.where(towards == 0, rng.random(towards.shape) < 0.5, towards > 0)
    unit = np.r_[corner, rng.random(towards.shape)]
    low, high = np.r_[pieces, pieces].transpose(2, 0, 1)
    extremes = rng.random((len(unit), len(task.disturbances))) < 0.5
    return np.c_[
        evaluate(task.start, low + unit * (high - low)), np.where(extremes, *task.disturbances.T)
    ]


def _try(task: Task, batch: Cover, rng: np.random.Generator, *, hunting: bool) -> Cover:
    """Prove each open piece, or split it."""
    followed = task.follow(batch.open)
    good = followed.ends == End.ARRIVED
    failed, hope, work = batch.open[~good], batch.hope[~good], followed.work + _BATCH_WORK
    suspects, suspicion = batch.suspects, batch.suspicion
    if hunting:
        starts = probes(task, failed, followed.towards[~good], rng)
        ends, _, simulating = task.simulate(starts)
        bad, work = ends != End.ARRIVED, work + simulating
        hope = (hope + 1 - bad.reshape(2, -1).mean(0)) / 2
        suspects, suspicion = starts[bad], np.where(ends == End.LATE, -1, np.r_[hope, hope])[bad]

    widths = failed[..., 1] - failed[..., 0]
    blame = np.where(widths > _NARROWEST, np.nan_to_num(followed.blame[~good]) + 1e-30 * widths, -1)
    wide = (blame > 0).any(1)
    children = halves(failed[wide], blame[wide].argmax(1)) if wide.any() else failed[:0]
    hope = np.r_[hope[wide], hope[wide], np.zeros((~wide).sum())]
    seen = _hull(np.r_[followed.seen[good], batch.seen[None]])
    open_ = np.r_[children, failed[~wide]]
    return Cover(batch.open[good], open_, hope, suspects, suspicion, seen, work)


def _first(priority: Array, count: int) -> Array:
    """A mask of the highest. Ties go by order, on every machine."""
    threshold = np.partition(priority, -count)[-count]
    chosen = priority > threshold
    chosen[np.flatnonzero(priority == threshold)[: count - chosen.sum()]] = True
    return chosen


def search(
    task: Task, cover: Cover, budget: float, *, hunting: bool = True, stop: Event | None = None
) -> Cover:
    """Go on until all is proved, or `budget` more work is done.

    Once some run is seen to fail, it also ends when next to nothing is left to gain.

    Args:
        hunting: simulate in the pieces that fail, to find bad starts and to pass over bad pieces.
        stop: ends a search in another thread, once nobody waits for it.
    """
    rng, done = np.random.default_rng(len(cover.proved)), [cover.only(np.zeros(0, int))]
    waiting, count, spent = cover.only(np.arange(len(cover.open))), 1, 0
    doomed = len(cover.suspects) > 0
    while spent < budget and (priority := waiting.priority).any():
        if (doomed and priority.sum() < _NEXT_TO_NOTHING) or (stop and stop.is_set()):
            break
        count = min(count, int(np.count_nonzero(priority)))
        chosen = _first(priority, count)
        result = _try(task, waiting.only(chosen), rng, hunting=hunting)
        waiting = Cover.join([waiting.only(~chosen), result.only(np.arange(len(result.open)))])
        done.append(_settled(result))
        spent += result.work + waiting.open.size
        doomed |= len(result.suspects) > 0
        affordable = (budget - spent) * count / result.work / 2
        count = int(max(1, min(2 * count, affordable, _MOST_AT_ONCE, 1 + len(waiting.open) / 2)))
    return Cover.join([_settled(cover), *done, waiting])


def _settled(cover: Cover) -> Cover:
    """All but the open pieces."""
    return replace(cover, open=cover.open[:0], hope=cover.hope[:0])


def contains(pieces: Array, points: Array) -> Array:
    """Whether each point (rows, axes) lies in one of the pieces."""
    near = ((pieces[..., 0] <= points.max(0)) & (pieces[..., 1] >= points.min(0))).all(1)
    if len(points) == 1 or not near.any():
        return np.full(len(points), near.any())
    found = np.empty(len(points), bool)
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()])
    for rows in np.array_split(order, 2):
        found[rows] = contains(pieces[near], points[rows])
    return found
