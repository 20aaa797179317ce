"""A proof from start to end: open it, deepen each group of its pieces, and conclude.

Budgets are counted in work and fixed for each group, so the number of cores changes no result.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from threading import Event

import numpy as np

from kernelmpc.certify.proof_frame import Frame, find_frame, nominal_rests, sample_runs, spans_of
from kernelmpc.certify.proof_goal import Boxes, Goal, find_goal
from kernelmpc.certify.proof_loop import Loop
from kernelmpc.certify.proof_machine import End, Task, evaluate
from kernelmpc.certify.proof_outcome import NOT_APPLICABLE, PROVED, REFUTED, UNDECIDED, Proof
from kernelmpc.certify.proof_program import NotApplicable
from kernelmpc.certify.proof_search import Cover, contains, probes, search, whole
from kernelmpc.certify.proof_witness import (
    Counterexample,
    check_against_c,
    confirm,
    origin_in_words,
)
from kernelmpc.core.arrays import Array
from kernelmpc.core.controller_file import law_hash
from kernelmpc.core.law import Law
from kernelmpc.export.compiled import CompiledLaw
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec

# Which of some starts (rows, nz) the claim is about.
Feasible = Callable[[Array], Array]

# A unit of work takes a few nanoseconds.
QUICK, THOROUGH = 1e9, 1e11
GROUPS = 16
_OPENING_WORK, _PROBES, _FEASIBLE_DRAWS = 1.5e8, 64, 1000
# A quick proof goes on only if its opening has proved this share. It has but a few halvings left.
_PROMISING = 0.1
# A loop that rests further from the target than this share of its scale has not arrived.
_ASTRAY = 0.2
_SOME_FAIL = (
    "the initial set holds starts that no controller need save, so no proof covers all of it. "
    "'kernelmpc prove' finds a part that it does cover"
)


@dataclass(frozen=True)
class Opening:
    """The first part of a proof. Without a goal it goes no further, and `reason` says why."""

    reason: str | None
    cover: Cover | None = None
    spans: Array | None = None
    frame: Frame | None = None
    goal: Goal | None = None
    budget: float = 0


# The last opening in this process, by its law, settings and budget.
_OPENED: dict[tuple[str, str, float], tuple[Problem, Opening]] = {}


def _is_quick(budget: float) -> bool:
    """A quick proof is given up once it is sure not to cover every start."""
    return _OPENING_WORK < budget <= QUICK


def budget_of(spec: DesignSpec) -> float:
    """The work that a run may spend on its proof."""
    return THOROUGH if spec.verify.proof == "required" else QUICK


class Prover:
    """Proves one law on one problem.

    Args:
        feasible: used under `verify.starts: feasible`. Without it nothing is refuted there.
        must_arrive: a loop that rests far from the file's target is refuted. A run's settling
            claim sees to that, but a stored controller may have been made for another target.
    """

    def __init__(
        self,
        problem: Problem,
        spec: DesignSpec,
        law: Law,
        feasible: Feasible | None = None,
        *,
        must_arrive: bool = False,
    ) -> None:
        self.problem, self.spec, self.law, self._must_arrive = problem, spec, law, must_arrive
        self._region, self._feasible = spec.verify.starts == "feasible", feasible

    @cached_property
    def loop(self) -> Loop:
        return Loop(self.problem, self.law, self.spec.export.precision)

    @cached_property
    def _policy(self) -> CompiledLaw:
        return CompiledLaw(self.problem, self.spec, self.law)

    def _task(self, opening: Opening) -> Task:
        steps = self.spec.verify.steps
        if opening.frame and opening.goal:
            return Boxes(self.loop, opening.frame, steps).task(opening.goal.radii)
        assert opening.spans is not None
        return self.loop.task(opening.spans, 1000 + 5 * steps)

    def open(self, budget: float) -> Opening:
        """Find the goal, and split the initial set for a short while."""
        # The design opens a proof to find counterexamples, and the final proof opens it again.
        key = law_hash(self.law), self.spec.model_dump_json(), budget
        if (known := _OPENED.get(key)) and known[0] is self.problem:
            return known[1]
        try:
            with np.errstate(all="ignore"):
                opening = self._open(budget)
        except NotApplicable as error:
            return Opening(str(error))
        _OPENED.clear()
        _OPENED[key] = self.problem, opening
        return opening

    def _open(self, budget: float) -> Opening:
        loop, steps = self.loop, self.spec.verify.steps
        runs = sample_runs(loop, steps)
        check_against_c(loop, self._policy, np.r_[runs[0], runs[:, 0]][:, loop.places[0]])
        spans = spans_of(loop, runs)
        if not (frame := find_frame(loop, runs, spans)):
            reason = "the loop was not seen to come to rest at a point that attracts exponentially"
            return self._only_probe(Opening(reason, spans=spans))
        if self._region and _is_quick(budget):
            probed = self._only_probe(Opening(_SOME_FAIL, None, spans, frame))
            if self._failing(probed):
                return probed
        boxes = Boxes(loop, frame, steps)
        if not (goal := find_goal(boxes, budget / 2)):
            reason = "no set around the target was shown to be kept within the constraints for ever"
            return self._only_probe(Opening(reason, None, spans, frame), boxes.work)

        task = boxes.task(goal.radii)
        cover = search(task, Cover.of(task, whole(task.start.inputs)), min(budget, _OPENING_WORK))
        opening = Opening(None, replace(cover, work=cover.work + boxes.work), spans, frame, goal)
        return replace(opening, budget=self._worth(opening, budget))

    def _worth(self, opening: Opening, budget: float) -> float:
        """How much more work an opening deserves."""
        assert opening.cover is not None
        if not _is_quick(budget):
            refuted = not self._region and self.counterexamples(opening)
            return min(budget, QUICK) if refuted else budget
        promising = opening.cover.share >= _PROMISING and not len(opening.cover.suspects)
        return budget if promising else 0

    def _only_probe(self, opening: Opening, spent: int = 0) -> Opening:
        """With nothing to prove towards, a few long runs may still refute."""
        task = self._task(opening)
        cube = whole(task.start.inputs)
        towards = np.zeros((_PROBES, task.start.inputs))
        starts = probes(task, cube.repeat(_PROBES, 0), towards, np.random.default_rng(0))
        ends, _, work = task.simulate(starts)
        bad, work = starts[ends != End.LATE], work + spent
        cover = replace(Cover.of(task, cube), suspects=bad, suspicion=np.zeros(len(bad)), work=work)
        return replace(opening, cover=cover)

    def deepen(self, opening: Opening, groups: Iterable[int], threads: int = 1) -> list[Cover]:
        """Go on with these groups of the open pieces."""
        cover = opening.cover
        if not (cover and opening.goal and len(cover.open) and opening.budget):
            return []
        task, order = self._task(opening), np.argsort(-cover.priority, stable=True)
        share, stop = opening.budget / min(GROUPS, len(order)), Event()

        def work_on(group: int) -> Cover:
            with np.errstate(all="ignore"):
                return search(task, cover.only(order[group::GROUPS]), share, stop=stop)

        with ThreadPoolExecutor(threads) as pool:
            try:
                return list(pool.map(work_on, groups))
            finally:
                stop.set()

    def _failing(self, opening: Opening) -> list[Counterexample]:
        if not (opening.cover and len(opening.cover.suspects)):
            return []
        return confirm(self.loop, self._policy, self._task(opening), opening.cover.suspects)

    def counterexamples(self, opening: Opening) -> list[Counterexample]:
        """The confirmed ones among the starts that the claim is about."""
        found = self._failing(opening) if self._feasible or not self._region else []
        if not (found and self._region and self._feasible):
            return found
        counts = self._feasible(np.array([item.start for item in found]))
        return [item for item, count in zip(found, counts, strict=True) if count]

    def _why_undecided(self, opening: Opening) -> str:
        assert opening.cover is not None
        if failing := self._failing(opening):
            if self._feasible:
                return "some starts fail, but none of those that were tried is feasible"
            return f"{failing[0].text}, and only the MPC could tell whether that start is feasible"
        if len(late := opening.cover.suspects[opening.cover.suspicion < 0]):
            steps, origin = self._task(opening).latest, origin_in_words(self.loop, late[0])
            return f"the run {origin} is not near the target after {steps} steps"
        if not opening.cover.priority.any():
            return "some runs come closer to a limit or a jump than rounding can tell"
        if not opening.budget:
            return (
                "no start was found that fails, but a proof would take long. "
                "'verify.proof: required' gives it 100 times the budget"
            )
        return "the budget ran out, and no start was found that fails"

    def _against_feasible(self, cover: Cover) -> tuple[float | None, int]:
        """The proved share of some random feasible starts, and their number."""
        if not (self._region and self._feasible and len(cover.open) and len(cover.proved)):
            return None, 0
        unit = np.random.default_rng(1).random((_FEASIBLE_DRAWS, len(self.loop.axes)))
        unit = unit[self._feasible(evaluate(self.loop.start, unit)[:, self.loop.places[0]])]
        return (float(contains(cover.proved, unit).mean()) if len(unit) else None), len(unit)

    def _astray(self, frame: Frame) -> str | None:
        """In words, if the nominal loop rests far from the problem file's target."""
        loop = self.loop
        with np.errstate(all="ignore"):
            rests = nominal_rests(loop, frame)
        errors = np.abs(np.nan_to_num(evaluate(loop.error, rests)))
        for output, error in zip(loop.outputs, errors.T, strict=True):
            if error.max() > _ASTRAY * output.scale:
                where = loop.model.show(rests[error.argmax(), loop.places[0]])
                miss = f"{output.name} is {error.max():.3g} off target"
                return f"the loop comes to rest at {where}, where {miss}"
        return None

    def _status(self, opening: Opening, found: list[Counterexample]) -> tuple[str, str | None]:
        if found:
            return REFUTED, found[0].text
        if self._must_arrive and opening.frame and (astray := self._astray(opening.frame)):
            return REFUTED, astray
        if not (opening.goal and opening.cover):
            return UNDECIDED if opening.frame else NOT_APPLICABLE, opening.reason
        if len(opening.cover.open):
            return UNDECIDED, self._why_undecided(opening)
        return PROVED, None

    def conclude(self, opening: Opening, groups: list[Cover]) -> Proof:
        """`groups` are what `deepen` made of all groups, in their order."""
        if opening.cover is None:
            return Proof(NOT_APPLICABLE, opening.reason)
        cover = opening.cover.continued(groups)
        opening, goal, outputs = replace(opening, cover=cover), opening.goal, self.loop.outputs
        found = self.counterexamples(opening)
        # A target that was solved for is itself known only so closely.
        ranges = goal.final_error.tolist() if goal else []
        final_error = {
            output.name: [low - output.accuracy, high + output.accuracy]
            for output, (low, high) in zip(outputs, ranges, strict=False)
        }
        ends = np.array(list(self.loop.axes.values())).reshape(-1, 2)
        return Proof(
            *self._status(opening, found),
            cover.share,
            *self._against_feasible(cover),
            final_error=final_error if goal else None,
            solved_for=[output.name for output in outputs if output.source == "derived"],
            counterexamples=found,
            work=cover.work,
            axes=self.loop.axes,
            pieces=ends[:, :1] * (1 - cover.proved) + ends[:, 1:] * cover.proved,
        )

    def prove(self, budget: float, threads: int = 1) -> Proof:
        """The whole proof, within about `budget` units of work."""
        opening = self.open(budget)
        return self.conclude(opening, self.deepen(opening, range(GROUPS), threads))
