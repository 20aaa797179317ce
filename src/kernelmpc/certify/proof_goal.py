"""The set that runs must reach: a box around the loop's rest, from which all is known to be well.

The innermost box returns to itself, and each larger one reaches the one before it. All of that is
shown by the search that also takes the starts to the largest.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from kernelmpc.certify.proof_frame import Frame
from kernelmpc.certify.proof_loop import Loop, polynomial, turns, within
from kernelmpc.certify.proof_machine import End, Task
from kernelmpc.certify.proof_program import Graph, Node, Program
from kernelmpc.certify.proof_search import Cover, halves, search, whole
from kernelmpc.certify.proof_translate import Arithmetic
from kernelmpc.core.arrays import Array

# Radii, in the frame's coordinates.
_SMALLEST, _LARGEST = 1e-6, 4.0
# What the inverse of the frame may miss is made up for by starting from a box this much larger.
_OVERLAP = 1 + 2.0**-16
# Cells along one entry that never moves, and along several.
_MOST_CELLS = 64, 256
_GROWING_WORK = 1e7


@dataclass(frozen=True)
class Goal:
    """|y| ≤ radii. Runs from there keep all constraints, and in the end `final_error` for ever."""

    radii: Array
    final_error: Array


def inverse_error(into: Array, back: Array) -> float:
    """A bound on the maximum row sum of I − into back, however the product is summed."""
    rounding = (len(into) + 2) * 2.0**-52 * (np.abs(into) @ np.abs(back))
    return 1.01 * float((np.abs(np.eye(len(into)) - into @ back) + rounding).sum(1).max())


class Boxes:
    """The boxes |into (x − rest − whole periods)| ≤ radii, and tasks with one as their goal."""

    def __init__(self, loop: Loop, frame: Frame, steps: int) -> None:
        self.loop, self.frame, self.work = loop, frame, 0
        self._periods = loop.model.periods[loop.model.moving]
        self._miss = inverse_error(frame.into, frame.back)
        self._task = replace(
            loop.task(frame.spans, 5 * steps + frame.steps_to_shrink(1e9)),
            gauge=self._gauge(),
            frame=frame.into,
            unframe=frame.back,
            patience=steps + frame.steps_to_shrink(10),
            settling=frame.steps_to_shrink(10),
        )

    def _rest(self, graph: Graph, frozen: list[Node]) -> list[Node]:
        """The centre of the boxes, from the entries that never move."""
        tape, model = self.loop.law.target, self.loop.model
        fitted = polynomial(graph, self.frame.schedule, self.frame.rest, frozen)
        if tape is None:
            return fitted
        taped = Arithmetic(graph).run(tape, frozen[: len(model.parameters)])
        return [value + taped[i] for value, i in zip(fitted, model.moving, strict=True)]

    def _gauge(self) -> Program:
        """y, and for each periodic entry how far its whole periods are from the middle count."""
        frame, graph, n = self.frame, Graph(self.loop.size), self.loop.moving
        rest = self._rest(graph, graph.inputs[n:])
        errors, counts = [x - r for x, r in zip(graph.inputs, rest, strict=False)], []
        for i in np.flatnonzero(self._periods):
            count = turns(errors[i], self._periods[i])
            errors[i] -= count * self._periods[i]
            counts.append(count - frame.turns[i].mean())
        return graph.program([graph.dot(row, errors) for row in frame.into] + counts)

    def task(self, radii: Array) -> Task:
        """To take the starts to a box."""
        counts = np.ptp(self.frame.turns[self._periods > 0], axis=1)
        return replace(self._task, radii=np.r_[radii, counts / 2 + 0.25])

    def _onto(self, radii: Array, counts: tuple[int, ...]) -> Program:
        """From the unit cube onto a set that holds the box, these whole periods away."""
        loop, frame, graph = self.loop, self.frame, Graph(self.loop.size)
        axes = zip(graph.inputs[loop.moving :], loop.frozen_ranges.tolist(), strict=True)
        frozen = [within(t, *ends) for t, ends in axes]
        y = [(t * 2 - 1) * r * _OVERLAP for t, r in zip(graph.inputs, radii, strict=False)]
        rest = self._rest(graph, frozen)
        rows = zip(rest, frame.back, counts, self._periods, strict=True)
        moving = [r + graph.dot(row, y) + graph.node(k) * period for r, row, k, period in rows]
        return graph.program(moving + frozen)

    def _covered(self, radii: Array) -> bool:
        """With E = I − into back, a point back v of the box has v = y + E v."""
        return self._miss < 0.25 and 2 * self._miss * radii.max() <= (_OVERLAP - 1) * radii.min()

    def _copies(self) -> list[tuple[int, ...]]:
        return list(product(*(range(low, high + 1) for low, high in self.frame.turns.tolist())))

    def cells(self, count: float) -> Array:
        """The unit cube, cut along the entries that never move into at most so many pieces."""
        loop, pieces, cut = self.loop, whole(self.loop.size), 0
        while len(loop.frozen_ranges) and 2 * len(pieces) <= count:
            pieces, cut = halves(pieces, loop.moving + cut % len(loop.frozen_ranges)), cut + 1
        return pieces

    def noise(self, cells: Array) -> Array | None:
        """How far rounding and disturbances take the enclosure of a loop that starts at rest."""
        steps, n = min(self.frame.steps_to_shrink(300), self._task.latest), self.loop.moving
        task = replace(self.task(np.full(n, np.inf)), earliest=steps, latest=steps)
        followed = replace(task, start=self._onto(np.zeros(n), self._copies()[0])).follow(cells)
        self.work += followed.work
        return followed.reached[:, :n].max(0) if (followed.ends == End.ARRIVED).all() else None

    def reaches(self, radii: Array, goal: Array, cells: Array, budget: float) -> Array | None:
        """The range of the error on the way, if all of one box is proved to reach another."""
        covers, end = [], self.work + budget
        for counts in self._copies():
            task = replace(self.task(goal), start=self._onto(radii, counts), watch=self.loop.error)
            task = replace(task, patience=self.frame.steps_to_shrink(30))
            covers.append(search(task, Cover.of(task, cells), end - self.work, hunting=False))
            self.work += covers[-1].work
            if len(covers[-1].open) or not self._covered(radii):
                return None
        return Cover.join(covers).seen


def _innermost(boxes: Boxes, cells: Array, budget: float) -> Goal | None:
    if (noise := boxes.noise(cells)) is None:
        return None
    for room in (1.25, 2, 5, 30):
        radii = room * np.maximum(noise, max(_SMALLEST, noise.max() / 100))
        if (seen := boxes.reaches(radii, radii, cells, budget / 4)) is not None:
            return Goal(radii, seen) if np.isfinite(seen).all() else None
    return None


def find_goal(boxes: Boxes, budget: float) -> Goal | None:
    """The largest box that is quickly shown to be good, since runs reach that soonest."""
    # One cell says what a cell costs.
    count = _MOST_CELLS[len(boxes.loop.frozen_ranges) > 1]
    boxes.noise(boxes.cells(count)[:1])
    cells = boxes.cells(min(count, budget / 20 / max(boxes.work, 1)))
    if not (goal := _innermost(boxes, cells, budget)):
        return None

    growth, smallest = 256.0, goal.radii.min()
    each = min(_GROWING_WORK + boxes.work, budget / 4)
    end = boxes.work + min(8 * each, budget)
    while growth >= 2 and goal.radii.min() < _LARGEST and boxes.work < end:
        radii = np.maximum(goal.radii, growth * goal.radii.min())
        # A cell's remainder goes with the square of its width.
        coarser = boxes.cells(len(cells) * (smallest / goal.radii.min()) ** 0.5)
        if (
            radii.min() > growth**0.5 * _LARGEST
            or boxes.reaches(radii, goal.radii, coarser, each) is None
        ):
            growth **= 0.5
        else:
            goal = replace(goal, radii=radii)
    return goal
