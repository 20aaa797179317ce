"""What a design carries from round to round."""

from dataclasses import dataclass, replace

from kernelmpc.core.controller_file import law_hash
from kernelmpc.core.law import Law
from kernelmpc.design.data import DesignData, is_sample
from kernelmpc.design.interpolate import Fit
from kernelmpc.simulation.cases import Cases
from kernelmpc.simulation.records import Action, Round, Screening
from kernelmpc.simulation.sampling import Stream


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
        return int(is_sample(data.cases).sum()) + self.samples

    def with_cases(self, cases: Cases, samples: int = 0) -> "State":
        return replace(self, cases=Cases.join([self.cases, cases]), samples=self.samples + samples)

    def stream(self, data: DesignData, step: str) -> Stream:
        """The random numbers of one step of the present round."""
        return Stream(data.spec.seed).child(step).child(len(self.rounds))

    def with_round(self, screening: Screening, **fields: object) -> "State":
        """The state with the present round on record. `fields` are further ones of `Round`."""
        law = self.fit.law
        this = Round(
            round=len(self.rounds),
            action=self.action,
            points=law.points,
            guarded=law.safety_filter is not None,
            law=law_hash(law),
            screening=screening,
        ).updated(**fields)
        return replace(self, rounds=(*self.rounds, this), laws=(*self.laws, law))

    def noting(self, **fields: object) -> "State":
        """The state with more on the record of its last round."""
        return replace(self, rounds=(*self.rounds[:-1], self.rounds[-1].updated(**fields)))
