"""What the tests of a law found, as the certificate stores it."""

# Pydantic copies mutable defaults.
# ruff: noqa: RUF012

from collections.abc import Sequence
from enum import StrEnum

from kernelmpc.core.records import Record

# A safe law goes before unsafe ones within this many allowances. Beyond, it may just be drifting.
_NEAR_MISS = 10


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


class Failure(Record):
    """Why a run failed.

    Attributes:
        requirement: `constraint`, `finite`, `reference`, `settling`, `activity`, `cost_gap` or
            `tracking`.
        excess: by how much, where that is a number.
        limit: the label of the constraint, or the name of the output, that is to blame.
    """

    requirement: str
    excess: float | None
    start: list[float]
    step: int | None
    text: str
    limit: str | None = None


class Safety(Record):
    """The claim that runs keep their hard limits and do not diverge.

    Attributes:
        risk: the upper confidence bound on the probability of an unsafe run, from a start that
            counts. It is the Clopper-Pearson bound on `failures`, divided by `feasible_share`.
        samples: fresh runs, from starts uniform in the whole initial set.
        failures: the unsafe ones among them whose start counts.
        feasible_share: a lower confidence bound on the share of the starts that count.
        diverged: the failures that ran away or went non-finite.
        worst: for each limit that broke, by its label.
        steps: the length of each run.
        argument_range: [low, high] of each of the law's arguments, estimates too, in safe runs.
    """

    risk: float
    samples: int
    failures: int
    feasible_share: float = 1.0
    diverged: int
    worst: dict[str, Violation]
    steps: int
    argument_range: list[tuple[float, float]] = []


class Between(Record):
    """A look at so many `instants` within each step, in `runs` that keep the limits at the samples.

    Attributes:
        worst: for each limit that broke there, by its label.
    """

    runs: int
    instants: int
    worst: dict[str, Violation]


class Allowance(Record):
    """A run may cost `absolute + relative × |MPC's cost|` more than the MPC's."""

    absolute: float
    relative: float


class ScenarioRun(Record):
    """One of the file's `scenarios` on the bench. `mpc_cost` is None without a good MPC run."""

    steps: int
    cost: float | None
    mpc_cost: float | None
    failure: Failure | None


class Gap(Record):
    max: float
    mean: float


class Claim(Record):
    """A claim that passed its binomial test. Gaps, ranges and errors are of the runs that passed.

    Attributes:
        name: `trajectories`, or `boxes` for the paper's second claim.
        uncompared: the samples without a good run of the MPC, whose cost is not compared.
        worst_start: where the cost gap is largest.
        mpc_cost: the mean of the MPC's costs in the runs behind `cost_gap`.
        final_error: the largest distance of each argument from its target after `verify.steps`.
        settled_error: that of each settled output over the hold.
        soft_excess, soft_steps: how far and for how many steps a run left each soft bound.
        infeasible_states_redrawn: the draws that did not count, since the MPC fails there.
        mpc_violations: the limits that the MPC's own runs broke.
    """

    name: str
    samples: int
    failures: int
    unsafe_failures: int
    failed_runs: list[Failure]
    cost_gap: Gap
    relative_gap: Gap
    worst_start: list[float]
    input_range: list[tuple[float, float]]
    state_range: list[tuple[float, float]]
    final_error: list[float]
    settled_error: list[float]
    soft_excess: list[float]
    soft_steps: list[int]
    infeasible_states_redrawn: int
    solver: dict[str, int]
    mpc_violations: dict[str, Violation] = {}
    uncompared: int = 0
    mpc_cost: float | None = None


class Outcome(Record):
    """Of one attempt at a certificate.

    Attributes:
        samples, allowed_failures: at which the last test of performance ended.
        allowance: the cost gap that was tested.
        c_source, c_step: the hashes of the C that ran, or None without a compiler.
        long_safety: of runs that last until all is at rest, if those of `safety` do not.
        moving: the limits and outputs that came to no rest in the longest runs.
        leaving: the outputs that settle, and then end those runs so far from their centres.
        corners: the limits that long runs from the corners of the ranges broke.
        claims: empty unless every claim passed, that of safety included.
        failure_rate: of the claim that failed, among the samples that had run by then.
    """

    number: int
    samples: int = 0
    allowed_failures: int = 0
    allowance: Allowance | None = None
    c_source: str | None = None
    c_step: str | None = None
    scenarios: dict[str, ScenarioRun] = {}
    claims: list[Claim] = []
    safety: Safety | None = None
    long_safety: Safety | None = None
    moving: list[str] = []
    leaving: dict[str, float] = {}
    corners: dict[str, Violation] = {}
    between: Between | None = None
    failure: Failure | None = None
    failure_rate: float = 0


class Screening(Record):
    """A law on the design data, which carries no claim.

    Attributes:
        cases, failures, unsafe: runs beside the MPC, those that fail, and the unsafe ones.
        samples: how many uniform starts the cases stand for. An attempt leaves only its worst.
        lost: the runs that fail on anything but their cost.
        failed: how many runs fail each requirement that any does, the most first.
        failed_scenarios: how many of the file's own runs fail.
        earned, mean_earned: the cost gap with which the law would pass, and its mean over the runs.
        severity: the largest share of any allowance that a run uses. Above 1, it fails.
        loss: a smooth summary by which laws are ranked.
        gap, allowance: of the case that uses most of its cost allowance.
        input_range: (nu, 2).
        failure: the worst, if any.
    """

    cases: int
    samples: int
    failures: int
    unsafe: int
    lost: int = 0
    failed: dict[str, int] = {}
    failed_scenarios: int = 0
    earned: Allowance = Allowance(absolute=0, relative=0)
    mean_earned: float = 0
    severity: float
    loss: float
    gap: float
    allowance: float
    gap_max: float
    gap_mean: float
    input_range: list[tuple[float, float]]
    failure: Failure | None


class Search(Record):
    """The design's search for rare unsafe runs, which carries no claim.

    Attributes:
        runs, unsafe: uniform starts that were tried, and the unsafe ones among those that count.
        known: all the unsafe starts that the design knows of, from corners and the proof too.
        worst: of these, for each limit that broke.
    """

    runs: int
    unsafe: int
    known: int
    worst: dict[str, Violation]


class Action(StrEnum):
    """What a round does. design/loop.py decides it."""

    PRIOR = "prior"
    GROW = "grow"
    FILTER = "filter"
    POLISH = "polish"
    HARDEN = "harden"
    PRUNE = "prune"
    RELAX = "relax"
    RETURN = "return"
    ATTEMPT = "attempt"
    FINISH = "finish"
    GIVE_UP = "give_up"


class Round(Record):
    """One round of the design: verdict.json.

    Attributes:
        action, next: what the round did, and what follows it.
        guarded: whether the law has a safety filter.
        law: its hash.
        relaxed: whether the law is held to the cost gap that it earned, and no longer to the aim.
        spectral_radius: the loop's largest, at those targets at which the MPC is stable.
        affordable: the most points of such a law that `export.processor` has room for.
        reason, cause, advice: why the design gives up, the likeliest cause, and an edit for that.
        key: of the settings that the workflow ran under.
    """

    round: int
    action: Action
    points: int
    guarded: bool
    law: str
    screening: Screening
    relaxed: bool = False
    spectral_radius: float | None = None
    affordable: int | None = None
    search: Search | None = None
    attempt: Outcome | None = None
    next: Action = Action.GIVE_UP
    reason: str | None = None
    cause: str | None = None
    advice: str | None = None
    key: str | None = None

    @property
    def claims(self) -> list[Claim]:
        return self.attempt.claims if self.attempt else []

    @property
    def stable(self) -> bool:
        return self.spectral_radius is None or self.spectral_radius < 1

    @property
    def safety(self) -> Safety | None:
        return self.attempt.safety if self.attempt else None

    @property
    def failure(self) -> Failure | None:
        """The clearest reason why this round's law is not certified."""
        if self.claims:
            return None
        return self.attempt.failure if self.attempt else self.screening.failure

    @property
    def status(self) -> str:
        return {Action.FINISH: "passed", Action.GIVE_UP: "gave_up"}.get(self.next, "failed")


def best_round(rounds: Sequence[Round]) -> Round:
    """The round that passed, or else the one that did best on the design data."""
    if rounds[-1].claims:
        return rounds[-1]

    def rank(each: Round) -> tuple[bool, bool, bool, float]:
        screening = each.screening
        safe = not screening.unsafe and screening.severity <= _NEAR_MISS
        return not each.stable, not safe, screening.failures > 0, screening.loss

    return min(rounds, key=rank)
