"""stress.json as a record: the law beside its MPC, on a few runs. None of it is a claim."""

# Pydantic copies mutable defaults.
# ruff: noqa: RUF012

from typing import Literal

from kernelmpc.core.records import Record

Baseline = Literal["target", "steady_state", "mpc_rest", "mpc_run"]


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
        tolerance: within which it must settle, if it must.
    """

    reference: Baseline
    accuracy: float = 0
    scale: float
    tolerance: float | None = None
    runs: int
    law: Following
    mpc: Following


class Outcome(Record):
    """One controller's runs under a fault.

    Attributes:
        bad_share: the share that diverge, or break a hard limit.
        unsettled_share: the share that are safe, but do not settle.
        offset: for each output, the median over the runs of its mean absolute error at the end.
    """

    bad_share: float
    unsettled_share: float | None = None
    offset: dict[str, float | None]


class Stress(Record):
    """Both controllers on a plant with a fault that their model lacks.

    Attributes:
        fault: in words.
        unsettled: the outputs that the fault keeps from settling under the law, the worst first.
        advice: how to put the fault into the design. None unless it spoils the law's loop.
    """

    fault: str
    runs: int
    law: Outcome
    mpc: Outcome
    unsettled: list[str]
    advice: str | None


class Tally(Record):
    """One controller's runs.

    Attributes:
        unsafe: how many diverge, or break a hard limit.
        unsettled: how many of the others do not settle.
        cost: the mean over the runs in which both controllers are safe.
    """

    unsafe: int
    unsettled: int
    cost: float | None


class Contest(Record):
    """Both controllers from the same starts, on the same plants."""

    runs: int
    law: Tally
    mpc: Tally


class Comparison(Record):
    """The parts of the certificate that have these names.

    Attributes:
        beside_mpc: on the plants that are `drawn` and, if those differ, on the `nominal` one.
        switches: for each input with levels, how often it switches in a unit of time, at rest.
        mpc_cost: the mean cost of the MPC's runs.
    """

    tracking: dict[str, Tracking]
    stress: dict[str, Stress]
    beside_mpc: dict[str, Contest] = {}
    switches: dict[str, float] = {}
    mpc_cost: float | None
