"""certificate.json as a record. docs/results.md describes each key.

Each format only adds keys, so the keys that an older one lacks have defaults here. JSON's null
stands for a number that is not finite.
"""

# Pydantic copies mutable defaults.
# ruff: noqa: RUF012

from typing import Any, Literal

from kernelmpc.simulation.records import Record, Safety

FORMAT_VERSION = 3
Baseline = Literal["target", "steady_state", "mpc_rest", "mpc_run"]
Ends = tuple[float | None, float | None]


class Allowance(Record):
    """A run may cost `absolute + relative × |MPC's cost|` more than the MPC's."""

    absolute: float
    relative: float


class Gap(Record):
    """The law's cost less the MPC's."""

    max: float | None
    mean: float | None


class SoftBound(Record):
    """How far, and for how many steps, a run left a soft bound. None if no attempt passed."""

    bound: str
    excess: float | None = None
    steps: int | None = None


class Settled(Record):
    """From step `steps - hold` to step `steps`, each named output stays near its centre.

    Attributes:
        band, radius: how close it stays to some one value, and to its centre.
        centre: where the MPC rests, for the outputs that have no target. The others' is the target.
        error: the largest distance from the centre in the runs that passed.
    """

    steps: int
    hold: int
    band: dict[str, float]
    radius: dict[str, float]
    centre: dict[str, float] = {}
    error: dict[str, float] = {}


class SafetyClaim(Safety):
    """`aim` is `verify.safety_risk`, or else the risk that the design aims at by itself."""

    aim: float


class BrokenLimit(Record):
    """The worst run of this law that is known to break one limit, from any test or the proof.

    Attributes:
        excess, unit: how far it went beyond the limit.
        span: the distance between the limited quantity's two bounds, if it has both.
    """

    excess: float | None
    unit: str
    span: float | None
    start: list[float]
    advice: str


class Errors(Record):
    """The size of one output's error, over some runs."""

    median: float | None
    max: float | None


class Following(Record):
    """A controller's errors at step `verify.steps`, and at the end of the certified run."""

    at_steps: Errors
    at_end: Errors


class Tracking(Record):
    """One output under both controllers, from the same starts.

    Attributes:
        reference: what the errors are measured from: the output's target, the steady state that
            the file implies, the value at which the MPC rests, or its run from the same start.
        accuracy: how far a steady state that was solved for may be from the true one.
        scale: a typical size of the output's changes.
    """

    reference: Baseline
    accuracy: float = 0
    scale: float
    runs: int
    law: Following
    mpc: Following


class Outcome(Record):
    """One controller's runs under a fault.

    Attributes:
        bad_share: the share that diverge, or break a hard limit on the states.
        offset: for each output, the median over the runs of its mean absolute error at the end.
    """

    bad_share: float
    offset: dict[str, float | None]


class Stress(Record):
    """Both controllers on a plant with a fault that their model lacks. It is no claim.

    Attributes:
        fault: in words.
        unsettled: the outputs whose offset under the law is beyond their settling radius.
        advice: how to put the fault into the design. None unless it spoils the law's loop.
    """

    fault: str
    runs: int
    law: Outcome
    mpc: Outcome
    unsettled: list[str]
    advice: str | None


class Equilibrium(Record):
    """The loop's resting state, and its offset from the target. None where there is no target."""

    state: list[float]
    offset: list[float | None]


class Refusal(Record):
    """Why nothing is certified: the `reason` that the design stopped, and its worst run."""

    requirement: str
    excess: float | None = None
    start: list[float] | None = None
    step: int | None = None
    text: str
    reason: str
    advice: str


class Certificate(Record):
    """What a run has shown of its controller.

    `claims`, `proof`, `jump` and `audit` hold the records of the steps that made them, as the
    release that wrote the file had them.
    """

    format_version: int = FORMAT_VERSION
    name: str
    certified: bool
    claim: str
    points: int
    numbers: int | None = None

    # What was asked for.
    risk: float
    confidence: float
    steps: int
    scope: str
    starts: str = "all"
    allowance: Allowance

    # What the claim covers.
    dt: float | None = None
    arguments: list[str]
    inputs: list[str]
    units: dict[str, str] = {}
    initial_set: dict[str, tuple[float, float]] = {}
    initial_rules: dict[str, str] = {}
    dead_times: dict[str, int] = {}
    feasible_share: float = 1
    constraints: list[str] = []
    soft_bounds: list[SoftBound] = []
    settling: Settled | None = None

    # What the tests found.
    attempts: int
    round: int
    samples: int
    failures: int = 0
    unsafe_failures: int = 0
    allowed_failures: int = 0
    input_range: list[Ends]
    cost_gap: Gap
    mpc_cost: float | None = None
    claims: list[dict[str, Any]]
    safety: SafetyClaim | None = None
    broken_limits: dict[str, BrokenLimit] = {}
    proof: dict[str, Any] | None = None
    tracking: dict[str, Tracking] = {}
    stress: dict[str, Stress] = {}
    equilibrium: Equilibrium | None = None
    spectral_radius: float | None
    notices: list[str]
    failure: Refusal | None
    jump: dict[str, Any] | None = None

    # How it was made.
    precision: str
    compiled_code_ran: bool
    prior: str
    solver: dict[str, int]
    audit: dict[str, Any]
    seed: int
    hashes: dict[str, str | None]
    versions: dict[str, str | None]

    @property
    def length(self) -> int:
        """The steps of a certified run."""
        return self.settling.steps if self.settling else self.steps
