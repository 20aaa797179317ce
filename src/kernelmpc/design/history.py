"""What the rounds so far show: the questions that the loop's policy asks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, takewhile

from kernelmpc.design.data import DesignData, is_sample
from kernelmpc.design.prior import prior_law
from kernelmpc.design.resize import more
from kernelmpc.model.schema import CostGap
from kernelmpc.simulation.records import Action, Round, Search

# A loss is progress if it is below this share of the best so far.
_PROGRESS = 0.9
# The same for a rate of failures or an earned gap, which come from few runs and so are noisier.
_PAYS = 0.7
# An aim is given up once so many rounds in a row have not paid.
_IN_VAIN = 2
# A round that grows a refined law tries much, and so counts so many times against the patience.
_GROWTH_COUNTS = 3
# A law is about as good as the best within these factors on its rate of failures, and on its gap.
_SIMILAR_RATE, _SIMILAR_GAP = 1.5, 1.25
# Rates below this share of the risk are all as good.
_RARE = 0.1
# A law has overfitted if its fresh runs fail this many times as often as the risk allows.
_OVERFITTED = 1.5
# A safety filter makes each call dearer, so a law of this many points must have failed without.
_UNFILTERED = 4
# The most unsafe runs that the search may find in a law that is safe enough.
_SAFE, _SAFE_IF_REQUIRED = 4, 2
# Once a law is safe enough, one of fewer points than this gets so many more rounds for its corners.
_SMALL, _CORNER_ROUNDS = 8, 3
# From this many points on, a law may fail half as many design runs again.
_LARGE = 16
# The design runs, times the risk, that show a relaxed law enough of the hardest drawn plants.
_DRAWN_PLANTS = 40
# The design runs grow by up to this factor after a failed attempt, and to this number in all.
_MOST_MORE, _MOST_CASES = 10, 20_000


def _stalled(values: Sequence[float], progress: float = _PROGRESS) -> int:
    """How many of the last values brought no progress."""
    best, stalled = math.inf, 0
    for value in values:
        best, stalled = (value, 0) if value < progress * best else (best, stalled + 1)
    return stalled


def _unsafe_rate(each: Round) -> float:
    """What hardening lowers."""
    search = each.search
    return (search.unsafe + search.known / 100) / search.runs if search else math.inf


@dataclass(frozen=True)
class History:
    """All that `next_action` decides by. It reads no clock, so a design can be repeated."""

    data: DesignData
    rounds: tuple[Round, ...]

    @property
    def attempts(self) -> int:
        return sum(each.attempt is not None for each in self.rounds)

    def _count(self, action: Action) -> int:
        return sum(each.action == action for each in self.rounds)

    def _untried(self) -> list[Round]:
        """The rounds since the last attempt, which added to the design data."""
        return list(takewhile(lambda each: not each.attempt, reversed(self.rounds)))[::-1]

    def _failure_rates(self) -> list[float]:
        return [each.attempt.failure_rate for each in self.rounds if each.attempt]

    # Performance

    @property
    def relaxed(self) -> bool:
        """Whether the aim for the cost has given way to the gap that each law earns."""
        return bool(self._count(Action.RELAX))

    def gap(self) -> CostGap:
        """What the last law is held to: the aim or, once relaxed, what it has earned."""
        earned = self.rounds[-1].screening.earned if self.relaxed else self.data.requirements.gap
        return CostGap(**earned.model_dump())

    def far_from_aim(self) -> bool:
        """Whether a default cost gap is no yardstick for the fit, though it is still the aim.

        That is so if most runs miss it, or if the law must pay for being good where the MPC is not.
        """
        verify, drawn = self.data.spec.verify, self.data.problem.model.held.any()
        if verify.cost_gap or not self.rounds:
            return False
        fitted = [each.screening for each in self.rounds if each.points]
        lost = drawn and any(each.lost > verify.risk * each.samples for each in fitted)
        if lost and (self.data.robustness.radii(prior_law(self.data)) >= 1).any():
            return True
        unaided = 1 - self.data.cases.compared[is_sample(self.data.cases)].mean()
        missed = fitted[-1].failed.get("cost", 0) / fitted[-1].cases if fitted else 0
        return bool(unaided > verify.risk or missed > 0.5)

    def performs(self) -> bool:
        """Whether the last law is stable, and fails so few design runs that it would pass."""
        last = self.rounds[-1]
        # A law that has been near enough, or is large, is rather given a larger test than grown.
        lenient = last.points >= _LARGE or any(each.search for each in self.rounds)
        tolerated = self.data.tolerated(last.screening.samples) * (1.5 if lenient else 1)
        few = last.screening.failures <= tolerated and not last.screening.failed_scenarios
        return few and (last.stable or not self.data.spec.design.refine)

    def _grown_in_vain(self) -> int:
        """How often the law has grown since its failures or its earned gap last fell clearly."""
        rounds = [each for each in self._untried() if each.relaxed == self.relaxed]
        screenings = [each.screening for each in rounds]
        measures = [[(each.failures + 1) / each.samples for each in screenings]]
        if not self.relaxed:
            measures.append(
                [max(each.lost / each.samples, self.data.tolerated(1)) for each in screenings]
            )
            measures.append([each.mean_earned for each in screenings])
        stalled = min(_stalled(values, _PAYS) for values in measures)
        return sum(each.action == Action.GROW for each in rounds[len(rounds) - stalled :])

    def worth_relaxing(self) -> bool:
        """Whether runs fail on a cost gap that is only an aim, and more points no longer pay."""
        last, spec = self.rounds[-1], self.data.spec
        failure = last.attempt and last.attempt.failure
        missed = failure.requirement == "cost_gap" if failure else "cost" in last.screening.failed
        if spec.verify.cost_gap or self.relaxed or not missed:
            return False
        if last.points >= self.most_points() or self.reason_to_give_up():
            return True
        # A wider gap is no cure for a law that mostly breaks limits, and the filter may be one.
        if 2 * last.screening.unsafe > last.screening.cases and self._may_filter():
            return False
        # A small law that has met the aim shows that it is within reach.
        met = last.points < _LARGE and any(each.search for each in self._untried())
        in_vain = 0 if met else self._grown_in_vain()
        return spec.design.refine and max(in_vain, self.attempts) >= _IN_VAIN

    def smallest_as_good(self) -> Round:
        """The round with the fewest points among those that are about as good as the best."""

        def lost(each: Round) -> float:
            return each.screening.lost / each.screening.samples if each.stable else math.inf

        rounds = self._untried() or self.rounds[-1:]
        most = max(_SIMILAR_RATE * min(map(lost, rounds)), _RARE * self.data.spec.verify.risk)
        rounds = [each for each in rounds if lost(each) <= most]
        widest = _SIMILAR_GAP * min(each.screening.mean_earned for each in rounds)
        good = (each for each in rounds if each.screening.mean_earned <= widest)
        return min(good, key=lambda each: (each.points, each.screening.mean_earned))

    # Safety

    def _safe_enough(self, search: Search) -> bool:
        """Whether a test could show the aim. The search is sized to draw a few times 1 / aim."""
        return search.unsafe <= (_SAFE_IF_REQUIRED if self.data.spec.verify.safety_risk else _SAFE)

    def _safety_is_required(self) -> bool:
        verify, search = self.data.spec.verify, self.rounds[-1].search
        short = verify.safety_risk and not (search and self._safe_enough(search))
        return bool(short or verify.proof == "required")

    def _hardened_in_vain(self) -> int:
        return _stalled([_unsafe_rate(each) for each in self.rounds if each.search], _PAYS)

    def worth_hardening(self) -> bool:
        """Whether unsafe runs are known, and a further round may remove them."""
        options, last = self.data.spec.design, self.rounds[-1]
        can_change = last.points < options.max_points or (options.refine and last.points)
        if not (last.search and last.search.known and can_change):
            return False
        left = self.data.heuristics.hardenings - self._count(Action.HARDEN)
        if self._safety_is_required():
            return left + options.patience > 0
        if left <= 0 or self._count(Action.RETURN):
            return False
        if not self._safe_enough(last.search):
            return self._hardened_in_vain() <= _IN_VAIN
        safe_rounds = sum(self._safe_enough(each.search) for each in self.rounds if each.search)
        small = last.points < _SMALL and safe_rounds <= _CORNER_ROUNDS
        changed = all(each.law != last.law for each in self.rounds[:-1] if each.search)
        return small and changed and self._hardened_in_vain() < _IN_VAIN

    def smallest_as_safe(self) -> Round | None:
        """Once hardening no longer pays: a better round to return to, if there is one."""
        last, rounds = self.rounds[-1], [each for each in self._untried() if each.search]
        settled = self._count(Action.RETURN) or self._safety_is_required()
        if settled or not last.search or self._safe_enough(last.search):
            return None
        most = _SIMILAR_RATE * min(map(_unsafe_rate, rounds))
        good = (each for each in reversed(rounds) if _unsafe_rate(each) <= most)
        best = min(good, key=lambda each: each.points)
        return None if best is last else best

    def unsafe_rate(self) -> float:
        """How often the last law is unsafe, as far as the search shows."""
        search = self.rounds[-1].search
        return (search.unsafe + 0.5) / search.runs if search else 0

    def _may_filter(self) -> bool:
        """The safety filter is tried once while the law grows, and once as it hardens."""
        options, last = self.data.spec.design, self.rounds[-1]
        allowed = options.guard and options.refine and options.clip and options.prior == "lqr"
        tried = any(
            after.action == Action.FILTER and bool(before.search) == bool(last.search)
            for before, after in pairwise(self.rounds)
        )
        return allowed and not tried and not last.guarded and self.data.safety_filter is not None

    def worth_filtering(self) -> bool:
        return self.rounds[-1].points >= _UNFILTERED and self._may_filter()

    # Sizes

    def most_points(self) -> int:
        """`design.max_points`, or what fits the processor. Only a requirement goes beyond that."""
        most, last = self.data.spec.design.max_points, self.rounds[-1] if self.rounds else None
        if not last or last.affordable is None or last.points > last.affordable:
            return most
        if last.search:
            for_an_aim = not self._safety_is_required()
        else:
            stated = self.relaxed or self.data.spec.verify.cost_gap
            for_an_aim = not stated and "cost" in last.screening.failed
        return min(most, last.affordable) if for_an_aim or last.points < last.affordable else most

    def points_to_grow(self) -> int:
        """The next size. A law that has overfitted was pruned, if at all, on too few runs."""
        sizes = [each.points for each in self.rounds]
        wanted = more(max(sizes) if self.overfitted() else sizes[-1]) if sizes else 1
        return min(wanted, self.most_points())

    def points_to_harden(self) -> int:
        """Where unsafe runs are far from rare enough, and stay so, sizes are skipped."""
        last = self.rounds[-1]
        unsafe, count = last.search and not self._safe_enough(last.search), more(last.points)
        for _ in range(self._hardened_in_vain() if unsafe and not self.relaxed else 0):
            count = more(more(count))
        return min(count, self.most_points())

    def worth_pruning(self) -> bool:
        """A design that has failed an attempt has no points to spare."""
        last = self.rounds[-1]
        grown = last.action == Action.GROW and last.points > 1
        return self.data.spec.design.prune and grown and not self.attempts

    def cases_wanted(self) -> int:
        """How many uniform starts the next law is fitted to.

        A law fails more often on fresh samples than on its own. That difference falls roughly in
        inverse proportion to the number of its own, so a failed attempt shows how many are needed.
        """
        options, risk = self.data.heuristics, self.data.spec.verify.risk
        wanted = options.runs_per_point * self.points_to_grow() / risk
        if self.relaxed and self.data.problem.model.held.any():
            wanted = max(wanted, _DRAWN_PLANTS / risk)
        if self.rounds and (attempt := self.rounds[-1].attempt):
            own = self.rounds[-1].screening
            overfit = attempt.failure_rate * own.samples - own.failures
            wanted = max(wanted, min(overfit / (options.overfit * risk), _MOST_MORE * own.samples))
        return int(min(wanted, _MOST_CASES))

    def overfitted(self) -> bool:
        """Whether a law that performed has failed far more than `risk` of its fresh samples."""
        return max(self._failure_rates(), default=0) > _OVERFITTED * self.data.spec.verify.risk

    # The end

    def reason_to_give_up(self) -> str | None:
        options, last = self.data.spec.design, self.rounds[-1]
        weight = _GROWTH_COUNTS if options.refine else 1
        if self.data.audit_failure:
            return "the MPC's solves failed the audit against IPOPT"
        if last.points >= options.max_points and not (
            last.attempt and options.refine and last.points
        ):
            return f"design.max_points ({options.max_points}) ran out"
        losses = [each.screening.loss for each in self._untried() if each.relaxed == self.relaxed]
        stalled = weight * self._grown_in_vain() if options.refine else _stalled(losses)
        patience = f"design.patience ({options.patience}) ran out"
        if 0 < options.patience <= stalled:
            return f"more points brought no progress, and {patience}"
        if 0 < options.patience <= weight * _stalled(self._failure_rates()):
            return f"further attempts brought no progress, and {patience}"
        if len(self.rounds) > 2 * options.max_points + 10:
            return (
                f"{len(self.rounds)} rounds were not enough within design.max_points "
                f"({options.max_points})"
            )
        return None
