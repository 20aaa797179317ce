"""What a design carries from round to round, and what its rounds so far show."""

from dataclasses import dataclass, replace
from itertools import pairwise

from kernelmpc.core.controller_file import law_hash
from kernelmpc.core.law import Law
from kernelmpc.design.data import DesignData
from kernelmpc.design.interpolate import Fit
from kernelmpc.design.resize import more
from kernelmpc.simulation.cases import START, Cases
from kernelmpc.simulation.records import Action, Round, Screening, Search
from kernelmpc.simulation.sampling import Stream

# A loss or a failure rate is progress if it is below this share of the best so far.
_PROGRESS = 0.9
# The same for a rate of unsafe runs, which comes from few of them and so is noisier.
_SAFER = 0.7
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
# The design runs grow by up to this factor after a failed attempt, and to this number in all.
_MOST_MORE, _MOST_CASES = 10, 20_000


@dataclass(frozen=True)
class State:
    """The design between two steps.

    Attributes:
        cases: those that the rounds have added to the design data's.
        samples: how many uniform starts these cases stand for.
        rounds, laws: the record and the law of each finished round.
        action: what the present round does.
    """

    fit: Fit
    cases: Cases
    samples: int
    rounds: tuple[Round, ...]
    laws: tuple[Law, ...]
    action: Action

    @property
    def finished(self) -> bool:
        return self.action in (Action.FINISH, Action.GIVE_UP)

    def all_cases(self, data: DesignData) -> Cases:
        return Cases.join([data.cases, self.cases])

    def all_samples(self, data: DesignData) -> int:
        return int((data.cases.kind == START).sum()) + self.samples

    def with_cases(self, cases: Cases, samples: int = 0) -> "State":
        return replace(self, cases=Cases.join([self.cases, cases]), samples=self.samples + samples)

    def stream(self, data: DesignData, step: str) -> Stream:
        """The random numbers of one step of the present round."""
        return Stream(data.spec.seed).child(step).child(len(self.rounds))

    def with_round(self, screening: Screening) -> "State":
        """The state with the present round on record."""
        law = self.fit.law
        this = Round(
            round=len(self.rounds),
            action=self.action,
            points=law.points,
            guarded=law.safety_filter is not None,
            law=law_hash(law),
            screening=screening,
        )
        return replace(self, rounds=(*self.rounds, this), laws=(*self.laws, law))

    def noting(self, **fields: object) -> "State":
        """The state with more on the record of its last round."""
        return replace(self, rounds=(*self.rounds[:-1], self.rounds[-1].updated(**fields)))


def _stalled(values: list[float], progress: float = _PROGRESS) -> int:
    """How many of the last values brought no progress."""
    best, stalled = float("inf"), 0
    for value in values:
        best, stalled = (value, 0) if value < progress * best else (best, stalled + 1)
    return stalled


@dataclass(frozen=True)
class History:
    """The questions that `next_action` asks of the rounds so far."""

    data: DesignData
    rounds: tuple[Round, ...]

    @property
    def attempts(self) -> int:
        return sum(each.attempt is not None for each in self.rounds)

    def performs(self) -> bool:
        """Whether the last law fails so few design runs that it would pass the cost claim."""
        spec, screening = self.data.spec, self.rounds[-1].screening
        if not spec.design.refine or spec.verify.scope == "hull":
            return not screening.failures
        # A law that has been near enough, or is large, is rather given a larger test than grown.
        lenient = self._searches() or self.rounds[-1].points >= _LARGE
        tolerated = self.data.tolerated(screening.samples)
        return screening.failures <= tolerated * (1.5 if lenient else 1)

    def _safe_enough(self, search: Search) -> bool:
        """Whether a test could show the aim. The search is sized to draw a few times 1 / aim."""
        return search.unsafe <= (_SAFE_IF_REQUIRED if self.data.spec.verify.safety_risk else _SAFE)

    def _failure_rates(self) -> list[float]:
        return [each.attempt.failure_rate for each in self.rounds if each.attempt]

    def _searches(self) -> list[Search]:
        return [each.search for each in self.rounds if each.search]

    def _searches_stalled(self) -> int:
        return _stalled([(s.unsafe + s.known / 100) / s.runs for s in self._searches()], _SAFER)

    def worth_hardening(self) -> bool:
        """Whether unsafe runs are known, and a further round may remove them."""
        spec, heuristics, last = self.data.spec, self.data.heuristics, self.rounds[-1]
        can_change = last.points < spec.design.max_points or (spec.design.refine and last.points)
        if not (last.search and last.search.known and can_change):
            return False
        spent = sum(each.action == Action.HARDEN for each in self.rounds)
        safe = self._safe_enough(last.search)
        if spec.verify.proof == "required" or (spec.verify.safety_risk and not safe):
            return spent < heuristics.hardenings + spec.design.patience
        safe_rounds = sum(map(self._safe_enough, self._searches()))
        if safe and (last.points >= _SMALL or safe_rounds > _CORNER_ROUNDS):
            return False
        return spent < heuristics.hardenings and self._searches_stalled() < (2 if safe else 3)

    def points_to_grow(self) -> int:
        """The next size. A law that has overfitted was pruned, if at all, on too few runs."""
        sizes = [each.points for each in self.rounds]
        return more(max(sizes) if self.overfitted() else sizes[-1]) if sizes else 1

    def points_to_harden(self) -> int:
        """Where unsafe runs are far from rare enough, and stay so, a size is skipped."""
        last = self.rounds[-1]
        stuck = last.search and not self._safe_enough(last.search) and self._searches_stalled()
        return more(more(last.points)) if stuck else 0

    def worth_filtering(self) -> bool:
        """Whether to try the safety filter: once while the law grows, and once as it hardens."""
        options, last = self.data.spec.design, self.rounds[-1]
        allowed = options.guard and options.refine and options.clip and options.prior == "lqr"
        tried = any(
            after.action == Action.FILTER and bool(before.search) == bool(last.search)
            for before, after in pairwise(self.rounds)
        )
        due = allowed and not tried and not last.guarded and last.points >= _UNFILTERED
        return due and self.data.safety_filter is not None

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
        if self.rounds and (attempt := self.rounds[-1].attempt):
            own = self.rounds[-1].screening
            overfit = attempt.failure_rate * own.samples - own.failures
            wanted = max(wanted, min(overfit / (options.overfit * risk), _MOST_MORE * own.samples))
        return int(min(wanted, _MOST_CASES))

    def overfitted(self) -> bool:
        """Whether a law that performed has failed far more than `risk` of its fresh samples."""
        return max(self._failure_rates(), default=0) > _OVERFITTED * self.data.spec.verify.risk

    def unsafe_rate(self) -> float:
        """How often the last law is unsafe, as far as the search shows."""
        search = self.rounds[-1].search
        return (search.unsafe + 0.5) / search.runs if search else 0

    def reason_to_give_up(self) -> str | None:
        options, last = self.data.spec.design, self.rounds[-1]
        attempted = [i for i, each in enumerate(self.rounds) if each.attempt]
        # An attempt adds to the design data, so the losses then start anew.
        losses = [each.screening.loss for each in self.rounds[max(attempted, default=-1) + 1 :]]
        rates = self._failure_rates()
        if self.data.audit_failure:
            return "the MPC's solves failed the audit against IPOPT"
        if last.points >= options.max_points and not (
            last.attempt and options.refine and last.points
        ):
            return f"design.max_points ({options.max_points}) ran out"
        if 0 < options.patience <= _stalled(losses):
            return f"design.patience ({options.patience}) rounds brought no progress"
        if 0 < options.patience <= _stalled(rates):
            return (
                f"design.patience ({options.patience}) attempts failed as often as an earlier one"
            )
        if len(self.rounds) > 2 * options.max_points + 10:
            return (
                f"{len(self.rounds)} rounds were not enough within design.max_points "
                f"({options.max_points})"
            )
        return None
