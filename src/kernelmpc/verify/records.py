"""What the tests of a law found, as the certificate stores it."""

from pydantic import BaseModel, ConfigDict


class Record(BaseModel):
    """A frozen record. In JSON, a number that is not finite is written as a string."""

    model_config = ConfigDict(frozen=True, defer_build=True, ser_json_inf_nan="strings")


class Violation(Record):
    """The worst run that broke one limit.

    Attributes:
        excess: how far it went beyond the limit, in the limit's own units.
        start: the law's argument at step 0.
        runs: how many runs broke this limit.
    """

    excess: float
    start: list[float]
    runs: int


class Safety(Record):
    """The claim that runs keep their hard limits and do not diverge.

    Attributes:
        risk: the upper confidence bound on the probability of an unsafe run.
        samples, failures: fresh runs from the starts that count, and the unsafe ones among them.
        diverged: the failures that ran away or went non-finite.
        worst: for each limit that broke, by its label.
        steps: the length of each run.
        argument_range: [low, high] of each of the law's arguments, estimates too, in the safe runs.
    """

    risk: float
    samples: int
    failures: int
    diverged: int
    worst: dict[str, Violation]
    steps: int
    argument_range: list[tuple[float, float]]
