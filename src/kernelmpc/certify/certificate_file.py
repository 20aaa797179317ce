"""certificate.json as a record. docs/results.md describes each key.

Each format only adds keys, so the keys that an older one lacks have defaults here. JSON's null
stands for a number that is not finite.
"""

# Pydantic copies mutable defaults.
# ruff: noqa: RUF012

from typing import Any

from kernelmpc.certify.comparison_file import Contest, Stress, Tracking
from kernelmpc.core.records import Record
from kernelmpc.export.budget import Budget
from kernelmpc.simulation.records import Allowance, Safety, ScenarioRun

FORMAT_VERSION = 4
Ends = tuple[float | None, float | None]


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
        stated: the outputs whose radius is the file's own `tolerance`.
    """

    steps: int
    hold: int
    band: dict[str, float]
    radius: dict[str, float]
    centre: dict[str, float] = {}
    error: dict[str, float] = {}
    stated: list[str] = []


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


class BetweenSamples(Record):
    """A look at so many `instants` within each step, in `runs` that keep the limits at the samples.

    It is no claim.
    """

    runs: int
    instants: int
    broken: dict[str, BrokenLimit]


class Levels(Record):
    """The values that a switched input may take, and its least times in the file's unit."""

    levels: list[float]
    min_on: float
    min_off: float


class ProofCounterexample(Record):
    """A run that breaks `constraint` by `excess`, or else diverges."""

    start: list[float]
    unknowns: list[float] = []
    step: int
    constraint: str | None
    excess: float | None
    text: str


class ProofRecord(Record):
    """What a proof found. `proof_outcome.Proof` describes the keys."""

    status: str
    share: float = 0
    counterexample: ProofCounterexample | None = None
    reason: str | None = None
    share_of_feasible: float | None = None
    feasible_samples: int = 0
    final_error: dict[str, list[float]] | None = None
    solved_for: list[str] = []
    axes: dict[str, tuple[float, float]] = {}
    pieces: int = 0
    work: int = 0


class JumpRecord(Record):
    """Two neighbouring states at which the MPC's inputs lie far apart."""

    states: list[list[float]]
    inputs: list[list[float]]
    text: str
    plane: list[float] | None = None


class Equilibrium(Record):
    """The loop's resting state, and its offset from the target. None where there is no target."""

    state: list[float]
    offset: list[float | None]


class Refusal(Record):
    """Why nothing is certified: the likeliest `cause`, why it stopped, and its worst run."""

    requirement: str
    excess: float | None = None
    start: list[float] | None = None
    step: int | None = None
    text: str
    cause: str | None = None
    reason: str
    advice: str


class Certificate(Record):
    """What a run has shown of its controller.

    `claims` and `audit` hold the records of the steps that made them, as the release that wrote
    the file had them.

    Attributes:
        steps: over which the cost counts, from the end of the longest dead time.
        allowance: the cost gap that was tested. Where the file asks for none, there is a
            `cost_aim`, and `allowance` is what the law earned.
        uncertain: the range of all that is drawn once for a run.
        hard_plants: constants with which the MPC must keep its limits too, for a start to count.
        uncompared: the samples without a good run of the MPC, whose cost is not compared.
        long_safety: of runs that last until all is at rest, if those of `safety` do not.
        moving: the limits and outputs that came to no rest in the longest runs.
        leaving: the outputs that settle, and then end those runs so far from their centres.
        between: None if the plant is not `continuous`, or has no limit on its states.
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
    cost_aim: Allowance | None = None

    # What the claim covers.
    dt: float | None = None
    arguments: list[str]
    inputs: list[str]
    units: dict[str, str] = {}
    initial_set: dict[str, tuple[float, float]] = {}
    initial_rules: dict[str, str] = {}
    dead_times: dict[str, int] = {}
    continuous: bool | None = None
    uncertain: dict[str, tuple[float, float]] = {}
    disturbances: dict[str, tuple[float, float]] = {}
    noise: dict[str, float] = {}
    switched: dict[str, Levels] = {}
    feasible_share: float = 1
    hard_plants: list[dict[str, float]] = []
    constraints: list[str] = []
    margins: dict[str, float] = {}
    soft_bounds: list[SoftBound] = []
    settling: Settled | None = None

    # What the tests found.
    attempts: int
    round: int
    samples: int
    failures: int = 0
    unsafe_failures: int = 0
    allowed_failures: int = 0
    uncompared: int = 0
    input_range: list[Ends]
    cost_gap: Gap
    mpc_cost: float | None = None
    claims: list[dict[str, Any]]
    safety: SafetyClaim | None = None
    long_safety: Safety | None = None
    moving: list[str] = []
    leaving: dict[str, float] = {}
    broken_limits: dict[str, BrokenLimit] = {}
    between: BetweenSamples | None = None
    scenarios: dict[str, ScenarioRun] = {}
    proof: ProofRecord | None = None
    beside_mpc: dict[str, Contest] = {}
    switches: dict[str, float] = {}
    tracking: dict[str, Tracking] = {}
    stress: dict[str, Stress] = {}
    equilibrium: Equilibrium | None = None
    spectral_radius: float | None
    notices: list[str]
    failure: Refusal | None
    jump: JumpRecord | None = None

    # How it was made.
    precision: str
    processor: Budget | None = None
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
        if self.settling:
            return self.settling.steps
        return self.safety.steps if self.safety else self.steps
